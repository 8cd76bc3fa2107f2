"""The weak forms and the filter, for use in a time loop of one's own."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from firedrake import Function
from ufl import Form

from firedrake_mhd import forms
from firedrake_mhd.meshes.spaces import format_point
from firedrake_mhd.physics.indicators import jump_weight_of
from firedrake_mhd.runtime.adjoint import refuse_annotation
from firedrake_mhd.runtime.parallel import raise_anywhere
from firedrake_mhd.shock_capturing.plain_viscosity import Damping
from firedrake_mhd.shock_capturing.single_steps import (
    Reading,
    filter_cells,
    find_jumps,
    read_indicators,
)
from firedrake_mhd.solver import MHDSolver
from firedrake_mhd.splitting import backend_for
from firedrake_mhd.terms.base import reference_of
from firedrake_mhd.terms.isothermal.term import refuse_if_isothermal
from firedrake_mhd.terms.well_balancing.term import Equilibrium, WellBalancing
from firedrake_mhd.time_stepping.diagnosis import TROUBLE, PositivityError


class Operators:
    """The parts of a solver's scheme, one by one. All act on ``solver.state``, and are collective.

    Parameters
    ----------
    solver
        Supplies the state, boundaries, sources, flux and filter settings. Its time and statistics
        are left alone. If it has an equilibrium, `l1` and `l2` are less their values there.

    Attributes
    ----------
    limiting
        ``1 − f`` in each cell, from the last `filter`.
    """

    def __init__(self, solver: MHDSolver) -> None:
        refuse_annotation()
        if solver.refinement:
            raise ValueError(
                "Operators do not work with refinement: Firedrake's forms have no hanging faces. "
                "Use solver.step in a time loop of your own"
            )
        if solver.coordinates != "cartesian":
            raise ValueError(
                'Operators need coordinates="cartesian": their weak forms and their filter would '
                "not conserve angular momentum. Use solver.step in a time loop of your own"
            )
        if solver.problem.background:
            raise ValueError(
                "Operators act on the whole field, and would not keep the background_field exact. "
                "Use solver.step in a time loop of your own"
            )
        refuse_if_isothermal(solver.problem.equations, "the filter of Operators")
        if solver.tracers:
            raise ValueError("Operators advance the gas alone, and would leave the tracers behind")
        if sources := solver.model.sources:
            sources.require_rates("Operators")
        self._solver, self._problem, self._state = solver, solver.problem.of_gas(), solver.state
        d, self._riemann = self._problem.discretisation, solver.live_state.stepper.flux
        self._steady, terms = None, []
        if balancing := solver.model.well_balancing:
            self._steady = solver.problem.gas(balancing.equilibrium.state)
            terms.append(WellBalancing(d, Equilibrium(self._steady), rates=()))
        self._kernels, self._reference = (
            backend_for(self._problem, terms, "cpu", None),
            reference_of(terms),
        )
        self.limiting = Function(d.cell_space, name="limiting")

    def flux_form(self, t: float) -> Form:
        """The weak form of L1. On simplices it holds for the state as it is now."""
        self._look_at(t)
        self._flux.update()
        return self._flux.form

    def l1(self, t: float) -> Function:
        """Minus the divergence of the flux: `flux_form`, times the inverse mass matrix."""
        self._look_at(t)
        return self._less_steady(0, self._flux.solve().copy(deepcopy=True))

    def l2(self, t: float) -> Function:
        """The Powell term, the sources and any other terms, whose step is the caller's to limit."""
        self._look_at(t)
        div_b = self._div_b.solve()[0]
        powell = forms.powell_term(self._problem, self._state, div_b, self._riemann)
        rates = Function(self._state.function_space()).interpolate(powell)
        for find_rate in self._further_rates:
            rates += find_rate()
        return self._less_steady(1, rates)

    def entropy_bound(self, t: float, *, damped: bool = False) -> Function:
        """For each cell, the least entropy nearby, less the tolerance: what He is to enforce.

        Under the default filter it is lowered by 2%, except near shocks. A loop that applies the
        `damping` may use the `damped` bound, which is lowered there too.
        """
        return self._read(t, Reading.DAMPED_BOUND if damped else Reading.BOUND)[0]

    def damping(self, t: float) -> Callable[[float], None]:
        """The default filter's damping of each cell's modes, at the rates of the present state.

        Call the result once, with the step, after adding L1 and before He.
        """
        d = self._problem.discretisation
        readings = self._read(t, Reading.GAS_SPEED, Reading.FIELD_SPEED, Reading.SPARED_SHARE)
        values = (found.dat.data_ro[d.cell_dofs[: d.cell_count]] for found in readings)
        return partial(self._damping.apply, *values)

    def filter(self, bound: Function | None = None) -> None:
        """Apply He with a `bound`, or Hp without. A cell that is admissible is left untouched.

        Raises
        ------
        PositivityError
            If Hp finds a cell's mean inadmissible, or the state is not finite. The state is then
            unchanged. He flattens such a cell to its mean instead.
        """
        kernels, d = self._kernels, self._problem.discretisation
        refuse_annotation()
        d.require_unmoved()
        if bound is not None and getattr(bound, "function_space", list)() != d.cell_space:
            raise ValueError("bound must be a Function like those that entropy_bound returns")
        is_finite = np.isfinite(self._state.dat.data_ro).all()
        raise_anywhere(d.comm, None if is_finite else "the state is not finite", PositivityError)
        kernels.load(self._state)
        kernels.set_summary(0.0 if bound is None else kernels.layout.pack_cells(bound)[:, None])
        filtered = kernels.apply(kernels.scheme.over_cells(filter_cells))
        if bound is None:
            found = kernels.locate_failure()
            message = f"{TROUBLE[found[0]]} near {format_point(found[1])}" if found else None
            raise_anywhere(d.comm, message, PositivityError)
        kernels.layout.unpack(filtered, self._state)
        kernels.store_limiting(self.limiting)

    def _look_at(self, t: float) -> None:
        refuse_annotation()
        self._problem.discretisation.require_unmoved()
        self._problem.time.assign(t)

    def _read(self, t: float, *readings: Reading) -> list[Function]:
        self._look_at(t)
        self._kernels.load(self._state)
        self._kernels.survey()
        over_cells = self._kernels.scheme.over_cells
        if self._problem.captures_shocks and Reading.GAS_SPEED in readings:
            first = self._kernels.layout.state_rows
            self._kernels.set_summary(self._kernels.apply(over_cells(find_jumps))[:, first:])
        weight = jump_weight_of(self._riemann)
        rows = self._kernels.apply(over_cells(read_indicators, self._reference, weight))
        space = self.limiting.function_space()
        functions = [Function(space, name="entropy_bound") for _ in readings]
        for reading, function in zip(readings, functions, strict=True):
            self._kernels.layout.unpack_cells(rows[:, reading], function)
        return functions

    @cached_property
    def _damping(self) -> Damping:
        return Damping(self._problem, self._state, self._steady)

    def _less_steady(self, term: int, values: Function) -> Function:
        if self._steady is not None:
            values -= self._steady_terms[term]
        return values

    @cached_property
    def _steady_terms(self) -> tuple[Function, Function]:
        """L1 and L2 of the equilibrium."""
        problem, riemann = self._problem, self._riemann
        state, balancing = self._steady, self._solver.model.well_balancing
        assert state is not None
        assert balancing is not None
        with problem.at_equilibrium():
            div_b = forms.field_divergence(problem, state).solve()[0]
            powell = forms.powell_term(problem, state, div_b, riemann)
            cancelled = (balancing.cancelled or {}).values()
            l2 = Function(state.function_space()).interpolate(sum(cancelled, powell))
            return forms.flux_divergence(problem, state, riemann).solve(), l2

    @cached_property
    def _flux(self) -> forms.WeakDivergence:
        return forms.flux_divergence(self._problem, self._state, self._riemann)

    @cached_property
    def _further_rates(self) -> list[Callable[[], Function]]:
        found = (term.weak_rate(self._problem, self._state) for term in self._solver.model.terms)
        return list(filter(None, found))

    @cached_property
    def _div_b(self) -> forms.WeakDivergence:
        return forms.field_divergence(self._problem, self._state)
