"""Any number of ranks has the same cells, equally many each, and the same answer."""

import numpy as np
import pytest
from mpi4py import MPI
from problems.self_gravity import evrard
from refined import (
    GRAVITY,
    atmosphere,
    blast,
    blast_solver,
    clump,
    code_of_atmosphere,
    leaves,
    scrambled,
    whole,
)

from firedrake_mhd import (
    MHDSolver,
    Particles,
    Primitive,
    Refinement,
    Reflecting,
    SelfGravity,
    load_checkpoint,
)
from firedrake_mhd.cases.meshes import box

pytestmark = pytest.mark.filterwarnings(
    "ignore:refinement has reached", "ignore:OpenCL finds no GPU"
)

WORLD = MPI.COMM_WORLD
MIRRORS = {"boundaries": {"on_boundary": Reflecting()}}


def turned(comm):
    gas = Primitive(density=1, pressure=blast(mesh := scrambled(2, 2, comm)).pressure)
    return MHDSolver(mesh, gas, degree=2, refinement=Refinement(2), **MIRRORS)


def assert_matches_serial(make, code, t_end, folder):
    """And so does a restart on one rank."""
    path, results = WORLD.bcast(folder / "run.h5"), []

    def finished(solver):
        solver.run(t_end)
        results.append((*whole(solver), solver.particles[0].positions))
        return solver

    def halfway(comm):
        (solver := make(comm)).run(
            t_end / 2, outputs=[Particles([[0.55, 0.58], [0.4, 0.5], [0.2, 0.3]])]
        )
        return solver

    (solver := halfway(WORLD)).save_checkpoint(path)
    counts, misses = WORLD.allgather(leaves(finished(solver)).cell_count), None
    if WORLD.rank == 0:
        finished(halfway(MPI.COMM_SELF))
        finished(MHDSolver.from_checkpoint(load_checkpoint(path, MPI.COMM_SELF), **code))
        pairs = (zip(results[0], other, strict=True) for other in results[1:])
        misses = [np.abs(a - b).max() if a.shape == b.shape else 1 for p in pairs for a, b in p]
    assert max(WORLD.bcast(misses)) < 1e-11 and np.ptp(counts) <= 1


@pytest.mark.parallel(3)
def test_a_blast(tmp_path):
    assert_matches_serial(lambda comm: blast_solver(comm=comm), {}, 0.06, tmp_path)


@pytest.mark.parallel(3)
def test_turned_cells(tmp_path):
    assert_matches_serial(turned, MIRRORS, 0.04, tmp_path)


@pytest.mark.parallel(3)
def test_the_further_terms(tmp_path):
    assert_matches_serial(atmosphere, code_of_atmosphere(), 0.04, tmp_path)


@pytest.mark.parallel(3)
def test_self_gravity_on_triangles(tmp_path):
    """Until the accretion shock, which amplifies round-off on a uniform mesh of this size too."""
    assert_matches_serial(clump, GRAVITY, 0.1, tmp_path)


@pytest.mark.slow
@pytest.mark.parallel(3)
def test_self_gravity_with_open_sides(tmp_path):
    def cloud(comm):
        mesh = box("quadrilateral", 4, 0, 2, periodic="", comm=comm)
        return MHDSolver(mesh, evrard(mesh), degree=2, refinement=Refinement(2), **code)

    code = MIRRORS | {"sources": [SelfGravity(1, mirrors=[1, 3])]}
    assert_matches_serial(cloud, code, 0.3, tmp_path)


@pytest.mark.slow
@pytest.mark.opencl
@pytest.mark.parallel(2)
def test_opencl(tmp_path):
    assert_matches_serial(
        lambda comm: blast_solver(comm=comm, backend="opencl"), {}, 0.04, tmp_path
    )


@pytest.mark.parallel(3)
def test_ranks_without_cells_get_some_and_resume_a_serial_run(tmp_path):
    def lone_cell(comm):
        mesh = box("quadrilateral", 1, periodic="", comm=comm)
        gas = Primitive(density=1, pressure=1, velocity=(0.5, 0.2))
        return MHDSolver(mesh, gas, degree=2, refinement=Refinement(2), **MIRRORS)

    path = WORLD.bcast(tmp_path / "serial.h5")
    if WORLD.rank == 0:
        lone_cell(MPI.COMM_SELF).save_checkpoint(path)
    WORLD.Barrier()
    solvers = lone_cell(WORLD), MHDSolver.from_checkpoint(load_checkpoint(path), **MIRRORS)
    for solver in solvers:
        solver.run(0.1)
    assert np.abs(whole(solvers[0])[1] - whole(solvers[1])[1]).max() < 1e-12


@pytest.mark.parallel(2)
def test_settings_that_differ_are_refused_on_all_ranks():
    with pytest.raises(ValueError, match="refinement must be the same on every rank"):
        blast_solver(levels=1 + WORLD.rank)
