"""Refuse a run that would need more steps than any machine can take."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from mpi4py import MPI

#: The most steps in one call, where a super-step counts once for each of its stages. They take
#: months on the smallest mesh.
MOST_STEPS = 1e11
#: A step that depends on the state may yet grow. It is judged after so many steps, or after the
#: second number round a hot spot, which can take long to break out.
TRIAL, LONG_TRIAL = 64, 8192
#: It counts as growing if it has gained this factor since half as many steps.
GROWTH = 1.1


class Bottleneck(NamedTuple):
    """Something that bounds the step."""

    step: float
    cause: Callable[[], str]  #: which is collective
    trial: int = 0  #: the steps after which it is judged: 0 if no state can lift it


class Steps(Protocol):
    """What chooses them."""

    def bottlenecks(self) -> Sequence[Bottleneck]:
        """That of the waves, then any other."""


class EndlessRunGuard:
    """Call `check` before each step. It looks at the first, and then at ever longer intervals.

    Parameters
    ----------
    is_open_ended
        Whether an end that even the waves' step cannot reach may stand for "until I stop it".
    """

    def __init__(self, comm: MPI.Comm, *, is_open_ended: bool = False) -> None:
        self._comm, self._is_open_ended = comm, is_open_ended
        self._calls, self._last_step, self._has_warned = 0, 0.0, False

    def check(self, span: float, steps: Steps, dt: float | None) -> None:
        """Raise ``ValueError`` on all ranks if a `span` of time is out of reach."""
        self._calls += 1
        if self._calls & (self._calls - 1) or self._has_warned:
            return
        waves, *others = steps.bottlenecks()
        own = waves if dt is None else Bottleneck(dt, lambda: f"dt = {dt:.3g}")
        worst = min([own, *others], key=lambda bottleneck: bottleneck.step)
        has_settled = self._calls >= worst.trial and worst.step < GROWTH * self._last_step
        self._last_step = worst.step
        if span <= MOST_STEPS * worst.step or (worst.trial and not has_settled):
            return
        message = (
            f"the run would never end: the time to go is {span:.3g}, which takes more than "
            f"{MOST_STEPS:.0e} steps of {worst.step:.3g}, because of {worst.cause()}"
        )
        if not (self._is_open_ended and span > MOST_STEPS * waves.step):
            raise ValueError(message)
        self._has_warned = True
        if self._comm.rank == 0:
            warnings.warn(f"unless it is stopped, {message}", stacklevel=2)
