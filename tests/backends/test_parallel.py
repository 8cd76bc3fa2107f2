"""Any number of ranks gives the serial result, and errors reach them all."""

import os
import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import by_position, everything, explosion

from firedrake_mhd import Dirichlet, MHDSolver, Outflow, PositivityError, Primitive, Reflecting
from firedrake_mhd.cases.meshes import DIMENSIONS, box

pytestmark = pytest.mark.filterwarnings("ignore:.*crosses boundary")

STILL = Primitive(density=1, pressure=1)


def blast(cell, cells, comm, backend="cpu"):
    periodic = {"quadrilateral": "x", "triangle": "xy", "hexahedron": "xyz", "tetrahedron": "xyz"}
    mesh = box(cell, cells, periodic=periodic.get(cell, ""), comm=comm)
    boundaries = {
        "interval": {1: Dirichlet(STILL), 2: Outflow()},
        "quadrilateral": {3: Outflow(), 4: Reflecting()},
    }.get(cell)
    initial = explosion(mesh, field=1 if DIMENSIONS[cell] > 1 else 0)
    solver = MHDSolver(mesh, initial, degree=2, boundaries=boundaries, backend=backend)
    for _ in range(4):
        solver.step()
    return solver


def assert_matches_serial(cell, cells, comm, backend="cpu"):
    parallel = blast(cell, cells, comm, backend)
    assert len(set(map(repr, comm.allgather(parallel.statistics)))) == 1
    states, miss = by_position(parallel)[1], None
    if comm.rank == 0:
        serial = blast(cell, cells, MPI.COMM_SELF)
        expected = by_position(serial)[1]
        miss = np.abs(states - expected).max() / expected.max()
    assert parallel.statistics.max_limiting > 0.01
    assert comm.bcast(miss) < 1e-11


@pytest.mark.parallel(3)
def test_every_cell_type():
    for cell, cells in ("interval", 13), ("triangle", 6), ("hexahedron", 4), ("tetrahedron", 3):
        assert_matches_serial(cell, cells, MPI.COMM_WORLD)


@pytest.mark.parallel(3)
def test_the_weak_forms():
    assert_matches_serial("quadrilateral", 7, MPI.COMM_WORLD, "assemble")


@pytest.mark.parallel(4)
def test_four_ranks_two_of_them_and_ranks_without_cells():
    world = MPI.COMM_WORLD
    half = world.Split(world.rank % 2)
    assert_matches_serial("quadrilateral", 7, world)
    assert_matches_serial("quadrilateral", 7, half)
    assert_matches_serial("interval", 3, world)
    assert_matches_serial("interval", 13 + world.rank % 2, half)


@pytest.mark.parallel(3)
def test_walls_open_sides_equilibria_and_fast_sources():
    world, states = MPI.COMM_WORLD, []
    for comm in (world, MPI.COMM_SELF)[: 1 + (world.rank == 0)]:
        solver = everything(comm)
        solver.run(0.05)
        states.append(by_position(solver)[1])
    assert world.bcast(np.abs(states[0] - states[-1]).max()) < 1e-11


RING = """
import numpy as np
from mpi4py import MPI
from firedrake_mhd.discretisation.records import Report
from firedrake_mhd.time_stepping.reduction import combine_over_ranks

reports = np.random.default_rng(0).random((3, len(Report) + 1))
own = reports[MPI.COMM_WORLD.rank].copy()
combine_over_ranks(own, MPI.COMM_WORLD)
first_sum = Report.FILTERED
assert np.allclose(own, [*reports[:, :first_sum].max(0), *reports[:, first_sum:].sum(0)])
"""


def test_reports_are_combined_rightly_by_an_algorithm_that_splits_buffers():
    ring = {"OMPI_MCA_coll_tuned_use_dynamic_rules": "1"}
    ring["OMPI_MCA_coll_tuned_allreduce_algorithm"] = "4"
    command = ["mpiexec", "-n", "3", sys.executable, "-m", "mpi4py", "-c", RING]
    assert subprocess.run(command, env=os.environ | ring, timeout=300).returncode == 0


class Counting(MPI.Intracomm):
    calls = 0

    def Allreduce(self, *arguments, **options):
        Counting.calls += 1
        return super().Allreduce(*arguments, **options)


@pytest.mark.parallel(2)
def test_one_reduction_a_step_and_errors_on_all_ranks():
    mesh = box("interval", 16)
    x = fd.SpatialCoordinate(mesh)[0]
    with pytest.raises(ValueError, match="pressure is -1"):
        MHDSolver(mesh, Primitive(density=1, pressure=fd.conditional(x < 0.03, -1, 1)), degree=2)

    cooling = fd.conditional(x < 0.0625, -1e3, 0)
    solver = MHDSolver(mesh, STILL, degree=2, sources=[lambda u, t: [0] * 7 + [cooling]])
    solver._stepper.comm = Counting(mesh.comm)
    solver.run(1e-4, 1e-5)
    assert Counting.calls == solver.statistics.steps == 10
    with pytest.raises(PositivityError, match=r"pressure.*near \(0\.03125\)"):
        solver.run(1)

    if mesh.comm.rank == 1:
        solver.state.dat._data[0, 0] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        solver.step()
