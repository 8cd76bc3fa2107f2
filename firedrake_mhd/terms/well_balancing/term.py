"""The scheme's rate at an equilibrium is replaced by the exact one.

This is the method of Berberich, Chandrashekar and Klingenberg (2021). For a steady state the exact
rate is zero, and anything else is physics.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from firedrake import Constant, Function
from ufl import as_vector, zero

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launcher, StageCall
from firedrake_mhd.codegen.substitution import substitute
from firedrake_mhd.discretisation.records import Report
from firedrake_mhd.meshes.cores import core_weights
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import format_point, nodal_space
from firedrake_mhd.physics.dual_energy import RATES, partial_parts
from firedrake_mhd.physics.equations import COMPONENTS
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.problem import Problem, assigned
from firedrake_mhd.runtime.parallel import raise_anywhere
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.stage.reference import FLUXES, PARTIAL_RATES, POWELL
from firedrake_mhd.terms.base import Term
from firedrake_mhd.terms.sources.explicit import SOURCES
from firedrake_mhd.terms.sources.term import Sources
from firedrake_mhd.terms.well_balancing.drained_cells import SpareDrainedCells
from firedrake_mhd.terms.well_balancing.residuals import (
    EQUILIBRIUM,
    RECORDING,
    EquilibriumReference,
    residual_name,
)

#: Fills a term's residual in a back end, given the register that holds the equilibrium.
Recorder = Callable[[FusedBackend, int], None]


@dataclass(frozen=True)
class Equilibrium:
    """A steady state on the nodes, and what is known of its balance.

    Attributes
    ----------
    state
        With all components.
    exact_rate
        The gas's, which is left to act, or ``None``.
    recorders
        By name, for each term with fluxes of its own that is part of the balance.
    cancelled
        For a restart, in place of the last two: what a run took off each term, by name. With
        refinement, the recorders are still needed.
    """

    state: Function
    exact_rate: Function | None = None
    recorders: Mapping[str, Recorder] = field(default_factory=dict)
    cancelled: Mapping[str, Function] | None = None


class WellBalancing(Term):
    """Takes each term's value for an `Equilibrium` off that term.

    Parameters
    ----------
    rates
        The names of the run's terms that have one, beside L1 and Powell's term.

    Attributes
    ----------
    cancelled
        What is taken off those, for the gas's components. It is found when a back end starts.
    """

    reference = EquilibriumReference()

    def __init__(self, d: Discretisation, equilibrium: Equilibrium, rates: Sequence[str]) -> None:
        self._discretisation, self.equilibrium, self.rates = d, equilibrium, tuple(rates)
        self.cancelled = equilibrium.cancelled
        self._partial_rates: dict[str, Function] = {}

    def cancel_by_formula(self, sources: Sources | None) -> None:
        """Find what is `cancelled` of the sources as they are now, for cells of any size."""
        if self.cancelled is not None:
            return
        d, equilibrium = self._discretisation, self.equilibrium
        rate = zero(COMPONENTS) if equilibrium.exact_rate is None else -equilibrium.exact_rate
        if sources:
            for term in sources.terms:
                term.is_balanced = term.is_approximate
            off = {f: zero(f.ufl_shape) for t in sources.terms if t.is_balanced for f in t.changing}
            accounted = as_vector(list(sources.accounted(equilibrium.state))[:COMPONENTS])
            rate += substitute(accounted, off.get) if off else accounted
        self.cancelled = {SOURCES: d.interpolate(rate, d.space)}

    def partial_rates(self, problem: Problem, name: str) -> Function:
        """Those of dual energy that go with a `cancelled` rate."""
        assert self.cancelled is not None
        if name not in self._partial_rates:
            parts = partial_parts(problem.state(self.equilibrium.state), self.cancelled[name])
            d = self._discretisation
            self._partial_rates[name] = d.interpolate(parts, nodal_space(d.mesh, d.degree, RATES))
        return self._partial_rates[name]

    def additions(self, variant: Variant) -> Additions:
        return Additions(after_fluxes=(SpareDrainedCells(self.rates),))

    def launcher(self, backend: FusedBackend) -> Launcher:
        return _ResidualLauncher(self, backend)


class _ResidualLauncher(Launcher):
    def __init__(self, term: WellBalancing, backend: FusedBackend) -> None:
        self._term, self._backend, self._problem = term, backend, backend.problem
        self._recorded: Variant | None = None  # that of the recorded L1
        for name in EQUILIBRIUM, *map(residual_name, (FLUXES, POWELL, *term.rates)):
            backend.add_nodal_buffer(name)
        state = self._problem.discretisation.values_of(term.equilibrium.state)
        backend.write_nodal(EQUILIBRIUM, state)
        shares = _density_shares(self._problem.discretisation, state[:, :, 0])
        backend.buffers["density_share"] = backend.device.array(shares[backend.layout.cells])
        backend.buffers[RECORDING.name] = self._recording = Constant([0.0, 0.0])

    def start(self, flux: RiemannSolver) -> None:
        self.flux, register = flux, self._record(Variant(flux), all_terms=True)
        self._require_unfiltered()
        self._find_residuals(register)

    def take_over(self, earlier: "_ResidualLauncher") -> None:
        self.flux = earlier.flux
        self._find_residuals(self._record(Variant(self.flux), all_terms=True))

    def begin_stage(self, call: StageCall) -> None:
        variant = Variant(call.variant.flux, dual_energy=call.variant.dual_energy)
        if variant != self._recorded:
            self._record(variant, all_terms=False)
            self._cancel(variant)

    def _find_residuals(self, register: int) -> None:
        for record in self._term.equilibrium.recorders.values():
            record(self._backend, register)
        if self._term.cancelled is None:
            self._term.cancelled = self._find_cancelled()
        self._cancel(Variant(self.flux))

    def _record(self, variant: Variant, *, all_terms: bool) -> int:
        self._recorded = None
        if variant.dual_energy:
            self._backend.add_nodal_buffer(residual_name(PARTIAL_RATES), RATES)
        with self._problem.at_equilibrium(), assigned(self._recording, [1, all_terms]):
            return self._backend.trial_stage(variant, self._backend.read_nodal(EQUILIBRIUM))

    def _require_unfiltered(self) -> None:
        limiting, point = self._backend.locate(Report.LIMITING)
        message = None
        if point is not None and limiting > 0:
            message = (
                f"equilibrium cannot be kept: within the cell at {format_point(point)} its "
                "density or pressure is under the filter's floor. Give EntropyFilter a lower one"
            )
        raise_anywhere(self._problem.discretisation.comm, message)

    def _find_cancelled(self) -> dict[str, Function]:
        """The exact rate is taken off the sources' residual, even if there are no sources."""
        problem, equilibrium = self._problem, self._term.equilibrium

        def recorded(name: str) -> Function:
            d, values = problem.discretisation, self._backend.read_nodal(residual_name(name))
            return d.function(values[:, :, :COMPONENTS])

        has_sources = SOURCES in self._term.rates
        found = {
            SOURCES: recorded(SOURCES) if has_sources else Function(problem.discretisation.space)
        }
        if equilibrium.exact_rate is not None:
            found[SOURCES].dat.data[:] -= equilibrium.exact_rate.dat.data_ro
        return found | {name: recorded(name) for name in equilibrium.recorders}

    def _cancel(self, variant: Variant) -> None:
        """Give each term its part. That of one which the run lacks falls to L1, just recorded."""
        problem, d = self._problem, self._problem.discretisation
        for name, function in (self._term.cancelled or {}).items():
            others = problem.equations.size - len(function)
            values = np.pad(d.values_of(function), [(0, 0), (0, 0), (0, others)])
            if name == SOURCES:
                rates = (launcher.balanced_rate() for launcher in self._backend.launchers)
                values = sum((rate for rate in rates if rate is not None), values)
            if name in self._term.rates:
                self._backend.write_nodal(residual_name(name), values)
                continue
            self._add(FLUXES, values)
            if variant.dual_energy:
                self._add(PARTIAL_RATES, d.values_of(self._term.partial_rates(problem, name)))
        self._recorded = variant

    def _add(self, term: str, values: np.ndarray) -> None:
        name = residual_name(term)
        self._backend.write_nodal(name, self._backend.read_nodal(name, values.shape[2]) + values)


def _density_shares(d: Discretisation, densities: np.ndarray) -> np.ndarray:
    """``[owned cell]``: half the least share of the mean density that a node or the core holds.

    The filter asks no more than that of a cell, which may hold the edge of a dense body.
    """
    masses = d.masses()
    means = (masses * densities).sum(axis=1) / masses.sum(axis=1)
    cores = (core_weights(d.cell, masses, d.surface_share) * densities).sum(axis=1)
    return np.minimum(densities.min(axis=1), cores) / means / 2
