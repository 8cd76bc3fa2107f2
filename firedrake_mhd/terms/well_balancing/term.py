"""The scheme's rate at an equilibrium is replaced by the exact one.

This is the method of Berberich, Chandrashekar and Klingenberg (2021). For a steady state the exact
rate is zero, and anything else is physics.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from firedrake import Constant, Function

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launcher, StageCall
from firedrake_mhd.discretisation.records import Report
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import format_point, interpolated, nodal_space
from firedrake_mhd.physics.dual_energy import RATES, partial_parts
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.problem import assigned
from firedrake_mhd.runtime.parallel import raise_anywhere
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.stage.reference import FLUXES, PARTIAL_RATES, POWELL
from firedrake_mhd.terms.base import Term
from firedrake_mhd.terms.sources.explicit import SOURCES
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
        In place of the last two, for a restart: what a run took off each term, by name.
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

    def __init__(self, equilibrium: Equilibrium, rates: Sequence[str]) -> None:
        self.equilibrium, self.rates = equilibrium, tuple(rates)
        self.cancelled = equilibrium.cancelled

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
        backend.write_nodal(EQUILIBRIUM, term.equilibrium.state)
        shares = _density_shares(self._problem.discretisation, term.equilibrium.state)
        backend.buffers["density_share"] = backend.device.array(shares[backend.layout.cells])
        backend.buffers[RECORDING.name] = self._recording = Constant([0.0, 0.0])

    def start(self, flux: RiemannSolver) -> None:
        register = self._record(Variant(flux), all_terms=True)
        self._require_unfiltered()
        if self._term.cancelled is None:
            self._term.cancelled = self._find_cancelled(register)
        self._cancel(Variant(flux))

    def begin_stage(self, call: StageCall) -> None:
        variant = Variant(call.variant.flux, dual_energy=call.variant.dual_energy)
        if variant != self._recorded:
            self._record(variant, all_terms=False)
            self._cancel(variant)

    def _record(self, variant: Variant, *, all_terms: bool) -> int:
        self._recorded = None
        if variant.dual_energy:
            self._backend.add_nodal_buffer(residual_name(PARTIAL_RATES), RATES)
        with self._problem.at_equilibrium(), assigned(self._recording, [1, all_terms]):
            return self._backend.trial_stage(variant, self._term.equilibrium.state)

    def _require_unfiltered(self) -> None:
        limiting, point = self._backend.locate(Report.LIMITING)
        message = None
        if point is not None and limiting > 0:
            message = (
                f"equilibrium cannot be kept: within the cell at {format_point(point)} its "
                "density or pressure is under the filter's floor. Give EntropyFilter a lower one"
            )
        raise_anywhere(self._problem.discretisation.comm, message)

    def _find_cancelled(self, register: int) -> dict[str, Function]:
        """The exact rate is taken off the sources' residual, even if there are no sources."""
        problem, equilibrium = self._problem, self._term.equilibrium

        def recorded(name: str) -> Function:
            return problem.gas(self._backend.read_nodal(residual_name(name)))

        has_sources = SOURCES in self._term.rates
        found = {
            SOURCES: recorded(SOURCES) if has_sources else Function(problem.discretisation.space)
        }
        if equilibrium.exact_rate is not None:
            found[SOURCES].dat.data[:] -= equilibrium.exact_rate.dat.data_ro
        for name, record in equilibrium.recorders.items():
            record(self._backend, register)
            found[name] = recorded(name)
        return found

    def _cancel(self, variant: Variant) -> None:
        """Give each term its part. That of one which the run lacks falls to L1, just recorded."""
        for name, values in (self._term.cancelled or {}).items():
            values = self._problem.extended(values)
            if name in self._term.rates:
                self._backend.write_nodal(residual_name(name), values)
                continue
            self._add(FLUXES, values)
            if variant.dual_energy:
                d, state = self._problem.discretisation, self._term.equilibrium.state
                parts = partial_parts(self._problem.state(state), values)
                self._add(PARTIAL_RATES, interpolated(parts, nodal_space(d.mesh, d.degree, RATES)))
        self._recorded = variant

    def _add(self, term: str, values: Function) -> None:
        total = self._backend.read_nodal(residual_name(term), len(values))
        total.dat.data[:] += values.dat.data_ro
        self._backend.write_nodal(residual_name(term), total)


def _density_shares(d: Discretisation, equilibrium: Function) -> np.ndarray:
    """``[owned cell]``: half the least share of the mean density that a node or the core holds.

    The filter asks no more than that of a cell, which may hold the edge of a dense body.
    """
    densities, masses = d.nodal_values(equilibrium)[:, :, 0], d.masses()
    means = (masses * densities).sum(axis=1) / masses.sum(axis=1)
    cores = (means - d.surface_share * densities @ d.cell.surface_weights) / (1 - d.surface_share)
    return np.minimum(densities.min(axis=1), cores) / means / 2
