"""The sum of a run's sources."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from firedrake import Function
from ufl import zero
from ufl.classes import Zero
from ufl.core.expr import Expr

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Gains, Launch, Launcher
from firedrake_mhd.physics.equations import ENERGY, State
from firedrake_mhd.physics.primitive import as_components
from firedrake_mhd.physics.system import joined
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.expressions import PointFunction, Time
from firedrake_mhd.runtime.arguments import require_arguments
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.terms.base import Term
from firedrake_mhd.terms.isothermal.term import refuse_if_isothermal
from firedrake_mhd.terms.sources.base import Setting, SourceModel, SourceTerm
from firedrake_mhd.terms.sources.budget import ENERGIES
from firedrake_mhd.terms.sources.explicit import FIELDS, SOURCES, AddSources, SourceRule
from firedrake_mhd.terms.sources.gravity import Gravity, Source
from firedrake_mhd.terms.sources.sub_cycling import (
    ACCELERATION,
    GAINS,
    AddBalancedForce,
    sub_cycle_sources,
)


def checked_sources(sources: Any) -> tuple[Source | SourceModel, ...]:
    """Refuse anything but a list of sources."""
    if not isinstance(sources, tuple | list) or not all(
        callable(each) or isinstance(each, SourceModel) for each in sources
    ):
        raise ValueError(
            "sources must be a list of Gravity(...), SelfGravity(...), Cooling(...), "
            "DensityFloor(...), Driving(...) or functions f(state, t)"
        )
    for number, source in enumerate(sources):
        if isinstance(source, type) and issubclass(source, SourceModel):
            raise ValueError(f"sources[{number}] is a class: write {source.__name__}(...)")
        if not isinstance(source, SourceModel):
            require_arguments(source, "state, t", f"sources[{number}]")
        elif type(source) in map(type, sources[:number]):
            raise ValueError(f"sources may have only one {type(source).__name__}")
    return tuple(sources)


class Sources(Term):
    """One or more of them.

    Attributes
    ----------
    terms
        Those of the `SourceModel`s.
    total
        The sum of all rates.
    accounted
        That of the rates which a stage steps explicitly, followed by each one's rate of E.
    by_name
        The sum of those that give the rates of mass fractions by name, or ``None``.
    """

    name = SOURCES

    def __init__(self, given: Sequence[Source | SourceModel], setting: Setting, time: Time) -> None:
        self.given, self._time = tuple(given), time
        self._d, self._equations = setting.discretisation, setting.equations
        self._rates = [
            each.term(setting._replace(place=number)) if isinstance(each, SourceModel) else each
            for number, each in enumerate(given)
        ]
        self.terms = tuple(each for each in self._rates if isinstance(each, SourceTerm))
        self._integrated = [self._rates.index(each) for each in self.terms if not each.is_explicit]
        self._are_named: set[int] = set()
        self.total = self.sum_of(range(len(given)))
        self.accounted = self._prepared(self._explicit_rates)
        self.by_name = self.sum_of(sorted(self._are_named)) if self._are_named else None

    def sum_of(self, numbers: Sequence[int]) -> PointFunction:
        """Some of them, by their places in the user's list."""

        def total(state: State, _: Expr, evolved: Expr) -> Expr:
            rates = [self._rate(number, state, evolved) for number in numbers]
            return sum(rates[1:], start=rates[0])

        return self._prepared(total)

    def explicit_part(self, rate: Function, state: Function) -> Function:
        """A `rate` of the gas in some state, without the sources that integrate themselves."""
        if not self._integrated:
            return rate
        integrated = self._equations.gas(self.sum_of(self._integrated)(state))
        return self._d.interpolate(rate - integrated, self._d.space)

    def require_rates(self, user: str) -> None:
        """Refuse those that have none outside the solver's own steps."""
        for given, rate in zip(self.given, self._rates, strict=True):
            if isinstance(rate, SourceTerm) and rate.needs_steps:
                raise ValueError(
                    f"{user} cannot have a {type(given).__name__}, which acts only within the "
                    "solver's steps. Use solver.step in a time loop of your own"
                )

    def follow(self, u: Function, t: float) -> None:
        """See `SourceTerm.follow`."""
        for term in self.terms:
            term.follow(u, t)

    def kept(self) -> dict[str, Function]:
        """See `SourceTerm.kept`."""
        return {name: each for term in self.terms for name, each in term.kept().items()}

    def additions(self, variant: Variant) -> Additions:
        source = self.accounted.frozen
        rule = SourceRule(source, is_given=variant.assembled)
        if variant.sub_cycles:
            return Additions(rates=(AddBalancedForce(rule),), stiff_rates=(sub_cycle_sources,))
        # A force has no time scale of its own, and what integrates itself sets none.
        is_slow = all(type(each) is Gravity or each in self.terms for each in self._rates)
        may_be_fast = not is_slow and (source.reads_state or source.reads_time)
        return Additions(rates=(AddSources(rule, reports_rate=may_be_fast),))

    def launcher(self, backend: FusedBackend) -> Launcher:
        return SourceLauncher(self, backend)

    def weak_rate(self, problem: Problem, u: Function) -> Callable[[], Function]:
        rate, expression = Function(u.function_space()), self.total(u)

        def find() -> Function:
            self.follow(u, problem.time.dat.data_ro.item())
            return rate.interpolate(expression)

        return find

    def _prepared(self, build: Callable[[State, Expr, Expr], Expr]) -> PointFunction:
        return PointFunction(build, self._d, self._equations, "a source", "source")

    def _explicit_rates(self, state: State, _: Expr, evolved: Expr) -> Expr:
        rates = [
            zero(len(evolved)) if i in self._integrated else self._rate(i, state, evolved)
            for i in range(len(self.given))
        ]
        return joined(sum(rates[1:], start=rates[0]), [rate[ENERGY.start] for rate in rates])

    def _rate(self, number: int, state: State, evolved: Expr) -> Expr:
        returned, equations = self._rates[number](state, self._time), self._equations
        name = f"sources[{number}]"
        if isinstance(returned, Mapping):
            self._are_named.add(number)
        elif state.is_isothermal:
            *others, of_energy = (isinstance(each, Zero) for each in as_components(returned, name))
            if all(others) and not of_energy:
                refuse_if_isothermal(equations, f"{name}, which only heats or cools,")
        return equations.source_rate(returned, equations.state(evolved), name)


class SourceLauncher(Launcher):
    """Keeps the array of what varies in space, and that of the energies."""

    def __init__(self, sources: Sources, backend: FusedBackend) -> None:
        self._accounted, self._backend = sources.accounted, backend
        self._own = [function for term in sources.terms for function in term.changing]
        count, device = len(sources.given), backend.device
        energies = device.zeros(len(backend.layout.cells) * count)
        self._sum_energies = device.reducer(energies, count, 0)
        backend.buffers |= sources.accounted.constants | {ENERGIES: energies}
        backend.add_volumes()
        if sources.accounted.field_count:
            self._fill_fields()
        if backend.assembles:
            self._input = Function(backend.problem.space)
            rate = list(sources.accounted(self._input))[: len(self._input)]
            self._rate = partial(Function(backend.problem.space).interpolate, joined(rate))
            backend.add_nodal_buffer(SOURCES)

    @classmethod
    def of(cls, backend: FusedBackend) -> "SourceLauncher":
        """That of a back end, once it has all its launchers."""
        launcher = backend.launcher(cls)
        assert launcher is not None
        return launcher

    def read_fields(self) -> None:
        if self._accounted.can_change_beside(self._own):
            self._fill_fields()

    def refill(self, function: Function, values: np.ndarray) -> None:
        """Give kernels ``[owned cell, node, component]`` for one that a `SourceTerm` changes."""
        backend, (_, nodes, width) = self._backend, values.shape
        device, layout, count = backend.device, backend.layout, self._accounted.field_count
        fields = device.read(backend.buffers[FIELDS])
        nodal = fields.reshape(layout.batches, nodes, count, layout.lanes)
        batches = values[layout.cells].reshape(layout.batches, layout.lanes, nodes, width)
        nodal[:, :, self._accounted.columns_of(function)] = np.moveaxis(batches, 1, -1)
        if fields is not backend.buffers[FIELDS]:
            device.write(backend.buffers[FIELDS], fields)

    def place_of(self, function: Function) -> tuple[int, int]:
        """The number of columns in the array of `FIELDS`, and the first that is a function's."""
        return self._accounted.field_count, self._accounted.columns_of(function).start

    def before_cells(self, variant: Variant, source: int) -> Sequence[Launch]:
        if variant.sub_cycles:
            self._backend.add_nodal_buffer(GAINS)
            self._backend.add_nodal_buffer(ACCELERATION, 3)
        return [partial(self._assemble, source)] if variant.assembled else []

    def add_gains(self, gains: Gains) -> None:
        gains.add_energies(0, self._sum_energies())

    def _assemble(self, register: int) -> None:
        self._backend.unpack(register, self._input)
        self._backend.write_nodal(SOURCES, self._rate())

    def _fill_fields(self) -> None:
        backend, d = self._backend, self._backend.problem.discretisation
        values = self._accounted.field_values(d, d.degree, backend.layout.cells)
        backend.device.refill(backend.buffers, FIELDS, values)
