"""The turns and mirrors of a reference cell, by number. The first is none."""

from functools import cache
from itertools import permutations, product

import numpy as np

from firedrake_mhd.meshes.reference import ReferenceCell, match_points
from firedrake_mhd.meshes.subdivision import Maps, face_of


@cache
def symmetries(cell: ReferenceCell) -> Maps:
    """All that it has."""
    if cell.simplex:
        return Maps.onto_simplices(np.array(list(permutations(cell.vertices))))
    pairs = list(product(permutations(np.eye(cell.dimension)), cell.vertices))
    axes, flips = (np.array(part) for part in zip(*pairs, strict=True))
    return Maps(flips, axes.swapaxes(1, 2) * (1 - 2 * flips[:, None]))


def images(cell: ReferenceCell, points: np.ndarray) -> np.ndarray:
    """``[symmetry, point]``: which of a symmetric set of points each one goes to."""
    return np.array([match_points(each, points) for each in symmetries(cell).images(points)])


@cache
def node_images(cell: ReferenceCell) -> np.ndarray:
    """Those of its nodes."""
    return images(cell, cell.nodes)


def face_images(cell: ReferenceCell) -> np.ndarray:
    """Those of the points of one of its faces, under that face's symmetries."""
    return node_images(face_of(cell)) if cell.dimension > 1 else np.zeros((1, 1), dtype=int)
