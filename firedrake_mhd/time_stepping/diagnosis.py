"""Tell the user why steps fail, shrink or would never end."""

import warnings
from typing import Protocol

import numpy as np
from mpi4py import MPI

from firedrake_mhd.discretisation.records import Failure, Report
from firedrake_mhd.meshes.spaces import format_point, place_of_highest
from firedrake_mhd.time_stepping.controller import Plan, StepController
from firedrake_mhd.time_stepping.endless import TRIAL, Bottleneck
from firedrake_mhd.time_stepping.statistics import Statistics

#: The user is told once so many steps have been rejected, beyond this share of those accepted.
#: A cause that lasts rejects one for every three, as the step keeps growing back.
WASTED_STEPS, USUAL_WASTE = 50, 0.2

#: Gas with under this share of the greatest density may be a vacuum. The user is told of one in
#: which the waves have cut the step to the second share of its largest.
VACUUM, COLLAPSE = 1e-4, 0.01

TROUBLE = {
    Failure.NONE: "the state is not finite",
    Failure.PRESSURE: "a cell's mean pressure falls below the floor",
    Failure.DENSITY: "a cell's mean density falls below the floor",
    Failure.GHOST_PRESSURE: "a boundary condition's or Dirichlet pressure is not positive",
    Failure.GHOST_DENSITY: "a boundary condition's or Dirichlet density is not positive",
    Failure.SOURCE: "a source is too erratic to follow",
}


class PositivityError(RuntimeError):
    """No step, however small, leaves the state admissible. The solver keeps its last good state."""


class Witness(Protocol):
    """A back end, which knows where on this rank its last report comes from."""

    def locate_failure(self) -> tuple[Failure, np.ndarray] | None: ...

    def locate(self, row: Report) -> tuple[float, np.ndarray | None]: ...

    def densities(self, row: Report) -> tuple[float, float, float]: ...


class Diagnosis:
    """All ranks call each method together. Each kind of warning comes once."""

    def __init__(self, witness: Witness, controller: StepController, comm: MPI.Comm) -> None:
        self.witness, self._controller, self._comm = witness, controller, comm
        self._wasted, self._examined_step = 0.0, np.inf
        self._warnings: set[str] = set()
        self._last_failure: tuple[Failure, np.ndarray] | None = None

    def present_failure(self) -> str:
        """What is wrong with the last state that was reported on."""
        return self._describe(self.witness.locate_failure())

    def warn_if_unstable(self, dt: float, remaining: float, t: float) -> None:
        """Of the user's fixed step."""
        limit, rate = self._controller.limit, self._controller.control.cfl_rate
        if min(dt, remaining) * rate > limit:
            self._warn(
                "unstable",
                f"dt = {dt:.3g} is above the stability limit, {limit / rate:.3g} "
                f"at t = {t:.6g}: leave dt out to have a stable step chosen",
            )

    def note_acceptance(self, t: float) -> None:
        """Each excuses part of a rejection. Look for a vacuum whenever a collapsed step halves."""
        self._wasted = max(self._wasted - USUAL_WASTE, 0)
        step, largest = self._controller.step_of_waves(), self._controller.control.largest_step
        if step < min(COLLAPSE * largest, self._examined_step / 2):
            self._examined_step = step
            if self._vacuum(Report.RATE):
                shrunk = f"the step has shrunk from {largest:.3g} to {step:.3g}"
                self._warn("vacuum", f"by t = {t:.6g} {shrunk}, because of {self._fastest_waves()}")

    def note_rejection(self, cause: str | None, totals: Statistics, t: float) -> None:
        """And warn if they keep coming."""
        self._last_failure = self.witness.locate_failure()
        self._wasted += 1
        if self._wasted > WASTED_STEPS and "rejections" not in self._warnings:
            self._warn(
                "rejections",
                f"{totals.rejected_steps} steps have been rejected by t = {t:.6g}, for "
                f"{totals.steps} taken, which makes the run slow. The last was rejected because "
                f"{cause or self._describe(self._last_failure)}",
            )

    def stall(self, plan: Plan, t: float) -> PositivityError:
        """The error that ends a run."""
        controller, size = self._controller, plan.reduction * plan.goal.stable
        shrunk = f"the step has shrunk from {controller.control.largest_step:.3g} to {size:.3g}"
        if plan.falls_back:
            cause = (
                f"{self._describe(self._last_failure)}, even with a step of {2 * size:.3g} and the "
                f"most dissipative flux{self._vacuum(Report.FAILURE)}"
            )
        elif controller.super_steps and controller.stable_step() < controller.step_of_waves() / 20:
            cause = f"{shrunk}, because of {self.bottlenecks()[-1].cause()}"
        else:
            cause = f"{shrunk}, because of {self._fastest_waves()}"
        return PositivityError(
            f"at t = {t:.9g}, {cause}. The solver holds the last good state, for saving"
        )

    def bottlenecks(self) -> list[Bottleneck]:
        """What bounds an automatic step for now: the waves, then any stiff term."""
        controller = self._controller
        found = [Bottleneck(controller.step_of_waves(), self._fastest_waves, TRIAL)]
        if controller.super_steps:
            found.append(controller.super_steps.bottleneck(controller.control.decay_rate))
        return found

    def _fastest_waves(self) -> str:
        place = place_of_highest(self._comm, self.witness.locate(Report.RATE))
        return f"the wave speed near {place}{self._vacuum(Report.RATE)}"

    def _vacuum(self, row: Report) -> str:
        """A remark, if the cell in which a row is highest may hold one."""
        found = self._comm.allgather(self.witness.densities(row))
        (highest, least, _), greatest = max(found), max(each[2] for each in found)
        if not (highest > 0 and least < VACUUM * greatest):
            return ""
        return (
            f". The density there is {least:.3g}, against {greatest:.3g} elsewhere. If that is a "
            "vacuum, hold it up with a DensityFloor(density, alfven_speed=...) among the sources"
        )

    def _describe(self, local_failure: tuple[Failure, np.ndarray] | None) -> str:
        found = [failure for failure in self._comm.allgather(local_failure) if failure]
        if not found:
            return "a wave speed is too high"
        failure, point = max(found, key=lambda f: f[0])
        return f"{TROUBLE[failure]} near {format_point(point)}"

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warnings and self._comm.rank == 0:
            warnings.warn(message, stacklevel=2)
        self._warnings.add(kind)
