"""Some cells of the trees, as parts of their roots."""

from functools import cache, cached_property
from typing import Any

import numpy as np

from firedrake_mhd.meshes.forest.roots import Roots
from firedrake_mhd.meshes.forest.trees import WIDTH, corners_of, levels_of, roots_of
from firedrake_mhd.meshes.geometry import Geometry
from firedrake_mhd.meshes.reference import reference_cell


class Patch:
    """Any cells, by their keys. They need not be leaves, nor this rank's."""

    def __init__(self, roots: Roots, keys: np.ndarray) -> None:
        self.roots, self.keys, self._dimension = roots, keys, roots.cell.dimension
        self.root, self.sizes = roots_of(keys, self._dimension), 0.5 ** levels_of(keys)
        self.corners = corners_of(keys, self._dimension) / WIDTH

    def __len__(self) -> int:
        return len(self.keys)

    def part(self, cells: Any) -> "Patch":
        """Some of them."""
        return Patch(self.roots, self.keys[cells])

    def restricted(self, values: np.ndarray, degree: int, to_degree: int) -> np.ndarray:
        """``[cell, node, ...]`` at the nodes of one degree, from the roots' at another's."""
        line, count = reference_cell(1, False, to_degree).nodes[:, 0], len(self)
        found, size = values[self.root], int(np.prod(values.shape[2:]))
        for axis, corners in enumerate(self.corners.T):
            basis = _lagrange(degree, corners[:, None] + self.sizes[:, None] * line)
            rest = (degree + 1) ** (self._dimension - 1 - axis) * size
            found = basis[:, None] @ found.reshape(count, len(line) ** axis, degree + 1, rest)
        return found.reshape(count, len(line) ** self._dimension, *values.shape[2:])

    @cached_property
    def geometry(self) -> Geometry:
        """A root's metric terms, if they are in curl form, pass to its parts as polynomials.

        So the two sides of a mortar agree on its normal, and a uniform flow stays uniform.
        """
        roots, base, dimension = self.roots, self.roots.base.geometry, self._dimension
        sizes, metric, jacobian = self.sizes[:, None], None, None
        if base.affine:
            metric, jacobian = roots.metric[self.root], roots.jacobian[self.root] * sizes**dimension
            offsets = (roots.nodes - roots.nodes[:, :1]).take(self.root, axis=0)
            edges = offsets[:, _edge_ends(dimension, base.order)]
            origins = roots.nodes[self.root, 0] + np.einsum("cr,crx->cx", self.corners, edges)
            offsets *= sizes[:, None]
        else:
            offsets = self.restricted(roots.nodes - roots.nodes[:, :1], base.order, base.order)
            origins, offsets = roots.nodes[self.root, 0] + offsets[:, 0], offsets - offsets[:, :1]
            if not base.exact_metric:
                metric = self.restricted(roots.metric, roots.cell.degree, roots.cell.degree)
        if metric is not None:
            metric *= sizes[..., None, None] ** (dimension - 1)
        return base.of_parts(origins, offsets, metric, jacobian)

    def masses(self, power: int = 0) -> np.ndarray:
        """``[cell, node]``: the quadrature weights, times a `power` of the first coordinate."""
        masses = self.geometry.masses(slice(None))
        if not power:
            return masses
        return masses * self.geometry.positions(self.roots.cell.nodes)[:, :, 0] ** power


@cache
def _edge_ends(dimension: int, order: int) -> np.ndarray:
    """The node at the far end of each edge that starts at the first."""
    return order * (order + 1) ** np.arange(dimension)[::-1]


@cache
def _legendre_coefficients(degree: int) -> np.ndarray:
    nodes = reference_cell(1, False, degree).nodes[:, 0]
    return np.linalg.inv(np.polynomial.legendre.legvander(2 * nodes - 1, degree))


def _lagrange(degree: int, points: np.ndarray) -> np.ndarray:
    """``[..., node]``: the basis on a line. FIAT would take a millisecond to start."""
    return np.polynomial.legendre.legvander(2 * points - 1, degree) @ _legendre_coefficients(degree)
