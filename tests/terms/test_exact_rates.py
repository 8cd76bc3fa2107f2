"""`equilibrium=` takes any steady state, and cancels the scheme's error but never physics."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import GAMMA, at_nodes, by_position, difference, drift, mach_number, total

from firedrake_mhd import (
    Conduction,
    Gravity,
    MHDSolver,
    Operators,
    Primitive,
    Reflecting,
    Resistivity,
    Wall,
    from_grid,
    load_checkpoint,
    sample_grid,
)
from firedrake_mhd.cases.meshes import box

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error:equilibrium", "ignore:OpenCL finds")
MIRRORS = {"on_boundary": Reflecting()}
DATA = Path(__file__).parents[1] / "data"


def pushed(mesh, size):
    """Gravity, and in the same function a weak force across it."""
    (z,), size = fd.SpatialCoordinate(mesh), fd.Constant(size)
    return [lambda q, t: [0, -q.density, size * q.density * fd.sin(z), 0, 0, 0, 0, -q.momentum[0]]]


def column(profile, push=0.0, cells=16, height=4):
    mesh = box("interval", cells, 0, height, periodic="")
    density, pressure = profile(mesh, *fd.SpatialCoordinate(mesh))
    air = Primitive(density=density, pressure=pressure)
    return MHDSolver(mesh, air, boundaries=MIRRORS, sources=pushed(mesh, push), equilibrium=air)


def isothermal(mesh, z):
    return fd.exp(-z), fd.exp(-z)


def table(mesh, z, points=401):
    heights = np.linspace(0, 4, points)
    return (from_grid(mesh, np.exp(-heights), heights),) * 2


def function(mesh, z):
    return (fd.Function(fd.FunctionSpace(mesh, "CG", 3)).interpolate(fd.exp(-z)),) * 2


def contact(mesh, z):
    """A hundredfold jump of T, inside a cell."""
    pressure = fd.conditional(z < 1.37, fd.exp(-z), fd.exp(-1.37 - (z - 1.37) / 100))
    return fd.conditional(z < 1.37, pressure, pressure / 100), pressure


def polytrope(mesh, z):
    """It ends inside a cell, under gas that is a million times thinner."""
    temperature, thin = fd.max_value(1 - z / 2.9, 0), 1e-6 * fd.exp(-z)
    return temperature**1.5 + thin, 2.9 / 2.5 * temperature**2.5 + thin


@pytest.mark.parametrize(
    ("profile", "bound"),
    [
        (contact, 1e-13),
        (polytrope, 1e-13),
        (table, 1e-9),
        (lambda mesh, z: table(mesh, z, 41), 1e-4),
        (function, 1e-7),
    ],
)
def test_any_steady_state_is_held(profile, bound):
    assert drift(column(profile), 5) < bound


@pytest.mark.parametrize(("kind", "riemann"), [("contact", "hllc"), ("sheet", "hlld")])
def test_a_jump_between_cells_bears_a_disturbance(kind, riemann):
    mesh = box("interval", 16, periodic="")
    left = fd.SpatialCoordinate(mesh)[0] < 0.5
    gas = Primitive(
        density=fd.conditional(left, 100 if kind == "contact" else 1, 1),
        pressure=1e-3,
        magnetic_field=(0, fd.conditional(left, -1 if kind == "sheet" else 1, 1)),
    )
    solver = MHDSolver(mesh, gas, boundaries=MIRRORS, equilibrium=gas)
    u = solver.state.dat.data
    u[:, 1] += 1e-11 * u[:, 0] * np.random.default_rng(0).uniform(-1, 1, len(u))
    assert solver.riemann == riemann
    assert drift(solver, 5) < 1e-5


def test_what_is_cancelled_does_not_stir_gas_that_has_drained():
    """The atmosphere is as steady with a millionth of its gas, but the scheme's error shrinks."""
    solver = column(isothermal, cells=8)
    solver.state.dat.data[:] *= 1e-6
    solver.run(1, progress=False)
    assert mach_number(solver) < 1e-3


def test_a_cell_may_span_many_scale_heights():
    assert drift(column(isothermal, cells=4, height=20), 5) < 1e-13


def test_a_table_can_be_integrated():
    mesh = box("interval", 16, 0, 4, periodic="")
    assert fd.assemble(table(mesh, None)[0] * fd.dx) == pytest.approx(1 - np.exp(-4), rel=1e-8)


@pytest.mark.parametrize("profile", [isothermal, table])
def test_a_weak_force_acts_although_one_source_holds_it_and_gravity(profile):
    solver = column(profile, push=1e-8)
    solver.run(2, progress=False)
    exact = at_nodes(solver, 2e-8 * fd.sin(fd.SpatialCoordinate(solver.mesh)[0]))
    np.testing.assert_allclose(at_nodes(solver, solver.velocity[1]), exact, atol=2e-12)


def gravity_run(g, *, held=True):
    mesh = box("interval", 16, 0, 4, periodic="")
    air = Primitive(
        **dict(
            zip(("density", "pressure"), isothermal(mesh, *fd.SpatialCoordinate(mesh)), strict=True)
        )
    )
    return MHDSolver(
        mesh, air, boundaries=MIRRORS, sources=[Gravity(g)], equilibrium=air if held else None
    )


def test_a_slightly_wrong_gravity_acts():
    solvers = [gravity_run(-1.005, held=held) for held in (True, False)]
    for solver in solvers:
        solver.run(1, progress=False)
    assert mach_number(solvers[0]) == pytest.approx(mach_number(solvers[1]), rel=0.01)


@pytest.mark.parametrize("later", [-1.05, 0])
def test_a_restart_keeps_a_change_of_gravity(later, tmp_path):
    g = fd.Constant(-1)
    whole = gravity_run(g)
    g.assign(later)
    whole.run(0.1, progress=False)
    whole.save_checkpoint(tmp_path / "run.h5")
    saved, sources = load_checkpoint(tmp_path / "run.h5"), [Gravity(g)] if later else []
    resumed = MHDSolver.from_checkpoint(saved, boundaries=MIRRORS, sources=sources)
    for solver in whole, resumed:
        solver.run(1, progress=False)
    assert mach_number(whole) > 0.03
    np.testing.assert_allclose(by_position(resumed)[1], by_position(whole)[1], atol=1e-12)


def weak_heating(state, t):
    return [0] * 7 + [1e-6 * state.pressure / (GAMMA - 1)]


@pytest.mark.parametrize("name", ["checkpoint_v3_heated.h5", "checkpoint_v4.h5"])
def test_older_files_go_on_cancelling_what_they_did(name):
    """An atmosphere with `weak_heating`, at t = 0.1. The files are never regenerated."""
    saved = load_checkpoint(DATA / name)
    assert (saved.cancelled_sources is None) == ("v3" in name)
    solver = MHDSolver.from_checkpoint(
        saved, boundaries=MIRRORS, sources=[weak_heating, Gravity(-1)]
    )
    energy = total(solver, solver.state[7])
    solver.run(0.2, progress=False)
    assert total(solver, solver.state[7]) / energy - 1 == pytest.approx(1e-7, rel=0.02)
    assert mach_number(solver) < 1e-6


def resistive(field, eta, *, held=True, **options):
    mesh = box("interval", 15, periodic="")
    field = field(*fd.SpatialCoordinate(mesh))
    gas = Primitive(density=1, pressure=1.5 - fd.as_vector(field) ** 2 / 2, magnetic_field=field)
    options |= {"boundaries": MIRRORS, "diffusion": [Resistivity(eta)]}
    return MHDSolver(mesh, gas, equilibrium=gas if held else None, **options)


@pytest.mark.parametrize("eta", [1e-2, 1e-6, 1e-10])
def test_a_force_free_sheet_decays_at_its_rate_however_slow(eta):
    mesh = box("interval", 16)
    phase = 2 * fd.pi * fd.SpatialCoordinate(mesh)[0]
    turning = fd.as_vector([0, fd.sin(phase), fd.cos(phase)])
    gas = Primitive(density=1, pressure=1, magnetic_field=turning)
    solver = MHDSolver(mesh, gas, diffusion=[Resistivity(eta)], equilibrium=gas)
    solver.run(1, progress=False)
    rate = -np.log(total(solver, fd.dot(solver.magnetic_field, turning)))
    assert rate == pytest.approx(4 * np.pi**2 * eta, rel=1e-4)


@pytest.mark.parametrize(
    "shape", [lambda x: fd.conditional(x < 0.51, -1, 1), lambda x: fd.tanh((x - 0.51) / 0.01)]
)
def test_a_sheet_that_is_thinner_than_a_cell_spreads(shape):
    solvers = [resistive(lambda x: (0, shape(x)), 0.0025, held=held) for held in (True, False)]
    for solver in solvers:
        solver.run(2, progress=False)
    assert np.abs(np.subtract(*(s.state.dat.data_ro[:, 5] for s in solvers))).max() < 0.05


def layers(mesh, jump=10, kappa=0.5, flare=0.0, extra=0.0):
    """A transition region, in which heating, radiation and conduction along an arcade balance."""
    *x, z = fd.SpatialCoordinate(mesh)
    mean, half, g = map(fd.Constant, ((jump + 1) / 2, (jump - 1) / 2, 3 / jump))
    kappa, flare, extra = map(fd.Constant, (kappa, flare, extra))
    temperature = 1 / (mean - half * fd.tanh(4 * (z - 1)))
    pressure = fd.exp(-g * (mean * (z - 1) - half / 4 * fd.ln(fd.cosh(4 * (z - 1)))))
    along = fd.as_vector([-fd.sin(fd.pi * x[0] / 4), -fd.cos(fd.pi * x[0] / 4)] if x else [1.0])
    field = 10 * fd.exp(-fd.pi * z / 4) * along if x else 1
    air = Primitive(density=pressure / temperature, pressure=pressure, magnetic_field=field)
    conducted = fd.div(kappa * temperature**2.5 * along * fd.dot(along, fd.grad(temperature)))
    pulse = flare * fd.exp(-sum((c - 2.2) ** 2 for c in (*x, z)) / 0.5**2)

    def losses(p, temperature):
        return 0.1 * p**2 / (1 + temperature**3)

    def heating(q, t):
        return [0] * 7 + [losses(pressure, temperature) - conducted + extra + pulse * t]

    return air, {
        "boundaries": {"on_boundary": Wall(temperature=temperature)},
        "sources": [
            Gravity([0] * len(x) + [-g]),
            heating,
            lambda q, t: [0] * 7 + [-losses(q.pressure, q.pressure / q.density)],
        ],
        "diffusion": [
            Conduction(lambda q, t: kappa * (q.pressure / q.density) ** 2.5, along_field=True)
        ],
    }


def corona(cell="interval", cells=16, *, held=True, backend="cpu", comm=MPI.COMM_WORLD, **physics):
    mesh = box(cell, cells, 0, 4, periodic="", comm=comm)
    air, code = layers(mesh, **physics)
    return MHDSolver(mesh, air, equilibrium=air if held else None, backend=backend, **code)


@pytest.mark.parametrize("jump", [10, 100])
@pytest.mark.parametrize(
    "cell", ["interval", *(pytest.param(c, marks=slow) for c in ("quadrilateral", "triangle"))]
)
def test_a_corona_is_held(cell, jump):
    assert drift(corona(cell, jump=jump), 2) < 1e-10


def response(solver, t_end, reference=None):
    """The change of T on a grid, less that of another run."""

    def change(each):
        field = each.pressure / each.density
        before = sample_grid(each, field, 40)[-1]
        each.run(t_end, progress=False)
        return sample_grid(each, field, 40)[-1] - before

    return change(solver) - (change(reference) if reference else 0)


@pytest.mark.parametrize("physics", [{"flare": 1e-3}, {"extra": 1e-5}])
def test_a_small_pulse_or_excess_of_heat_acts_as_on_a_fine_mesh(physics):
    fine, quiet = (corona(cells=96, held=False, **given) for given in (physics, {}))
    expected, found = response(fine, 1, quiet), response(corona(**physics), 1)
    assert np.abs(found - expected).max() < 0.02 * np.abs(expected).max()


@slow
def test_a_small_pulse_in_an_arcade_acts_as_on_a_fine_mesh():
    fine, quiet = (corona("quadrilateral", 32, held=False, flare=flare) for flare in (0.05, 0))
    expected, found = response(fine, 0.6, quiet), response(corona("quadrilateral", flare=0.05), 0.6)
    print(np.abs(expected).max(), np.abs(found - expected).max())
    assert np.abs(found - expected).max() < 0.05 * np.abs(expected).max()


@pytest.mark.parametrize("backend", ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)])
def test_back_ends_agree(backend):
    solvers = [corona(flare=1.0, backend=name) for name in (backend, "cpu")]
    for solver in solvers:
        solver.run(0.1, progress=False)
    assert difference(*solvers) < 1e-11


def test_the_operators_leave_a_corona_alone():
    assert np.abs(Operators(corona()).l2(0).dat.data_ro).max() < 1e-11


@pytest.mark.parallel(2)
def test_ranks_agree_and_a_restart_keeps_a_change_of_conductivity(tmp_path):
    path, shared = Path(MPI.COMM_WORLD.bcast(tmp_path)) / "run.h5", corona()
    assert drift(shared, 0.05) < 1e-12
    shared.save_checkpoint(path)
    states = []
    for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
        saved = load_checkpoint(path, comm)
        code = layers(saved.mesh)[1] | {"diffusion": layers(saved.mesh, kappa=0.6)[1]["diffusion"]}
        resumed = MHDSolver.from_checkpoint(saved, **code)
        assert drift(resumed, 0.3) > 0.01
        states.append(by_position(resumed)[1])
    np.testing.assert_allclose(*states, atol=1e-10)


def test_steady_conduction_is_held_and_a_wall_that_differs_acts():
    def run(factor):
        mesh = box("interval", 8, periodic="")
        temperature = (0.01 + fd.SpatialCoordinate(mesh)[0]) ** (2 / 7)
        gas = Primitive(density=1 / temperature, pressure=1)
        walls = {"on_boundary": Wall(temperature=fd.Constant(factor) * temperature)}
        diffusion = [Conduction(lambda q, t: (q.pressure / q.density) ** 2.5)]
        return drift(
            MHDSolver(mesh, gas, boundaries=walls, diffusion=diffusion, equilibrium=gas), 1
        )

    assert run(1) < 1e-12
    assert 1e-6 < run(1 + 1e-6) < 1e-5
