"""Which of one forest's leaves each leaf of the next comes from, on whichever rank they are."""

import numpy as np
from mpi4py import MPI

from firedrake_mhd.meshes.batched_array import star_forest
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.meshes.forest.trees import children_of
from firedrake_mhd.meshes.subdivision import interpolation, projection


class Moves:
    """For this rank's new leaves. The old ones that they need are known by their places in `keys`.

    Attributes
    ----------
    sources
        For each new leaf: itself, its parent, or its first child.
    split, parents, offspring, places
        The new leaves that are children. Their parents, the keys of all children of those, and
        the place of each among them: siblings may go to other ranks.
    merged, families
        Those that are parents, and ``[parent, child]``.
    """

    def __init__(self, old: Leaves, new: Leaves) -> None:
        self._old, before, keys = old, old.forest, new.forest.keys[new.owned]
        sources, size = before.holding(keys), 2**before.dimension
        changes = new.forest.levels[new.owned] - before.levels[sources]
        ends = (sources[0], sources[-1] + (size if changes[-1] < 0 else 1)) if len(keys) else (0, 0)
        self._wanted = np.arange(*ends)
        self.keys, self.sources = before.keys[slice(*ends)], sources - ends[0]
        self.split, self.merged = np.flatnonzero(changes > 0), np.flatnonzero(changes < 0)
        self.parents = np.unique(self.sources[self.split])
        self.offspring = children_of(self.keys[self.parents], before.dimension).ravel()
        self.places = np.searchsorted(self.offspring, keys[self.split])
        self.families = self.sources[self.merged, None] + np.arange(size)

    def fetched(self, rows: np.ndarray) -> np.ndarray:
        """``[old leaf, row]`` for the `keys`, from the same for the owned ones. Collective."""
        old, numbers = self._old, self._wanted
        if old.comm.size == 1:
            return rows
        found = np.empty((len(numbers), rows.shape[1]))
        ranks = np.searchsorted(old.starts, numbers, "right") - 1
        places = np.arange(len(numbers))
        graph = star_forest(old.comm, len(rows), places, ranks, numbers - old.starts[ranks])
        row = MPI.DOUBLE.Create_contiguous(rows.shape[1]).Commit()
        arguments = row, np.ascontiguousarray(rows), found, MPI.REPLACE
        graph.bcastBegin(*arguments)
        graph.bcastEnd(*arguments)
        graph.destroy()
        row.Free()
        return found

    def polynomials(self, values: np.ndarray) -> np.ndarray:
        """``[owned leaf, node, component]`` on the new leaves, with no limiting. Collective."""
        cell, (count, *shape) = self._old.cell, values.shape
        old = self.fetched(values.reshape(count, np.prod(shape))).reshape(-1, *shape)
        found, to_parent = old.take(self.sources, axis=0), projection(cell)
        found[self.split] = (interpolation(cell) @ old[self.parents]).reshape(-1, *shape)[
            self.places
        ]
        found[self.merged] = to_parent @ old[self.families].reshape(
            -1, to_parent.shape[1], shape[1]
        )
        return found
