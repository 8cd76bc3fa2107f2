"""A reference cell's children, and how polynomials pass between it and them."""

from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from firedrake_mhd.meshes.reference import ReferenceCell, reference_cell

#: Each vertex of a simplex's children, as the middle of two of its own. By Bey (1995), the
#: descendants of a tetrahedron have three shapes at most. Checkpoints rely on this order.
SIMPLEX_CHILDREN = {
    2: ["00 01 02", "01 11 12", "01 02 12", "02 12 22"],
    3: [
        *("00 01 02 03", "01 11 12 13", "01 02 12 13", "01 02 03 13"),
        *("02 03 13 23", "02 12 13 23", "02 12 22 23", "03 13 23 33"),
    ],
}


class Maps(NamedTuple):
    """Affine ones, each of which takes ξ to ``origin + ξ @ axes``."""

    origins: np.ndarray  #: ``[map, axis]``
    axes: np.ndarray  #: ``[map, axis of ξ, axis]``

    @classmethod
    def onto_simplices(cls, vertices: np.ndarray) -> "Maps":
        """From the unit one to each of ``[map, vertex, axis]``."""
        return cls(vertices[:, 0], vertices[:, 1:] - vertices[:, :1])

    def images(self, points: np.ndarray) -> np.ndarray:
        """``[map, point, axis]``."""
        return self.origins[:, None] + points @ self.axes


def face_of(cell: ReferenceCell) -> ReferenceCell:
    """The cell whose nodes are in the order of each face's points."""
    return reference_cell(cell.dimension - 1, cell.simplex, cell.degree)


@cache
def children(cell: ReferenceCell) -> Maps:
    """Those that halving every edge makes. The first is the cell, shrunk towards its origin."""
    if not cell.simplex:
        return Maps(cell.vertices / 2, np.array([np.eye(cell.dimension) / 2] * len(cell.vertices)))
    ends = [[list(map(int, v)) for v in each.split()] for each in SIMPLEX_CHILDREN[cell.dimension]]
    return Maps.onto_simplices(cell.vertices[np.array(ends)].mean(axis=2))


@cache
def interpolation(cell: ReferenceCell) -> np.ndarray:
    """``[child × node, node]``."""
    if _is_product(cell):
        return np.vstack(_along_axes(np.split(interpolation(_line(cell)), 2), cell.dimension))
    return cell.lagrange(np.concatenate(children(cell).images(cell.nodes)))


@cache
def projection(cell: ReferenceCell) -> np.ndarray:
    """``[node, child × node]``: the reverse, in L2. A collocated mass would lose an order."""
    if _is_product(cell):
        return np.hstack(_along_axes(np.hsplit(projection(_line(cell)), 2), cell.dimension))
    mass, count = cell.mass, 2**cell.dimension
    if not cell.simplex:
        points, weights = np.polynomial.legendre.leggauss(cell.degree + 1)
        basis = cell.lagrange((points[:, None] + 1) / 2)
        mass = basis.T * weights @ basis
    parts = np.split(interpolation(cell), count)
    return np.hstack([np.linalg.solve(mass, part.T @ mass) / count for part in parts])


def _is_product(cell: ReferenceCell) -> bool:
    return cell.dimension > 1 and not cell.simplex


def _line(cell: ReferenceCell) -> ReferenceCell:
    return reference_cell(1, False, cell.degree)


def _along_axes(halves: list[np.ndarray], dimension: int) -> list[np.ndarray]:
    return [reduce(np.kron, factors) for factors in product(halves, repeat=dimension)]
