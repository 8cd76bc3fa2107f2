"""How far the scheme heats a cold gas in a strong field, for docs/validation.md."""

import firedrake as fd
from firedrake import cos, exp, pi, sin, sqrt
from pages import table

from firedrake_mhd import MHDSolver, Primitive, Wall
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.meshes.spaces import interpolated, nodal_space

PRESSURE = 5e-4


def force_free(cells: int, *, held: bool) -> MHDSolver:
    """A static field, which is stable."""
    mesh = box("quadrilateral", cells)
    x, y = 2 * pi * fd.SpatialCoordinate(mesh)
    field = -sin(y), sin(x), cos(x) + cos(y)
    state = Primitive(density=1, pressure=PRESSURE, magnetic_field=field)
    return MHDSolver(mesh, state, equilibrium=state if held else None)


def alfven_wave(cells: int, *, held: bool) -> MHDSolver:
    """A circularly polarised wave of 10% along the diagonal, on a uniform field."""
    mesh = box("quadrilateral", cells)
    phase, along = 2 * pi * sum(fd.SpatialCoordinate(mesh)), fd.as_vector([1, 1, 0]) / sqrt(2)
    v = 0.1 * fd.as_vector([-sin(phase) / sqrt(2), sin(phase) / sqrt(2), cos(phase)])
    state = Primitive(density=1, pressure=PRESSURE, velocity=v, magnetic_field=along + v)
    uniform = Primitive(density=1, pressure=PRESSURE, magnetic_field=along)
    return MHDSolver(mesh, state, equilibrium=uniform if held else None)


def sheared_arcade(cells: int, *, held: bool) -> MHDSolver:
    """A potential field between line-tied walls, whose feet move slowly."""
    mesh = box("quadrilateral", cells, periodic="")
    x, y = pi * fd.SpatialCoordinate(mesh)
    field = -sin(x) * exp(-y), -cos(x) * exp(-y)
    state = Primitive(density=1, pressure=PRESSURE, magnetic_field=field)
    walls = {3: Wall((0, 0, 0.01 * sin(2 * x) * sin(x) ** 2)), (1, 2, 4): Wall()}
    return MHDSolver(mesh, state, boundaries=walls, equilibrium=state if held else None)


def entropy_change(solver: MHDSolver, t_end: float) -> float:
    """The largest relative change of a node's P/ρ^γ, which should be zero."""
    solver.run(t_end, progress=False)
    entropy = solver.pressure / solver.density**solver.gamma / PRESSURE
    return abs(interpolated(entropy - 1, nodal_space(solver.mesh, solver.degree)).dat.data_ro).max()


def heating() -> str:
    """Each problem without an equilibrium, and with one."""
    rows = []
    for name, problem, t_end, sizes in (
        ("Force-free field", force_free, 2, (16, 32)),
        ("Alfvén wave", alfven_wave, 3.5, (8, 16)),
        ("Sheared arcade", sheared_arcade, 20, (16,)),
    ):
        for cells in sizes:
            changes = [entropy_change(problem(cells, held=held), t_end) for held in (False, True)]
            rows.append([name, f"{cells}²", t_end, *(f"{float(f'{c:.2g}'):g}" for c in changes)])
    return table(["Problem", "Cells", "t", "Change in P/ρ^γ", "With `equilibrium`"], rows)
