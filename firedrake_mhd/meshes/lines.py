"""Find the one small block that a tensor-product cell's matrix repeats along each grid line."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components


class Lines(NamedTuple):
    """For each line, ``matrix[rows[line]][:, columns[line]]`` is the `block`."""

    block: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def lines_of(matrix: np.ndarray, axes: np.ndarray | None = None) -> list[Lines] | None:
    """The parts whose sum is a matrix, given the axis of each column if there are several.

    ``None`` if one of them is not made of several equal blocks that cover all rows.
    """
    axes = np.zeros(matrix.shape[1], dtype=int) if axes is None else axes
    parts = [_repeated_block(matrix * (axes == axis)) for axis in np.unique(axes)]
    found = [part for part in parts if part is not None]
    return found if len(found) == len(parts) else None


def _repeated_block(matrix: np.ndarray) -> Lines | None:
    is_used = matrix != 0
    count, labels = connected_components(is_used @ is_used.T)
    if count == 1 or not is_used.any(axis=1).all():
        return None
    blocks, rows, columns = [], [], []
    for line in range(count):
        own = np.flatnonzero(labels == line)
        read = np.flatnonzero(is_used[own].any(axis=0))
        # Modes are numbered by degree, which orders them differently on each line.
        entries = matrix[np.ix_(own, read)].round(9)
        rows.append(own[np.lexsort(np.sort(entries, axis=1).T)])
        columns.append(read[np.lexsort(matrix[np.ix_(rows[-1], read)].round(9))])
        blocks.append(matrix[np.ix_(rows[-1], columns[-1])])
    first, noise = blocks[0], 1e-13 * np.abs(matrix).max()
    if any(b.shape != first.shape or (abs(b - first) > noise).any() for b in blocks):
        return None
    return Lines(first, np.array(rows), np.array(columns))
