"""Turn SIGINT and SIGTERM into a request to stop between two steps, and survive the rest."""

import signal
import threading
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any

#: What a rank adds to the step's reduction. SIGTERM outweighs a SIGINT on each of 2³⁰ ranks.
WEIGHTS = {signal.SIGINT: 1, signal.SIGTERM: 2**30}


class StopRequests:
    """While it is entered, signals are noted instead of acted on. Ignored ones stay ignored.

    Parameters
    ----------
    may_insist
        Whether a second SIGINT interrupts at once. With several ranks it would strand the others.
    """

    def __init__(self, *, may_insist: bool, numbers: Iterable[signal.Signals] = WEIGHTS) -> None:
        self._may_insist, self._numbers, self._weight = may_insist, numbers, 0
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> "StopRequests":
        # Python lets only the main thread handle signals.
        if threading.current_thread() is threading.main_thread():
            heeded = [n for n in self._numbers if signal.getsignal(n) != signal.SIG_IGN]
            self._previous = {number: signal.signal(number, self._note) for number in heeded}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def poll(self) -> int:
        """This rank's share of a sum that is positive if any rank has had a signal."""
        return self._weight

    def pass_on(self) -> None:
        """Call the caller's own handler of the signal that this rank has had, if there is one."""
        for number, handler in self._previous.items():
            if self._weight == WEIGHTS[number] and callable(handler):
                handler(number, None)

    def _note(self, number: int, _: FrameType | None) -> None:
        if number == signal.SIGINT and self._weight == WEIGHTS[signal.SIGINT] and self._may_insist:
            raise KeyboardInterrupt
        self._weight = max(self._weight, WEIGHTS[signal.Signals(number)])


def completed(action: Callable[[], None], *, after: Callable[[], None] = lambda: None) -> None:
    """Do an action that may be repeated, also if an exception breaks into it or into `after`.

    A signal's handler can raise between any two instructions, even on the way into a ``finally``.
    """
    try:
        after()
        action()
    except BaseException:
        with StopRequests(may_insist=False, numbers=[signal.SIGINT]):
            action()
        raise


def requested_by(total: int) -> signal.Signals:
    """The signal behind a positive sum of polls."""
    return signal.SIGTERM if total >= WEIGHTS[signal.SIGTERM] else signal.SIGINT


def as_exception(number: signal.Signals) -> BaseException:
    """What ends a script as the signal would have, after its ``finally`` blocks."""
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
