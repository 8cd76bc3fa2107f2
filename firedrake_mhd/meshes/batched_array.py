"""The addresses within a flat array that kernels read, and its halo."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.runtime.parallel import raise_anywhere


class BatchedArray:
    """It starts with batches of `cells`, of so many `rows` each. Batches of other items follow.

    The first of those are the halo: what this rank needs of other ranks' cells.

    Attributes
    ----------
    starts
        The address of each owned cell.
    halo, star_forest
        That part of the array, and on several ranks the PETSc graph that fills it.
    mortar_start, mortar_sources
        If there are mortars: the address of what their kernel writes, and ``[mortar, side, ...]``:
        those of what it reads.
    """

    mortar_start: int
    mortar_sources: np.ndarray

    def __init__(self, d: Discretisation, lanes: int, cells: np.ndarray, rows: int) -> None:
        self.discretisation, self.lanes, self.size = d, lanes, 0
        self.starts = np.empty(d.cell_count, dtype=np.int32)
        self.starts[cells[: d.cell_count]] = self.append(d.cell_count, rows)
        self.halo, self.star_forest = slice(self.size, self.size), None
        self._wanted: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def append(self, count: int, rows: int) -> np.ndarray:
        """Make room for so many items, and give the address of each one's first row."""
        starts = batch_addresses(count, rows, self.lanes) + self.size
        self.size += -(-count // self.lanes) * self.lanes * rows
        return starts

    def reach(self, cells: np.ndarray, rows: np.ndarray, widths: Sequence[int]) -> np.ndarray:
        """``[..., vector]``: the addresses of vectors that start at some `rows` of some `cells`.

        Those of other ranks' cells get a place in the halo, so nothing else may precede this.
        """
        found = self.starts.take(cells, mode="clip")[..., None] + rows * np.int32(self.lanes)
        if (is_remote := cells >= len(self.starts)).any():
            offsets = np.cumsum([0, *widths])
            starts = self.append(int(is_remote.sum()), offsets[-1])[:, None]
            found[is_remote] = starts + offsets[:-1] * self.lanes
            within = np.arange(offsets[-1]) - offsets[:-1].repeat(widths)
            theirs = np.broadcast_to(rows, found.shape)[is_remote].repeat(widths, axis=1) + within
            leaves = starts + np.arange(offsets[-1]) * self.lanes
            self._wanted.append(
                (cells[is_remote].repeat(offsets[-1]), theirs.ravel(), leaves.ravel())
            )
            self.halo = slice(self.halo.start, self.size)
        return found

    def close(self) -> None:
        """After the last item. Collective."""
        d = self.discretisation
        message = "a rank holds more than 2³¹ values in one array: use more ranks"
        raise_anywhere(d.comm, message if self.size >= 2**31 else None)
        if d.comm.size > 1:
            parts = zip((np.zeros(0, dtype=int),) * 3, *self._wanted, strict=True)
            cells, rows, leaves = map(np.concatenate, parts)
            ranks, starts = d.find_remote(self.starts, cells).T
            self.star_forest = star_forest(
                d.comm, self.size, leaves, ranks, starts + rows * self.lanes
            )
        self._wanted = []


def batch_addresses(count: int, rows: int, lanes: int) -> np.ndarray:
    """Of the first row of each of so many items, which fill batches from the address zero on."""
    firsts = np.arange(0, count, lanes)[:, None] * rows
    return (firsts + np.arange(lanes)).ravel()[:count]


def star_forest(
    comm: MPI.Comm, size: int, leaves: np.ndarray, ranks: np.ndarray, roots: np.ndarray
) -> PETSc.SF:
    """The PETSc graph that fills some `leaves` of an array from the `roots` in other ranks'."""
    remote = np.stack([ranks, roots], axis=-1)
    forest = PETSc.SF().create(comm=comm)
    forest.setGraph(size, *(part.ravel().astype(PETSc.IntType) for part in (leaves, remote)))
    forest.setUp()
    return forest
