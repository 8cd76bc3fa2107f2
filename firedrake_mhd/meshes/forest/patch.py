"""Some cells of the trees, as parts of their roots."""

from functools import cache, cached_property
from typing import Any

import numpy as np

from firedrake_mhd.meshes.axisymmetry import moments
from firedrake_mhd.meshes.forest.roots import Roots
from firedrake_mhd.meshes.forest.trees import levels_of, paths_of, roots_of
from firedrake_mhd.meshes.geometry import Geometry
from firedrake_mhd.meshes.reference import ReferenceCell, match_points
from firedrake_mhd.meshes.subdivision import Maps, children, interpolation

#: The levels that one look at a table descends. It divides the `DEPTH`.
STRIDE = 4


class Patch:
    """Any cells, by their keys. They need not be leaves, nor this rank's."""

    def __init__(self, roots: Roots, keys: np.ndarray) -> None:
        self.roots, self.keys, self._dimension = roots, keys, roots.cell.dimension
        self.root, self._levels = roots_of(keys, self._dimension), levels_of(keys)

    def __len__(self) -> int:
        return len(self.keys)

    def part(self, cells: Any) -> "Patch":
        """Some of them."""
        return Patch(self.roots, self.keys[cells])

    def restricted(self, values: np.ndarray, degree: int, to_degree: int) -> np.ndarray:
        """``[cell, node, ...]`` at the nodes of one degree, from the roots' at another's."""
        cell, found = self.roots.cell.of_degree(degree), values[self.root]
        found = found.reshape(len(self), cell.node_count, int(np.prod(values.shape[2:])))
        for level in range(self._levels.max(initial=0)):
            paths = np.where(self._levels > level, paths_of(self.keys, self._dimension, level), -1)
            for child, matrix in enumerate(np.split(interpolation(cell), 2**self._dimension)):
                found[paths == child] = matrix @ found[paths == child]
        if to_degree != degree:
            found = cell.lagrange(cell.of_degree(to_degree).nodes) @ found
        return found.reshape(*found.shape[:2], *values.shape[2:])

    @cached_property
    def geometry(self) -> Geometry:
        """A root's metric terms, if they are in curl form, pass to its parts as polynomials.

        So the two sides of a mortar agree on its normal, and a uniform flow stays uniform.
        """
        roots, base, dimension = self.roots, self.roots.base.geometry, self._dimension
        sizes, metric, jacobian = 0.5 ** self._levels[:, None], None, None
        corners, axes = self._in_roots()
        if base.affine:
            metric, jacobian = roots.metric[self.root], roots.jacobian[self.root] * sizes**dimension
            offsets = (roots.nodes - roots.nodes[:, :1]).take(self.root, axis=0)
            edges = offsets[:, _edge_ends(roots.shape)]
            origins = roots.nodes[self.root, 0] + np.einsum("cr,crx->cx", corners, edges)
            if axes is not None:
                offsets = roots.shape.nodes @ axes @ edges
            offsets *= sizes[:, None]
        else:
            offsets = self.restricted(roots.nodes - roots.nodes[:, :1], base.order, base.order)
            origins, offsets = roots.nodes[self.root, 0] + offsets[:, 0], offsets - offsets[:, :1]
            if not base.exact_metric:
                metric = self.restricted(roots.metric, roots.cell.degree, roots.cell.degree)
        if metric is not None:
            metric *= sizes[..., None, None] ** (dimension - 1)
            if axes is not None:
                metric = np.linalg.inv(axes).swapaxes(1, 2)[:, None] @ metric
        return base.of_parts(origins, offsets, metric, jacobian)

    def masses(self, power: int = 0) -> np.ndarray:
        """``[cell, node]``: the quadrature weights, times a `power` of the first coordinate."""
        every = slice(None)
        return moments(self.geometry, every, power) if power else self.geometry.masses(every)

    def _in_roots(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Each cell's origin, and a simplex's axes over its size. A first child keeps both."""
        cell, dimension = self.roots.cell, self._dimension
        table, corners = _descendants(cell), np.zeros((len(self), dimension))
        axes = np.eye(dimension)[None] if cell.simplex else None
        for level in range(0, self._levels.max(initial=1), STRIDE):
            paths = paths_of(self.keys, dimension, level, STRIDE)
            shifts = table.origins.take(paths, 0) / 2**level
            if axes is not None:
                shifts = (shifts[:, None] @ axes)[:, 0]
                axes = 2**STRIDE * table.axes.take(paths, 0) @ axes
            corners += shifts
        return corners, axes


@cache
def _edge_ends(shape: ReferenceCell) -> np.ndarray:
    """The node at the far end of each edge that starts at the first."""
    return match_points(np.eye(shape.dimension), shape.nodes)


@cache
def _descendants(cell: ReferenceCell, levels: int = STRIDE) -> Maps:
    """In the order of their paths."""
    if levels == 1:
        return children(cell)
    first, rest = children(cell), _descendants(cell, levels - 1)
    return Maps(*map(np.concatenate, (first.images(rest.origins), rest.axes @ first.axes[:, None])))
