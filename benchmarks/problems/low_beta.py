"""Cold gas in strong fields, with known answers. Each function returns how far the run is off.

Further keywords go to `MHDSolver`.
"""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import cos, exp, pi, sin, sqrt
from scipy.optimize import brentq
from ufl.core.expr import Expr

from firedrake_mhd import Dirichlet, MHDSolver, Primitive, Resistivity, Wall
from firedrake_mhd.cases.meshes import DIMENSIONS, bent, box
from firedrake_mhd.meshes.spaces import interpolated, nodal_space

GAMMA = 5 / 3


def nodal(solver: MHDSolver, expression: Expr) -> np.ndarray:
    """At all ranks' nodes."""
    values = interpolated(expression, nodal_space(solver.mesh, solver.degree)).dat.data_ro
    return np.concatenate(solver.mesh.comm.allgather(values))


def change(solver: MHDSolver, t_end: float, *quantities: Expr) -> float:
    """The largest relative change at a node of ρ or T, or of other quantities, during a run."""
    quantities = quantities or (solver.density, solver.pressure / solver.density)
    before = np.array([nodal(solver, each) for each in quantities])
    solver.run(t_end, progress=False)
    return float(abs([nodal(solver, each) for each in quantities] / before - 1).max())


def entropy(solver: MHDSolver) -> Expr:
    """``P/ρ^γ``."""
    return solver.pressure / solver.density**solver.gamma


def linear_force_free(mesh: Any, guide: float = 0) -> tuple[Expr, Expr, Expr]:
    """On the periodic box. In 2D a `guide` field removes its nulls. In 3D it is an ABC field."""
    x, y, *z = 2 * pi * fd.SpatialCoordinate(mesh)
    if z:
        return sin(z[0]) + cos(y), sin(x) + cos(z[0]), sin(y) + cos(x)
    flux = cos(x) + cos(y)
    return -sin(y), sin(x), sqrt(guide**2 + flux**2) if guide else flux


def force_free(
    cells: int = 16,
    pressure: float = 5e-4,
    t_end: float = 2,
    cell: str = "quadrilateral",
    is_bent: bool = False,
    **options: Any,
) -> float:
    """The `change` of a gas at rest in a stable field."""
    mesh = bent(box(cell, cells)) if is_bent else box(cell, cells)
    state = Primitive(density=1, pressure=pressure, magnetic_field=linear_force_free(mesh))
    return change(MHDSolver(mesh, state, **options), t_end)


def drifting_rope(
    cells: int = 12, pressure: float = 1e-3, cell: str = "quadrilateral", **options: Any
) -> float:
    """That of T in a force-free rope, which crosses the box's diagonal at the Alfvén speed."""
    mesh = box(cell, cells)
    x, y = (fd.SpatialCoordinate(mesh) - fd.as_vector([0.5, 0.5])) / 0.12
    r2 = x * x + y * y
    bell = exp(-r2 / 2) / 2
    field = -y * bell, x * bell, sqrt(1 + (1 - r2) * bell**2)
    state = Primitive(density=1, pressure=pressure, velocity=(1, 1), magnetic_field=field)
    solver = MHDSolver(mesh, state, **options)
    return change(solver, 1, solver.pressure / solver.density)


def alfven_wave(
    cells: int = 8, beta: float = 1e-3, cell: str = "quadrilateral", **options: Any
) -> float:
    """That of T in five periods of a circularly polarised wave of 10%, along the diagonal."""
    mesh = box(cell, cells)
    phase, along = 2 * pi * sum(fd.SpatialCoordinate(mesh)), fd.as_vector([1, 1, 0]) / sqrt(2)
    v = 0.1 * fd.as_vector([-sin(phase) / sqrt(2), sin(phase) / sqrt(2), cos(phase)])
    state = Primitive(density=1, pressure=beta / 2, velocity=v, magnetic_field=along + v)
    solver = MHDSolver(mesh, state, **options)
    return change(solver, 5 / np.sqrt(2), solver.pressure / solver.density)


def gas_pulse(
    cells: int = 16, pressure: float = 1e-4, cell: str = "quadrilateral", **options: Any
) -> float:
    """The gas's gain of energy over that of a pulse, whose shocks run along a rigid field."""
    mesh = box(cell, cells)
    x, y = fd.SpatialCoordinate(mesh)
    inside = (1 - fd.tanh((sqrt((x - 0.3) ** 2 + (y - 0.5) ** 2) - 0.12) / 0.03)) / 2
    field = linear_force_free(mesh, guide=1)
    state = Primitive(density=1, pressure=pressure * (1 + 99 * inside), magnetic_field=field)
    solver = MHDSolver(mesh, state, **options)
    energy = solver.pressure / (GAMMA - 1) + solver.density * solver.velocity**2 / 2
    before = integral(solver, energy)
    solver.run(0.03 / np.sqrt(pressure), progress=False)
    return (integral(solver, energy) - before) / (before - pressure / (GAMMA - 1))


def integral(solver: MHDSolver, expression: Expr) -> float:
    """Of its nodal values, which is how the scheme knows it."""
    values = interpolated(expression, nodal_space(solver.mesh, solver.degree))
    return float(fd.assemble(values * solver.dx))


def slosh(
    cells: int = 32, speed: float = 0.05, cell: str = "quadrilateral", **options: Any
) -> float:
    """That of the entropy, as fast waves squeeze a curved field at β under 1e-6."""
    mesh = box(cell, cells)
    velocity = speed * sin(2 * pi * fd.SpatialCoordinate(mesh)[0])
    field = linear_force_free(mesh, guide=1)
    state = Primitive(density=1, pressure=5e-7, velocity=velocity, magnetic_field=field)
    solver = MHDSolver(mesh, state, **options)
    return change(solver, 0.5, entropy(solver))


def arcade(
    cells: int = 16,
    beta: float = 1e-3,
    shear: float = 0,
    t_end: float = 10,
    cell: str = "quadrilateral",
    exact: str | None = None,
    **options: Any,
) -> float:
    """The `change` in a potential field between line-tied walls, or with `shear`, its entropy's.

    The field may be `exact` as the ``"equilibrium"`` or as the ``"background_field"``.
    """
    mesh = box(cell, cells, periodic="")
    x, y = pi * fd.SpatialCoordinate(mesh)
    field = -sin(x) * exp(-y), -cos(x) * exp(-y)
    state = Primitive(density=1, pressure=beta / 2, magnetic_field=field)
    walls = {3: Wall((0, 0, fd.Constant(shear) * sin(2 * x) * sin(x) ** 2)), (1, 2, 4): Wall()}
    if exact:
        options[exact] = state if exact == "equilibrium" else field
    solver = MHDSolver(mesh, state, boundaries=walls, **options)
    return change(solver, t_end, *([entropy(solver)] if shear else []))


def resistive_decay(cells: int = 8, beta: float = 1e-4, **options: Any) -> float:
    """The relative error of the heat that a force-free field makes as it decays."""
    mesh, eta = box("quadrilateral", cells), 1e-3
    phase = 2 * pi * sum(fd.SpatialCoordinate(mesh))
    field = -sin(phase) / sqrt(2), sin(phase) / sqrt(2), cos(phase)
    state = Primitive(density=1, pressure=beta / 2, magnetic_field=field)
    solver = MHDSolver(mesh, state, diffusion=[Resistivity(eta)], **options)
    solver.run(t_end := 0.1, progress=False)
    heat = (integral(solver, solver.pressure) - beta / 2) / (GAMMA - 1)
    return heat / (-np.expm1(-16 * np.pi**2 * eta * t_end) / 2) - 1


def blast(
    inside: float, field: float, t_end: float, cell: str = "quadrilateral", **options: Any
) -> float:
    """The relative change of the energy, with a pressure `inside` a circle, and B in gauss."""
    mesh = box(cell, 48)
    is_inside = (fd.SpatialCoordinate(mesh) - fd.as_vector([0.5, 0.5])) ** 2 < 0.1**2
    pressure = fd.conditional(is_inside, fd.Constant(inside), 0.1)
    state = Primitive(density=1, pressure=pressure, magnetic_field=field / np.sqrt(4 * np.pi))
    solver = MHDSolver(mesh, state, gamma=1.4, **options)
    before = integral(solver, solver.state[7])
    solver.run(t_end, progress=False)
    return integral(solver, solver.state[7]) / before - 1


class Shock(NamedTuple):
    """One that moves along x into gas at rest, with ρ = |B| = 1."""

    speed: float
    ahead: dict[str, Any]
    behind: dict[str, Any]

    @classmethod
    def of(cls, mach: float, beta: float, angle: float, *, slow: bool = False) -> "Shock":
        """Solve the jump conditions, given the angle from x to B in degrees."""
        p, bx, by = beta / 2, np.cos(np.radians(angle)), np.sin(np.radians(angle))
        squares = np.sort(np.roots([1, -(GAMMA * p + 1), GAMMA * p * bx**2]))
        u = mach * np.sqrt(squares[0 if slow else 1])

        def downstream(ratio: Any) -> tuple[Any, Any, Any]:
            """By, vy and P, from all the conditions but that of the energy."""
            field = by * ratio * (u * u - bx * bx) / (u * u - ratio * bx * bx)
            pressure = p + u * u * (1 - 1 / ratio) + (by * by - field * field) / 2
            return field, bx * (by - field) / u, pressure

        def off_hugoniot(ratio: Any) -> Any:
            field, _, pressure = downstream(ratio)
            work = ((p + pressure) / 2 + (field - by) ** 2 / 4) * (1 - 1 / ratio)
            return ((pressure / ratio - p) / (GAMMA - 1) - work) / (ratio - 1)

        most = 4 if slow else min(4, (1 - 1e-9) * (u / bx) ** 2)
        ratios = np.linspace(1.0001, most, 2000)
        first = np.flatnonzero(np.diff(np.sign(off_hugoniot(ratios))))[0]
        ratio = brentq(off_hugoniot, *ratios[first : first + 2], xtol=1e-15)
        field, across, pressure = downstream(ratio)
        ahead = {"density": 1, "pressure": p, "velocity": (0, 0), "magnetic_field": (bx, by)}
        behind = {"density": ratio, "pressure": pressure, "magnetic_field": (bx, field)}
        return cls(u, ahead, behind | {"velocity": (u * (1 - 1 / ratio), across)})


def shock_jump(shock: Shock, cells: int = 128, cell: str = "interval", **options: Any) -> float:
    """The greater relative error of the mean ρ and P behind it. In 2D it is on a strip."""
    size = DIMENSIONS[cell]
    mesh = box(cell, (cells, 3)[:size], 0, (1, 3 / cells)[:size], periodic="y")
    x = fd.SpatialCoordinate(mesh)[0]
    sides = [Primitive(**side) for side in (shock.behind, shock.ahead)]
    state = {
        name: fd.conditional(
            x < 0.125, *(fd.Constant(s[name]) for s in (shock.behind, shock.ahead))
        )
        for name in shock.ahead
    }
    boundaries = {1: Dirichlet(sides[0]), 2: Dirichlet(sides[1])}
    solver = MHDSolver(mesh, Primitive(**state), boundaries=boundaries, **options)
    solver.run(0.7 / shock.speed, progress=False)
    # The gas that was shocked first has the error of the start.
    contact = 0.125 + shock.behind["velocity"][0] * solver.t
    middle, half = (fd.Constant(share * (0.825 - contact)) for share in (0.6, 0.2))
    plateau = fd.conditional(abs(x - fd.Constant(contact) - middle) < half, 1, 0)
    errors = [
        integral(solver, plateau * getattr(solver, name)) / shock.behind[name]
        for name in ("density", "pressure")
    ]
    return max(np.array(errors) / integral(solver, plateau) - 1, key=abs)
