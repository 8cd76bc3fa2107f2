"""The function whose contours are the field lines of a plane or an axisymmetric flow."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def flux_function(x: np.ndarray, y: np.ndarray, field: np.ndarray) -> np.ndarray:
    """``A[x, y]`` with ``(∂A/∂y, −∂A/∂x)`` nearest to ``field[x, y, 2]``, and NaN where that is.

    A fit by least squares needs no boundary condition, so holes and mean fields do no harm. Each
    difference counts by its relative error, or a dipole's core would distort its far field.
    """
    is_inside = np.isfinite(field).all(axis=2)
    numbers = np.cumsum(is_inside).reshape(is_inside.shape) - 1
    strength = np.linalg.norm(field, axis=2)
    typical = np.median(strength[is_inside]) or np.nanmax(strength) or 1.0
    rows, rises = [], []
    for axis, (spacings, slopes) in enumerate(
        [(np.diff(x), -field[..., 1]), (np.diff(y), field[..., 0])]
    ):
        slope, size, number = (np.moveaxis(a, axis, -1) for a in (slopes, strength, numbers))
        rise = 0.5 * (slope[:, :-1] + slope[:, 1:]) * spacings
        used = np.isfinite(rise)
        weights = (spacings.mean() / spacings / (1 + (size[:, :-1] + size[:, 1:]) / typical))[used]
        ends = np.column_stack([number[:, :-1][used], number[:, 1:][used]])
        entries = (weights[:, None] * [-1, 1]).ravel(), ends.ravel(), 2 * np.arange(len(ends) + 1)
        rows.append(sparse.csr_array(entries, shape=(len(ends), is_inside.sum())))
        rises.append(weights * rise[used])
    differences = sparse.vstack(rows)
    normal = differences.T @ differences
    # Each connected part has a constant of its own, which this fixes.
    normal += sparse.diags_array(1e-12 * normal.diagonal() + 1e-100)
    values = np.full(is_inside.shape, np.nan)
    values[is_inside] = spsolve(
        normal.tocsc(), differences.T @ np.concatenate(rises), "MMD_AT_PLUS_A"
    )
    return values
