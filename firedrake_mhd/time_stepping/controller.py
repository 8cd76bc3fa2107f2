"""The step controller: it plans a step, rejects one that went wrong, and learns from the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from firedrake_mhd.discretisation.records import Report
from firedrake_mhd.meshes.reference import ReferenceCell
from firedrake_mhd.meshes.stability import stability_limit
from firedrake_mhd.time_stepping.reduction import is_sound
from firedrake_mhd.time_stepping.runge_kutta import THREE_STAGES, RungeKutta
from firedrake_mhd.time_stepping.super_steps import GROWTH, SHORTEST, StiffTerm, SuperSteps

#: A rejected step is halved. Under the first of these shares of its usual size, the most
#: dissipative flux takes over. Under the second, the run ends.
OWN_FLUX, HOPELESS = 2.0**-4.5, 2.0**-30
#: After a rejection, the safety factor grows back by this factor with each success.
RECOVERY = 1.25
#: A run has stalled if its step is under this share of its largest for so many steps in a row.
CRAWL, CRAWL_STEPS = 1e-5, 1000
#: A step that is this share of the time to go will never get there.
ENDLESS = 1e-7
#: Under this share of its largest, the run has stalled at once.
STANDSTILL = 1e-11
#: A step is stretched by up to this share, rather than leave a sliver of time for another.
STRETCH = 1e-6
#: The share of the sources' time scale that a step spans unless they are sub-cycled. SSPRK3 then
#: errs by 0.03% in each e-folding.
SOURCE_SHARE = 0.2
#: Sub-cycling costs about as much as so many plain steps, and is of second order only.
SUB_CYCLING_COST = 5
#: A step is rejected if it made waves or sources so much faster than it had allowed for.
SURPRISE = 2


@dataclass
class Control:
    """All that the controller remembers."""

    cfl_rate: float = 0.0  #: the CFL number of a unit step
    safety_factor: float = 1.0  #: on the step. It is under 1 for a while after a rejection
    largest_step: float = 0.0
    crawling_steps: int = 0
    source_rate: float = 0.0  #: the highest rate at which the sources have lately acted
    decay_rate: float = 0.0  #: the highest rate at which a stiff term damps a mode
    super_step: float = 0.0  #: the longest super-step that is thought to be accurate


class Goal(NamedTuple):
    """What a step is asked for."""

    remaining: float  #: the time that it may gain at most
    dt: float | None  #: the user's fixed step
    stable: float  #: the automatic step
    full: float  #: whichever of those two applies


class Plan(NamedTuple):
    """One attempt at a step."""

    goal: Goal
    size: float
    arrives: bool  #: whether it gains all the remaining time
    reduction: float  #: the share of the goal that rejections have left
    method: RungeKutta
    sub_cycles: bool
    super_steps: bool

    @property
    def falls_back(self) -> bool:
        """Whether to use the most dissipative flux."""
        return self.reduction < OWN_FLUX


class Rejection(NamedTuple):
    """The next attempt, and the cause if it is none that a cell has reported."""

    retry: Plan
    cause: str | None = None


class StepController:
    """Given the same reports, it decides alike on all ranks.

    Attributes
    ----------
    limit
        The largest stable CFL number.
    super_steps
        For any stiff term.
    """

    def __init__(self, cell: ReferenceCell, method: RungeKutta, stiff: StiffTerm | None) -> None:
        self._method, self.control = method, Control()
        self.limit = stability_limit(cell, len(method.stages))
        self._short_limit = stability_limit(cell)
        self.super_steps = SuperSteps(stiff, method.decay_limit) if stiff else None

    def start(self, report: Sequence[float], t: float, change: float) -> None:
        """Take a new state, and forget the last as far as it differs: by `change`, from 0 to 1."""
        old, kept = self.control, 1 - change
        self.control = control = replace(
            old,
            cfl_rate=max(report[Report.RATE], kept * old.cfl_rate + change * _rate(report)),
            largest_step=kept * old.largest_step,
            crawling_steps=round(kept * old.crawling_steps),
            super_step=kept * old.super_step,
        )
        if self.super_steps:
            found = self.super_steps.term.report(t)
            control.decay_rate = kept * old.decay_rate + change * found.rate
            self.super_steps.term.adopt_report(change)

    def follow_regrid(self, report: Sequence[float], t: float) -> None:
        """Take the rates of the same state on other cells, and forget nothing else."""
        self.control.cfl_rate = _rate(report)
        if self.super_steps:
            self.control.decay_rate = self.super_steps.term.report(t).rate

    @property
    def courant_number(self) -> float:
        """That of the automatic step."""
        return self._method.safety * self.limit

    def step_of_waves(self) -> float:
        """The automatic step, were there no other terms."""
        return self.courant_number / self.control.cfl_rate

    def stable_step(self) -> float:
        """The automatic step."""
        control, of_waves = self.control, self.step_of_waves()
        if self.super_steps is None:
            return of_waves
        return self.super_steps.stable_step(of_waves, control.decay_rate, control.super_step)

    def first_plan(self, remaining: float, dt: float | None) -> Plan:
        """For a step of at most `dt` or the stable size, within the `remaining` time."""
        return self._plan(self._goal(remaining, dt))

    def has_stalled(self, plan: Plan, t: float) -> bool:
        """Whether the step has shrunk so far that the run must end."""
        control, size = self.control, plan.reduction * plan.goal.stable
        stands = size < STANDSTILL * control.largest_step or t + size == t
        return stands or plan.reduction < HOPELESS or control.crawling_steps > CRAWL_STEPS

    def forget_stall(self) -> None:
        """So that the user, who has been told, can try again."""
        self.control.safety_factor, self.control.crawling_steps = 1.0, 0

    def review(self, plan: Plan, report: Sequence[float], t: float) -> Rejection | None:
        """Judge an attempt from time `t`. ``None`` accepts it."""
        control, goal, size = self.control, plan.goal, plan.size
        if self.super_steps and not self._review_stiff_term(self.super_steps, plan, report, t):
            cause = f"{self.super_steps.term.name} was faster than the step had allowed for"
            return Rejection(self.first_plan(goal.remaining, goal.dt), cause)
        source_rate = report[Report.SOURCE_RATE]
        if not plan.sub_cycles and SURPRISE * SOURCE_SHARE < size * source_rate < inf:
            control.source_rate = source_rate
            return Rejection(self._plan(goal))
        is_overtaken = goal.dt is None and self._is_overtaken(plan, report)
        if is_sound(report) and not is_overtaken:
            return None
        control.safety_factor = size / goal.full / 2
        if is_overtaken:
            # By something from outside, so only the time still to go is a measure of a stall.
            measure = ENDLESS * goal.remaining / CRAWL if goal.remaining < inf else 0.0
            control.largest_step = min(control.largest_step, measure)
        return Rejection(self._plan(goal))

    def learn(self, plan: Plan, report: Sequence[float]) -> None:
        """From a step that has been accepted."""
        control, goal = self.control, plan.goal
        control.cfl_rate = _rate(report)
        if not isfinite(source_rate := report[Report.SOURCE_RATE]):
            source_rate = float(np.nan_to_num(source_rate))
        # A source that acts now and then is not forgotten at once, or every other step would fail.
        control.source_rate = max(control.source_rate / 2, source_rate)
        control.largest_step = max(control.largest_step, min(plan.size, goal.stable))
        crawls = plan.reduction * goal.stable < CRAWL * control.largest_step
        control.crawling_steps = control.crawling_steps + 1 if crawls else 0
        if control.safety_factor == 1:
            return
        # If faster waves now account for the small step, there is no call for a safety factor too.
        excess = max(1.0, goal.full / self._goal(goal.remaining, goal.dt).full)
        # Nor does a step that was short anyway say much about a long one.
        grown = max(control.safety_factor * RECOVERY * excess, plan.arrives * OWN_FLUX)
        control.safety_factor = min(1.0, grown)

    def _goal(self, remaining: float, dt: float | None) -> Goal:
        """A fixed step is subdivided if a stiff term cannot be followed for so long."""
        stable, full = self.stable_step(), dt
        if dt is not None and self.super_steps:
            control = self.control
            share_of_waves = dt * control.cfl_rate / self.limit
            full = self.super_steps.fixed_step(dt, control.decay_rate, share_of_waves, stable)
        return Goal(remaining, dt, stable, full or stable)

    def _plan(self, goal: Goal) -> Plan:
        control, remaining = self.control, goal.remaining
        wanted = control.safety_factor * goal.full
        reduction = min(1.0, wanted / min(goal.full, goal.stable, remaining))
        source_steps = min(wanted, remaining) * control.source_rate / SOURCE_SHARE
        sub_cycles = source_steps > (1 if goal.dt else SUB_CYCLING_COST)
        if source_steps > 1 and not sub_cycles:
            wanted = SOURCE_SHARE / control.source_rate
        arrives = remaining <= wanted * (1 + STRETCH)
        size = remaining if arrives else wanted
        is_super = self.super_steps is not None and self.super_steps.are_needed(
            size, control.decay_rate, size * control.cfl_rate / self.limit
        )
        method = self._method_for(size, is_super)
        return Plan(goal, size, arrives, reduction, method, sub_cycles, is_super)

    def _method_for(self, size: float, is_super: bool) -> RungeKutta:
        """Three stages for a step that is short anyway, unless a rejection has made it so."""
        control = self.control
        load = control.cfl_rate / self._short_limit
        load += 0 if is_super else control.decay_rate / THREE_STAGES.decay_limit
        is_short = size * load <= THREE_STAGES.safety and control.safety_factor == 1
        return THREE_STAGES if is_short else self._method

    def _review_stiff_term(
        self, super_steps: SuperSteps, plan: Plan, report: Sequence[float], t: float
    ) -> bool:
        """Learn from an attempt. If that says to take it again, the new plan differs."""
        control, size, found = self.control, plan.size, super_steps.term.report(t)
        bearable = plan.method.decay_limit / size
        if plan.super_steps:
            bearable = super_steps.bearable_rate()
        has_short_sweeps = super_steps.review_sweeps(found)
        if found.first_rate > bearable or (is_sound(report) and found.rate > bearable):
            # What an unstable step makes of a coefficient is no guide.
            control.decay_rate = max(found.first_rate, min(2 * bearable, found.rate))
            return False
        if not is_sound(report):
            return True  # to be halved, like any failure
        if not has_short_sweeps:
            return False
        control.decay_rate = found.rate
        super_steps.term.adopt_report()
        if plan.goal.dt is not None:
            return True
        if not plan.super_steps:
            # Explicit steps smooth rough data, until they add up to a first super-step.
            control.super_step = min(
                control.super_step + size, max(control.super_step, 4 * SHORTEST * size)
            )
            return True
        accurate = super_steps.accurate_step(size, found)
        control.super_step = min(accurate, max(GROWTH * size, control.super_step))
        return GROWTH * accurate >= size or super_steps.is_shortest(size, found.rate)

    def _is_overtaken(self, plan: Plan, report: Sequence[float]) -> bool:
        """The waves of a jump, an inflow or a heating that starts are not known beforehand."""
        limit = self.limit if plan.method is self._method else self._short_limit
        sped_up = plan.size * report[Report.RATE] > SURPRISE * limit
        return sped_up or plan.size * report[Report.GHOST_RATE] > limit


def _rate(report: Sequence[float]) -> float:
    return max(report[Report.RATE], report[Report.GHOST_RATE])
