"""Turn a run into a `Checkpoint`, and that and the code which is given again into a run."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from firedrake import Function

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import interpolated
from firedrake_mhd.outputs.checkpoint_file import SUMMARY, Checkpoint, SavedControl
from firedrake_mhd.outputs.live_state import LiveState
from firedrake_mhd.outputs.saved_forest import SavedForest
from firedrake_mhd.outputs.set_up import SetUp, name_of
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.physics.constraints import EntropyFilter
from firedrake_mhd.problem import Problem, choose_equations
from firedrake_mhd.problem.initial import check_state
from firedrake_mhd.refinement.regridding import Regridder, leaves_of
from firedrake_mhd.refinement.settings import Refinement
from firedrake_mhd.refinement.start import RefinedStart
from firedrake_mhd.splitting import Stepper
from firedrake_mhd.terms.diffusion.fluxes import DiffusionTerm
from firedrake_mhd.terms.diffusion.launcher import DiffusionLauncher
from firedrake_mhd.terms.diffusion.records import DIFFUSION
from firedrake_mhd.terms.model import Model, Start, build_model
from firedrake_mhd.terms.self_gravity.term import self_gravity_among
from firedrake_mhd.terms.sources.explicit import SOURCES
from firedrake_mhd.terms.sources.gravity import Source
from firedrake_mhd.terms.sources.term import Sources, checked_sources
from firedrake_mhd.terms.tracers.term import TracerData
from firedrake_mhd.terms.well_balancing.term import Equilibrium
from firedrake_mhd.time_stepping.controller import Control

#: The fields of `Control` that files know by other names.
STORED_AS = {"cfl_rate": "rate", "safety_factor": "caution", "decay_rate": "diffusion_rate"}


def checkpoint_of(
    solver: Solution, riemann: str | Callable, regridder: Regridder | None
) -> Checkpoint:
    """Of a run whose ``Function``s are current. Collective."""
    live = solver.live_state
    model, stepper = regridder.model if regridder else live.model, live.stepper
    problem, tracers, balancing = model.problem, model.tracers, model.well_balancing
    d, cancelled = problem.discretisation, (balancing and balancing.cancelled) or {}
    control = {STORED_AS.get(k, k): v for k, v in asdict(stepper.controller.control).items()}
    if diffusion := stepper.backend.launcher(DiffusionLauncher):
        control["inverse_coldest"], control["hottest"] = diffusion.extremes.tolist()
    summary = [] if regridder else stepper.backend.store_summary()
    return Checkpoint(
        mesh=d.mesh,
        state=model.state,
        auxiliary=model.auxiliary,
        tracers=tracers.masses if tracers else {},
        tracer_ranges=live.model.tracers.reached_ranges().tolist() if live.model.tracers else [],
        outer_fractions=tracers.outside if tracers and problem.far_field else {},
        kept_by_sources=model.sources.kept() if model.sources else {},
        t=stepper.t,
        degree=d.degree,
        gamma=float(problem.equations.eos.gamma),
        riemann=riemann if isinstance(riemann, str) else name_of(riemann),
        entropy_filter=replace(problem.entropy_filter, constraints=()),
        floors=problem.floors,
        **dict(zip(SUMMARY, summary, strict=False)),
        limiting=Function(d.cell_space) if regridder else solver.limiting,
        forest=_forest_of(live, regridder) if regridder else None,
        statistics=stepper.statistics,
        control=SavedControl(**control),
        last_step=stepper.last_step,
        equilibrium=problem.gas(balancing.equilibrium.state) if balancing else None,
        cancelled_sources=cancelled.get(SOURCES),
        cancelled_diffusion=cancelled.get(DIFFUSION),
        surroundings=problem.far_field.state if problem.far_field else None,
        background=problem.background,
        sound_speed=model.isothermal.sound_speed if model.isothermal else None,
        user_data=solver.user_data,
        particles=[each.saved() for each in solver.particles],
        set_up=SetUp.of(model, riemann),
    )


def _forest_of(live: LiveState, regridder: Regridder) -> SavedForest:
    backend, marker = live.stepper.backend, regridder.marker
    leaves, settings = leaves_of(backend), marker.settings
    formulas = {
        name: regridder.formulas.behind(f) for name, f in regridder.model.fixed_data.items()
    }
    indicator = settings.indicator and name_of(settings.indicator)
    most = settings.max_cells and int(settings.max_cells)
    gravity = self_gravity_among(regridder.model.terms)
    return SavedForest(
        leaves=leaves,
        rows=np.column_stack([backend.store_rows(), live.limiting.dat.data_ro[leaves.cell_dofs]]),
        components=backend.layout.components,
        balanced_diffusion=diffusion.balanced if (diffusion := regridder.model.diffusion) else (),
        balanced_gravity=gravity.arguments if gravity and gravity.is_balanced else None,
        kept={
            name: each for launcher in backend.launchers for name, each in launcher.kept().items()
        },
        formulas=formulas | ({"region": region} if (region := marker.region) else {}),
        settings={"levels": int(settings.levels), "max_cells": most, "indicator": indicator},
    )


def resumed_refinement(checkpoint: Checkpoint, given: Any, indicator: Any) -> Refinement | None:
    """The run's own, unless another is given. Its region is not part of this."""
    if checkpoint.forest is None:
        if given is None and indicator is None:
            return None
        raise ValueError(
            "the run that wrote this checkpoint had no refinement. To refine it, resume it and "
            "give from_solution(mesh, solver) to a new solver"
        )
    if given is not None and indicator is not None:
        raise ValueError("give refinement or indicator, not both: the first has its own")
    saved = checkpoint.forest.settings
    if given is None and indicator is None and isinstance(saved["indicator"], str):
        raise ValueError(
            f"the run that wrote this checkpoint had its own indicator, {saved['indicator']}. Give "
            "it again, as from_checkpoint(..., indicator=function)"
        )
    if given is None:
        return Refinement(
            **{**saved, "indicator": saved["indicator"] if indicator is None else indicator}
        )
    return given


def resumed_start(
    model: Model, forest: SavedForest, settings: Refinement, *, keeps_region: bool
) -> RefinedStart:
    """With the formulas that the run had."""
    if balanced := forest.balanced_gravity:
        gravity, (G, mirrors, multipoles) = self_gravity_among(model.terms), balanced
        if not (gravity and gravity.arguments == balanced):
            raise ValueError(
                "the run that wrote this checkpoint had refinement, and an equilibrium that "
                f"SelfGravity({G}, {mirrors=}, {multipoles=}) is part of. Give that again"
            )
        gravity.is_balanced = True
    formulas = forest.leaves.evaluator
    named = model.fixed_data.items()
    formulas.fixed |= {f: forest.formulas[name] for name, f in named if name in forest.formulas}
    return RefinedStart(
        model, settings, formulas, forest.formulas.get("region") if keeps_region else None
    )


def resumed_riemann(checkpoint: Checkpoint, given: str | Callable | None) -> str | Callable:
    """The run's own, unless another is given."""
    if given is None and checkpoint.set_up.has_own_flux:
        raise ValueError(
            f"the run that wrote this checkpoint had its own flux, {checkpoint.riemann}. Give it "
            "again, as from_checkpoint(..., riemann=function), or name another"
        )
    return checkpoint.riemann if given is None else given


def _resumed_filter(
    checkpoint: Checkpoint, constraints: Sequence[Callable] | None
) -> EntropyFilter:
    resumed = replace(
        checkpoint.entropy_filter, constraints=() if constraints is None else constraints
    )
    had, count = list(checkpoint.set_up.constraints), len(resumed.constraints)
    if count < len(had) and (constraints is None or count):
        raise ValueError(
            f"the run that wrote this checkpoint had the constraints {had}. Give them all again, "
            "as from_checkpoint(..., constraints=[...]), or drop them with constraints=[]"
        )
    return resumed


def resumed_model(
    d: Discretisation,
    checkpoint: Checkpoint,
    boundaries: Any,
    sources: Sequence[Source] | None,
    diffusion: Sequence[DiffusionTerm] | None,
    constraints: Sequence[Callable] | None,
) -> Model:
    """With a warning of any source or diffusion that the run had, and has not been given."""
    saved, given = checkpoint.set_up, checked_sources(() if sources is None else sources)
    had_equilibrium = checkpoint.equilibrium is not None
    is_recorded = checkpoint.cancelled_sources is not None
    keeps = had_equilibrium and (is_recorded or saved.keeps_equilibrium(given))
    entropy_filter = _resumed_filter(checkpoint, constraints)
    is_isothermal = checkpoint.sound_speed is not None
    equations = choose_equations(d, checkpoint.gamma, entropy_filter, is_isothermal=is_isothermal)
    if not is_isothermal:  # or E has yet to follow any alteration
        cells = checkpoint.forest.leaves if checkpoint.forest else d
        check_state(cells, equations, checkpoint.state, "the checkpoint's state")
    try:
        model = build_model(
            d,
            equations,
            entropy_filter,
            _start(d, checkpoint, keeps_equilibrium=keeps),
            boundaries=boundaries,
            sources=given,
            diffusion=() if diffusion is None else diffusion,
            dual_energy=saved.dual_energy,
        )
    except ValueError as error:
        if boundaries or not saved.boundaries:
            raise
        raise ValueError(f"{error}. The run had {', '.join(saved.boundaries)}") from None
    if d.comm.rank == 0:
        if sources is None or given:
            saved.warn_of_missing(given, drops_equilibrium=had_equilibrium and not keeps)
        if diffusion is None or diffusion:
            saved.warn_of_missing_diffusion(diffusion or ())
        saved.warn_of_other_boundaries(model.problem)
    return model


def resume_stepper(stepper: Stepper, model: Model, checkpoint: Checkpoint) -> None:
    """Give one that has started on the saved state what the run had learnt."""
    saved, controller = checkpoint.control, stepper.controller
    control = Control(**{k: getattr(saved, STORED_AS.get(k, k)) for k in vars(controller.control)})
    control.cfl_rate = max(control.cfl_rate, controller.control.cfl_rate)
    energies = dict(enumerate(checkpoint.statistics.source_energy))
    places = checkpoint.set_up.match(model.sources.given if model.sources else ())
    source_energy = tuple(0.0 if place is None else energies.get(place, 0.0) for place in places)
    controller.control = control
    stepper.statistics = replace(checkpoint.statistics, source_energy=source_energy)
    stepper.last_step = checkpoint.last_step
    for launcher in stepper.backend.launchers:
        launcher.resume(checkpoint.forest.kept if checkpoint.forest else {})
    if diffusion := stepper.backend.launcher(DiffusionLauncher):
        diffusion.extremes = np.array([saved.inverse_coldest, saved.hottest])


def _start(d: Discretisation, checkpoint: Checkpoint, *, keeps_equilibrium: bool) -> Start:
    """From the fields as they were saved, before any alteration."""
    saved, outside, tracers = checkpoint.set_up, checkpoint.surroundings, None
    state = Function(d.space, name="state")
    state.assign(checkpoint.state if checkpoint.as_loaded is None else checkpoint.as_loaded)
    if checkpoint.tracers:
        ranges = np.array(checkpoint.tracer_ranges)
        tracers = TracerData(
            checkpoint.tracers, ranges, saved.linked_tracers, checkpoint.outer_fractions
        )
    return Start(
        state=state,
        floors=checkpoint.floors,
        drift=saved.drift,
        outside=state if outside is None else outside,
        # An open run that saved no far field held none.
        holds_outside=outside is not None or not saved.has_open_sides,
        t=checkpoint.t,
        background=checkpoint.background,
        sound_speed=checkpoint.sound_speed,
        auxiliary=checkpoint.auxiliary,
        kept=checkpoint.kept_by_sources,
        tracers=tracers,
        equilibrium=partial(_equilibrium, checkpoint) if keeps_equilibrium else None,
    )


def _equilibrium(
    checkpoint: Checkpoint, problem: Problem, sources: Sources | None, others: Sequence[Any]
) -> Equilibrium:
    """Up to format 3, what was cancelled is found again as it was then: from the sources' names."""
    state = problem.extended(checkpoint.equilibrium)
    if checkpoint.cancelled_sources is not None:
        parts = {SOURCES: checkpoint.cancelled_sources, DIFFUSION: checkpoint.cancelled_diffusion}
        cancelled, recorders = {k: v for k, v in parts.items() if v is not None}, {}
        if checkpoint.forest and (balanced := checkpoint.forest.balanced_diffusion):
            if not set(balanced) <= {t.rows.start for term in others for t in term.set_up.terms}:
                raise ValueError(
                    "the run that wrote this checkpoint had refinement, and an equilibrium that "
                    f"its diffusion {list(checkpoint.set_up.diffusion)} is part of. Give that again"
                )
            recorders = {term.name: term.recorder(balanced) for term in others}
        return Equilibrium(state, recorders=recorders, cancelled=cancelled)
    if not (sources and (idle := checkpoint.set_up.idle_among(sources.given))):
        return Equilibrium(state)
    rate = sources.sum_of(idle)(checkpoint.equilibrium)
    return Equilibrium(state, interpolated(rate, problem.discretisation.space))
