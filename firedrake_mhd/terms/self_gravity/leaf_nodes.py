"""The potential's nodes and its stiffness matrix on a forest, which need no Firedrake mesh."""

from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, kron, vstack

from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.meshes.forest.shared_nodes import shared_nodes
from firedrake_mhd.meshes.reference import ReferenceCell, simplex_quadrature
from firedrake_mhd.terms.self_gravity.nodes import NOISE, ContinuousNodes, sparse_matrix


class LeafNodes(ContinuousNodes):
    """Those that do not hang. Each belongs to the rank of the first leaf that has it."""

    _d: Leaves

    def __init__(self, d: Leaves, degree: int) -> None:
        self._d, self.cell = d, d.cell.of_degree(degree)
        homes, self._rows = shared_nodes(d.forest, self.cell, d.owned)
        size = self.cell.node_count
        self.first, end = np.searchsorted(
            homes, [size * d.owned.start, size * d.owned.stop]
        ).tolist()
        self.count = end - self.first
        self._homes = np.divmod(homes[self.first : end] - size * d.owned.start, size)

    def on_faces(self, faces: np.ndarray) -> np.ndarray:
        cells, sides = np.nonzero(faces)
        rows = self._rows[
            (self.cell.node_count * cells[:, None] + self.cell.face_nodes[sides]).ravel()
        ]
        starts = rows.indptr[:: self.cell.points_per_face]
        own = np.column_stack([rows.indices[starts[:-1]].repeat(np.diff(starts)), rows.indices])
        return np.vstack(self._d.comm.allgather(own))

    def interpolation_from(self, coarse: ContinuousNodes) -> Any:
        assert isinstance(coarse, LeafNodes)
        (cells, nodes), size = self._homes, coarse.cell.node_count
        basis = coarse.cell.lagrange(self.cell.nodes)
        rows = csr_array(basis * (np.abs(basis) > NOISE))[nodes]
        columns = rows.indices + size * cells.repeat(np.diff(rows.indptr))
        shape = self.count, size * self._d.cell_count
        in_cells = csr_array((rows.data, columns, rows.indptr), shape=shape)
        return self._distributed(in_cells @ coarse._rows, coarse.count)  # noqa: SLF001

    def stiffness(self) -> Any:
        d, (size, count) = self._d, (self.cell.node_count, self._d.cell_count)
        points, weights = _quadrature(self.cell, d.geometry.order)
        owned = slice(count)
        tangents = d.geometry.tangents(points[:1] if d.geometry.affine else points, owned)
        inverses, weights = np.linalg.inv(tangents), weights * np.abs(np.linalg.det(tangents))
        if d.axisymmetry:
            weights = weights * 2 * np.pi * d.geometry.positions(points, owned)[:, :, 0]
        metric = inverses.swapaxes(2, 3) @ inverses
        metric = metric.reshape(*metric.shape[:2], self.cell.dimension**2)
        # In rectangular cells, most pairs of axes and so of nodes are not coupled.
        is_used = (np.abs(metric) > NOISE * metric.max(axis=2, keepdims=True)).any(axis=(0, 1))
        is_used[0] = True
        table, (rows, columns) = _products(
            self.cell, d.geometry.order, tuple(np.flatnonzero(is_used))
        )
        factors = (metric[:, :, is_used] * weights[:, :, None]).reshape(count, table.shape[0])
        starts = np.append(0, np.tile(np.bincount(rows), count).cumsum())
        columns = size * (d.owned.start + np.arange(count))[:, None] + columns
        blocks = starts, columns.ravel(), (factors @ table).ravel()
        return sparse_matrix(d.comm, blocks, size * count).ptap(self._copies)

    @cached_property
    def _copies(self) -> Any:
        return self._distributed(self._rows, self.count)

    def _distributed(self, rows: csr_array, width: int) -> Any:
        return sparse_matrix(self._d.comm, (rows.indptr, rows.indices, rows.data), width)


def _quadrature(cell: ReferenceCell, order: int) -> tuple[np.ndarray, np.ndarray]:
    """That of the `stiffness_form`."""
    if cell.simplex:
        return simplex_quadrature(cell.dimension, 2 * (cell.degree + order) - 3)
    return cell.nodes, cell.weights


@cache
def _products(cell: ReferenceCell, order: int, pairs: tuple[int, ...]) -> tuple[Any, Any]:
    """``[point × pair of axes, entry]``: those of two basis functions' slopes, and which two."""
    points, _ = _quadrature(cell, order)
    slopes = cell.lagrange(points) @ cell.derivatives if cell.simplex else cell.derivatives
    table = vstack(
        [
            kron(csr_array(slopes[r, [point]]), csr_array(slopes[s, [point]]), "csr")
            for point in range(len(points))
            for r, s in (divmod(pair, cell.dimension) for pair in pairs)
        ]
    )
    entries = np.unique(table.indices)
    table = table[:, entries]
    return table.toarray() if cell.simplex else table, np.divmod(entries, cell.node_count)
