"""Halve the work of a simplex's dense matrix, by the symmetry of swapping two axes."""

from typing import NamedTuple

import numpy as np


class Halves(NamedTuple):
    """A matrix that takes sums of mirrored values to sums, and differences to differences.

    Attributes
    ----------
    columns
        ``[pair, 2]``: mirrored columns. Last come those that are their own image.
    even, odd
        The matrices for the sums of all pairs, and for the differences of the true ones.
    places, signs
        For each row: which row of both products it takes, and the sign of the odd one. That is 0
        for a row that is its own image.
    """

    columns: np.ndarray
    even: np.ndarray
    odd: np.ndarray
    places: np.ndarray
    signs: np.ndarray


def halves_of(matrix: np.ndarray, mirror: np.ndarray) -> Halves | None:
    """Given each row's image. ``None`` if the matrix lacks the symmetry, or gains nothing by it."""
    used = np.flatnonzero(matrix.any(axis=0))
    distance = np.abs(matrix[mirror][:, used, None] - matrix[:, None, used]).max(axis=0)
    images = distance.argmin(axis=1)
    is_symmetric = distance.min(axis=1).max() < 1e-12 * np.abs(matrix).max()
    if not is_symmetric or (images[images] != np.arange(len(used))).any():
        return None
    rows, columns = _pairs(mirror), used[_pairs(images)]
    first, second = (matrix[np.ix_(rows[:, 0], side)] for side in columns.T)
    true_rows, true_columns = (pairs[:, 0] != pairs[:, 1] for pairs in (rows, columns))
    if not true_rows.any():
        return None
    even = (first + second) / np.where(true_columns, 2, 4)
    odd = (first - second)[np.ix_(true_rows, true_columns)] / 2
    places = np.empty(len(matrix), dtype=int)
    places[rows] = np.arange(len(rows))[:, None]
    return Halves(columns, even, odd, places, np.sign(mirror - np.arange(len(mirror))) * 1.0)


def _pairs(images: np.ndarray) -> np.ndarray:
    own = np.arange(len(images))
    firsts = np.concatenate([own[own < images], own[own == images]])
    return np.column_stack([firsts, images[firsts]])
