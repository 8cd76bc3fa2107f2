"""The back ends against a plain statement of the manual, on states that need all of its parts."""

from dataclasses import fields, replace
from functools import cache

import firedrake as fd
import numpy as np
import plain_scheme as plain
import pytest

from firedrake_mhd import Dirichlet, EntropyFilter, MHDSolver, Primitive
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.codegen.batches import deinterleave
from firedrake_mhd.meshes.spaces import interpolated
from firedrake_mhd.terms.dual_energy.switches import SWITCHES
from firedrake_mhd.terms.shock_viscosity.records import VISCOSITY

pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds", "ignore:the initial")
BACKENDS = ["cpu", "assemble", pytest.param("opencl", marks=pytest.mark.opencl)]
CELLS, WIDTHS, STEPS = (12, 4), (1 / 12, 1 / 10), 4
FLOORS = EntropyFilter(density_floor=1e-8, pressure_floor=1e-8, entropy_tolerance=1e-8)
#: The filter's search stops at 1e-8.
TOLERANCE = 1e-7


def gas(name, x, y):
    """Each has some waves, and a block that differs from the rest."""
    s, c = fd.sin(2 * fd.pi * (x + 2.5 * y)), fd.cos(2 * fd.pi * (x - 2.5 * y))
    inside = fd.conditional(fd.And(abs(x - 0.46) < 0.15, abs(y - 0.21) < 0.13), 1, 0)
    wave = fd.sin(2 * fd.pi * x)
    return {
        "waves": (
            1 + 0.02 * c + 0.003 * inside,
            1 + 0.02 * s,
            0.05 * c + 0.03 * inside,
            0.1 * s,
            1,
        ),
        "contact": (1 + 0.4 * c + 30 * inside, 1, 1 + 0.03 * s, 0.02 * c, 0.3),
        "collision": (1 + 0.1 * s + 3 * inside, 0.01, 0.2 * s + 4 * inside, c, 0.5),
        "steepening": (1 + 0.1 * s, 1e-3, wave + 0.004 * inside, 0.01 * c, 0.01),
        "low-beta": (1 + 0.1 * s, 0.002 + 0.3 * inside, 2 + 0.2 * c, 6 * s, 1 + 0.1 * inside),
        "squeezed": (1 + 0.004 * inside + 0.1 * s, 0.01 + 0.01 * c**2, 0.12 * wave, 0, 0.6),
        "hypersonic": (1 + 0.1 * s + 0.15 * inside, 1e-4 * (1 + 0.3 * inside), 0.3 * wave, 0, 1e-3),
        "weak": (1 + 0.01 * inside, 0.01 + 2e-4 * inside, 0.1 * wave, 0, 0.8),
    }[name]


STATES = ["waves", "contact", "collision", "steepening", "low-beta"]
COLD_STATES = ["steepening", "low-beta", "squeezed", "collision", "hypersonic", "weak"]


@cache
def mesh():
    return box("quadrilateral", CELLS, 0, np.multiply(CELLS, WIDTHS).tolist())


def solver_of(name, degree=3, backend="cpu", dual_energy=False):
    x, y = fd.SpatialCoordinate(mesh())
    density, pressure, speed, shear, field = gas(name, x, y)
    initial = Primitive(
        density=density,
        pressure=pressure,
        velocity=(speed, 0.3 * speed, shear),
        magnetic_field=(field, 0.5 * field + 0.1 * field * fd.sin(2 * fd.pi * x), 0.2 * field),
    )
    options = {"degree": degree, "backend": backend, "dual_energy": dual_energy}
    return MHDSolver(mesh(), initial, entropy_filter=FLOORS, **options)


def on_grid(solver, values):
    """From ``[cell, node, component]`` in the solver's order."""
    d, degree = solver.problem.discretisation, solver.degree
    space = fd.VectorFunctionSpace(solver.mesh, solver.state.function_space().sub(0).ufl_element())
    points = d.nodal_values(interpolated(fd.SpatialCoordinate(solver.mesh), space)) / WIDTHS
    cells = np.floor(points.mean(axis=1, keepdims=True)).astype(int)
    nodes = abs((points - cells)[..., None] - plain.Mesh(degree, WIDTHS).nodes).argmin(axis=-1)
    grid = np.zeros((*CELLS, degree + 1, degree + 1, values.shape[-1]))
    grid[cells[..., 0], cells[..., 1], nodes[..., 0], nodes[..., 1]] = values
    return grid


def state_of(solver):
    return on_grid(solver, solver.problem.discretisation.nodal_values(solver.state))


@cache
def by_the_solver(name, degree, backend):
    """The first state, the steps, and the last state with what its cells remember."""
    solver = solver_of(name, degree, backend)
    first, steps = state_of(solver), [solver.step() for _ in range(STEPS)]
    cells = solver.problem.discretisation.cell_dofs
    summary = np.array([row.dat.data_ro[cells] for row in solver._backend.store_summary()])
    return first, steps, state_of(solver), on_grid(solver, summary.T[:, None])[:, :, 0, 0]


def miss(name, degree=3, backend="cpu", constants=plain.Constants()):  # noqa: B008
    first, steps, last, summary = by_the_solver(name, degree, backend)
    grid, u = plain.Mesh(degree, WIDTHS), np.concatenate([first, 0 * first[..., :1]], axis=-1)
    scheme = plain.Scheme(
        grid, u, grid.mean(u[..., 3]).sum() / grid.mean(u[..., 0]).sum(), constants
    )
    for dt in steps:
        scheme.step(dt)
    kept = np.dstack([scheme.lower, scheme.upper, scheme.relaxation, scheme.noise, scheme.jump])
    pairs = (scheme.u[..., :8], last), (kept, summary)
    return max(abs(own - theirs).max() / abs(theirs).max() for own, theirs in pairs)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("name", STATES)
def test_the_back_ends_do_what_the_manual_says(name, degree, backend):
    assert miss(name, degree, backend) < TOLERANCE


@pytest.mark.parametrize("constant", [each.name for each in fields(plain.Constants)])
def test_a_tenth_of_any_constant_would_show(constant):
    changed = replace(plain.Constants(), **{constant: 0.9 * getattr(plain.Constants, constant)})
    assert any(miss(name) < TOLERANCE < miss(name, constants=changed) / 10 for name in STATES)


@cache
def chosen_switches(name, backend):
    """The state after some steps, and the switches of the next."""
    solver = solver_of(name, backend=backend, dual_energy=True)
    for _ in range(STEPS):
        solver.step()
    state, kernels = state_of(solver), solver._backend
    solver.step()
    layout = kernels.layout
    rows = kernels.device.read(kernels.buffers[SWITCHES]).reshape(layout.batches, -1, layout.lanes)
    by_cell = deinterleave(rows)[np.argsort(layout.cells[: layout.count]), None, :3]
    return state, on_grid(solver, by_cell)[:, :, 0, 0]


def miss_of_switches(name, backend="cpu", constants=plain.SwitchConstants()):  # noqa: B008
    state, chosen = chosen_switches(name, backend)
    return abs(plain.switches(plain.Mesh(3, WIDTHS), state, constants) - chosen).max()


@pytest.mark.parametrize("name", COLD_STATES)
def test_so_do_dual_energys_switches(name):
    assert miss_of_switches(name) < 1e-9


@pytest.mark.parametrize("constant", [each.name for each in fields(plain.SwitchConstants)])
def test_a_tenth_of_any_of_theirs_would_show(constant):
    changed = {constant: 0.9 * getattr(plain.SwitchConstants, constant)}
    misses = (miss_of_switches(n, constants=plain.SwitchConstants(**changed)) for n in COLD_STATES)
    assert max(misses) > 1e-4


def test_a_cold_gas_s_noise_is_damped_as_the_manual_says():
    """A density in the finest mode of each cell has no jumps, so nothing else acts on it."""
    mesh, size, dt = box("interval", 8), 0.01, 1e-3
    density = 1 + size * (0.25 + 0.75 * fd.cos(16 * fd.pi * fd.SpatialCoordinate(mesh)[0]))
    solver = MHDSolver(mesh, Primitive(density=density, pressure=1e-4, magnetic_field=2), degree=2)
    solver.step(dt)
    speed = 27 * 2 * size / 2**0.5
    lost = 1 - (solver.state.dat.data_ro[:, 0].max() - 1) / size
    assert lost == pytest.approx(speed * dt * 8 / 0.418, rel=1e-3)


@pytest.mark.filterwarnings("ignore:the initial")
def test_a_triangle_s_viscosity_is_as_the_manual_says():
    """A uniform compression, in a field whose jumps call for it."""
    mesh = box("triangle", 4, periodic="")
    x = fd.SpatialCoordinate(mesh)[0]
    field = 0, 0, fd.conditional(fd.sin(4 * fd.pi * x) > 0, 1, -1)
    gas = Primitive(density=1, pressure=1, velocity=-20 * x, magnetic_field=field)
    sides = {"on_boundary": Dirichlet(gas)}
    solver = MHDSolver(mesh, gas, degree=2, boundaries=sides, dual_energy=False)
    solver.step(1e-7)
    viscosity = solver._backend.read_nodal(VISCOSITY, 1).ravel()
    # Eight of the 32 cells, at the two ends, have no jump on any face.
    expected = np.repeat([0, 0.12 * 20 * (3.5 / 4) ** 2 / 2], [8 * 6, 24 * 6])
    assert np.sort(viscosity) == pytest.approx(expected)
