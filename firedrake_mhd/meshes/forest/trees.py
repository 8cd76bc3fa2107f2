"""Which cells there are, and which lie side by side. Every rank has the whole forest."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from firedrake_mhd.meshes.connectivity import BOUNDARY
from firedrake_mhd.meshes.forest.descent import descent
from firedrake_mhd.meshes.forest.roots import Roots

#: The most levels.
DEPTH = 12
#: A cell's *key* has the bits of its root, of the child that leads to it on each level or else 0,
#: and of its level. On cubes that is Morton's order. Checkpoints hold such keys.
LEVEL_BITS = 4
MOST_ROOTS = 2 ** (63 - LEVEL_BITS - 3 * DEPTH)


def levels_of(keys: np.ndarray) -> np.ndarray:
    """How often each cell's root has been halved."""
    return keys & (2**LEVEL_BITS - 1)


def roots_of(keys: np.ndarray, dimension: int) -> np.ndarray:
    """Their numbers."""
    return keys >> (LEVEL_BITS + dimension * DEPTH)


def paths_of(keys: np.ndarray, dimension: int, first: int, count: int = 1) -> np.ndarray:
    """The children that lead to each, on so many levels below the `first`, as one number."""
    return keys >> (LEVEL_BITS + dimension * (DEPTH - first - count)) & (
        2 ** (dimension * count) - 1
    )


def children_of(keys: np.ndarray, dimension: int) -> np.ndarray:
    """``[cell, child]``, in the order of `children`."""
    places = LEVEL_BITS + dimension * (DEPTH - 1 - levels_of(keys))
    return keys[:, None] + 1 + (np.arange(2**dimension) << places[:, None])


def parents_of(keys: np.ndarray, dimension: int) -> np.ndarray:
    """Of cells that are no roots."""
    places = LEVEL_BITS + dimension * (DEPTH - levels_of(keys))
    return (keys & ~((2**dimension - 1) << places)) - 1


class Neighbours(NamedTuple):
    """``[leaf, face]``: what lies behind it. Of several finer leaves, one stands for all."""

    leaf: np.ndarray  #: or `BOUNDARY`
    face: np.ndarray
    turn: np.ndarray  #: as in `Roots`
    leaves_root: np.ndarray  #: whether the face is part of one of its root's


class HangingFaces(NamedTuple):
    """``[mortar, side]``: a coarse face, and then the fine ones in the order of its children."""

    leaf: np.ndarray
    face: np.ndarray
    turn: np.ndarray  #: that takes a point of a fine face to that child's


class Tree(NamedTuple):
    """All cells that are leaves or hold some, numbered level by level."""

    cells: np.ndarray  #: the number of each leaf
    leaves: np.ndarray  #: the first leaf in each
    behind: np.ndarray  #: ``[cell, face]``: a cell of its level, a coarser leaf's, or `BOUNDARY`
    ways: np.ndarray  #: likewise, as in `Descent`
    leaves_root: np.ndarray  #: likewise, as in `Neighbours`
    hanging: np.ndarray  #: rows of a coarse cell and face, a fine one's, and its `Descent.part`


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

    @cached_property
    def neighbours(self) -> Neighbours:
        """Of all leaves."""
        tree, hanging = self.tree, self.hanging
        behind, ways, leaves_root = (
            each.take(tree.cells, 0) for each in (tree.behind, tree.ways, tree.leaves_root)
        )
        leaf = np.append(tree.leaves, BOUNDARY).take(behind)
        face, turn = np.divmod(ways, descent(self.roots.cell).turns)
        coarse = hanging.leaf[:, 0], hanging.face[:, 0]
        leaf[coarse], face[coarse] = hanging.leaf[:, 1], hanging.face[:, 1]
        return Neighbours(leaf, face, turn, leaves_root)

    @cached_property
    def hanging(self) -> HangingFaces:
        """Those of the whole forest."""
        pairs, leaves = self.tree.hanging, self.tree.leaves
        order = np.lexsort((pairs[4], pairs[1], leaves.take(pairs[0])))
        coarse, coarse_face, fine, fine_face, part = pairs.take(
            order.reshape(-1, 2 ** (self.dimension - 1)), 1
        )
        return HangingFaces(
            leaves.take(np.column_stack([coarse[:, 0], fine])),
            np.column_stack([coarse_face[:, 0], fine_face]),
            np.column_stack([0 * part[:, 0], part % descent(self.roots.cell).turns]),
        )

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
        """The leaf that holds each of some cells, or the first of those that it holds."""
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
    def tree(self) -> Tree:
        """Found by descending from the roots."""
        roots, size, table = self.roots, 2**self.dimension, descent(self.roots.cell)
        keys, sides = Forest.uniform(roots, 0).keys, roots.cell.face_count
        entries = np.arange(size * sides).reshape(size, sides) * table.way.shape[2]
        behind, ways = roots.neighbour, roots.neighbour_face * table.turns + roots.turn
        leaves_root, first = np.ones_like(behind, dtype=bool), 0
        levels, hanging = [], [np.zeros((5, 0), dtype=int)]
        while True:
            is_leaf = self.keys.take(leaves := self.holding(keys)) == keys
            levels.append((leaves, is_leaf, behind, ways, leaves_root))
            if not len(split := np.flatnonzero(~is_leaf)):
                break
            near, outer, leaves_root = (
                each.take(split, 0).take(table.outer_face, 1)
                for each in (behind, ways, leaves_root)
            )
            near = np.where(table.is_outer, near, first + split[:, None, None])
            following, entry = first + len(keys), entries + outer
            eldest = np.full(following + 1, BOUNDARY)
            eldest[first + split] = following + size * np.arange(len(split))
            is_level = (found := eldest.take(near)) != BOUNDARY
            behind = np.where(is_level, found + table.child.take(entry), near)
            ways = np.where(is_level, table.way.take(entry), outer)
            fine = np.flatnonzero(~is_level & (near != BOUNDARY))
            coarse = near.take(fine), outer.take(fine) // table.turns
            own = following + fine // sides, fine % sides, table.part.take(entry.take(fine))
            hanging.append(np.array([*coarse, *own]))
            behind, ways, leaves_root = (
                each.reshape(-1, sides) for each in (behind, ways, leaves_root & table.is_outer)
            )
            keys, first = children_of(keys[split], self.dimension).ravel(), following

        leaves, is_leaf, behind, ways, leaves_root = map(np.concatenate, zip(*levels, strict=True))
        cells = np.empty(len(self), dtype=int)
        cells[leaves[is_leaf]] = np.flatnonzero(is_leaf)
        return Tree(cells, leaves, behind, ways, leaves_root, np.hstack(hanging))
