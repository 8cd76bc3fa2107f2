"""Group cells into compact batches, by the recursive bisection of Berger and Bokhari (1987)."""

import numpy as np


def batch_order(centres: np.ndarray, lanes: int) -> np.ndarray:
    """A permutation of ``[cell, axis]`` in which each run of `lanes` cells lies close together.

    A whole batch pays for any cell that needs a filter or a viscosity. So each cut falls between
    two batches, across the longest side of its part. All the parts of a level are cut at once.
    """
    count = len(centres)
    order, firsts = np.arange(count), np.array([0])
    if count <= lanes:
        return order
    # Cells that are level but for round-off are taken in the order of the other axes.
    rounded = ((centres - centres.min(axis=0)) / np.ptp(centres, axis=0).max()).round(9)
    ranks = np.array(
        [np.lexsort(np.roll(rounded.T, -axis, 0)[::-1]).argsort() for axis in range(len(rounded.T))]
    )
    while (sizes := np.diff(firsts, append=count)).max() > lanes:
        points = rounded[order]
        extents = np.maximum.reduceat(points, firsts) - np.minimum.reduceat(points, firsts)
        along = ranks[extents.round(6).argmax(axis=1).repeat(sizes), order]
        order = order[(firsts.repeat(sizes) * count + along).argsort()]
        firsts = np.union1d(firsts, firsts + lanes * (-(-sizes // lanes) // 2))
    return order
