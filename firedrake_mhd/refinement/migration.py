"""Move the cells' rows from one forest and its ranks to the next."""

import numpy as np

from firedrake_mhd.discretisation.records import LEAST_ROWS
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.meshes.forest.moves import Moves
from firedrake_mhd.meshes.forest.patch import Patch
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
    moves, roots, nodes = Moves(old, new), old.forest.roots, old.cell.node_count
    rows = moves.fetched(rows)
    found, state, gained = rows.take(moves.sources, axis=0), slice(nodes * size), 0.0

    def transferred(cells: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, patches = rows[cells, state].reshape(-1, nodes, size), (moves.keys[cells], targets)
        return transfer(
            values, *(Patch(roots, each) for each in patches), has_cold_cell=has_cold_cell
        )

    if len(split := moves.split):
        values, gains = transferred(moves.parents, moves.offspring)
        found[split, state] = values[moves.places].reshape(len(split), -1)
        children = 2**old.cell.dimension
        gained += gains[moves.places // children].sum() / children
    if len(merged := moves.merged):
        values, gains = transferred(moves.families.ravel(), new.forest.keys[new.owned][merged])
        found[merged, state] = values.reshape(len(merged), -1)
        summaries = rows[moves.families, state.stop :]
        takes_least = np.isin(np.arange(summaries.shape[2]), LEAST_ROWS)
        found[merged, state.stop :] = np.where(
            takes_least, summaries.min(axis=1), summaries.max(axis=1)
        )
        gained += gains.sum()
    return found, old.comm.allreduce(float(gained))
