"""Which cells there are, and which lie side by side. Every rank has the whole forest."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from firedrake_mhd.meshes.connectivity import BOUNDARY
from firedrake_mhd.meshes.forest.roots import Roots
from firedrake_mhd.meshes.forest.symmetries import turned

#: The most levels, and the width of a root in cells of that level.
DEPTH = 12
WIDTH = 2**DEPTH
#: A cell's *key* has the bits of its root, of its lowest corner's Morton code, and of its level.
#: Checkpoints hold such keys.
LEVEL_BITS = 4
MOST_ROOTS = 2 ** (63 - LEVEL_BITS - 3 * DEPTH)


def levels_of(keys: np.ndarray) -> np.ndarray:
    """How often each cell's root has been halved."""
    return keys & (2**LEVEL_BITS - 1)


def roots_of(keys: np.ndarray, dimension: int) -> np.ndarray:
    """Their numbers."""
    return keys >> (LEVEL_BITS + dimension * DEPTH)


def corners_of(keys: np.ndarray, dimension: int) -> np.ndarray:
    """``[cell, axis]``: where each starts within its root, from 0 to `WIDTH`."""
    table, bits = _coordinates(dimension), dimension * DEPTH // 3
    thirds = (table.take(keys >> (LEVEL_BITS + i * bits) & (2**bits - 1), 0) for i in range(3))
    return sum(third << (i * DEPTH // 3) for i, third in enumerate(thirds))  # type: ignore[return-value]


def children_of(keys: np.ndarray, dimension: int) -> np.ndarray:
    """``[cell, child]``, in the order of a cell's vertices."""
    places = LEVEL_BITS + dimension * (DEPTH - 1 - levels_of(keys))
    return keys[:, None] + 1 + (np.arange(2**dimension) << places[:, None])


def parents_of(keys: np.ndarray, dimension: int) -> np.ndarray:
    """Of cells that are no roots."""
    places = LEVEL_BITS + dimension * (DEPTH - levels_of(keys))
    return (keys & ~((2**dimension - 1) << places)) - 1


@cache
def _spread_bits(dimension: int) -> np.ndarray:
    """Each coordinate's part of a key, were it that of the last axis."""
    bits = np.arange(DEPTH)
    return (np.arange(WIDTH)[:, None] >> bits & 1) @ (1 << (LEVEL_BITS + dimension * bits))


@cache
def _coordinates(dimension: int) -> np.ndarray:
    """``[code, axis]``: the reverse, for a third of a Morton code."""
    bits = np.arange(DEPTH // 3)
    places = dimension * bits + np.arange(dimension)[::-1, None]
    return (np.arange(2 ** (dimension * len(bits)))[:, None, None] >> places & 1) @ (1 << bits)


@cache
def _axes_along_faces(dimension: int) -> np.ndarray:
    """``[face, axis]``."""
    others = [np.delete(np.arange(dimension), face // 2) for face in range(2 * dimension)]
    return np.array(others, dtype=int)


class Neighbours(NamedTuple):
    """``[leaf, face]``: what lies behind it. Of several finer leaves, one stands for all."""

    leaf: np.ndarray  #: or `BOUNDARY`
    face: np.ndarray
    turn: np.ndarray  #: as in `Roots`
    leaves_root: np.ndarray  #: whether the face is part of one of its root's


class HangingFaces(NamedTuple):
    """``[mortar, side]``: a coarse face, and then the fine ones in the order of its vertices."""

    leaf: np.ndarray
    face: np.ndarray


class Forest:
    """The leaves, in the order of their `keys`. Face neighbours differ by a level at most."""

    def __init__(self, roots: Roots, keys: np.ndarray) -> None:
        self.roots, self.keys, self.dimension = roots, keys, roots.cell.dimension
        self.levels = levels_of(keys)

    @classmethod
    def uniform(cls, roots: Roots, level: int) -> "Forest":
        """With all leaves on one level."""
        keys = np.arange(roots.count) << (LEVEL_BITS + roots.cell.dimension * DEPTH)
        for _ in range(level):
            keys = children_of(keys, roots.cell.dimension).ravel()
        return cls(roots, keys)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def neighbours(self) -> Neighbours:
        """Of all leaves."""
        return self._faces[0]

    @property
    def hanging(self) -> HangingFaces:
        """Those of the whole forest."""
        return self._faces[1]

    def greatest_nearby(self, values: np.ndarray) -> np.ndarray:
        """Of one value for each leaf, over the leaf and all that share a face with it."""
        found, hanging = (
            np.maximum(values, values.take(self._behind).max(axis=0)),
            self.hanging.leaf,
        )
        np.maximum.at(found, hanging[:, 0], values.take(hanging.T[1:]).max(axis=0))
        return found

    def balanced(self, wanted: np.ndarray) -> np.ndarray:
        """The least levels that are possible next, and that are no lower than those `wanted`.

        A leaf moves by one level at a time. It merges only together with all its siblings.
        """
        levels, families = self.levels, self._families
        least = np.maximum(levels - 1, np.minimum(wanted, levels + 1))
        while True:
            found, merging = np.maximum(least, levels), families[:, :0]
            if families.size:
                merging = families[:, least.take(families).max(axis=0) < levels[families[0]]]
            found[merging] -= 1
            least = np.maximum(found, self.greatest_nearby(found) - 1)
            if np.array_equal(least, found):
                return found

    def count_at(self, levels: np.ndarray) -> int:
        """The number of leaves at some `balanced` levels."""
        more, fewer = (
            np.count_nonzero(is_so) for is_so in (levels > self.levels, levels < self.levels)
        )
        size = 2**self.dimension
        return len(self) + (size - 1) * (more - fewer // size)

    def adapted(self, levels: np.ndarray) -> "Forest":
        """The forest that has them."""
        keys, dimension = self.keys, self.dimension
        children = children_of(keys[levels > self.levels], dimension).ravel()
        parents = parents_of(keys[levels < self.levels][:: 2**dimension], dimension)
        found = np.concatenate([keys[levels == self.levels], children, parents])
        return Forest(self.roots, np.sort(found, kind="stable"))

    def holding(self, keys: np.ndarray) -> np.ndarray:
        """The leaf that holds the lowest corner of each of some cells."""
        return np.searchsorted(self.keys, keys | (2**LEVEL_BITS - 1), "right") - 1

    def partition(self, ranks: int) -> np.ndarray:
        """The first leaf of each rank, and then the end. All have equally many."""
        return np.arange(ranks + 1) * len(self) // ranks

    @cached_property
    def _behind(self) -> np.ndarray:
        """``[face, leaf]``, with the leaf itself at a boundary."""
        behind = self.neighbours.leaf.T
        return np.ascontiguousarray(np.where(behind == BOUNDARY, np.arange(len(self)), behind))

    @cached_property
    def _families(self) -> np.ndarray:
        """``[child, family]``: the leaves whose siblings are all leaves."""
        size = 2**self.dimension
        parents = np.where(self.levels > 0, parents_of(self.keys, self.dimension), -1)
        first, last = parents[: max(len(self) - size + 1, 0)], parents[size - 1 :]
        return np.flatnonzero((first == last) & (first >= 0)) + np.arange(size)[:, None]

    @cached_property
    def _faces(self) -> tuple[Neighbours, HangingFaces]:
        """Look for the leaf that holds a point just behind each face."""
        dimension, roots, count = self.dimension, self.roots, len(self)
        corners, sizes = corners_of(self.keys, dimension).T, WIDTH >> self.levels
        points = np.repeat(corners[:, None], 2 * dimension, axis=1)  # [axis, face, leaf]
        is_out = np.empty((2 * dimension, count), dtype=bool)
        for axis in range(dimension):
            points[axis, 2 * axis] -= 1
            points[axis, 2 * axis + 1] += sizes
            is_out[2 * axis : 2 * axis + 2] = points[axis, 2 * axis : 2 * axis + 2] & WIDTH

        root = np.tile(roots_of(self.keys, dimension), (2 * dimension, 1))
        face = np.repeat(np.arange(2 * dimension)[:, None] ^ 1, count, axis=1)
        turn, along = np.zeros_like(face), _axes_along_faces(dimension)
        sides, leaves = out = np.nonzero(is_out)
        crossed = root[out], sides
        root[out], face[out], turn[out] = (
            table[crossed] for table in (roots.neighbour, roots.neighbour_face, roots.turn)
        )
        rows = sides[:, None], leaves[:, None]
        points[along[face[out]], *rows] = turned(points[along[sides], *rows], turn[out], WIDTH - 1)
        points[face[out] // 2, *out] = face[out] % 2 * (WIDTH - 1)

        spread, keys = _spread_bits(dimension), root << (LEVEL_BITS + dimension * DEPTH)
        for axis, coordinates in enumerate(points[::-1]):
            keys |= spread.take(coordinates) << axis
        leaf = self.holding(keys)  # which is −1 behind a boundary, whose root is negative

        sides, leaves = fine = np.nonzero((self.levels.take(leaf) < self.levels) & (leaf >= 0))
        places = leaf[fine] * 2 * dimension + face[fine]
        for axes in along[face[fine]].T:
            places = 2 * places + (points[axes, *fine] & sizes[leaves] > 0)
        order = np.argsort(places).reshape(-1, 2 ** (dimension - 1))
        hanging = HangingFaces(
            np.column_stack([leaf[fine][order[:, 0]], leaves[order]]),
            np.column_stack([face[fine][order[:, 0]], sides[order]]),
        )
        return Neighbours(leaf.T, face.T, turn.T, is_out.T), hanging
