"""The ranges within which a run's tracers are kept."""

from collections.abc import Sequence

import numpy as np
from firedrake import Constant

#: Stands for no bound. Kernels are compiled for finite numbers only.
UNBOUNDED = 1e100


class TracerRanges:
    """The least and the greatest fraction of each tracer that the run has been given.

    Attributes
    ----------
    given
        ``[tracer, end]``: over the initial data, and the boundary data so far.
    has_source
        Whether a source makes or destroys each. Such a tracer is only kept from turning negative.
    bounds
        The ``Constant`` that `Carrying` reads.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.given = np.tile([np.inf, -np.inf], (len(names), 1))
        self.has_source = np.zeros(len(names), dtype=bool)
        self.bounds = Constant(np.full(2 * len(names) + 1, UNBOUNDED))
        self._values = self.bounds.dat.data

    def widen(self, ranges: np.ndarray) -> None:
        """Take in more values, as ``[tracer, end]``. They must be the same on all ranks."""
        self.given = _hull(self.given, ranges)
        signs = np.where(self.given[:, :1] >= 0, [0, UNBOUNDED], [-UNBOUNDED, UNBOUNDED])
        self._values[:-1] = np.where(self.has_source[:, None], signs, self.given).ravel()

    def guard_faces(self, is_on: bool) -> None:
        """Whether faces hold back what is out of range. If they always did, it could not mix."""
        self._values[-1] = 0.0 if is_on else UNBOUNDED

    def reached(self, present: np.ndarray) -> np.ndarray:
        """`given`, with the `present` ranges of tracers that a source has taken beyond it."""
        allowed = np.maximum(present, self._values[:-1:2, None])
        return np.where(self.has_source[:, None], _hull(self.given, allowed), self.given)


def _hull(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.column_stack([np.fmin(first, second)[:, 0], np.fmax(first, second)[:, 1]])
