"""Particles against exact paths, and across ranks and restarts."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import orders, smooth_flow

from firedrake_mhd import (
    Axis,
    Dirichlet,
    MHDSolver,
    Outflow,
    Particles,
    Primitive,
    Reflecting,
    load_checkpoint,
    sample_points,
)
from firedrake_mhd.cases.meshes import bent, box

pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds", "ignore:.*∇·B")
SEEDS = np.random.default_rng(0).random((30, 3))


def flowing(comm=MPI.COMM_WORLD, **options):
    mesh = box("quadrilateral", 4, comm=comm)
    return MHDSolver(mesh, smooth_flow(mesh), **options)


def apart(a, b):
    """In the periodic unit box."""
    return abs((a - b + 0.5) % 1 - 0.5).max()


def test_a_rigid_rotation_keeps_the_radius():
    mesh = box("quadrilateral", 6, -1, 1, periodic="")
    x, y = fd.SpatialCoordinate(mesh)
    gas = Primitive(density=1, pressure=1 + (x**2 + y**2) / 2, velocity=(-y, x))
    solver = MHDSolver(mesh, gas, boundaries={"on_boundary": Dirichlet(gas)}, equilibrium=gas)
    seeds = np.array([[0.2, 0], [0, -0.5], [0.6, 0.7], [0.9, 0.9]])
    particles = Particles(seeds, ["temperature", "velocity"], every=np.pi / 2)
    solver.run(2 * np.pi, outputs=[particles], progress=False)
    radii = np.linalg.norm(particles.paths[:, :3], axis=2)
    np.testing.assert_allclose(radii / radii[0], 1, atol=1e-5)
    np.testing.assert_allclose(particles.paths[1, :3], seeds[:3, ::-1] * [-1, 1], atol=1e-4)
    np.testing.assert_allclose(particles.values["temperature"][:, :3], 1 + radii**2 / 2)
    assert particles.values["velocity"].shape == (5, 4, 3)
    assert np.isnan(particles.positions).tolist() == [[False] * 2] * 3 + [[True] * 2]
    assert np.isnan(particles.values["temperature"][1:, 3]).all()


def test_they_are_of_second_order_in_a_flow_that_changes():
    def push(state, t):
        g = 3 * fd.cos(5 * t)
        return [0, state.density * g, 0, 0, 0, 0, 0, state.momentum[0] * g]

    errors = []
    for dt in 0.02, 0.01, 0.005:
        solver = MHDSolver(box("interval", 3), Primitive(density=1, pressure=1), sources=[push])
        solver.run(1, dt, outputs=[particles := Particles(SEEDS[:, 0])])
        errors.append(apart(particles.positions, SEEDS[:, 0] + 3 * (1 - np.cos(5)) / 25))
    assert orders(errors) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_they_cross_curved_cells_and_periodic_sides(cell):
    mesh, velocity = box(cell, 3), np.array([3, -2, 1.5])
    size = mesh.geometric_dimension
    gas = Primitive(density=1, pressure=10, velocity=velocity)
    solver = MHDSolver(bent(mesh, 0.04) if size == 2 else mesh, gas, degree=3 if size == 2 else 2)
    solver.run(0.4, outputs=[particles := Particles(SEEDS[:, :size])], progress=False)
    assert apart(particles.positions, (SEEDS + 0.4 * velocity)[:, :size]) < 1e-11
    assert np.isfinite(sample_points(solver, "density", particles.positions)).all()


@pytest.mark.filterwarnings("ignore:.*open side")
def test_walls_and_the_axis_hold_them_in():
    mesh = box("quadrilateral", 4, periodic="")
    r = fd.SpatialCoordinate(mesh)[0]
    gas = Primitive(density=1, pressure=1, velocity=(-0.5 * r, -0.5))
    sides = {1: Axis(), 3: Reflecting(), (2, 4): Outflow()}
    solver = MHDSolver(mesh, gas, coordinates="cylindrical", boundaries=sides)
    solver.run(0.1, outputs=[particles := Particles([[0, 0.5], [0.5, 1e-4], [0, 0]])])
    assert particles.positions.min() > -1e-8
    assert particles.positions[[0, 1], [0, 1]].max() < 0.01


def moved(solver, fields=("pressure",)):
    solver.run(0.3, outputs=[particles := Particles(SEEDS[:, :2], fields)], progress=False)
    return particles


@pytest.mark.parallel(3)
def test_any_number_of_ranks_gives_the_same():
    together, alone = moved(flowing()), moved(flowing(MPI.COMM_SELF))
    np.testing.assert_allclose(together.paths, alone.paths, atol=1e-10)
    np.testing.assert_allclose(*(p.values["pressure"] for p in (together, alone)), atol=1e-10)


@pytest.mark.parametrize("backend", [pytest.param("opencl", marks=pytest.mark.opencl), "assemble"])
def test_any_back_end_gives_the_same(backend):
    found = [moved(flowing(backend=each)).positions for each in (backend, "cpu")]
    np.testing.assert_allclose(*found, atol=1e-9)


def test_records_are_the_samples_at_their_positions():
    solver = flowing()
    particles = moved(solver, {"ω": "vorticity", "d": "div_b"})
    assert len(particles.times) == solver.statistics.steps + 1
    for name, field in ("ω", "vorticity"), ("d", "div_b"):
        samples = sample_points(solver, field, particles.positions)
        np.testing.assert_allclose(particles.values[name][-1], samples, atol=1e-11)


def test_they_follow_single_steps_and_writes_to_the_state():
    solver = MHDSolver(box("quadrilateral", 4), Primitive(density=1, pressure=10))
    solver.run(0.01, outputs=[particles := Particles(SEEDS[:, :2])])
    solver.state.dat.data[:, 1] = 2
    solver.step(0.005)
    assert apart(particles.positions, SEEDS[:, :2] + [0.01, 0]) < 1e-13
    solver.particles.remove(particles)
    solver.step(0.005)
    assert apart(particles.positions, SEEDS[:, :2] + [0.01, 0]) < 1e-13


@pytest.mark.parallel([1, 2])
def test_they_survive_a_restart(tmp_path):
    path, solver = MPI.COMM_WORLD.bcast(tmp_path / "run.h5"), flowing()
    seeds = np.vstack([SEEDS[:, :2], [2, 2]])
    whole = Particles(seeds, "pressure", every=0.05)
    solver.run(0.1, outputs=[whole])
    solver.save_checkpoint(path)
    halfway = whole.positions
    solver.run(0.2, outputs=[whole])
    for again in seeds, halfway, None:
        resumed = MHDSolver.from_checkpoint(load_checkpoint(path))
        particles = (
            resumed.particles[0] if again is None else Particles(again, "pressure", every=0.05)
        )
        resumed.run(0.2, outputs=[particles])
        assert resumed.particles == [particles]
        assert particles.times.tolist() == whole.times.tolist()
        np.testing.assert_allclose(particles.paths, whole.paths, atol=1e-12)
        np.testing.assert_allclose(*(p.values["pressure"] for p in (particles, whole)), atol=1e-12)


def test_mistakes_are_refused_before_the_run():
    solver = flowing()
    with pytest.raises(ValueError, match=r"positions must have the shape \(n, 2\)"):
        solver.run(0.1, outputs=[Particles(SEEDS)])
    with pytest.raises(ValueError, match="one of"):
        solver.run(0.1, outputs=[Particles(SEEDS[:, :2], ["heat"])])
    assert (solver.t, solver.particles) == (0, [])
