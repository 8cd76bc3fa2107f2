"""A problem and its terms, put together from what the user gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from firedrake import Constant, Function
from ufl.core.expr import Expr

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import nodal_space
from firedrake_mhd.physics.constraints import EntropyFilter, Floors
from firedrake_mhd.physics.primitive import Primitive, completed_by
from firedrake_mhd.physics.system import IdealMHD, joined
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.axis import require_axis
from firedrake_mhd.problem.background import background_values
from firedrake_mhd.problem.boundary_checks import check_walls
from firedrake_mhd.problem.boundary_faces import assign_boundaries
from firedrake_mhd.problem.expressions import Time
from firedrake_mhd.problem.far_field import FarField
from firedrake_mhd.problem.initial import choose_floors, initial_state, mean_drift
from firedrake_mhd.problem.own_constraints import OwnConstraints
from firedrake_mhd.terms.base import Term, reference_of
from firedrake_mhd.terms.diffusion.set_up import DiffusionSetUp, checked_diffusion
from firedrake_mhd.terms.diffusion.term import Diffusion
from firedrake_mhd.terms.dual_energy.term import DualEnergy
from firedrake_mhd.terms.isothermal.term import (
    Isothermal,
    IsothermalTerm,
    nodal_sound_speed,
    refuse_if_isothermal,
    warn_if_unprotected,
    with_its_pressure,
)
from firedrake_mhd.terms.shock_viscosity.term import ShockViscosity
from firedrake_mhd.terms.sources.base import Setting
from firedrake_mhd.terms.sources.term import Sources, checked_sources
from firedrake_mhd.terms.tracers.equations import with_tracers
from firedrake_mhd.terms.tracers.initial import initial_tracers
from firedrake_mhd.terms.tracers.ranges import TracerRanges
from firedrake_mhd.terms.tracers.term import TracerData, TracerTerm
from firedrake_mhd.terms.well_balancing.budget import FluxTerm, checked_equilibrium
from firedrake_mhd.terms.well_balancing.term import Equilibrium, WellBalancing

#: Gives the equilibrium of a problem, under its sources and its terms with fluxes of their own.
FindEquilibrium = Callable[[Problem, Sources | None, Sequence[FluxTerm]], Equilibrium]


@dataclass(frozen=True, kw_only=True)
class Start:
    """All that a run takes from its initial data, or from a checkpoint.

    Attributes
    ----------
    state
        ``(ρ, ρv, B, E)``, which becomes the run's own.
    auxiliary
        Values to start from, by name. Any other auxiliary field starts at zero.
    kept
        What `SourceTerm`s have `kept` for a restart.
    background
        As in `Problem`.
    sound_speed
        That of an isothermal gas, at the nodes.
    outside, holds_outside
        The gas from which the `FarField` is chosen, and whether it may be held there.
    """

    state: Function
    floors: Floors
    drift: float
    outside: Function
    holds_outside: bool = True
    t: float = 0.0
    background: Function | None = None
    sound_speed: Function | None = None
    auxiliary: Mapping[str, Function] = field(default_factory=dict)
    kept: Mapping[str, Function] = field(default_factory=dict)
    tracers: TracerData | None = None
    equilibrium: FindEquilibrium | None = None


def initial_start(
    d: Discretisation,
    equations: IdealMHD,
    entropy_filter: EntropyFilter,
    initial: Primitive,
    equilibrium: Primitive | None,
    background_field: Any = None,
    eos: Isothermal | None = None,
) -> Start:
    """What stays fixed during a run is taken from its equilibrium, or else its initial data."""
    background = background_values(d, background_field)  # first, since its poles are theirs too
    sound_speed = eos and nodal_sound_speed(d, eos)
    if eos:
        warn_if_unprotected(d, entropy_filter)
        initial = with_its_pressure(d, eos, initial, "initial")
    if eos and equilibrium is not None:
        equilibrium = with_its_pressure(d, eos, equilibrium, "equilibrium")
    state = ambient = initial_state(d, equations, initial)
    floors, find = choose_floors(d, equations, state, entropy_filter), None
    if equilibrium is not None:
        ambient = initial_state(d, equations, equilibrium, "equilibrium")

        def find(problem: Problem, *terms: Any) -> Equilibrium:
            given = completed_by(equilibrium, initial)
            return checked_equilibrium(problem, given, ambient, *terms)

    return Start(
        state=state,
        floors=floors,
        drift=mean_drift(d, ambient),
        outside=ambient,
        background=background,
        sound_speed=sound_speed,
        tracers=initial_tracers(d, initial, state),
        equilibrium=find,
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """The ideal problem, each further term or ``None``, and the ``Function``s that are evolved."""

    problem: Problem
    state: Function
    auxiliary: Mapping[str, Function]
    isothermal: IsothermalTerm | None
    diffusion: Diffusion | None
    sources: Sources | None
    tracers: TracerTerm | None
    well_balancing: WellBalancing | None

    @property
    def terms(self) -> tuple[Term, ...]:
        """In the order in which a stage takes their operations."""
        dual_energy = DualEnergy() if self.problem.may_leave_total_energy else None
        sources = (self.sources, *self.sources.terms) if self.sources else ()
        energy = self.isothermal or dual_energy
        terms = energy, self.diffusion, *sources, self.tracers, self.well_balancing
        given = tuple(filter(None, terms))
        return (
            (*given, ShockViscosity(reference_of(given))) if self.problem.captures_shocks else given
        )

    @property
    def evolved(self) -> tuple[Function, ...]:
        """In the order of the equations' components, as back ends load and store them."""
        further = (function for term in self.terms for function in term.fields)
        return self.state, *self.auxiliary.values(), *further

    @property
    def initial_data(self) -> Expr:
        """All that is `evolved`, before any step, in terms of functions that have formulas."""
        fractions = self.tracers.outside.values() if self.tracers else ()
        return joined(self.state, [0] * len(self.auxiliary), [self.state[0] * c for c in fractions])

    @property
    def exact_data(self) -> dict[str, Function]:
        """Those of the `fixed_data` that a state is compared with at each node."""
        found = {
            "background": self.problem.background,
            "sound_speed": self.isothermal and self.isothermal.sound_speed,
            "equilibrium": self.well_balancing and self.well_balancing.equilibrium.state,
        }
        return {name: function for name, function in found.items() if function is not None}

    @property
    def fixed_data(self) -> dict[str, Function]:
        """All that refinement takes from formulas in each new cell, by the names in checkpoints."""
        found: dict[str, Any] = self.exact_data
        far_field = self.problem.far_field
        cancelled = (self.well_balancing and self.well_balancing.cancelled) or {}
        found |= {f"cancelled {name}": rate for name, rate in cancelled.items()}
        if far_field:
            fractions = self.tracers.outside if self.tracers else {}
            found |= {"far_field": far_field.state}
            found |= {f"outer {name}": c for name, c in fractions.items()}
        return {name: function for name, function in found.items() if function is not None}

    def on_mesh_of(self, problem: Problem, sound_speed: Function | None) -> "Model":
        """The same terms, which evolve new ``Function``s. Those are still zero."""
        d = problem.discretisation
        state, scalars = Function(d.space, name="state"), nodal_space(d.mesh, d.degree)
        return replace(
            self,
            problem=problem,
            state=state,
            auxiliary={name: Function(scalars) for name in self.auxiliary},
            tracers=self.tracers and self.tracers.beside(state),
            isothermal=None if sound_speed is None else IsothermalTerm(sound_speed, problem, state),
        )

    def take_ambient_state(self) -> None:
        """Choose the drift and the far field anew, for initial data that the user has changed."""
        problem = self.problem
        problem.equations.drift.assign(mean_drift(problem.discretisation, self.state))
        if problem.far_field:
            if self.sources:
                self.sources.follow(self.state, 0.0)
            problem.far_field.take(self.state)


def build_model(
    d: Discretisation,
    equations: IdealMHD,
    entropy_filter: EntropyFilter,
    start: Start,
    *,
    boundaries: Any,
    sources: Any,
    diffusion: Any,
    dual_energy: Any = True,
) -> Model:
    """Check the user's code, and join it to the gas's `equations`."""
    if not isinstance(dual_energy, bool | np.bool_):
        raise ValueError(f"dual_energy must be True or False, not {dual_energy!r}")
    time, is_steady = Time(), Constant(0.0) if start.equilibrium else None
    equations.drift.assign(start.drift)
    if data := start.tracers:
        ranges = TracerRanges(data.ranges, data.linked)
        equations = with_tracers(equations, tuple(data.masses), ranges.bounds)
    given, conditions = checked_sources(sources), {} if boundaries is None else boundaries
    sides, far_field = assign_boundaries(conditions, d, equations, time, is_steady), None
    require_axis(d, sides)

    setting = Setting(d, equations, sides, start.state, start.kept)
    summed = Sources(given, setting, time) if given else None
    source, made = (summed.total, summed.by_name) if summed else (None, None)
    tracers = TracerTerm(data, ranges, start.state, made) if data else None
    if any(side.is_open for side in sides):
        fractions = list(tracers.outside.values()) if tracers else []
        far_field = FarField(d, sides, equations, source, fractions, start.background)
        if summed:
            summed.follow(start.outside, start.t)
        far_field.take(start.outside, hold=start.holds_outside, is_steady=is_steady is not None)
    problem = Problem(
        discretisation=d,
        equations=equations,
        entropy_filter=entropy_filter,
        floors=start.floors,
        time=time,
        boundaries=sides,
        far_field=far_field,
        is_steady=is_steady,
        dual_energy=bool(dual_energy),
        background=start.background,
        constraints=OwnConstraints.of(entropy_filter.constraints, equations.eos),
    )
    check_walls(problem, start.t)
    speed = start.sound_speed
    isothermal = None if speed is None else IsothermalTerm(speed, problem, start.state)

    kinds = checked_diffusion(diffusion, problem)
    diffusive = Diffusion(DiffusionSetUp(kinds, problem)) if kinds else None
    if diffusive and diffusive.set_up.flux.heat is not None:
        refuse_if_isothermal(equations, "Conduction")
    well_balancing = None
    if start.equilibrium:
        equilibrium = start.equilibrium(problem, summed, [diffusive] if diffusive else [])
        if summed and equilibrium.exact_rate is not None:
            explicit = summed.explicit_part(equilibrium.exact_rate, equilibrium.state)
            equilibrium = replace(equilibrium, exact_rate=explicit)
        rates = [term.name for term in (summed, diffusive) if term]
        well_balancing = WellBalancing(d, equilibrium, rates)
    auxiliary = {name: Function(nodal_space(d.mesh, d.degree)) for name in equations.auxiliary}
    for name in auxiliary.keys() & start.auxiliary.keys():
        auxiliary[name].dat.data_wo[:] = start.auxiliary[name].dat.data_ro
    return Model(
        problem=problem,
        state=start.state,
        auxiliary=auxiliary,
        isothermal=isothermal,
        diffusion=diffusive,
        sources=summed,
        tracers=tracers,
        well_balancing=well_balancing,
    )
