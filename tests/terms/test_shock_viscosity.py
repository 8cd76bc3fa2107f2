"""Strong shocks leave smooth gas behind, and their viscosity keeps all that the scheme keeps."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from problems import strong_shocks
from problems.low_beta import nodal
from support import GAMMA, by_position, difference, pressure_of, smooth_flow, total

from firedrake_mhd import Axis, MHDSolver, Outflow, Primitive, Reflecting, Wall, load_checkpoint
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.physics.equations import State
from firedrake_mhd.physics.shock_viscosity import affordable_share
from firedrake_mhd.terms.shock_viscosity.passes import HALF_FLUXES

pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds", "ignore:.* boundary")
slow = pytest.mark.slow
OTHERS = ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)]


def has_acted(solver):
    return HALF_FLUXES in solver._backend.buffers


def after_steps(solver, count=4):
    for _ in range(count):
        solver.step()
    assert has_acted(solver) or solver.backend == "assemble"
    return solver


def implosion(mesh, field=(0, 0, 0.3), **more):
    """Gas falls towards the origin at Mach 8, so that a shock forms at once on each axis."""
    x, y, *_ = fd.SpatialCoordinate(mesh)
    inward = [-fd.conditional(abs(c) < 1e-9, 0, fd.sign(c)) for c in (x, y)]
    gas = {"density": 1 + x * x + 2 * y * y, "pressure": 0.01, "magnetic_field": field}
    return Primitive(**gas, velocity=(inward[0], 0.7 * inward[1], 0), **more)


def test_the_gas_behind_an_implosion_is_smooth():
    assert strong_shocks.magnetised_noh() < 0.02


@pytest.mark.parametrize(("degree", "most"), [(2, 0.002), (3, 0.002), (4, 0.005)])
def test_so_it_is_behind_a_shock_that_creeps(degree, most):
    assert strong_shocks.slow_shock(degree=degree) < most


@pytest.mark.parametrize(("cell", "most"), [("quadrilateral", 0.05), ("triangle", 0.1)])
def test_and_behind_one_that_crosses_the_mesh(cell, most):
    assert strong_shocks.skew_shock(cell=cell) < most


@slow
def test_refining_makes_it_smoother():
    assert strong_shocks.magnetised_noh(512) < 0.005
    assert strong_shocks.skew_shock(256) < 0.005


def test_the_waves_behind_a_shock_survive():
    coarse, fine = (strong_shocks.shu_osher(cells, 200) for cells in (200, 1600))
    assert abs(coarse - fine).mean() < 0.0142


def test_a_run_without_strong_shocks_has_none_of_its_storage():
    mesh = box("quadrilateral", 5)
    solver = MHDSolver(mesh, smooth_flow(mesh), degree=2)
    solver.run(0.2)
    assert not has_acted(solver)


def test_a_jet_at_mach_800_keeps_some_heat_in_its_core():
    case = get_case("jet")
    solver = case.solver(40)
    solver.run(case.t_end)
    assert pressure_of(solver.state.dat.data_ro, case.gamma).min() > 1e-5
    assert solver.statistics.rejected_steps < 10


def test_it_conserves_all_and_keeps_tracers_in_range():
    mesh = bent(box("quadrilateral", 6, -0.5, 0.5), 0.02)
    x = fd.SpatialCoordinate(mesh)[0]
    tracers = {"uniform": 0.3, "dye": fd.conditional(x < 0.1, 1, 0)}
    solver = MHDSolver(mesh, implosion(mesh, tracers=tracers), degree=2, dual_energy=False)
    masses = [*solver.state, solver.density * solver.tracers["dye"]]
    before = [total(solver, mass) for mass in masses]
    after_steps(solver, 20)
    assert [total(solver, mass) for mass in masses] == pytest.approx(before, abs=1e-12)
    assert nodal(solver, solver.tracers["uniform"]) == pytest.approx(0.3, abs=1e-12)
    assert abs(nodal(solver, solver.tracers["dye"]) - 0.5).max() < 0.5 + 1e-12


@pytest.mark.parametrize("across", ["tangential", "normal"])
def test_a_mirror_gives_half_of_the_whole(across):
    def run(mesh, **options):
        (x,) = fd.SpatialCoordinate(mesh)
        field = (0, 0.2, 0.1 * x * x) if across == "tangential" else (0.2, 0.3 * x, 0)
        gas = Primitive(density=1, pressure=0.01, velocity=-fd.tanh(30 * x), magnetic_field=field)
        return by_position(after_steps(MHDSolver(mesh, gas, **options), 20))[1]

    whole = run(box("interval", 16, -1, 1, periodic=""), boundaries={"on_boundary": Outflow()})
    half = run(box("interval", 8, periodic=""), boundaries={1: Reflecting(across), 2: Outflow()})
    np.testing.assert_allclose(half, whole[len(half) :], atol=1e-11)


def walled(backend="cpu", comm=MPI.COMM_WORLD):
    """With each kind of side, a background field and a tracer."""
    mesh = bent(box("quadrilateral", 5, periodic="", comm=comm))
    x, y = fd.SpatialCoordinate(mesh)
    field = (0.1 * x, -0.1 * y, 0.2)
    sides = {1: Reflecting(), 2: Outflow(), 3: Reflecting("normal"), 4: Wall()}
    gas = implosion(mesh, field, tracers={"dye": x * y})
    return MHDSolver(mesh, gas, degree=2, boundaries=sides, background_field=field, backend=backend)


def spinning(backend="cpu"):
    """The heat outweighs the rotation at the axis, and is far less further out."""
    mesh = box("quadrilateral", 5, periodic="y")
    r, z = fd.SpatialCoordinate(mesh)
    velocity = (-fd.tanh(30 * r) * (1 + 0.2 * fd.sin(2 * fd.pi * z)), 0.1, 3 * r)
    gas = Primitive(density=1, pressure=0.01, velocity=velocity, magnetic_field=(0, 0.1, 0.1 * r))
    options = {"coordinates": "cylindrical", "backend": backend, "dual_energy": False}
    return MHDSolver(mesh, gas, degree=2, boundaries={1: Axis(), 2: Reflecting()}, **options)


def periodic(cell, cells):
    def make(backend="cpu"):
        mesh = box(cell, cells, -0.5, 0.5)
        return MHDSolver(mesh, implosion(mesh), degree=2, backend=backend, dual_energy=False)

    return make


@pytest.mark.parametrize("backend", OTHERS)
@pytest.mark.parametrize(
    "make",
    [walled, spinning, periodic("triangle", 4), periodic("hexahedron", 4)],
    ids=["walled", "spinning", "triangles", "hexahedra"],
)
def test_the_back_ends_agree(make, backend):
    assert difference(after_steps(make(), 2), after_steps(make(backend), 2)) < 1e-9


def test_in_r_and_z_it_keeps_mass_and_angular_momentum():
    solver = spinning()
    amounts = solver.density, fd.SpatialCoordinate(solver.mesh)[0] * solver.state[3]
    before = [total(solver, amount) for amount in amounts]
    after_steps(solver, 10)
    assert [total(solver, amount) for amount in amounts] == pytest.approx(before, rel=1e-12)


@pytest.mark.parallel(3)
def test_ranks_agree():
    world = MPI.COMM_WORLD
    comms = (world, MPI.COMM_SELF)[: 1 + (world.rank == 0)]
    states = [by_position(after_steps(walled(comm=comm)))[1] for comm in comms]
    assert world.bcast(abs(states[0] - states[-1]).max()) < 1e-10


def test_a_restart_repeats_the_run(tmp_path):
    solver = after_steps(periodic("triangle", 4)())
    solver.save_checkpoint(tmp_path / "run.h5")
    resumed = after_steps(MHDSolver.from_checkpoint(load_checkpoint(tmp_path / "run.h5")))
    np.testing.assert_allclose(
        by_position(resumed)[1], by_position(after_steps(solver))[1], atol=1e-12
    )


@given(st.floats(-6, 2), st.floats(-6, 2), st.lists(st.floats(-9, 9), min_size=14, max_size=14))
def test_a_mean_can_afford_its_share_of_any_loss(density, pressure, numbers):
    vectors = fd.as_vector(numbers[:3]), fd.as_vector(numbers[3:6])
    mean = State.from_primitive(10**density, *vectors, 10**pressure, GAMMA)
    share = affordable_share(mean, fd.as_vector(numbers[6:]))(None)
    before = np.array([each(None) for each in mean.vector], dtype=float)
    after = before - share * np.array(numbers[6:])
    assert 0 <= share <= 1
    assert after[0] > 0.4999 * before[0]
    assert pressure_of(after) > -1e-12 * (before[7] + abs(after[7]))
