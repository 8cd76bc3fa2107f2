"""The order of the operations in a stage, and of the stages in a step.

Dzanic and Witherden split each stage of SSPRK3 into

    u ← Hp[ He[ a uⁿ + b (u + Δt L1(u)) ] + b Δt L2(u) ],

where L1 is minus the divergence of the flux, and L2 is Powell's term and any others. He and Hp are
the filters for entropy and for positivity. `published_stage` is that formula, read from the inside.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Protocol

import numpy as np

from firedrake_mhd.backends import create_backend
from firedrake_mhd.backends.fused import FusedBackend, Stages
from firedrake_mhd.backends.launcher import Gains
from firedrake_mhd.codegen.kernel import Kernel
from firedrake_mhd.discretisation.records import Report
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.physics.dual_energy import WARM
from firedrake_mhd.physics.indicators import JUMP_WEIGHT, jump_weight_of
from firedrake_mhd.physics.riemann import RiemannSolver, flux_fallback
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.own_flux import constants_of, for_kernels
from firedrake_mhd.runtime.signals import completed
from firedrake_mhd.shock_capturing.density_redistribution import RedistributeDensity
from firedrake_mhd.shock_capturing.entropy_bounds import find_local_bounds, hand_on_local_bounds
from firedrake_mhd.shock_capturing.heat_redistribution import redistribute_heat
from firedrake_mhd.shock_capturing.jump_indicator import hand_on_indicators
from firedrake_mhd.shock_capturing.modal_viscosity import ModalViscosity
from firedrake_mhd.shock_capturing.source_factors import widen_by_rates, widen_by_stiff_rates
from firedrake_mhd.stage.additions import Additions, Variant, within
from firedrake_mhd.stage.cell import Operation, Operations
from firedrake_mhd.stage.energy import EnergyEquation
from firedrake_mhd.stage.fluxes import FluxDivergence, GivenFluxDivergence, mortar_fluxes
from firedrake_mhd.stage.geometry import geometric_additions
from firedrake_mhd.stage.powell import add_needed_powell_term, add_powell_term
from firedrake_mhd.stage.report import report
from firedrake_mhd.stage.sequence import He, Hp, stage
from firedrake_mhd.stage.strict_bound import FindStrictBound, HandOnStrictBound
from firedrake_mhd.stage.variables import (
    restore_conserved_variables,
    taking_conserved_rates,
)
from firedrake_mhd.terms.base import Term, reference_of
from firedrake_mhd.terms.isothermal.operations import hand_on_summary, hold_temperature, scan
from firedrake_mhd.terms.isothermal.speed_limit import hand_on_speed, limit_velocity
from firedrake_mhd.time_stepping.controller import Plan, StepController
from firedrake_mhd.time_stepping.diagnosis import Diagnosis
from firedrake_mhd.time_stepping.reduction import combine_over_ranks, is_sound
from firedrake_mhd.time_stepping.runge_kutta import FOUR_STAGES, THREE_STAGES
from firedrake_mhd.time_stepping.statistics import Statistics, with_step
from firedrake_mhd.time_stepping.super_steps import StiffTerm


def published_stage(l1: Operation, powell: Operation, terms: Additions) -> Operations:
    """That of `EntropyFilter.paper()`."""
    return (
        l1,
        *terms.after_fluxes,
        FindStrictBound(has_rates=bool(terms.rates)),
        He(may_flatten=True),
        *within((taking_conserved_rates, *terms.around_rates), terms.rates),
        *within(terms.around_stiff_rates, terms.stiff_rates),
        HandOnStrictBound(has_rates=bool(terms.rates)),
        powell,
        Hp(),
        restore_conserved_variables,
        *terms.after_filter,
        *terms.last,
        report,
    )


def default_stage(
    l1: Operation, powell: Operation, terms: Additions, jump_weight: float
) -> Operations:
    """Each stage is kept positive, but only a step's last is damped and bounded.

    The others are Euler steps, whose own errors would pass for a loss of entropy. The other rates
    join L1 before any filter: in a thin disc, either alone would leave no pressure. Each pass of
    the filter starts with `redistribute_heat`.
    """
    stiff_rates = within((widen_by_stiff_rates, *terms.around_stiff_rates), terms.stiff_rates)
    if stiff_rates:
        stiff_rates = (Hp(may_flatten=True), *stiff_rates)
    return (
        *terms.before_fluxes,
        l1,
        *terms.after_fluxes,
        hand_on_indicators,
        *within((taking_conserved_rates, widen_by_rates, *terms.around_rates), terms.rates),
        ModalViscosity(jump_weight, terms.around_mass_transfer, terms.gas_speeds),
        *terms.before_filter,
        powell,
        *stiff_rates,
        find_local_bounds,
        He(),
        RedistributeDensity(terms.around_mass_transfer),
        He(),
        hand_on_local_bounds,
        restore_conserved_variables,
        *terms.after_filter,
        *terms.last,
        report,
    )


def isothermal_stage(
    l1: Operation, powell: Operations, terms: Additions, *, damps: bool
) -> Operations:
    """Without an entropy there are no bounds.

    Nor does a pressure cap the energy of the modes, so every Riemann solver needs the full
    viscosity.
    """
    rates = within(terms.around_rates, terms.rates)
    stiff_rates = within(terms.around_stiff_rates, terms.stiff_rates)
    if stiff_rates:
        stiff_rates = (Hp(may_flatten=True), *stiff_rates, scan)
    viscosity = ModalViscosity(JUMP_WEIGHT, terms.around_mass_transfer, terms.gas_speeds)
    return (
        *terms.before_fluxes,
        l1,
        *terms.after_fluxes,
        hand_on_indicators if damps else hand_on_summary,
        *((*rates, hold_temperature) if rates else ()),
        *((viscosity,) if damps else ()),
        *(powell or (scan,)),
        *stiff_rates,
        *((hand_on_speed, Hp(), limit_velocity) if damps else ()),
        Hp(),
        hold_temperature,
        restore_conserved_variables,
        *terms.after_filter,
        *terms.last,
        report,
    )


def _additions(terms: Sequence[Term], variant: Variant) -> Additions:
    return sum((term.additions(variant) for term in terms), Additions())


def mortar_kernel(problem: Problem, terms: Sequence[Term], variant: Variant) -> Kernel:
    """The one that finds a stage's fluxes through the coarse sides of any mortars."""
    (energy,) = _additions(terms, variant).energy_equation or (EnergyEquation(),)
    return Scheme.of(problem).over_faces(mortar_fluxes, for_kernels(variant.flux), energy)


def stage_kernel(problem: Problem, terms: Sequence[Term], variant: Variant) -> Kernel:
    """The one kernel that does all of a stage's operations."""
    scheme = Scheme.of(problem)
    added = _additions(terms, variant) + geometric_additions(scheme)
    (energy,) = added.energy_equation or (EnergyEquation(),)
    l1 = FluxDivergence(for_kernels(variant.flux), energy, added.prefetches)
    powell = add_needed_powell_term if problem.entropy_filter.damp_divergence else add_powell_term
    first = GivenFluxDivergence(energy) if variant.assembled else l1
    if scheme.equations.eos.is_isothermal:
        # Its pressure never needs Powell's term.
        needed = () if problem.entropy_filter.damp_divergence else (powell,)
        operations = isothermal_stage(first, needed, added, damps=problem.captures_shocks)
        return scheme.over_cells(stage, reference_of(terms), operations, ())
    if not problem.captures_shocks:
        return scheme.over_cells(
            stage, reference_of(terms), published_stage(first, powell, added), ()
        )
    operations = default_stage(first, powell, added, jump_weight_of(variant.flux))
    return scheme.over_cells(stage, reference_of(terms), operations, (redistribute_heat,))


def largest_kernels(problem: Problem, terms: Sequence[Term]) -> list[Kernel]:
    """Those that need most local memory. A stage needs the same with any flux, and most if cold."""
    own = [kernel for term in terms for kernel in term.largest_kernels(Scheme.of(problem))]
    return [stage_kernel(problem, terms, Variant(flux_fallback, dual_energy=True)), *own]


def backend_for(
    problem: Problem, terms: Sequence[Term], name: str, device: str | None
) -> FusedBackend:
    """A back end that runs these stages, with the terms' own arrays and launches."""
    stages = Stages(
        *(cache(partial(each, problem, terms)) for each in (stage_kernel, mortar_kernel))
    )
    backend = create_backend(name, device, problem, stages, largest_kernels(problem, terms))
    backend.launchers += [term.launcher(backend) for term in terms]
    return backend


class Follower(Protocol):
    """Something that moves with the gas, and does not act on it."""

    def follow_step(self) -> None:
        """After each accepted step. It may be called twice for one."""

    def follow_change(self) -> None:
        """After the state has been changed from outside."""


class Stepper:
    """Advances a back end's state, with one global report on each step that it tries.

    Attributes
    ----------
    poll
        Returns a number ≥ 0 of this rank. The sum over ranks comes back as `polled`, for free.
    regrid
        It is called before each step, and may `move_onto` another back end.
    """

    def __init__(self, backend: FusedBackend, flux: RiemannSolver) -> None:
        problem, d = backend.problem, backend.problem.discretisation
        self.backend, self.flux, self.comm = backend, flux, d.comm
        backend.buffers |= constants_of(flux)
        method = FOUR_STAGES if problem.captures_shocks and d.degree > 1 else THREE_STAGES
        stiff = backend.launcher(StiffTerm)  # type: ignore[type-abstract]
        self.controller = StepController(d.cell, method, stiff)
        self.diagnosis = Diagnosis(backend, self.controller, d.comm)
        self._time = problem.time.dat.data
        self.t, self.last_step, self.least_pressure = 0.0, 0.0, np.nan
        self.statistics, self.has_cold_cell = Statistics(), False
        self.poll: Callable[[], int] = lambda: 0
        self.regrid: Callable[[], None] = lambda: None
        self.polled = 0
        self.followers: list[Follower] = []

    def move_to(self, t: float) -> None:
        """Set the time, also for the boundaries and sources."""
        self.t = self._time[0] = t

    def start(self, change: float = 1.0) -> None:
        """Take note of a state that the back end has just surveyed. See `StepController.start`."""
        found = self._global_report()
        if not is_sound(found):
            raise ValueError(self.diagnosis.present_failure())
        if not self.statistics.steps:
            self.statistics.source_energy = (0.0,) * (len(found) - len(Report) - 1)
        self._note_state(found)
        self.controller.start(found, self.t, change)
        for follower in self.followers:
            follower.follow_change()

    def move_onto(self, backend: FusedBackend, energy_error: float) -> None:
        """Go on with the same state on other cells, which the back end has reported on."""
        statistics = self.statistics
        totals = replace(statistics, dual_energy_error=statistics.dual_energy_error + energy_error)

        def move() -> None:
            self.backend = self.diagnosis.witness = backend
            self.statistics = totals
            if super_steps := self.controller.super_steps:
                super_steps.term = backend.launcher(StiffTerm)  # type: ignore[type-abstract, assignment]

        completed(move)
        self._note_state(found := self._global_report())
        self.controller.follow_regrid(found, self.t)

    def step(self, t_stop: float = np.inf, dt: float | None = None) -> None:
        """Take one accepted step, of at most `dt` or the stable size, and not beyond `t_stop`."""
        self.regrid()
        controller = self.controller
        if dt is not None:
            self.diagnosis.warn_if_unstable(dt, t_stop - self.t, self.t)
        plan = controller.first_plan(t_stop - self.t, dt)
        while not controller.has_stalled(plan, self.t):
            found = self._take_stages(plan)
            rejection = controller.review(plan, found, self.t)
            if rejection is None:
                self._accept(plan, found, t_stop if plan.arrives else self.t + plan.size)
                return
            self.statistics.rejected_steps += 1
            self.diagnosis.note_rejection(rejection.cause, self.statistics, self.t)
            plan = rejection.retry
        error = self.diagnosis.stall(plan, self.t)
        controller.forget_stall()
        raise error

    def _take_stages(self, plan: Plan) -> list[float]:
        """Each Runge–Kutta stage, and after it any super-step. Returns the `Report` on them."""
        dt, rows, euler_stages = plan.size, plan.method.stages, plan.method.euler_stages
        flux = flux_fallback if plan.falls_back else self.flux
        # The argument for the positivity of the last resort is one about E.
        is_dual = self.has_cold_cell and not plan.falls_back
        variant = Variant(flux, plan.sub_cycles, plan.super_steps, is_dual)
        super_steps = self.controller.super_steps if plan.super_steps else None
        try:
            for number, row in enumerate(rows):
                self._time[0] = self.t + row.elapsed * dt
                remaining, span = len(rows) - 1 - number, row.span * dt
                values = row.start, row.step * dt, number == 0, remaining == 0
                times = row.elapsed * dt, span, dt, number < euler_stages
                self.backend.stage(variant, values + times, remaining, 0 < number <= euler_stages)
                if super_steps:
                    for elapsed in super_steps.take(span, self.controller.control.decay_rate):
                        self._time[0] = self.t + elapsed
        finally:
            self._time[0] = self.t
        return self._global_report()

    def _accept(self, plan: Plan, found: list[float], t: float) -> None:
        cells = self.backend.problem.discretisation.global_cell_count
        totals = with_step(self.statistics, found, len(plan.method.stages) * cells)

        def move_on() -> None:
            self.backend.accept()
            self.move_to(t)
            self.last_step, self.statistics = plan.size, totals
            self._note_state(found)
            for follower in self.followers:
                follower.follow_step()

        completed(move_on)  # whatever interrupts it, the state and the time move together
        self.controller.learn(plan, found)
        self.diagnosis.note_acceptance(t)

    def _note_state(self, found: list[float]) -> None:
        self.least_pressure = -found[Report.MINUS_PRESSURE]
        self.has_cold_cell = 2 * WARM * found[Report.COLDNESS] > 1

    def _global_report(self) -> list[float]:
        """The `Report`, and then the mass and the energies of the terms' `Gains`."""
        gains = Gains()
        for launcher in self.backend.launchers:
            launcher.add_gains(gains)
        found = np.concatenate([self.backend.report(), [gains.mass, *gains.energies, self.poll()]])
        for launcher in self.backend.launchers:  # a NaN must stay, so it comes first
            rate = self.controller.limit / launcher.longest_step()
            found[Report.RATE] = max(found[Report.RATE], rate)
        combine_over_ranks(found, self.comm)
        self.polled = int(found[-1])
        return found[:-1].tolist()
