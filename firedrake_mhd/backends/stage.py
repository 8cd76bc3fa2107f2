"""The kernels that advance a cell by one Runge–Kutta stage."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pymbolic.primitives import Comparison
from ufl import as_vector, conditional, dot, gt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.filter_kernel import CellFilter
from firedrake_mhd.kernels.balance import TERMS, Balance
from firedrake_mhd.kernels.cell import Cell
from firedrake_mhd.kernels.damping import damp_divergence, damp_finest_modes
from firedrake_mhd.kernels.records import Failure, Report, Stage
from firedrake_mhd.kernels.sources import CellSources
from firedrake_mhd.kernels.tracers import carrying_tracers, limit_tracers
from firedrake_mhd.physics.equations import State, centred_field
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.physics.smoothness import damping, is_damped, relaxation
from firedrake_mhd.physics.system import joined
from firedrake_mhd.problem import Problem

#: Gives a value at a node.
Nodal = Callable[[Scalar], Expr]
#: Adds diffusion over a step to a cell's state.
Diffuse = Callable[[Cell, Array, Expr], None]


def fused_stage(
    k: KernelBuilder,
    problem: Problem,
    stage: Expr,
    riemann: RiemannSolver,
    sub_cycles: bool = False,
    diffuse: Diffuse | None = None,
) -> None:
    """``Hp[He[a uⁿ + b (u + Δt L1(u))] + b Δt L2(u)]``, while the cell is in cache."""
    cell = StageCell(k, problem, stage, diffuse)
    equations = cell.equations
    with k.staged(cell.result, cell.nodes * cell.size) as result:
        state, div_b = result.view(0, cell.size), k.nodal()

        def store(n: Scalar, rates: Expr) -> None:
            l1 = as_vector([rates[c] for c in range(cell.size)])
            k.update({state[n]: cell.advanced(n, l1), div_b[n]: -rates[cell.size]})

        def face_flux(inner: State, outer: State, normal: Expr) -> Expr:
            crossing = equations.face_flux(riemann, inner, outer, normal)
            return joined(crossing, [centred_field(inner, outer, normal)])

        def flux(inner: State, direction: Expr) -> Expr:
            return joined(equations.flux(inner, direction), [dot(inner.magnetic_field, direction)])

        def powell(n: Scalar) -> Expr:
            return equations.powell_source(cell.state_at(n), div_b[n])

        cell.weak_divergence(flux, face_flux, cell.size + 1, store, with_jumps=cell.relaxes)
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
    if cell.relaxes:
        cell.sum_jumps()
    cell.limit(
        state, powell.__getitem__, sources.__getitem__ if problem.source else None, sub_cycles
    )


class StageCell(Cell):
    """A cell on its way through a stage."""

    def __init__(
        self, k: KernelBuilder, problem: Problem, stage: Expr, diffuse: Diffuse | None = None
    ) -> None:
        super().__init__(k, problem)
        self._diffuse = diffuse
        self.stage = k.parameter(stage)
        self.step = self.stage[Stage.STEP.value]
        self.start = k.cell_argument("start", self.entropy_row + 1)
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
        """Apply He, add L2, apply Hp, and report."""
        k, report = self.k, self.report
        cell_filter = CellFilter(k, self.problem, self.geometry, state)
        least = k.variable(self.least_entropy_nearby())
        if source or self._diffuse:
            # A stage mixes in the step's start, which a heating source has left behind.
            k.set(least, min_value(least, self.start[self.entropy_row]))
        self._soften(state, least, cell_filter)
        cell_filter.scan(entropy=True)
        bound = k.variable(cell_filter.entropy_bound(least))
        he_factor, he_failure = k.variable(1.0), k.variable(0.0)
        lost = k.variable(0.0) if sub_cycles else None

        # He and Hp share one copy of the search, which halves the time to compile.
        with k.repeat(2) as turn:
            cell_filter.enforce(bound)
            k.break_if(Comparison(turn, "==", 1))
            k.update({he_factor: cell_filter.factor, he_failure: cell_filter.failure, bound: 0.0})
            # The next stage's bound must know of cooling, but not of the Powell term.
            if self._diffuse:
                self._diffuse(self, state, self.step)
            if source or self._diffuse:
                change = self._source_change(state, source, lost) if source else None
                cell_filter.scan(entropy=True, change=change)
            k.set(self.result[self.entropy_row], cell_filter.least_entropy)
            balanced = self._balances["powell"].less
            cell_filter.scan(entropy=False, change=lambda n: self.step * balanced(n, powell(n)))

        def so_far(row: Report) -> Expr:
            return conditional(gt(self.stage[Stage.FIRST.value], 0), 0.0, report[row.value])

        def count(condition: Expr) -> Expr:
            return conditional(condition, self.geometry.live, 0.0)

        limiting, earlier = 1 - he_factor * cell_filter.factor, so_far(Report.FAILURE)
        failure = cell_filter.failure
        if lost is not None:
            failure = conditional(gt(lost, 0), float(Failure.SOURCE), failure)
        rows = {
            Report.LIMITING: limiting,
            Report.MAX_LIMITING: max_value(so_far(Report.MAX_LIMITING), limiting),
            Report.FAILURE: conditional(gt(earlier, 0), earlier, failure),
            Report.FILTERED: so_far(Report.FILTERED) + count(gt(limiting, 0)),
            Report.FLATTENED: so_far(Report.FLATTENED) + count(gt(he_failure, 0)),
        }
        k.update({report[row.value]: value for row, value in rows.items()})
        with k.only_if(Comparison(self.stage.places[Stage.LAST], ">", 0.0)):
            self.report_final(state, cell_filter.least_pressure)
        limit_tracers(self, state, self.stage)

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
    def _departure(self, array: Array, *, in_place: bool) -> Iterator[Array]:
        """A state less the equilibrium, which is all that is to be damped."""
        k, equilibrium = self.k, self._equilibrium
        if equilibrium is None:
            yield array
            return
        with k.scope():
            departure = array if in_place else k.shared(self.nodes, self.size)
            with k.each(self.nodes) as n:
                k.set(departure[n], array[n] - equilibrium[n])
            yield departure
            if in_place:
                with k.each(self.nodes) as n:
                    k.set(array[n], array[n] + equilibrium[n])

    def _soften(self, state: Array, least_entropy: Slot, cell_filter: CellFilter) -> None:
        """What the default filter adds before He: damping, and a lower bound on the entropy."""
        k, reference = self.k, self.reference
        if not (self.relaxes or self.problem.damps_divergence):
            return
        mean = self.mean()
        if self.problem.damps_divergence:
            with self._departure(self.current, in_place=False) as departure:
                damp_divergence(self, departure, state, mean, self.step)
        if not self.relaxes:
            return
        roughness = self.roughness(mean)
        damped = is_damped(reference.degree)
        share = relaxation(roughness, damped=damped)
        k.set(least_entropy, (1 - share) * least_entropy)
        if damped:
            bound = cell_filter.entropy_bound(least_entropy)
            strength = k.variable(damping(roughness, reference.degree, bound))
            with (
                k.if_any(gt(strength, 0)),
                carrying_tracers(self, state),
                self._departure(state, in_place=True) as departure,
            ):
                damp_finest_modes(self, departure, mean, strength * self.step)
