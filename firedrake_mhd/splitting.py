"""The split SSPRK3 step: choosing its size, taking it, and undoing it when it fails."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from firedrake_mhd.discretisation.spaces import format_point
from firedrake_mhd.kernels.records import Failure, Report
from firedrake_mhd.physics.riemann import RiemannSolver, flux_fallback

#: ``(a, b, c)``: the stage ``Hp[He[a uⁿ + b (u + Δt L1(u))] + b Δt L2(u)]`` sees ``t + c Δt``.
SSPRK3 = ((0.0, 1.0, 0.0), (3 / 4, 1 / 4, 1.0), (1 / 3, 2 / 3, 0.5))

#: The share of the linear stability limit that an automatic step takes.
SAFETY = 0.9
#: A failed step is halved. Under the first of these shares of its usual size, the most dissipative
#: flux takes over. Under the second, the run ends.
OWN_FLUX, HOPELESS = 2.0**-4.5, 2.0**-30
#: After a failure, the step grows back by this factor with each success.
RECOVERY = 1.25
#: A run has stalled if its step is under this share of its largest for so many steps in a row.
CRAWL, CRAWL_STEPS = 1e-5, 1000
#: Under this share it has stalled at once.
STANDSTILL = 1e-11
#: A step is stretched by up to this share, rather than leave a sliver of time for another.
STRETCH = 1e-6

TROUBLE = {
    Failure.NONE: "the state is not finite",
    Failure.PRESSURE: "a cell's mean pressure falls below the floor",
    Failure.DENSITY: "a cell's mean density falls below the floor",
    Failure.GHOST_PRESSURE: "the Dirichlet pressure is not positive",
    Failure.GHOST_DENSITY: "the Dirichlet density is not positive",
}


class PositivityError(RuntimeError):
    """No step, however small, leaves the state admissible. The solver keeps its last good state."""


class Backend(Protocol):
    """Computes stages, and knows nothing of time."""

    def stage(self, number: int, start_weight: float, step: float, flux: RiemannSolver) -> None: ...

    def report(self) -> np.ndarray: ...

    def accept(self) -> None: ...

    def locate_failure(self) -> tuple[Failure, np.ndarray] | None: ...

    def locate_fastest(self) -> tuple[float, np.ndarray | None]: ...


@dataclass
class Statistics:
    """Totals since the start of the simulation, the same on every rank.

    Attributes
    ----------
    steps, rejected_steps
        Steps that were accepted, and steps that were undone.
    flattened_cells
        How often He found a cell's mean inadmissible, and flattened the cell to it.
    filtered_share
        The share of cells that were filtered, averaged over all accepted stages.
    max_limiting
        The largest ``1 − f``.
    """

    steps: int = 0
    rejected_steps: int = 0
    flattened_cells: int = 0
    filtered_share: float = 0.0
    max_limiting: float = 0.0


@dataclass
class Control:
    """What the choice of the next step depends on."""

    rate: float = 0.0  #: the highest rate at which signals cross a cell
    caution: float = 1.0  #: under 1 for a while after a failure
    largest_step: float = 0.0
    crawling_steps: int = 0


@cache
def _combine_reports() -> MPI.Op:
    def combine(incoming: Any, result: Any, _: Any) -> None:
        a, b = np.frombuffer(incoming), np.frombuffer(result)
        sums = slice(Report.FILTERED, None)
        with np.errstate(all="ignore"):
            total = a[sums] + b[sums]
            np.maximum(a, b, out=b)
        b[sums] = total

    return MPI.Op.Create(combine, commute=True)


class Stepper:
    """Advances a back end's state, with one global reduction for each step that it tries.

    Parameters
    ----------
    time
        The ``Constant`` through which boundaries and sources see the time.
    limit, stable_share
        The largest stable product of the step and the crossing rate without damping, and the share
        of it that is stable with the damping in use.

    Attributes
    ----------
    poll
        Returns a number ≥ 0 of this rank. The sum over ranks comes back as `polled`, for free.
    """

    def __init__(
        self,
        backend: Backend,
        flux: RiemannSolver,
        time: Any,
        limit: float,
        stable_share: float,
        comm: MPI.Comm,
        cell_count: int,
    ) -> None:
        self.backend, self.flux, self.comm = backend, flux, comm
        self.limit, self._automatic = stable_share * limit, SAFETY * limit
        self._time, self._cell_count = time.dat.data, cell_count
        self.t, self.last_step, self.least_pressure = 0.0, 0.0, np.nan
        self.statistics, self.control = Statistics(), Control()
        self.poll: Callable[[], int] = lambda: 0
        self.polled = 0
        self._has_warned = False
        self._last_failure: tuple[Failure, np.ndarray] | None = None

    def move_to(self, t: float) -> None:
        """Set the time, also for the boundaries and sources."""
        self.t = self._time[0] = t

    def start(self) -> None:
        """Take note of a state that the back end has just surveyed."""
        report = self._global_report()
        if not self._is_sound(report):
            raise ValueError(self._describe(self.backend.locate_failure()))
        self._note(report)

    def stable_step(self) -> float:
        """The size of an automatic step."""
        return self._automatic / self.control.rate

    def step(self, t_stop: float = np.inf, dt: float | None = None) -> None:
        """Take one accepted step, of at most `dt` or the stable size, and not beyond `t_stop`."""
        control, stable, remaining = self.control, self.stable_step(), t_stop - self.t
        if dt is not None and min(dt, remaining) * control.rate > self.limit:
            self._warn_unstable(dt)
        full = dt or stable
        while True:
            wanted = control.caution * full
            # How far failures have pushed the step below what stability alone would allow.
            setback = min(1.0, wanted / min(full, stable))
            self._refuse_stall(setback * stable, setback)
            arrives = remaining <= wanted * (1 + STRETCH)
            size = remaining if arrives else wanted
            report = self._attempt(size, self.flux if setback >= OWN_FLUX else flux_fallback)
            # An inflow that starts during the step is not known beforehand.
            overtaken = dt is None and size * report[Report.GHOST_RATE] > self.limit
            if self._is_sound(report) and not overtaken:
                break
            self.statistics.rejected_steps += 1
            self._last_failure = self.backend.locate_failure()
            control.caution = size / full / 2

        self.backend.accept()
        self.move_to(t_stop if arrives else self.t + size)
        self.last_step = size
        control.largest_step = max(control.largest_step, min(size, stable))
        crawls = setback * stable < CRAWL * control.largest_step
        control.crawling_steps = control.crawling_steps + 1 if crawls else 0
        self._note(report)
        # If faster waves now account for the small step, there is no call for caution as well.
        excess = max(1.0, full / (dt or self.stable_step()))
        control.caution = min(1.0, control.caution * RECOVERY * excess)
        self._count(report)

    def _attempt(self, dt: float, flux: RiemannSolver) -> np.ndarray:
        try:
            for number, (a, b, c) in enumerate(SSPRK3):
                self._time[0] = self.t + c * dt
                self.backend.stage(number, a, b * dt, flux)
        finally:
            self._time[0] = self.t
        return self._global_report()

    def _global_report(self) -> np.ndarray:
        report = np.append(self.backend.report(), self.poll())
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, report, op=_combine_reports())
        self.polled = int(report[-1])
        return report

    @staticmethod
    def _is_sound(report: np.ndarray) -> bool:
        rates = report[Report.RATE] + report[Report.GHOST_RATE]
        return report[Report.FAILURE] == 0 and bool(np.isfinite(report[Report.CHECKSUM] + rates))

    def _note(self, report: np.ndarray) -> None:
        self.control.rate = float(max(report[Report.RATE], report[Report.GHOST_RATE]))
        self.least_pressure = float(-report[Report.MINUS_PRESSURE])

    def _count(self, report: np.ndarray) -> None:
        totals = self.statistics
        totals.steps += 1
        share = float(report[Report.FILTERED] / (len(SSPRK3) * self._cell_count))
        totals.filtered_share += (share - totals.filtered_share) / totals.steps
        totals.flattened_cells += int(report[Report.FLATTENED])
        totals.max_limiting = max(totals.max_limiting, float(report[Report.MAX_LIMITING]))

    def _warn_unstable(self, dt: float) -> None:
        if not self._has_warned and self.comm.rank == 0:
            warnings.warn(
                f"dt = {dt:.3g} is above the stability limit, {self.limit / self.control.rate:.3g} "
                f"at t = {self.t:.6g}: leave dt out to have a stable step chosen",
                stacklevel=2,
            )
        self._has_warned = True

    def _refuse_stall(self, size: float, setback: float) -> None:
        control = self.control
        stands = size < STANDSTILL * control.largest_step or self.t + size == self.t
        if not (stands or setback < HOPELESS or control.crawling_steps > CRAWL_STEPS):
            return
        if setback < OWN_FLUX:
            cause = (
                f"{self._describe(self._last_failure)}, even with a step of {2 * size:.3g} and the "
                "most dissipative flux"
            )
        else:
            _, point = max(self.comm.allgather(self.backend.locate_fastest()), key=lambda f: f[0])
            cause = (
                f"the step has shrunk from {control.largest_step:.3g} to {size:.3g}, because of "
                f"the wave speed near {format_point(point)}"
            )
        control.caution, control.crawling_steps = 1.0, 0
        raise PositivityError(
            f"at t = {self.t:.9g}, {cause}. The solver holds the last good state, for saving"
        )

    def _describe(self, local_failure: tuple[Failure, np.ndarray] | None) -> str:
        found = [failure for failure in self.comm.allgather(local_failure) if failure]
        if not found:
            return "a wave speed is too high"
        failure, point = max(found, key=lambda f: f[0])
        return f"{TROUBLE[failure]} near {format_point(point)}"
