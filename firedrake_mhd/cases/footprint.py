"""Estimate the memory that a case needs, without building its mesh."""

from dataclasses import dataclass

from mpi4py import MPI

from firedrake_mhd.cases.case import Case
from firedrake_mhd.meshes.spaces import owned_cell_count, supported_cell
from firedrake_mhd.runtime.files import on_root

#: Cells across the small mesh from which the count is scaled up.
SAMPLE = 12
#: Peak bytes of a run that writes VTK files, a history and checkpoints: as measured, plus 40 for ψ.
BYTES_PER_NODE, MORE_FOR_ASSEMBLE = 790, 500
BYTES_PER_CELL = {1: 600, 2: 1500, 3: 1500}
#: Rank 0 builds a whole mesh, or the whole base of an extruded one, before it is shared out.
BYTES_PER_SERIAL_CELL = {1: 280, 2: 800, 3: 800}


@dataclass(frozen=True)
class Footprint:
    """The cells of a run, and the bytes that it needs on all ranks together and on this one."""

    cells: int
    total: int
    here: int


def footprint(case: Case, cells: int, degree: int, backend: str, comm: MPI.Comm) -> Footprint:
    """Of a run with so many cells along the first axis. All ranks must ask together."""

    def estimate() -> tuple[int, int, int]:
        across = min(cells, SAMPLE)
        mesh = case.mesh(across, MPI.COMM_SELF)
        size, nodes = mesh.geometric_dimension, len(supported_cell(mesh, degree).nodes)
        count = int(owned_cell_count(mesh)) * cells**size // across**size
        base = size - bool(mesh.extruded)
        serial = int(mesh.cell_set.size) * cells**base // across**base
        per_node = BYTES_PER_NODE + MORE_FOR_ASSEMBLE * (backend == "assemble")
        per_cell = BYTES_PER_CELL[size] + nodes * per_node
        return count, count * per_cell, serial * BYTES_PER_SERIAL_CELL[base]

    count, total, serial = on_root(comm, estimate)
    return Footprint(count, total, max(total // comm.size, serial if comm.rank == 0 else 0))
