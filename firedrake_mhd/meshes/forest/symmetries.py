"""The turns and mirrors of a unit interval, square or cube, by number. The first is none."""

from functools import cache
from itertools import permutations, product

import numpy as np

from firedrake_mhd.meshes.reference import match_points, reference_cell


@cache
def symmetries(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """``[symmetry, axis]``: the axis that each takes its value from, and whether it is reversed."""
    pairs = list(product(permutations(range(dimension)), product((0, 1), repeat=dimension)))
    axes, flips = (np.array(part, dtype=int) for part in zip(*pairs, strict=True))
    return axes, flips.astype(bool)


def turned(points: np.ndarray, numbers: np.ndarray | int, end: float = 1) -> np.ndarray:
    """``[point, axis]`` between 0 and `end`, under one symmetry or one for each point."""
    axes, flips = symmetries(points.shape[1])
    moved = np.take_along_axis(points, np.broadcast_to(axes[numbers], points.shape), axis=1)
    return np.where(flips[numbers], end - moved, moved)


def images(points: np.ndarray) -> np.ndarray:
    """``[symmetry, point]``: which of a symmetric set of points each one goes to."""
    count = len(symmetries(points.shape[1])[0])
    return np.array([match_points(turned(points, number), points) for number in range(count)])


@cache
def node_images(dimension: int, degree: int) -> np.ndarray:
    """Those of a cell's nodes, or of a face's points."""
    if dimension == 0:
        return np.zeros((1, 1), dtype=int)
    return images(reference_cell(dimension, False, degree).nodes)
