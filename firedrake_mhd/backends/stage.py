"""The kernels that advance a cell by one Runge–Kutta stage."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import NamedTuple

from pymbolic.primitives import Comparison
from ufl import as_vector, conditional, dot, gt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.backends.bounds import Bounds, widened
from firedrake_mhd.codegen.builder import MAX, KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.filter_kernel import CellFilter
from firedrake_mhd.kernels.balance import TERMS, Balance
from firedrake_mhd.kernels.cell import Cell
from firedrake_mhd.kernels.damping import damp_modes, sense, speed_of, stirring_of
from firedrake_mhd.kernels.diffusion import Diffuse
from firedrake_mhd.kernels.powell import add_needed_powell
from firedrake_mhd.kernels.records import Failure, Report, Stage
from firedrake_mhd.kernels.sources import CellSources
from firedrake_mhd.kernels.spin import Spin
from firedrake_mhd.kernels.summary import Summary
from firedrake_mhd.kernels.tracers import carrying_tracers, limit_tracers
from firedrake_mhd.physics.entropy_range import widening
from firedrake_mhd.physics.equations import State, centred_field
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.physics.system import joined
from firedrake_mhd.problem import Problem

#: Gives a value at a node.
Nodal = Callable[[Scalar], Expr]


def fused_stage(
    k: KernelBuilder,
    problem: Problem,
    stage: Expr,
    riemann: RiemannSolver,
    sub_cycles: bool = False,
    diffuse: Diffuse | None = None,
) -> None:
    """``a uⁿ + b (u + Δt L1(u) + Δt L2(u))`` and its filters, while the cell is in cache."""
    cell = StageCell(k, problem, stage, diffuse)
    equations = cell.equations.under(riemann)
    with ExitStack() as stack:

        def staged() -> Array:
            rows = stack.enter_context(k.staged(cell.result, cell.nodes * cell.size))
            return rows.view(0, cell.size)

        # In 3D the fluxes fill a GPU's local memory, so the state waits in registers till they go.
        waits = not k.accumulators and cell.reference.dimension == 3
        state, div_b = k.nodal(cell.size) if waits else staged(), k.nodal()

        directions = cell.reference.directions
        uniform = k.variable(cell.fineness(0, directions) if equations.auxiliary else 0.0)

        def store(n: Scalar, rates: Expr) -> None:
            fineness = uniform if cell.geometry.affine else cell.fineness(n, directions)
            l1 = as_vector([rates[c] for c in range(cell.size)])
            l1 += equations.cleaning_source(cell.state_at(n), -rates[cell.size], fineness)
            k.update({state[n]: cell.advanced(n, l1), div_b[n]: -rates[cell.size]})

        def face_flux(inner: State, outer: State, normal: Expr) -> Expr:
            crossing = equations.face_flux(riemann, inner, outer, normal)
            return joined(crossing, [centred_field(inner, outer, normal)])

        def flux(inner: State, direction: Expr) -> Expr:
            return joined(equations.flux(inner, direction), [dot(inner.magnetic_field, direction)])

        def powell(n: Scalar) -> Expr:
            return equations.powell_source(cell.state_at(n), div_b[n])

        def costly_parts(vector: Expr) -> list[Expr]:
            return equations.costly_parts(equations.state(vector))

        cell.weak_divergence(flux, face_flux, cell.size + 1, store, costly_parts)
        if waits:
            waiting, state = state, staged()
            with k.each(cell.nodes) as n:
                k.set(state[n], waiting[n])
        source = cell.source_of_input if problem.source else None
        cell.limit(state, powell, source, sub_cycles)


def limiting_stage(
    k: KernelBuilder,
    problem: Problem,
    stage: Expr,
    sub_cycles: bool = False,
    diffuse: Diffuse | None = None,
) -> None:
    """The same stage, given L1, the Powell term and the other sources at each node."""
    cell = StageCell(k, problem, stage, diffuse)
    l1, powell, sources = (
        k.cell_argument(name, cell.nodes * cell.size).view(0, cell.size)
        for name in ("l1", "powell", "sources")
    )
    state = cell.result.view(0, cell.size)
    with k.each(cell.nodes) as n:
        k.set(state[n], cell.advanced(n, l1[n]))
    cell.limit(
        state, powell.__getitem__, sources.__getitem__ if problem.source else None, sub_cycles
    )


class Outcome(NamedTuple):
    """What a stage's filters have to report."""

    factor: Expr  #: the product of their ``f``
    flattened: Expr  #: positive if any but the last found the mean inadmissible
    powell_share: Expr | float


class StageCell(Cell):
    """A cell on its way through a stage."""

    def __init__(
        self, k: KernelBuilder, problem: Problem, stage: Expr, diffuse: Diffuse | None = None
    ) -> None:
        super().__init__(k, problem)
        self._diffuse = diffuse
        self.stage = k.parameter(stage)
        self.step = self.stage[Stage.STEP.value]
        self.start = k.cell_argument("start", self.level_rows)
        self.sources = CellSources(self, problem.source, self.stage) if problem.source else None
        terms = TERMS if problem.source else TERMS[:-1]
        self._balances = {term: Balance(self, term) for term in terms}
        self._equilibrium = None
        if problem.balancing is not None:
            self._equilibrium = k.cell_argument("equilibrium", self.entropy_row).view(0, self.size)

    def prefetch(self, j: Scalar) -> None:
        k, reference = self.k, self.reference
        share = -(-self.nodes // reference.face_point_count)
        for array in self.start, self.result:
            k.prefetch(array.view(0, share * self.size)[j])
        # The addresses that follow this batch's are the next one's.
        k.prefetch(self.behind(j + reference.face_point_count + reference.face_count))
        if self._diffuse:
            self._diffuse.prefetch(self, j)

    def advanced(self, n: Scalar, l1: Expr) -> Expr:
        """``a uⁿ + b (u + Δt L1)``, written so that a steady state is kept to the last bit."""
        current, start = self.current[n], self.start.view(0, self.size)[n]
        l1 = self._balances["l1"].less(n, l1)
        return current + (self.stage[Stage.START_WEIGHT.value] * (start - current) + self.step * l1)

    def source_of_input(self, n: Scalar) -> Expr:
        """Gravity and the user's sources, of the stage's input."""
        assert self.sources is not None
        return self.sources.at(n, self.current[n])

    def limit(self, state: Array, powell: Nodal, source: Nodal | None, sub_cycles: bool) -> None:
        """Add L2 and any diffusion to a state that L1 has advanced, filter it, and report."""
        k, report = self.k, self.report
        cell_filter = CellFilter(k, self.problem, self.geometry, state)
        lost = k.variable(0.0) if sub_cycles else None
        spin = Spin(self, state)

        @spin.torque()
        def add_sources() -> None:
            if self._diffuse:
                self._diffuse(self, state, self.step)
            if source:
                change = self._source_change(state, source, lost)
                with k.each(self.nodes) as n:
                    k.set(state[n], state[n] + change(n))

        scheme = self._capture if self.problem.captures else self._split
        outcome = scheme(cell_filter, powell, add_sources if source or self._diffuse else None)
        spin.restore(cell_filter.least_pressure)

        def so_far(row: Report) -> Expr:
            return conditional(gt(self.stage[Stage.FIRST.value], 0), 0.0, report[row.value])

        def count(condition: Expr) -> Expr:
            return conditional(condition, self.geometry.live, 0.0)

        limiting, earlier, failure = 1 - outcome.factor, so_far(Report.FAILURE), cell_filter.failure
        if lost is not None:
            failure = conditional(gt(lost, 0), float(Failure.SOURCE), failure)
        rows = {
            Report.LIMITING: limiting,
            Report.MAX_LIMITING: max_value(so_far(Report.MAX_LIMITING), limiting),
            Report.FAILURE: conditional(gt(earlier, 0), earlier, failure),
            Report.FILTERED: so_far(Report.FILTERED) + count(gt(limiting, 0)),
            Report.FLATTENED: so_far(Report.FLATTENED) + count(gt(outcome.flattened, 0)),
            Report.POWELL: so_far(Report.POWELL) + self.geometry.live * outcome.powell_share,
        }
        k.update({report[row.value]: value for row, value in rows.items()})
        with k.only_if(self._is(Stage.LAST)):
            self.report_final(state, cell_filter.least_pressure)
        limit_tracers(self, state, self.stage)

    def _split(
        self, cell_filter: CellFilter, powell: Nodal, add_sources: Callable[[], None] | None
    ) -> Outcome:
        """The published stage: He, then L2, then Hp."""
        k = self.k
        least = self.least_entropy_nearby()
        if add_sources:
            # A stage mixes in the step's start, which a heating source has left behind.
            least = min_value(least, self.start[self.entropy_row])
        bound = k.variable(cell_filter.entropy_bound(least))
        he_factor, he_failure, share = k.variable(1.0), k.variable(0.0), k.variable(1.0)
        cell_filter.scan(entropy=True)

        # He and Hp share one copy of the search, which halves the time to compile.
        with k.repeat(2) as turn:
            cell_filter.enforce(bound)
            k.break_if(Comparison(turn, "==", 1))
            k.update({he_factor: cell_filter.factor, he_failure: cell_filter.failure, bound: 0.0})
            # The next stage's bound must know of cooling, but not of the Powell term.
            if add_sources:
                add_sources()
                cell_filter.scan(entropy=True)
            k.set(self.result[self.entropy_row], cell_filter.least_entropy)
            k.set(share, self._add_powell(cell_filter, powell))
        return Outcome(he_factor * cell_filter.factor, he_failure, share)

    def _capture(
        self, cell_filter: CellFilter, powell: Nodal, add_sources: Callable[[], None] | None
    ) -> Outcome:
        """The default stage. Each is kept positive, but only the last is damped and bounded.

        The others are Euler steps, whose own errors would pass for a loss of entropy.
        """
        k, state = self.k, cell_filter.state
        k.set(self.result_summary, self.summary)
        with k.only_if(self._is(Stage.FIRST)):
            rows = self.result.view(self.entropy_row + Summary.NOISE.value, 2)
            k.set(rows[0], sense(self))
        motion, stirred = k.variable(0.0), k.variable(0.0)
        with k.only_if(self._is(Stage.LAST)):
            mean = self.mean(state)
            variation = self.variation(state, mean)
            k.update({motion: variation.motion, stirred: stirring_of(self, state, mean, variation)})
            distance = speed_of(self, mean, variation, stirred) * self.stage[Stage.SPAN.value]
            with carrying_tracers(self, state), self._departure(state):
                damp_modes(self, state, distance)
        share = self._add_powell(cell_filter, powell)
        bounds = Bounds(self, cell_filter, self.start.view(0, self.size))
        bound, widest = k.variable(0.0), k.variable(1.0)
        factor, flattened = k.variable(1.0), k.variable(0.0)

        def prepare_last() -> None:
            with k.only_if(self._is(Stage.LAST)):
                k.set(bound, bounds.prepare(motion, widest))
                cell_filter.scan_entropy()

        # The turns share one copy of the search: before any sources, after them, and after the
        # density has been evened.
        first = int(add_sources is not None)
        if not add_sources:
            prepare_last()
        with k.repeat(first + 2) as turn:
            cell_filter.enforce(bound)
            k.set(factor, factor * cell_filter.factor)
            k.break_if(Comparison(turn, "==", first + 1))
            with k.only_if(Comparison(turn, "==", first)):
                k.break_if(Comparison(self.stage.places[Stage.LAST], "==", 0.0))
                k.break_unless_any(bounds.is_broken)
                bounds.even_density()
                cell_filter.scan(entropy=True)
            if add_sources:
                with k.only_if(Comparison(turn, "==", 0)):
                    k.set(flattened, cell_filter.failure)
                    k.set(widest, self._widening(cell_filter, add_sources))
                    k.set(self.result_range, widened(self.summary, widest))
                    prepare_last()
        with k.only_if(self._is(Stage.LAST)):
            k.set(self.result_range, bounds.handed_on(stirred))
        return Outcome(factor * bounds.kept, flattened, share)

    def _is(self, flag: Stage) -> Comparison:
        return Comparison(self.stage.places[flag], ">", 0.0)

    def _add_powell(self, cell_filter: CellFilter, powell: Nodal) -> Expr | float:
        """Add Powell's term, scan the result, and say what share of the term that was."""
        balance = self._balances["powell"]
        if not self.problem.entropy_filter.damp_divergence:
            cell_filter.scan(entropy=False, change=lambda n: self.step * balance.less(n, powell(n)))
            return 1.0
        share = add_needed_powell(self, cell_filter.state, powell, balance, self.step)
        cell_filter.scan(entropy=False)
        return share

    def _widening(self, cell_filter: CellFilter, add_sources: Callable[[], None]) -> Expr:
        """Add the sources, scan the result, and say by what factor they changed σ at most."""
        k = self.k
        before, widest = k.nodal(2), k.reduction(MAX)
        with k.each(self.nodes) as n:
            node = cell_filter.stored_node(n)
            k.set(before[n], as_vector([node.density, node.pressure]))
        add_sources()
        cell_filter.scan(entropy=False)
        with k.each(self.nodes) as n:
            after = cell_filter.stored_node(n)
            was = replace(after, density=before[n, 0], pressure=before[n, 1])
            k.accumulate({widest: widening(was, after, self.equations.gamma)})
        return widest

    def _source_change(self, state: Array, source: Nodal, lost: Slot | None) -> Nodal:
        """What the sources add to each node. With a place to say if they got `lost`, sub-cycled."""
        assert self.sources is not None
        balance = self._balances["sources"]
        if lost is None:
            if self.problem.watches_sources:
                self.sources.report_rate(self.current, balance.steady)
            return lambda n: self.step * balance.less(n, source(n))
        # The input has already relaxed. It is what the fluxes make of it that is hard to follow.
        self.sources.report_rate(state, balance.steady)
        change, gave_up = self.sources.follow(self.start.view(0, self.size), state, balance.steady)
        self.k.set(lost, gave_up)
        return change.__getitem__

    @contextmanager
    def _departure(self, state: Array) -> Iterator[None]:
        """Take the equilibrium off a state for a while: only the rest is to be damped."""
        k, equilibrium = self.k, self._equilibrium
        if equilibrium is not None:
            with k.each(self.nodes) as n:
                k.set(state[n], state[n] - equilibrium[n])
        yield
        if equilibrium is not None:
            with k.each(self.nodes) as n:
                k.set(state[n], state[n] + equilibrium[n])
