"""Where the kernels keep each cell's data."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from firedrake import Function

from firedrake_mhd.codegen.batches import deinterleave, interleave, padded
from firedrake_mhd.meshes.batched_array import BatchedArray
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.mortars import Mortars

#: A function with the state's nodes, or several whose components follow one another.
Nodal: TypeAlias = Function | tuple[Function, ...]


def _several(functions: Nodal) -> tuple[Function, ...]:
    return functions if isinstance(functions, tuple) else (functions,)


class Layout(BatchedArray):
    """The order of the cells, and the addresses within a Runge–Kutta register.

    A register is one flat array that holds a stage. It starts with batches of cells, each
    cell being its nodes' states and then a summary of them. Batches of faces in the same form
    follow: first those of other ranks' cells, then the ghosts of each boundary condition, and
    those of any mortars. A kernel finds what lies behind a face by its address alone.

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
    matching_neighbours
        ``[cell, face]``: the cell behind, or the cell itself at a boundary or a mortar.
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
        cell, connectivity = discretisation.cell, discretisation.connectivity
        self.count, self.components, points = (
            discretisation.cell_count,
            components,
            cell.points_per_face,
        )
        self.state_rows, self.summary_rows = cell.node_count * components, summary_rows
        self.cell_rows = self.state_rows + summary_rows
        self.face_rows = points * components + summary_rows

        is_unmatched, mortars = connectivity.on_boundary.copy(), connectivity.mortars
        if mortars:
            mortars.place(is_unmatched, True)
        own = np.arange(self.count, dtype=np.int32)[:, None]
        self.matching_neighbours = np.where(is_unmatched, own, connectivity.neighbour)
        self._order_cells(discretisation, lanes)
        super().__init__(discretisation, lanes, self.cells, self.cell_rows)

        outer = self._reach_faces(self.matching_neighbours, connectivity.neighbour_nodes)
        if mortars:
            self.mortar_sources = self._reach_faces(mortars.cells, mortars.nodes(cell))
        self.boundary_faces, self.boundary_starts = [], []
        offsets = np.arange(points + 1) * components * lanes
        for mask, prescribed in boundary_masks:
            self.boundary_starts.append(self.size)
            self.boundary_faces.append(padded(pairs := np.argwhere(mask), lanes))
            ghosts = self.append(len(pairs), self.face_rows)[:, None] + offsets
            outer[mask, : points + prescribed] = ghosts[:, : points + prescribed]
        if mortars:
            mortars.place(outer, self._append_mortars(mortars))
        outer = np.hstack([outer[:, :, :-1].reshape(-1, cell.face_point_count), outer[:, :, -1]])
        self.outer = interleave(outer.take(np.append(self.cells, self.cells[-lanes:]), 0), lanes)
        self.close()

    def node_addresses(self, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The address of the density at nodes of owned cells. The components are a batch apart."""
        return self.starts[cells] + nodes.astype(np.int32) * (self.components * self.lanes)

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

    def pack_rows(self, values: np.ndarray, batches: np.ndarray) -> None:
        """Copy ``[owned cell, ...]`` into the first rows of batches."""
        rows = int(np.prod(values.shape[1:]))
        ordered = values.take(self.cells, axis=0).reshape(self.batches, self.lanes, rows)
        batches[:, :rows] = ordered.swapaxes(1, 2)

    def unpack_rows(self, batches: np.ndarray) -> np.ndarray:
        """The reverse, of all rows."""
        batch, lane = np.divmod(self.starts, self.cell_rows * self.lanes)
        return batches[batch, :, lane]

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

    def _order_cells(self, d: Discretisation, lanes: int) -> None:
        """Whole batches wait for the halo, and so stay compact. One that is not full is last."""
        order, count = d.batch_order(lanes), self.count
        self.batches = -(-count // lanes)
        if d.connectivity.mortars:  # which need the halo, and which most batches need
            self.cells, self.core_batches = padded(order, lanes), 0
            return
        batch = np.arange(count) // lanes
        waits = np.isin(batch, batch[(self.matching_neighbours[order] >= count).any(axis=1)])
        if waits.any():
            waits[count - count % lanes :] = True
        self.cells = padded(np.concatenate([order[~waits], order[waits]]), lanes)
        self.core_batches = int((~waits).sum()) // lanes if waits.any() else self.batches

    def _reach_faces(self, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The addresses of some nodes of each cell, and then of its summary."""
        rows = np.full((*cells.shape, nodes.shape[-1] + 1), self.state_rows, dtype=np.int32)
        np.multiply(nodes, self.components, out=rows[..., :-1], dtype=np.int32)
        return self.reach(cells, rows, [*[self.components] * nodes.shape[-1], self.summary_rows])

    def _append_mortars(self, mortars: Mortars) -> np.ndarray:
        """Each has the ghosts of all its sides, and one summary of the fine cells."""
        self.mortar_start, rows = self.size, mortars.sides * (self.face_rows - self.summary_rows)
        starts = self.append(len(mortars.cells), rows + self.summary_rows)
        points = starts[:, None, None] + mortars.rows() * (self.components * self.lanes)
        summaries = self.mortar_sources[:, :1, -1:].repeat(mortars.sides, axis=1)
        summaries[:, 0, 0] = starts + rows * self.lanes
        return np.dstack([points, summaries])
