"""Green's functions of ``∇²Φ = 4πρ``, as sums of products."""

from collections.abc import Callable

import numpy as np
from scipy.special import ive, kve

#: Takes directions, radii, a unit of length and the highest order. It gives ``[point, term]``
#: twice, such that ``Φ(x, y) = Σ inner(x) outer(y)`` wherever ``|x| ≤ |y|``. A direction may be
#: shorter than 1: ``inner`` is a polynomial in direction × radius, so it holds at the centre too.
Series = Callable[[np.ndarray, np.ndarray, float, int], tuple[np.ndarray, np.ndarray]]


def in_plane(
    directions: np.ndarray, radii: np.ndarray, unit: float, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `Series` of ``2 ln|x − y|``."""
    orders = np.arange(1, order + 1)
    turns = np.cumprod(np.tile(directions[:, :1] + 1j * directions[:, 1:], order), axis=1)
    powers = (radii[:, None] / unit) ** orders
    inner, outer = turns * powers, -2 * turns / (orders * powers)
    return (
        np.column_stack([np.ones(len(radii)), inner.real, inner.imag]),
        np.column_stack([2 * np.log(radii), outer.real, outer.imag]),
    )


def in_space(
    directions: np.ndarray, radii: np.ndarray, unit: float, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """That of ``−1/|x − y|``, or for directions in (r, z) of its mean round the axis."""
    (x, y, *_), z, is_ring = directions.T, directions[:, -1].copy(), directions.shape[1] == 2
    powers = np.cumprod([np.ones(len(z)), *[radii / unit] * order], axis=0)
    inverses, sectoral = -1 / (powers * radii), np.ones(len(z), dtype=complex)
    inner, outer = np.empty((2, (order + 1) ** (1 if is_ring else 2), len(z)))
    rows, squares = iter(range(len(inner))), (directions**2).sum(axis=1)
    # Schmidt's semi-normalised harmonics, by recurrence in the degree n at each order m.
    for m in range(1 if is_ring else order + 1):
        if m:
            sectoral *= (np.sqrt(1 - 0.5 / m) if m > 1 else 1) * (x + 1j * y)
        for part in (sectoral.real, sectoral.imag)[: 2 if m else 1]:
            before, harmonic = np.zeros(len(z)), part.copy()
            for n, row in zip(range(m, order + 1), rows, strict=False):
                np.multiply(harmonic, powers[n], out=inner[row])
                np.multiply(harmonic, inverses[n], out=outer[row])
                following = (2 * n + 1) * z * harmonic - np.sqrt(n**2 - m**2) * before
                before, harmonic = squares * harmonic, following / np.sqrt((n + 1) ** 2 - m**2)
    return inner.T, outer.T


def of_sheet(wavenumbers: np.ndarray, heights: np.ndarray, level: float) -> np.ndarray:
    """``[height, wave]``: Φ at some `level`, of a wave of unit mass per area at each height."""
    k, distances = np.where(wavenumbers, wavenumbers, 1), np.abs(heights - level)[:, None]
    return 2 * np.pi * np.where(wavenumbers, -np.exp(-k * distances) / k, distances)


def of_tube(wavenumbers: np.ndarray, radii: np.ndarray, level: float) -> np.ndarray:
    """Likewise at some radius, of waves along z of unit mass per length."""
    k = np.where(wavenumbers, wavenumbers, 1)
    near, far = np.minimum(radii, level)[:, None], np.maximum(radii, level)[:, None]
    waves = -ive(0, k * near) * kve(0, k * far) * np.exp(k * (near - far))
    return 2 * np.where(wavenumbers, waves, np.log(far))
