"""Where the kernels keep each cell's data."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_mhd.codegen.batches import deinterleave, interleave, padded
from firedrake_mhd.meshes.bisection import batch_order
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import nodal_space
from firedrake_mhd.runtime.parallel import raise_anywhere

#: A function with the state's nodes, or several whose components follow one another.
Nodal: TypeAlias = Function | tuple[Function, ...]


def _several(functions: Nodal) -> tuple[Function, ...]:
    return functions if isinstance(functions, tuple) else (functions,)


class Layout:
    """The order of the cells, and the addresses within a Runge–Kutta register.

    A register is one flat array that holds a stage. It starts with batches of cells, each
    cell being its nodes' states and then a summary of them. Batches of faces in the same form
    follow: first those of other ranks' cells, then the ghosts of each boundary condition. A kernel
    finds what lies behind a face by its address alone.

    Parameters
    ----------
    boundary_masks
        For each boundary condition, its ``[cell, face]`` mask, and whether its ghosts have a
        summary of their own.
    summary_rows
        The length of a summary.

    Attributes
    ----------
    cells
        The owned cell at each position, padded. Close cells share batches, so that few batches
        need the filter. Batches that touch another rank come last.
    core_batches, batches
        How many batches need no halo, and how many there are.
    outer
        ``[batch, row, lane]``: the address behind each face point, then each face's summary. The
        last batch is repeated, since each looks ahead at the next.
    boundary_faces, boundary_starts
        For each condition, its padded ``(cell, face)`` pairs, and the address of its ghosts.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        components: int,
        lanes: int,
        boundary_masks: Sequence[tuple[np.ndarray, bool]] = (),
        summary_rows: int = 1,
    ) -> None:
        self.discretisation, self.components, self.lanes = discretisation, components, lanes
        cell, connectivity = discretisation.cell, discretisation.connectivity
        self.count = count = discretisation.cell_count
        self.state_rows, self.summary_rows = cell.node_count * components, summary_rows
        self.cell_rows = self.state_rows + summary_rows
        self.face_rows = cell.points_per_face * components + summary_rows

        remote = connectivity.neighbour >= count
        outer_faces = (remote | connectivity.on_boundary).sum() + lanes * (len(boundary_masks) + 1)
        most = (count + lanes) * self.cell_rows + int(outer_faces) * self.face_rows
        message = "a rank holds more than 2³¹ values of the state: use more ranks"
        raise_anywhere(discretisation.comm, message if most >= 2**31 else None)

        order = batch_order(discretisation.geometry.centres[:count], lanes)
        # Whole batches wait for the halo, so that they stay compact. One that is not full is last.
        batch = np.arange(count) // lanes
        waits = np.isin(batch, batch[remote[order].any(axis=1)])
        if waits.any():
            waits[count - count % lanes :] = True
        self.cells = padded(np.concatenate([order[~waits], order[waits]]), lanes)
        self.batches = len(self.cells) // lanes
        self.core_batches = int((~waits).sum()) // lanes if waits.any() else self.batches
        self._starts = np.empty(count, dtype=np.int32)
        self._starts[self.cells[:count]] = self.addresses(0, count, self.cell_rows)
        self.size = len(self.cells) * self.cell_rows

        local = np.where(remote | connectivity.on_boundary, 0, connectivity.neighbour)
        points = self.node_addresses(local[:, :, None], connectivity.neighbour_nodes)
        summaries = self._summary_addresses(local)

        def append_faces(mask: np.ndarray) -> np.ndarray:
            starts = self.addresses(self.size, int(mask.sum()), self.face_rows)
            self.size += len(padded(starts, lanes)) * self.face_rows
            points[mask] = starts[:, None] + np.arange(cell.points_per_face) * components * lanes
            summaries[mask] = starts + (self.face_rows - summary_rows) * lanes
            return starts

        first = self.size
        halo_starts = append_faces(remote)
        self.halo = slice(first, self.size)
        self.boundary_faces, self.boundary_starts = [], []
        for mask, prescribed in boundary_masks:
            self.boundary_starts.append(self.size)
            self.boundary_faces.append(padded(np.argwhere(mask), lanes))
            append_faces(mask)
            if not prescribed:
                summaries[mask] = self._summary_addresses(np.nonzero(mask)[0])
        outer = np.hstack([points.reshape(count, cell.face_point_count), summaries])
        self.outer = interleave(outer[np.concatenate([self.cells, self.cells[-lanes:]])], lanes)
        self.star_forest = None
        if discretisation.comm.size > 1:
            self.star_forest = self._connect_ranks(remote, halo_starts)

    def node_addresses(self, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The address of the density at nodes of owned cells. The components are a batch apart."""
        return self._starts[cells] + nodes.astype(np.int32) * (self.components * self.lanes)

    def addresses(self, first: int, count: int, rows: int) -> np.ndarray:
        """Of the first row of so many items, which fill batches from some address on."""
        batch, lane = np.divmod(np.arange(count), self.lanes)
        return first + batch * rows * self.lanes + lane

    def find_remote(self, addresses: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """``[cell, 2]``: the owner of some of the halo's cells, and its entry in `addresses`."""
        d = self.discretisation
        directory = Function(nodal_space(d.mesh, 0, 2))
        entries = directory.dat.data_wo
        entries[:, 0], entries[d.cell_dofs[: self.count], 1] = d.comm.rank, addresses
        return directory.dat.data_ro_with_halos[d.cell_dofs[cells]].astype(np.int64)

    def cell_part(self, register: np.ndarray) -> np.ndarray:
        """The cells of a register, as ``[batch, row, lane]``."""
        shape = self.batches, self.cell_rows, self.lanes
        return register[: int(np.prod(shape))].reshape(shape)

    def pack(self, functions: Nodal, batches: np.ndarray) -> None:
        """Copy nodal functions into the first rows of batches."""
        for target, values in self._pairs(functions, batches):
            target[...] = values

    def holds(self, functions: Nodal, batches: np.ndarray) -> bool:
        """Whether `pack` would change nothing."""
        return all(np.array_equal(*pair) for pair in self._pairs(functions, batches))

    def unpack(self, batches: np.ndarray, functions: Nodal) -> None:
        """Copy the first rows of batches into nodal functions."""
        arrays = [f.dat.data_wo for f in _several(functions)]
        ends = np.cumsum([f.function_space().value_size for f in _several(functions)])
        rows = self.discretisation.cell.node_count * ends[-1]
        for part, dofs in self._chunks():
            values = deinterleave(batches[part, :rows]).reshape(*dofs.shape, -1)
            for data, columns in zip(arrays, np.split(values, ends[:-1], axis=2), strict=True):
                data[dofs] = columns.reshape(*dofs.shape, *data.shape[1:])

    def gather(self, register: np.ndarray, columns: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """``[column, node, cell]``: some components of some owned cells."""
        nodes = np.arange(self.discretisation.cell.node_count)
        addresses = self.node_addresses(cells, nodes[:, None])
        return register[addresses + self.lanes * columns[:, None, None]]

    def pack_cells(self, function: Function) -> np.ndarray:
        """``[batch, lane]`` from a function with one value for each cell."""
        dofs = self.discretisation.cell_dofs[self.cells]
        return function.dat.data_ro[dofs].reshape(self.batches, self.lanes)

    def unpack_cells(self, values: np.ndarray, function: Function) -> None:
        """Copy ``[batch, lane]`` into a function with one value for each cell."""
        function.dat.data_wo[self.discretisation.cell_dofs[self.cells]] = values.ravel()

    def locate_highest(self, values: np.ndarray) -> tuple[float, np.ndarray | None]:
        """The highest of one value for each of `cells`, and its cell's centre, if there are any."""
        if not len(values):
            return -np.inf, None
        return float(values.max()), self.discretisation.geometry.centres[
            self.cells[values.argmax()]
        ]

    def _pairs(
        self, functions: Nodal, batches: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Views of some batches' first rows, each with the functions' values for it."""
        arrays = [f.dat.data_ro for f in _several(functions)]
        for part, dofs in self._chunks():
            values = interleave(np.dstack([data[dofs] for data in arrays]), self.lanes)
            yield batches[part, : values.shape[1]], values

    def _chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of batches that fit the cache, and their cells' degrees of freedom."""
        step = max(1, 2**15 // (self.cell_rows * self.lanes))
        for first in range(0, self.batches, step):
            cells = self.cells[first * self.lanes : (first + step) * self.lanes]
            yield slice(first, first + step), self.discretisation.dofs[cells]

    def _summary_addresses(self, cells: np.ndarray) -> np.ndarray:
        return self._starts[cells] + self.state_rows * self.lanes

    def _connect_ranks(self, remote: np.ndarray, starts: np.ndarray) -> PETSc.SF:
        """The PETSc graph that fills the halo faces of a register from other ranks' registers."""
        d = self.discretisation
        # Firedrake's own halo exchange tells each rank where its neighbours keep their nodes.
        directory = Function(nodal_space(d.mesh, d.degree, 3))
        owned, entries = np.arange(self.count)[:, None], directory.dat.data_wo
        entries[:, 0] = d.comm.rank
        entries[d.dofs[: self.count], 1] = self.node_addresses(owned, np.arange(d.cell.node_count))
        entries[d.dofs[: self.count], 2] = self._summary_addresses(owned)
        behind = d.connectivity.neighbour[remote][:, None], d.connectivity.neighbour_nodes[remote]
        found = directory.dat.data_ro_with_halos[d.dofs[behind]].astype(np.int64)

        components = found[:, :, 1, None] + np.arange(self.components) * self.lanes
        summaries = found[:, :1, 2] + np.arange(self.summary_rows) * self.lanes
        state_rows = self.face_rows - self.summary_rows
        roots = np.hstack([components.reshape(len(found), state_rows), summaries])
        leaves = starts[:, None] + np.arange(self.face_rows) * self.lanes
        return star_forest(d.comm, self.size, leaves, found[:, :1, 0], roots)


def star_forest(
    comm: MPI.Comm, size: int, leaves: np.ndarray, ranks: np.ndarray, roots: np.ndarray
) -> PETSc.SF:
    """The PETSc graph that fills some `leaves` of an array from the `roots` in other ranks'."""
    remote = np.stack([np.broadcast_to(ranks, roots.shape), roots], axis=-1)
    forest = PETSc.SF().create(comm=comm)
    forest.setGraph(size, *(part.ravel().astype(PETSc.IntType) for part in (leaves, remote)))
    forest.setUp()
    return forest
