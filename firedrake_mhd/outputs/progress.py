"""Report on a run: a bar in a terminal or a notebook, and plain lines in a log."""

import sys
from contextlib import suppress
from importlib.util import find_spec
from math import inf
from time import monotonic
from typing import Any

from tqdm import tqdm

from firedrake_mhd.splitting import Stepper

#: Seconds of stepping before a run that was not asked to report does so.
QUIET = 3.0
#: Seconds between redraws of a bar.
REDRAW = 0.2
#: A log gets a line whenever the run has lasted half as long again, within these seconds.
LOG_GAPS = (5.0, 600.0)
BAR = "{percentage:3.0f}%|{bar}| {desc}"


class Progress:
    """Only rank 0 reports, and from numbers that it has anyway.

    Parameters
    ----------
    wanted
        ``None`` reports only once the run has lasted `QUIET` seconds.
    """

    def __init__(self, stepper: Stepper, t_end: float, wanted: bool | None) -> None:
        self._stepper, self._t_start, self._t_end = stepper, stepper.t, t_end
        self._before = stepper.statistics.steps, stepper.statistics.rejected_steps
        self._began = monotonic()
        self._is_shown = bool(wanted) and stepper.comm.rank == 0
        self._next = -inf if wanted is not False and stepper.comm.rank == 0 else inf
        self._first_step: tuple[float, float] | None = None
        self._bar: Any = None

    def update(self) -> None:
        """Take note of a step."""
        now = monotonic()
        if now < self._next:
            return
        if self._first_step is None:
            # The first step compiles kernels, and says nothing about how long the run will take.
            self._first_step = now, self._stepper.t
            if not self._is_shown:
                self._next = now + QUIET
                return
        self._is_shown = True
        if self._bar is None:
            self._bar = _new_bar()
        if self._bar is None:
            say(f"{self._share():4.0%}  {self._status(now)}")
            self._next = now + min(max((now - self._began) / 2, LOG_GAPS[0]), LOG_GAPS[1])
        else:
            self._draw(now)
            self._next = now + REDRAW

    def close(self) -> None:
        """End the report with a summary, also if the run stopped early."""
        now, stepper = monotonic(), self._stepper
        if self._bar is not None:
            self._draw(now)
            self._bar.close()
        if self._is_shown:
            totals = stepper.statistics
            say(
                f"{'Reached' if stepper.t >= self._t_end else 'Stopped at'} t = {stepper.t:.6g} in "
                f"{totals.steps - self._before[0]} steps "
                f"({totals.rejected_steps - self._before[1]} more rejected) and "
                f"{_duration(now - self._began)}; least pressure {stepper.least_pressure:.3g}, "
                f"{totals.filtered_share:.1%} of cells filtered"
            )

    def _draw(self, now: float) -> None:
        self._bar.n = self._share()
        self._bar.set_description_str(self._status(now))

    def _share(self) -> float:
        return min(1.0, (self._stepper.t - self._t_start) / (self._t_end - self._t_start))

    def _status(self, now: float) -> str:
        stepper = self._stepper
        status = f"t={stepper.t:.5g} dt={stepper.last_step:.2e} min P={stepper.least_pressure:.2e}"
        if self._first_step is None or stepper.t <= self._first_step[1]:
            return status
        then, t_then = self._first_step
        left = (now - then) * max(0.0, self._t_end - stepper.t) / (stepper.t - t_then)
        return f"{status}, {_duration(left)} left"


def say(line: str) -> None:
    """Print a line of the report. A closed pipe or a full log must not cost the run."""
    with suppress(OSError):
        print(line, file=sys.stdout if _in_notebook() else sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds < 60 else tqdm.format_interval(seconds)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _new_bar() -> Any:
    """A bar, or ``None`` where its redraws would pile up in a file."""
    if _in_notebook() and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget(total=1.0, bar_format=BAR)
    if _in_notebook():  # which shows standard error in red
        return tqdm(total=1.0, bar_format=BAR, file=sys.stdout, ncols=100)
    return tqdm(total=1.0, bar_format=BAR, dynamic_ncols=True) if sys.stderr.isatty() else None
