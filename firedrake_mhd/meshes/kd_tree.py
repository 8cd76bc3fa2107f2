"""SciPy's k-d tree, made safe in a process that has loaded a kernel.

Loading a ``-ffast-math`` kernel turns subnormal numbers off. SciPy moves a split past equal
coordinates with ``nextafter``, which then leaves 0 where it is, and the tree splits for ever.
"""

import numpy as np
from scipy.spatial import KDTree


def _positive(points: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Shift points by what keeps every coordinate of ``among`` away from 0."""
    return points - among.min(axis=0) + np.ptp(among)


def nearest(wanted: np.ndarray, points: np.ndarray, within: float) -> np.ndarray:
    """For each wanted position, the number of the nearest point, or -1 if none is that near."""
    if not len(points):
        return np.full(len(wanted), -1)
    tree = KDTree(_positive(points, points))
    distances, found = tree.query(_positive(wanted, points), distance_upper_bound=within)
    return np.where(np.isfinite(distances), found, -1)
