"""The ranges within which a run's tracers are kept."""

from collections.abc import Sequence

import numpy as np

from firedrake_mhd.codegen.parameters import NamedConstant
from firedrake_mhd.meshes.cores import core_weights
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.terms.tracers.equations import Range

#: Stands for no bound. Kernels are compiled for finite numbers only.
UNBOUNDED = 1e100
#: A fraction that is out of range by this share of its size is so by round-off.
NOISE = 1e-14


class TracerRanges:
    """The least and the greatest fraction of each tracer that the run has been given.

    Attributes
    ----------
    given
        ``[tracer, end]``: over the initial data, and the boundary data so far.
    has_source
        Whether a source makes or destroys each. Such a tracer is only kept from turning negative.
    is_linked
        Whether each takes part in a linear relation, such as a sum of 1. Those that do are limited
        together, which keeps the relation.
    bounds
        The ``Constant`` that `PassiveScalars` reads.
    """

    def __init__(self, given: np.ndarray, linked: Sequence[int]) -> None:
        self.given = given
        self.has_source, self.is_linked = np.zeros((2, len(given)), dtype=bool)
        self.is_linked[list(linked)] = True
        size = len(given) * len(Range._fields) + 1
        self.bounds = NamedConstant("tracer_bounds", np.full(size, UNBOUNDED))
        self._values = self.bounds.dat.data
        self._ranges = Range(*self._values[:-1].reshape(len(given), -1).T)
        self.widen(given)

    def widen(self, ranges: np.ndarray) -> None:
        """Take in more values, as ``[tracer, end]``. They must be the same on all ranks."""
        self.given = _hull(self.given, ranges)
        signs = np.where(self.given[:, :1] >= 0, [0, UNBOUNDED], [-UNBOUNDED, UNBOUNDED])
        ends = np.where(self.has_source[:, None], signs, self.given)
        sizes = np.abs(self.given).max(axis=1)
        sizes[sizes == 0] = sizes[self.is_linked].max(initial=0) or 1
        noise = np.where(self.is_linked, NOISE * sizes, UNBOUNDED)
        for row, values in zip(self._ranges, (*ends.T, self.is_linked, noise), strict=True):
            row[:] = values

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower bounds that are in force, and the upper ones."""
        return self._ranges.lower, self._ranges.upper

    def guard_faces(self, is_on: bool) -> None:
        """Whether faces hold back what is out of range. If they always did, it could not mix."""
        self._values[-1] = 0.0 if is_on else UNBOUNDED

    def reached(self, present: np.ndarray) -> np.ndarray:
        """`given`, with the `present` ranges of tracers that a source has taken beyond it."""
        allowed = np.maximum(present, self._ranges.lower[:, None])
        return np.where(self.has_source[:, None], _hull(self.given, allowed), self.given)


def flattened(
    d: Discretisation,
    density: np.ndarray,
    fractions: np.ndarray,
    ranges: np.ndarray,
    is_linked: np.ndarray,
) -> np.ndarray:
    """``[tracer, cell, node]``, with an average wherever a jump puts a core out of range."""
    masses = d.masses()
    cores, averages = (
        (weights * density * fractions).sum(axis=2) / (weights * density).sum(axis=1)
        for weights in (core_weights(d.cell, masses, d.surface_share), np.abs(masses))
    )
    noise = NOISE * np.abs(ranges).max(axis=1, keepdims=True)
    hollow = (cores < ranges[:, :1] - noise) | (cores > ranges[:, 1:] + noise)
    hollow[is_linked] = hollow[is_linked].any(axis=0)
    return np.where(hollow[:, :, None], averages[:, :, None], fractions)


def _hull(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.column_stack([np.fmin(first, second)[:, 0], np.fmax(first, second)[:, 1]])
