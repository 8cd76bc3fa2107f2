"""Move the cells' rows from one forest and its ranks to the next."""

import numpy as np
from mpi4py import MPI

from firedrake_mhd.discretisation.records import LEAST_ROWS
from firedrake_mhd.meshes.batched_array import star_forest
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.meshes.forest.patch import Patch
from firedrake_mhd.meshes.forest.trees import children_of
from firedrake_mhd.refinement.transfer import Transfer


def migrated(
    rows: np.ndarray,
    old: Leaves,
    new: Leaves,
    size: int,
    transfer: Transfer,
    *,
    has_cold_cell: bool,
) -> tuple[np.ndarray, float]:
    """``[owned cell, row]``: the nodes' `size` components, and the summary. Collective.

    Also gives what the transfers have added to the energy, on all ranks together.
    """
    before, roots, keys = old.forest, old.forest.roots, new.forest.keys[new.owned]
    children, nodes = 2**before.dimension, old.cell.node_count
    sources = before.holding(keys)
    changes = new.forest.levels[new.owned] - before.levels[sources]
    wanted = (
        range(sources[0], sources[-1] + (children if changes[-1] < 0 else 1))
        if len(keys)
        else range(0)
    )
    rows, known = _fetched(rows, old, wanted), before.keys[wanted.start : wanted.stop]
    sources -= wanted.start
    found, state, gained = rows.take(sources, axis=0), slice(nodes * size), 0.0

    def transferred(cells: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, patches = rows[cells, state].reshape(-1, nodes, size), (known[cells], targets)
        return transfer(
            values, *(Patch(roots, each) for each in patches), has_cold_cell=has_cold_cell
        )

    if len(split := np.flatnonzero(changes > 0)):
        parents = np.unique(sources[split])
        offspring = children_of(known[parents], before.dimension).ravel()
        values, gains = transferred(parents, offspring)
        places = np.searchsorted(offspring, keys[split])  # siblings may go to other ranks
        found[split, state] = values[places].reshape(len(split), -1)
        gained += gains[places // children].sum() / children
    if len(merged := np.flatnonzero(changes < 0)):
        families = sources[merged, None] + np.arange(children)
        values, gains = transferred(families.ravel(), keys[merged])
        found[merged, state] = values.reshape(len(merged), -1)
        summaries = rows[families, state.stop :]
        takes_least = np.isin(np.arange(summaries.shape[2]), LEAST_ROWS)
        found[merged, state.stop :] = np.where(
            takes_least, summaries.min(axis=1), summaries.max(axis=1)
        )
        gained += gains.sum()
    return found, old.comm.allreduce(float(gained))


def _fetched(rows: np.ndarray, old: Leaves, wanted: range) -> np.ndarray:
    """Those of some leaves of the forest, from whichever ranks have them."""
    if old.comm.size == 1:
        return rows
    numbers, found = np.arange(wanted.start, wanted.stop), np.empty((len(wanted), rows.shape[1]))
    ranks = np.searchsorted(old.starts, numbers, "right") - 1
    graph = star_forest(
        old.comm, len(rows), numbers - wanted.start, ranks, numbers - old.starts[ranks]
    )
    row = MPI.DOUBLE.Create_contiguous(rows.shape[1]).Commit()
    arguments = row, np.ascontiguousarray(rows), found, MPI.REPLACE
    graph.bcastBegin(*arguments)
    graph.bcastEnd(*arguments)
    graph.destroy()
    row.Free()
    return found
