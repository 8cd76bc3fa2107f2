"""What should change nothing: a source of zero, a motion out of the plane, and a tiny write."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from support import at_nodes, by_position, density_and_temperature, difference, pressure_of, total

from firedrake_mhd import (
    Axis,
    Gravity,
    MHDSolver,
    Outflow,
    Primitive,
    Reflecting,
    Resistivity,
    load_checkpoint,
)
from firedrake_mhd.cases.meshes import box

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds")
SEEDS = st.integers(0, 2**32)


def random_tube(seed, boost=0.0, **options):
    """A slab of one random state in another, between open ends."""
    random, mesh = np.random.default_rng(seed), box("interval", 24, periodic="")
    inside = abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < random.uniform(0.1, 0.3)

    def either(pair):
        return fd.conditional(inside, *map(fd.Constant, pair))

    density, pressure = map(either, 10 ** random.uniform(-1, 1, (2, 2)))
    vx, vy, vz, by, bz, dye = map(either, random.uniform(-1, 1, (6, 2)))
    gas = Primitive(
        density=density,
        pressure=pressure,
        velocity=(vx, vy + fd.Constant(boost), vz - fd.Constant(boost)),
        magnetic_field=(fd.Constant(random.normal()), by, bz),
        tracers={"dye": dye},
    )
    gamma = random.choice([1.001, 1.4, 2])
    return MHDSolver(mesh, gas, degree=2, gamma=gamma, boundaries={(1, 2): Outflow()}, **options)


def assert_same_run(first, second, tolerance):
    assert first.statistics.steps == second.statistics.steps
    assert difference(first, second) < tolerance
    np.testing.assert_allclose(*(at_nodes(s, s.tracers["dye"]) for s in (first, second)), atol=1e-5)


def zero_sources(size):
    return [
        Gravity(size),
        lambda q, t: [0] * 7 + [size * q.pressure * fd.sin(t)],
        lambda q, t: {"dye": size * q.density},
    ]


@settings(max_examples=10)
@given(SEEDS)
def test_a_source_of_zero(seed):
    solvers = [random_tube(seed, sources=s) for s in ([], zero_sources(fd.Constant(0)))]
    for solver in solvers:
        solver.run(0.25, progress=False)
    assert_same_run(*solvers, 1e-8)


def test_a_source_that_is_switched_on_later_acts_as_if_it_had_been_there():
    size = fd.Constant(0)
    late, early = (random_tube(1, sources=zero_sources(s)) for s in (size, fd.Constant(2)))
    size.assign(2)
    for solver in late, early:
        solver.run(0.25, progress=False)
    assert_same_run(late, early, 1e-13)


@pytest.mark.parametrize("rate", [lambda c: 1 / c, lambda c: c**-0.5, fd.ln])
def test_a_source_may_be_singular_at_the_zero_that_switches_it_off(rate):
    def cooled(size):
        def cooling(q, t):
            return [0] * 7 + [fd.conditional(size > 0, -rate(size) * q.pressure, 0)]

        return random_tube(1, sources=[cooling])

    size = fd.Constant(0)
    late, early = cooled(size), cooled(fd.Constant(2))
    size.assign(2)
    for solver in late, early:
        solver.run(0.25, progress=False)
    assert_same_run(late, early, 1e-13)


@pytest.mark.parametrize(
    ("cells", "gamma", "degree"), [(64, 1.0001, 3), (32, 1.01, 5), (101, 1.001, 2)]
)
def test_a_nearly_isothermal_tube_is_nowhere_denser_than_at_the_start(cells, gamma, degree):
    mesh = box("interval", cells, periodic="")
    left = fd.SpatialCoordinate(mesh)[0] < 0.5
    gas = Primitive(density=fd.conditional(left, 1, 0.125), pressure=fd.conditional(left, 1, 0.1))
    solver = MHDSolver(mesh, gas, gamma=gamma, degree=degree, boundaries={(1, 2): Outflow()})
    solver.run(0.1, progress=False)
    assert density_and_temperature(solver)[0].max() < 1.02


def random_vortex(seed, boost, cell="quadrilateral", comm=MPI.COMM_WORLD, **options):
    """Orszag and Tang's, with a random flow and field out of the plane."""
    mesh, (flow, field) = box(cell, 8, comm=comm), np.random.default_rng(seed).uniform(-1, 1, 2)
    x, y = 2 * fd.pi * fd.SpatialCoordinate(mesh)
    out = fd.Constant(boost) + fd.Constant(4 * flow**3) * fd.cos(x + y)
    gas = Primitive(
        density=0.22,
        pressure=0.13,
        velocity=(-fd.sin(y), fd.sin(x), out),
        magnetic_field=(
            0.28 * fd.sin(y),
            -0.28 * fd.sin(2 * x),
            fd.Constant(field / 4) * fd.cos(x),
        ),
    )
    return MHDSolver(mesh, gas, degree=2, **options)


def in_frame(solver, boost):
    """The primitives, as seen by an observer who moves with some velocity."""
    u = by_position(solver)[1]
    velocity = u[:, 1:4] / u[:, :1] - boost
    return np.column_stack([u[:, 0], velocity, u[:, 4:7], pressure_of(u, solver.gamma)])


@pytest.mark.parametrize(
    ("cell", "riemann"),
    [
        ("quadrilateral", "hll"),
        ("triangle", "hll"),
        pytest.param("quadrilateral", "hlld", marks=slow),
    ],
)
@settings(max_examples=8)
@given(SEEDS, st.floats(-100, 100))
@example(seed=51, boost=8)  # with a stage in which nodes are at the floor
def test_a_motion_out_of_the_plane(cell, riemann, seed, boost):
    rest, moving = (random_vortex(seed, v, cell, riemann=riemann) for v in (0, boost))
    for solver in rest, moving:
        solver.run(0.3, progress=False)
    assert moving.statistics.steps == rest.statistics.steps
    np.testing.assert_allclose(in_frame(moving, (0, 0, boost)), in_frame(rest, 0), atol=1e-6)


@settings(max_examples=8)
@given(SEEDS, st.floats(-100, 100))
def test_a_motion_across_a_tube(seed, boost):
    rest, moving = (random_tube(seed, v) for v in (0, boost))
    for solver in rest, moving:
        solver.run(0.1, progress=False)
    np.testing.assert_allclose(in_frame(moving, (0, boost, -boost)), in_frame(rest, 0), atol=1e-5)


def test_a_boosted_run_conserves_its_field_and_restarts(tmp_path):
    whole = random_vortex(1, 30)
    whole.run(0.2, progress=False)
    whole.save_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(load_checkpoint(tmp_path / "run.h5"))
    for solver in whole, resumed:
        solver.run(0.4, progress=False)
    np.testing.assert_array_equal(by_position(resumed)[1], by_position(whole)[1])
    assert abs(total(whole, whole.magnetic_field[2])) < 1e-12


@pytest.mark.parametrize("backend", ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)])
def test_back_ends_agree_on_a_boost_and_a_write(backend):
    solvers = [random_vortex(4, 30, backend=name) for name in (backend, "cpu")]
    for solver in solvers:
        for _ in range(4):
            solver.step()
            solver.state.dat.data[:, 7] *= 1 + 1e-5
    assert difference(*solvers) < 1e-11


@pytest.mark.parallel(2)
def test_ranks_agree_on_a_boost_and_a_write_that_only_one_makes():
    solvers = [random_vortex(4, 30, comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
    for solver in solvers:
        in_corner = (
            at_nodes(solver, (fd.SpatialCoordinate(solver.mesh) - fd.Constant((0.06, 0.06))) ** 2)
            < 1e-3
        )
        for _ in range(6):
            solver.step()
            solver.state.dat.data[in_corner, 7] *= 1 + 1e-4
    np.testing.assert_allclose(*(by_position(solver)[1] for solver in solvers), atol=1e-9)


@slow
@pytest.mark.filterwarnings("ignore:.*crosses boundary")
def test_a_fast_rigid_rotation_winds_no_field():
    """Ferraro's law, for a weak loop that rises through gas that turns at Mach 50."""
    mesh, spin = box("quadrilateral", 32, periodic="y"), 100
    r, z = fd.SpatialCoordinate(mesh)
    loop = r * fd.exp(-((r - 0.6) ** 2 + (z - 0.5) ** 2) / 0.01)
    solver = MHDSolver(
        mesh,
        Primitive(density=1, pressure=1, velocity=(0, 1, spin * r), vector_potential=1e-4 * loop),
        coordinates="cylindrical",
        boundaries={1: Axis(), 2: Reflecting()},
        sources=[Gravity(-spin * spin * r)],
    )
    solver.run(0.1, progress=False)
    u = solver.state.dat.data_ro
    assert np.abs(u[:, 6]).max() < 0.03 * np.abs(u[:, 4:6]).max()


def nudging(seed, size):
    random = np.random.default_rng(seed)

    def write(solver):
        u = solver.state.dat.data
        u *= 1 + size * random.uniform(-1, 1, u.shape)

    return [write]


@settings(max_examples=10)
@given(SEEDS)
def test_a_write_of_round_off_at_every_step(seed):
    untouched, nudged = random_tube(seed), random_tube(seed)
    untouched.run(0.1, progress=False)
    nudged.run(0.1, outputs=nudging(seed, 1e-15), progress=False)
    assert_same_run(untouched, nudged, 1e-8)


@pytest.mark.parametrize("size", [1e-15, 1e-9, 1e-4])
def test_a_small_write_keeps_the_super_steps(size):
    steps = []
    for outputs in [], nudging(0, size):
        mesh = box("interval", 32)
        field = 0, 0.1 * fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[0])
        gas = Primitive(density=1, pressure=1, magnetic_field=field)
        solver = MHDSolver(mesh, gas, degree=2, diffusion=[Resistivity(2.0)])
        solver.run(0.03, outputs=outputs, progress=False)
        steps.append(solver.statistics.steps)
    assert steps[1] <= steps[0] + 1


def test_altering_a_checkpoint_by_round_off(tmp_path):
    whole = random_tube(3)
    whole.run(0.05, progress=False)
    whole.save_checkpoint(tmp_path / "run.h5")
    saved = load_checkpoint(tmp_path / "run.h5")
    saved.state.dat.data[:, 7] *= 1 + 1e-15
    resumed = MHDSolver.from_checkpoint(saved, boundaries={(1, 2): Outflow()})
    for solver in whole, resumed:
        solver.run(0.15, progress=False)
    np.testing.assert_allclose(by_position(resumed)[1], by_position(whole)[1], atol=1e-9)
