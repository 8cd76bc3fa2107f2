"""The sum of a run's sources."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from firedrake import Function
from ufl.core.expr import Expr

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launch, Launcher
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.physics.equations import ENERGY, State
from firedrake_mhd.physics.system import IdealMHD, joined
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.expressions import PointFunction, Time
from firedrake_mhd.runtime.arguments import require_arguments
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.terms.base import Term
from firedrake_mhd.terms.sources.budget import ENERGIES
from firedrake_mhd.terms.sources.explicit import FIELDS, SOURCES, AddSources, SourceRule
from firedrake_mhd.terms.sources.gravity import Gravity, Source
from firedrake_mhd.terms.sources.sub_cycling import (
    ACCELERATION,
    GAINS,
    AddBalancedForce,
    sub_cycle_sources,
)


def checked_sources(sources: Any) -> tuple[Source, ...]:
    """Refuse anything but a list of sources."""
    if not isinstance(sources, tuple | list) or not all(map(callable, sources)):
        raise ValueError("sources must be a list of Gravity(...) or functions f(state, t)")
    for number, source in enumerate(sources):
        require_arguments(source, "state, t", f"sources[{number}]")
    return tuple(sources)


class Sources(Term):
    """One or more of them.

    Attributes
    ----------
    total
        Their sum.
    accounted
        The same, followed by each one's rate of E.
    by_name
        The sum of those that give the rates of mass fractions by name, or ``None``.
    """

    name = SOURCES

    def __init__(
        self, given: Sequence[Source], d: Discretisation, equations: IdealMHD, time: Time
    ) -> None:
        self.given, self._d, self._equations, self._time = tuple(given), d, equations, time
        self._are_named: set[int] = set()
        self.total = self.sum_of(range(len(given)))
        self.accounted = self.sum_of(range(len(given)), with_energies=True)
        self.by_name = self.sum_of(sorted(self._are_named)) if self._are_named else None

    def sum_of(self, numbers: Sequence[int], *, with_energies: bool = False) -> PointFunction:
        """Some of them, by their places in the user's list."""

        def total(state: State, _: Expr, evolved: Expr) -> Expr:
            rates = [self._rate(number, state, evolved) for number in numbers]
            summed = sum(rates[1:], start=rates[0])
            return joined(summed, [r[ENERGY.start] for r in rates]) if with_energies else summed

        return PointFunction(total, self._d, self._equations, "a source", "source")

    def additions(self, variant: Variant) -> Additions:
        source = self.accounted.frozen
        rule = SourceRule(source, is_given=variant.assembled)
        if variant.sub_cycles:
            return Additions(rates=(AddBalancedForce(rule),), stiff_rates=(sub_cycle_sources,))
        # Gravity has no time scale of its own.
        is_gravity = all(type(each) is Gravity for each in self.given)
        may_be_fast = not is_gravity and (source.reads_state or source.reads_time)
        return Additions(rates=(AddSources(rule, reports_rate=may_be_fast),))

    def launcher(self, backend: FusedBackend) -> Launcher:
        return _SourceLauncher(self, backend)

    def weak_rate(self, problem: Problem, u: Function) -> Callable[[], Function]:
        return partial(Function(u.function_space()).interpolate, self.total(u))

    def _rate(self, number: int, state: State, evolved: Expr) -> Expr:
        returned, equations = self.given[number](state, self._time), self._equations
        if isinstance(returned, Mapping):
            self._are_named.add(number)
        return equations.source_rate(returned, equations.state(evolved), f"sources[{number}]")


class _SourceLauncher(Launcher):
    def __init__(self, sources: Sources, backend: FusedBackend) -> None:
        self._sources, self._backend = sources, backend
        count, device = len(sources.given), backend.device
        energies = device.zeros(len(backend.layout.cells) * count)
        self._sum_energies = device.reducer(energies, count, 0)
        backend.buffers |= sources.accounted.constants | {ENERGIES: energies}
        backend.add_volumes()
        if sources.accounted.field_count:
            self._fill_fields()
        if backend.assembles:
            self._input = Function(backend.problem.space)
            self._rate = sources.weak_rate(backend.problem, self._input)
            backend.add_nodal_buffer(SOURCES)

    def read_fields(self) -> None:
        if self._sources.accounted.can_change:
            self._fill_fields()

    def before_cells(self, variant: Variant, source: int) -> Sequence[Launch]:
        if variant.sub_cycles:
            self._backend.add_nodal_buffer(GAINS)
            self._backend.add_nodal_buffer(ACCELERATION, 3)
        return [partial(self._assemble, source)] if variant.assembled else []

    def energy_gains(self) -> Sequence[float]:
        return self._sum_energies().tolist()

    def _assemble(self, register: int) -> None:
        self._backend.unpack(register, self._input)
        self._backend.write_nodal(SOURCES, self._rate())

    def _fill_fields(self) -> None:
        backend, d = self._backend, self._backend.problem.discretisation
        values = self._sources.accounted.field_values(d.degree, d.cell.nodes, backend.layout.cells)
        backend.device.refill(backend.buffers, FIELDS, values)
