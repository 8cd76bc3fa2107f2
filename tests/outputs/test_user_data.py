"""A script's own data in a checkpoint."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from firedrake_mhd import CheckpointOutput, Gravity, MHDSolver, Primitive, load_checkpoint
from firedrake_mhd.cases.meshes import box

DATA = {
    "count": 10**30,
    "a/b": "β\0\udc80",
    "numbers": [np.nan, -np.inf, 0.1, 2j, True, None, np.float32(0.1), np.int8(3)],
    "arrays": (np.arange(6).reshape(2, 3).T, np.zeros((0, 2)), np.array(1.5), np.array(["x", "é"])),
    "dict": {1: {"list": []}, (2, 3): np.random.default_rng(0).bit_generator.state},
    "": np.zeros(2, [("a", ">i2"), ("b", "M8[s]")]),
}


def at_rest():
    return MHDSolver(box("interval", 6), Primitive(density=1, pressure=1))


@pytest.mark.parallel([1, 2])
def test_it_comes_back_as_it_was(tmp_path):
    solver, path = at_rest(), MPI.COMM_WORLD.bcast(tmp_path / "run.h5")
    assert solver.user_data == {}
    solver.user_data |= DATA
    solver.save_checkpoint(path)
    checkpoint = load_checkpoint(path)
    resumed = MHDSolver.from_checkpoint(checkpoint)
    assert repr(resumed.user_data) == repr(DATA)
    resumed.user_data["arrays"][0][0] = 9
    assert repr(checkpoint.user_data) == repr(DATA)


def test_version_6_opens_with_its_data_its_particles_and_its_sources_energy():
    """A gas falls from rest until t = 0.25. The file is never regenerated."""
    checkpoint = load_checkpoint(Path(__file__).parents[1] / "data" / "checkpoint_v6.h5")
    solver = MHDSolver.from_checkpoint(checkpoint, sources=[Gravity(2)])
    assert repr(solver.user_data) == repr({"count": 3, "name": "β", "table": np.eye(2)})
    assert solver.statistics.source_energy == pytest.approx([0.125])
    (particles,) = solver.particles
    solver.run(0.5, outputs=[particles])
    assert particles.paths[:, 0].tolist() == pytest.approx([0.1, 0.1625, 0.35])
    assert particles.values["velocity"][:, 0, 0].tolist() == pytest.approx([0, 0.5, 1])


def containing_itself():
    cycle = []
    cycle.append(cycle)
    return cycle


@pytest.mark.parametrize(
    "value", [print, {1}, np.array([None]), np.ma.zeros(2), [[object()]], containing_itself()]
)
def test_what_cannot_be_held_leaves_the_last_checkpoint(value, tmp_path):
    solver, path = at_rest(), tmp_path / "run.h5"

    def spoil(solver):
        if solver.t > 0.1:
            solver.user_data["x"] = value

    with pytest.raises(ValueError, match=r"cannot hold user_data\['x'\]"):
        solver.run(0.3, outputs=[spoil, CheckpointOutput(path, every=0.1)])
    assert load_checkpoint(path).t == 0.1
    with pytest.raises(ValueError, match="cannot hold"):
        solver.run(0.3, outputs=[CheckpointOutput(path)])
    assert solver.t == 0.2


@pytest.mark.parallel(2)
def test_ranks_that_differ(tmp_path, recwarn):
    solver, path = at_rest(), MPI.COMM_WORLD.bcast(tmp_path / "run.h5")
    solver.user_data["rank"] = rank = MPI.COMM_WORLD.rank
    solver.save_checkpoint(path)
    assert any("differs between ranks" in str(w.message) for w in recwarn) == (rank == 0)
    solver.user_data["rank"] = print if rank else 0
    with pytest.raises(ValueError, match="cannot hold"):
        solver.save_checkpoint(path)
    assert load_checkpoint(path).user_data == {"rank": 0}
