"""A scan over many solvers keeps nothing of those that it has dropped."""

import ctypes

import firedrake as fd
import pytest
from mpi4py import MPI
from support import smooth_flow

from firedrake_mhd import CheckpointOutput, HistoryOutput, MHDSolver, VTKOutput
from firedrake_mhd.cases.meshes import box

WORLD = MPI.COMM_WORLD


def megabytes():
    """That the C heap has handed out. The resident size would show its fragmentation too."""

    class Usage(ctypes.Structure):
        _fields_ = [("counts", ctypes.c_size_t * 10)]

    if not (usage := getattr(ctypes.CDLL(None), "mallinfo2", None)):
        pytest.skip("only glibc tells")
    usage.restype = Usage
    counts = usage().counts
    return (counts[4] + counts[7]) / 1e6  # in mapped blocks, and in others


@pytest.mark.parallel([1, 2])
def test_dropped_solvers_are_freed():
    mesh, sizes = box("interval", 35_000 * WORLD.size), []
    for _ in range(10):
        MHDSolver(mesh, smooth_flow(mesh), degree=2).step()
        sizes.append(megabytes())
    assert max(sizes[5:]) < max(sizes[:5]) + 5


def test_a_new_gamma_compiles_nothing(tmp_path, monkeypatch):
    def run(gamma):
        folder = tmp_path / str(gamma)
        outputs = [HistoryOutput(folder / "a.csv"), VTKOutput(folder / "a.pvd")]
        solver = MHDSolver(mesh, smooth_flow(mesh), degree=2, gamma=gamma)
        solver.run(1e-3, outputs=[*outputs, CheckpointOutput(folder / "a.h5")])
        return fd.assemble(solver.pressure * solver.dx)

    mesh = box("interval", 8)
    run(1.4)
    monkeypatch.setattr("pyop2.compilation.load", None)
    monkeypatch.setattr("pyop2.global_kernel.load", None)
    assert run(1.4321) == pytest.approx(1, rel=1e-3)
