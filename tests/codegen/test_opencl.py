"""The OpenCL back end against the CPU one, through the public interface."""

import firedrake as fd
import numpy as np
import pyopencl as cl
import pytest
from mpi4py import MPI
from support import NO_ENTROPY_BOUND, difference, explosion, slow_sources, smooth_flow

from firedrake_mhd import (
    CallbackOutput,
    Dirichlet,
    EntropyFilter,
    MHDSolver,
    Outflow,
    Reflecting,
    load_checkpoint,
)
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.meshes import bent, box

pytestmark = [
    pytest.mark.opencl,
    pytest.mark.filterwarnings(
        "ignore:the initial magnetic field", "ignore:.*crosses boundary", "ignore:OpenCL finds"
    ),
]

#: For a step with the filter at work: three stages, each to 1e-8 in f.
ROOT_TOLERANCE = 1e-7


def both(mesh, initial, **options):
    return [MHDSolver(mesh, initial, backend=name, **options) for name in ("opencl", "cpu")]


def walls(mesh):
    inflow = Dirichlet(lambda t: smooth_flow(mesh, t))
    return {1: inflow, 2: Reflecting(), (3, 4): Outflow()}


# Every kernel takes seconds to compile, so the settings are spread over the cell types.
SET_UPS = {
    "intervals": (
        lambda: box("interval", 41),
        lambda mesh: dict(riemann="hllc", entropy_filter=EntropyFilter(kernel="k^2")),
    ),
    "curved triangles": (
        lambda: bent(box("triangle", 5, periodic=""), order=2),
        lambda mesh: dict(boundaries=walls(mesh), sources=slow_sources(mesh)),
    ),
    "quadrilaterals": (lambda: box("quadrilateral", 5), lambda mesh: {}),
    "tetrahedra": (
        lambda: box("tetrahedron", 3),
        lambda mesh: dict(riemann="rusanov", entropy_filter=EntropyFilter.paper()),
    ),
    "hexahedra": (lambda: box("hexahedron", 3), lambda mesh: {}),
}


@pytest.mark.parametrize("name", SET_UPS)
def test_agrees_with_the_cpu(name):
    build, options_of = SET_UPS[name]
    mesh = build()
    options = {"degree": 2, "entropy_filter": EntropyFilter(), **options_of(mesh)}
    idle = EntropyFilter(**vars(options["entropy_filter"]) | {"entropy_tolerance": 1e300})
    device, host = both(mesh, smooth_flow(mesh), **options | {"entropy_filter": idle})
    start = host.state.dat.data_ro.copy()
    assert device.step() == pytest.approx(host.step(), rel=1e-13)
    assert device.statistics.filtered_share == 0
    assert abs(device.state.dat.data_ro - start).max() > 1e-3
    assert difference(device, host) < 1e-11
    assert abs(device.div_b.dat.data_ro - host.div_b.dat.data_ro).max() < 1e-11

    device, host = both(mesh, explosion(mesh), **options)
    device.step(host.step())
    assert device.statistics.max_limiting > 0.01
    assert device.statistics.filtered_share < 1
    assert difference(device, host) < ROOT_TOLERANCE
    assert device.statistics.max_limiting == pytest.approx(host.statistics.max_limiting, abs=1e-7)


def test_agrees_at_degree_zero_with_more_constants_than_fit_in_the_arguments():
    mesh, weights = box("interval", 41), fd.Constant(np.linspace(0, 0.1, 70))
    drag = [lambda state, t: -(weights[0] + weights[69]) * state]
    device, host = both(mesh, smooth_flow(mesh), degree=0, sources=drag)
    for scale in 0.1, 5:
        weights.assign(np.linspace(0, scale, 70))
        device.step(host.step())
        assert difference(device, host) < 1e-11


def test_blast():
    case = get_case("blast")
    mesh = case.mesh(8)
    device, host = (case.solver(mesh=mesh, degree=2, backend=name) for name in ("opencl", "cpu"))
    mass = fd.assemble(device.density * device.dx)
    device.step(host.step())
    assert difference(device, host) < ROOT_TOLERANCE

    for solver in device, host:
        solver.run(case.t_end)
    assert device.statistics.max_limiting > 0.1
    assert device.statistics.steps == host.statistics.steps
    assert fd.assemble(device.density * device.dx) == pytest.approx(mass, rel=1e-13)
    assert difference(device, host) < device.statistics.steps * ROOT_TOLERANCE


@pytest.mark.filterwarnings("ignore:dt = ")
def test_retries_a_failed_step_as_the_cpu_does():
    mesh = box("quadrilateral", 5)
    device, host = both(mesh, explosion(mesh), degree=2)
    for solver in device, host:
        solver.step(0.02)
    assert device.statistics.rejected_steps == host.statistics.rejected_steps > 0
    assert difference(device, host) < device.statistics.steps * ROOT_TOLERANCE


@pytest.mark.parametrize("backends", [("opencl", "cpu"), ("cpu", "opencl")])
def test_checkpoint_moves_between_back_ends(backends, tmp_path):
    mesh = box("quadrilateral", 5)
    first = MHDSolver(mesh, explosion(mesh), degree=2, backend=backends[0])
    first.run(0.005)
    first.save_checkpoint(tmp_path / "run.h5")
    checkpoint = load_checkpoint(tmp_path / "run.h5")
    same, moved = (MHDSolver.from_checkpoint(checkpoint, backend=name) for name in backends)
    assert moved.statistics == first.statistics
    for solver in first, same, moved:
        solver.step()
    assert moved.t == pytest.approx(first.t, rel=1e-13)
    assert difference(moved, same) < ROOT_TOLERANCE
    assert abs(moved.limiting.dat.data_ro - same.limiting.dat.data_ro).max() < ROOT_TOLERANCE
    assert fd.norm(moved.state) == pytest.approx(fd.norm(first.state), rel=ROOT_TOLERANCE)


def test_takes_up_what_user_code_writes():
    def compress(solver):
        solver.state.assign(1.1 * solver.state)

    mesh = box("quadrilateral", 5)
    device, host = both(mesh, smooth_flow(mesh), degree=2, entropy_filter=NO_ENTROPY_BOUND)
    for solver in device, host:
        solver.run(0.02, outputs=[CallbackOutput(compress, every=0.01)])
    assert fd.assemble(device.density * device.dx) == pytest.approx(1.1**3)
    assert difference(device, host) < 1e-11


@pytest.fixture
def transfers(monkeypatch):
    """The number of values in each copy between the host and a device."""
    sizes, copy = [], cl.enqueue_copy

    def counted(queue, target, source, **options):
        sizes.append((target if isinstance(target, np.ndarray) else source).size)
        return copy(queue, target, source, **options)

    monkeypatch.setattr(cl, "enqueue_copy", counted)
    return sizes


def transfers_of_100_steps(solver, transfers):
    """Those of a run of 101 steps, less those that begin and end a run of one."""
    dt = 1e-4
    solver.run(50 * dt, dt)  # by when a shock has formed, and its kernels have their tables
    transfers.clear()
    solver.run(51 * dt, dt)
    once = transfers.copy()
    assert max(once) >= solver.state.dat.data_ro.size
    transfers.clear()
    solver.run(152 * dt, dt)
    assert solver.statistics.steps == 152
    for size in once:
        transfers.remove(size)
    return transfers


def test_the_state_stays_on_the_device(transfers):
    mesh = box("quadrilateral", 5)
    solver = MHDSolver(mesh, explosion(mesh), degree=2, backend="opencl")
    sizes = transfers_of_100_steps(solver, transfers)
    assert len(sizes) == 200  # whether there is a shock, and the report
    assert max(sizes) <= 16


@pytest.mark.parallel(2)
def test_two_ranks(transfers):
    mesh = box("quadrilateral", 12)
    device, host = both(mesh, smooth_flow(mesh), degree=2, entropy_filter=NO_ENTROPY_BOUND)
    assert device.step() == pytest.approx(host.step(), rel=1e-13)
    assert mesh.comm.allreduce(difference(device, host), op=MPI.MAX) < 1e-11

    device, host = both(mesh, explosion(mesh), degree=2)
    device.step(host.step())
    assert device.statistics.max_limiting > 0.01
    assert mesh.comm.allreduce(difference(device, host), op=MPI.MAX) < ROOT_TOLERANCE

    # Each stage sends and receives the faces between the ranks, and nothing else.
    solver = MHDSolver(mesh, explosion(mesh), degree=2, backend="opencl")
    sizes = transfers_of_100_steps(solver, transfers)
    # A step with a shock does so again for its viscous fluxes, and once for the cells' means.
    assert len(sizes) in range(100 * (3 * 2 + 2), 100 * (7 * 2 + 2) + 1, 4 * 2)
    assert max(sizes) < solver.state.dat.data_ro.size / 4


@pytest.mark.parallel(2)
def test_a_rank_may_have_no_boundary_faces_of_a_condition():
    mesh = box("quadrilateral", (8, 3), upper=(4, 1), periodic="y")
    boundaries = {1: Reflecting(), 2: Outflow()}
    device, host = both(mesh, explosion(mesh), degree=2, boundaries=boundaries)
    counts = [len(faces) for faces in device._backend.layout.boundary_faces]
    assert mesh.comm.allreduce(min(counts), op=MPI.MIN) == 0
    device.step(host.step())
    assert mesh.comm.allreduce(difference(device, host), op=MPI.MAX) < ROOT_TOLERANCE
