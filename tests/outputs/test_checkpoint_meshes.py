"""Every kind of mesh comes back from a checkpoint, on any number of ranks. No stage is compiled."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

from firedrake_mhd import EntropyFilter, load_checkpoint
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.outputs.checkpoint_file import Checkpoint, SavedControl, write_checkpoint
from firedrake_mhd.physics.constraints import Floors
from firedrake_mhd.time_stepping.statistics import Statistics

WORLD = MPI.COMM_WORLD


def same_names(comm):
    base = fd.UnitIntervalMesh(4, name="a/b", comm=comm)
    mesh = fd.ExtrudedMesh(base, 3)
    mesh.name = base.name
    return mesh


MESHES = {
    "triangle": lambda comm: box("triangle", 3, periodic="x", comm=comm),
    "curved": lambda comm: bent(box("quadrilateral", 4, periodic="x", comm=comm), order=2),
    "tetrahedron": lambda comm: box("tetrahedron", 2, periodic="", comm=comm),
    "hexahedron": lambda comm: fd.UnitCubeMesh(2, 2, 2, hexahedral=True, comm=comm),
    "periodically extruded": lambda comm: box("hexahedron", 3, periodic="xz", comm=comm),
    "same names": same_names,
    "fewer cells than ranks": lambda comm: box("interval", 1, periodic="", comm=comm),
}


def pattern(points):
    """Eight values that tell any two points apart."""
    return np.sin(points @ np.arange(1.0, 1 + 8 * points.shape[-1]).reshape(-1, 8) ** 0.5)


def node_positions(d):
    return d.geometry.positions(d.cell.nodes, np.arange(d.cell_count))


def checkpoint_on(mesh):
    d = Discretisation(mesh, 2)
    state, cells = fd.Function(d.space), fd.Function(d.cell_space)
    state.dat.data[d.dofs[: d.cell_count]] = pattern(node_positions(d))
    cells.dat.data[d.cell_dofs[: d.cell_count]] = pattern(node_positions(d))[..., 0].mean(axis=1)
    return Checkpoint(
        mesh=mesh,
        state=state,
        t=0.5,
        degree=2,
        gamma=1.4,
        riemann="hll",
        entropy_filter=EntropyFilter(),
        floors=Floors(1e-8, 1e-8, 1e-8),
        least_entropy=cells,
        limiting=cells,
        statistics=Statistics(),
        control=SavedControl(),
        last_step=0.1,
    )


def summary(checkpoint):
    """The sorted values of the state, and of the centres of the cells on each boundary."""
    d = Discretisation(checkpoint.mesh, 2)

    def everywhere(values):
        return np.sort(np.concatenate(d.comm.allgather(values.ravel()))).tolist()

    owned = slice(d.cell_count)
    sides = {
        label: everywhere(d.geometry.centres[owned][faces[owned].any(axis=1)].round(9))
        for label, faces in d.connectivity.labelled.items()
    }
    return everywhere(checkpoint.state.dat.data_ro), sides


def misplacement(checkpoint):
    d = Discretisation(checkpoint.mesh, 2)
    expected = pattern(node_positions(d))
    entropy = checkpoint.least_entropy.dat.data_ro[d.cell_dofs[: d.cell_count]]
    errors = (d.nodal_values(checkpoint.state) - expected, entropy - expected[..., 0].mean(axis=1))
    return d.comm.allreduce(max(np.abs(error).max(initial=0) for error in errors), MPI.MAX)


@pytest.mark.parallel(2)
def test_meshes_pass_from_one_number_of_ranks_to_another(tmp_path):
    path = Path(WORLD.bcast(tmp_path)) / "run.h5"
    comms = {size: WORLD.Split(int(WORLD.rank < size)) for size in (1, 2)}
    for name, make in MESHES.items():
        original = checkpoint_on(make(WORLD))
        expected, mesh_name = summary(original), original.mesh.name
        write_checkpoint(original, path)
        assert original.mesh.name == mesh_name
        # The second file is saved from a mesh that was itself loaded.
        for size in (1, 2):
            found = None
            if WORLD.rank < size:
                loaded = load_checkpoint(path, comms[size])
                found = summary(loaded), misplacement(loaded)
                if size == 1:
                    write_checkpoint(loaded, path)
            values, error = WORLD.bcast(found)
            assert values == expected, (name, size)
            assert error < 1e-13, (name, size)


def test_extruded_hexahedra_of_version_1_open_for_ever():
    """The file is never regenerated: it stands for those on users' disks."""
    checkpoint = load_checkpoint(Path(__file__).parents[1] / "data" / "checkpoint_v1_extruded.h5")
    assert checkpoint.state.dat.data_ro.shape == (4 * 27, 8)
    assert misplacement(checkpoint) < 1e-13
    assert set(summary(checkpoint)[1]) == {1, 2, 3, 4, "bottom", "top"}
