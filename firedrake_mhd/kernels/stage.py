"""The kernels that advance a cell by one Runge–Kutta stage, and that survey a new state."""

from collections.abc import Callable
from functools import reduce

from pymbolic.primitives import Comparison
from ufl import as_vector, conditional, dot, gt, max_value, min_value, zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, SUM, KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.stability import stability_limit
from firedrake_mhd.filter_kernel import CellFilter
from firedrake_mhd.kernels.operators import each_product
from firedrake_mhd.kernels.records import CellGeometry, Report, Stage
from firedrake_mhd.physics.constraints import damping, relaxation, squared_roughness, squares
from firedrake_mhd.physics.equations import COMPONENTS, State, powell_source
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.problem import Problem

#: Gives a value at a node.
Nodal = Callable[[Scalar], Expr]


def fused_stage(k: KernelBuilder, problem: Problem, stage: Expr, riemann: RiemannSolver) -> None:
    """``Hp[He[a uⁿ + b (u + Δt L1(u))] + b Δt L2(u)]``, while the cell is in cache."""
    cell = _StageCell(k, problem, stage)
    with k.staged(cell.result, cell.nodes * COMPONENTS) as result:
        state, div_b = result.view(0, COMPONENTS), k.nodal()

        def store(n: Scalar, rates: Expr) -> None:
            l1 = as_vector([rates[c] for c in range(COMPONENTS)])
            k.update({state[n]: cell.advanced(n, l1), div_b[n]: -rates[COMPONENTS]})

        def face_flux(inner: State, outer: State, normal: Expr) -> Expr:
            return _join(riemann(inner, outer, normal), _centred_field(inner, outer, normal))

        def flux(inner: State, direction: Expr) -> Expr:
            return _join(inner.flux(direction), dot(inner.magnetic_field, direction))

        cell.weak_divergence(flux, face_flux, COMPONENTS + 1, store, with_jumps=cell.relaxes)
        cell.limit(state, lambda n: powell_source(cell.state_at(n), div_b[n]), cell.user_source())


def limiting_stage(k: KernelBuilder, problem: Problem, stage: Expr) -> None:
    """The same stage, given L1, the Powell term and the other sources at each node."""
    cell = _StageCell(k, problem, stage)
    l1, powell, sources = (
        k.cell_argument(name, cell.nodes * COMPONENTS).view(0, COMPONENTS)
        for name in ("l1", "powell", "sources")
    )
    state = cell.result.view(0, COMPONENTS)
    with k.each(cell.nodes) as n:
        k.set(state[n], cell.advanced(n, l1[n]))
    if cell.relaxes:
        cell.jumps = k.reduction(SUM, 4)
        with k.each(cell.reference.face_point_count) as j:
            k.accumulate({cell.jumps: squares(cell.behind(j) - cell.inner(j))})
    cell.limit(state, powell.__getitem__, sources.__getitem__ if problem.source else None)


def survey(k: KernelBuilder, problem: Problem) -> None:
    """Find each cell's least entropy and crossing rate, and ``∇·B`` at its nodes.

    The result holds ``∇·B`` in its first rows, and the entropy in its usual row.
    """
    cell = _Cell(k, problem)
    cell.weak_divergence(
        lambda inner, direction: as_vector([dot(inner.magnetic_field, direction)]),
        lambda inner, outer, normal: as_vector([_centred_field(inner, outer, normal)]),
        1,
        lambda n, rate: k.set(cell.result[n], -rate[0]),
    )
    cell_filter = CellFilter(k, problem, cell.geometry, cell.current)
    cell_filter.scan(entropy=True)
    k.update({cell.report[row]: 0.0 for row in map(int, Report)})
    k.set(cell.result[cell.entropy_row], cell_filter.least_entropy)
    cell.report_final(cell.current, cell_filter)


def _join(vector: Expr, last: Expr) -> Expr:
    return as_vector([*(vector[c] for c in range(COMPONENTS)), last])


def _centred_field(inner: State, outer: State, normal: Expr) -> Expr:
    return 0.5 * dot(inner.magnetic_field + outer.magnetic_field, normal)


class _Cell:
    """A cell of a level, and what lies behind its faces."""

    def __init__(self, k: KernelBuilder, problem: Problem) -> None:
        self.k, self.problem = k, problem
        self.reference = reference = problem.discretisation.cell
        self.nodes, self.entropy_row = reference.node_count, reference.node_count * COMPONENTS
        self.gamma = k.parameter(problem.gamma)
        self.level = k.whole_argument("level")
        self.own = k.cell_argument("current", self.entropy_row + 1)
        self.current = k.cached(self.own, self.entropy_row).view(0, COMPONENTS)
        self.result = k.cell_argument("result", self.entropy_row + 1, written=True)
        self.report = k.cell_argument("report", len(Report), written=True)
        addresses = reference.face_point_count + reference.face_count
        self.outer = k.cell_argument("outer", addresses, integer=True)
        self.geometry = CellGeometry(k, problem.discretisation)
        self.jumps: Expr = zero(4)

    def state_at(self, n: Scalar) -> State:
        return State(self.current[n], self.gamma)

    def inner(self, j: Scalar) -> Slot:
        return self.current[self.k.index(self.k.table(self.reference.face_nodes.ravel())[j])]

    def behind(self, j: Scalar) -> Slot:
        return self.k.strided(self.level, self.outer[j], COMPONENTS)

    def prefetch(self, j: Scalar) -> None:
        """Ask for a share of what comes next, while the Riemann solver keeps the core busy."""

    def weak_divergence(
        self,
        flux: Callable[[State, Expr], Expr],
        face_flux: Callable[[State, State, Expr], Expr],
        width: int,
        store: Callable[[Scalar, Expr], None],
        with_jumps: bool = False,
    ) -> None:
        """Hand `store` minus the DG divergence of a flux of `width` components at each node."""
        k, reference, geometry = self.k, self.reference, self.geometry
        first_face = reference.dimension * self.nodes
        with k.scope():
            fluxes = k.shared(first_face + reference.face_point_count, width)
            # The neighbours' values wait where their fluxes will go, if there is room.
            outer, first_outer = fluxes, first_face
            if width < COMPONENTS:
                outer, first_outer = k.shared(reference.face_point_count, COMPONENTS), 0
            with k.each(reference.face_point_count) as j:
                k.set(outer[first_outer + j, :COMPONENTS], self.behind(j))
            with k.each(self.nodes) as n:
                state = self.state_at(n)
                metric = geometry.metric(n)
                k.update({fluxes[r * self.nodes + n]: flux(state, m) for r, m in enumerate(metric)})
            if with_jumps:
                self.jumps = k.reduction(SUM, 4)
            with k.each(reference.face_point_count) as j:
                own, other = self.inner(j), outer[first_outer + j, :COMPONENTS]
                normal, area = geometry.face(j)
                value = area * face_flux(State(own, self.gamma), State(other, self.gamma), normal)
                jumps = {self.jumps: squares(other - own)} if with_jumps else {}
                k.accumulate(jumps, also={fluxes[first_face + j]: value})
                self.prefetch(j)

            if geometry.inverse_mass is None:
                with each_product(k, reference.divergence, fluxes) as (n, total):
                    store(n, geometry.inverse_jacobian(n) * total)
                return
            residual = k.shared(self.nodes, width)
            with each_product(k, reference.divergence, fluxes) as (n, total):
                k.set(residual[n], total)
            with k.each(self.nodes) as n:
                total = k.variable(zero(width))
                with k.repeat(self.nodes) as m:
                    k.set(total, total + geometry.inverse_mass[n, m] * residual[m])
                store(n, total)

    def report_final(self, state: Array, cell_filter: CellFilter) -> None:
        """Report what the next step's size, and this one's acceptance, depend on."""
        k = self.k
        rate, checksum = k.reduction(MAX), k.reduction(SUM)
        with k.each(self.nodes) as n:
            node = State(state[n], self.gamma)
            rate_here = node.crossing_rate(self.geometry.gradients(n, self.reference.directions))
            k.accumulate({rate: rate_here, checksum: node.density + node.pressure})
        k.update(
            {
                self.report[Report.RATE.value]: rate,
                self.report[Report.CHECKSUM.value]: checksum,
                self.report[Report.MINUS_PRESSURE.value]: -cell_filter.least_pressure,
            }
        )


class _StageCell(_Cell):
    """A cell on its way through a stage."""

    def __init__(self, k: KernelBuilder, problem: Problem, stage: Expr) -> None:
        super().__init__(k, problem)
        self.stage = k.parameter(stage)
        self.step = self.stage[Stage.STEP.value]
        self.start = k.cell_argument("start", self.entropy_row + 1)
        self.relaxes = problem.entropy_filter.relax_resolved and self.reference.degree > 0

    def prefetch(self, j: Scalar) -> None:
        k, reference = self.k, self.reference
        share = -(-self.nodes // reference.face_point_count)
        for array in self.start, self.result:
            k.prefetch(array.view(0, share * COMPONENTS)[j])
        # The addresses that follow this batch's are the next one's.
        k.prefetch(self.behind(j + reference.face_point_count + reference.face_count))

    def advanced(self, n: Scalar, l1: Expr) -> Expr:
        """``a uⁿ + b (u + Δt L1)``, written so that a steady state is kept to the last bit."""
        current, start = self.current[n], self.start.view(0, COMPONENTS)[n]
        return current + (self.stage[Stage.START_WEIGHT.value] * (start - current) + self.step * l1)

    def user_source(self) -> Nodal | None:
        """Gravity and the user's sources, of the stage's input."""
        source = self.problem.source
        if source is None:
            return None
        if not source.field_count:
            return lambda n: source(self.current[n])
        fields = self.k.cell_argument("fields", self.nodes * source.field_count)
        return lambda n: source(self.current[n], fields=fields.view(0, source.field_count)[n])

    def limit(self, state: Array, powell: Nodal, source: Nodal | None) -> None:
        """Apply He, add L2, apply Hp, and report."""
        k, report = self.k, self.report
        cell_filter = CellFilter(k, self.problem, self.geometry, state)
        least = k.variable(self._least_entropy_nearby())
        if self.relaxes:
            mean, roughness = self._measure()
            k.set(least, (1 - relaxation(roughness)) * least)
            if self.reference.degree > 1:
                # With the entropy bound switched off, only positivity is left.
                is_bounded = gt(cell_filter.entropy_bound(least), 0)
                self._damp(state, mean, conditional(is_bounded, damping(roughness), 0.0))
        cell_filter.scan(entropy=True)
        bound = k.variable(cell_filter.entropy_bound(least))
        he_factor, he_failure = k.variable(1.0), k.variable(0.0)

        # He and Hp share one copy of the search, which halves the time to compile.
        with k.repeat(2) as turn:
            cell_filter.enforce(bound)
            k.break_if(Comparison(turn, "==", 1))
            k.update({he_factor: cell_filter.factor, he_failure: cell_filter.failure, bound: 0.0})
            # The next stage's bound must know of cooling, but not of the Powell term.
            if source:
                cell_filter.scan(entropy=True, change=lambda n: self.step * source(n))
            k.set(self.result[self.entropy_row], cell_filter.least_entropy)
            cell_filter.scan(entropy=False, change=lambda n: self.step * powell(n))

        def so_far(row: Report) -> Expr:
            return conditional(gt(self.stage[Stage.FIRST.value], 0), 0.0, report[row.value])

        def count(condition: Expr) -> Expr:
            return conditional(condition, self.geometry.live, 0.0)

        limiting, earlier = 1 - he_factor * cell_filter.factor, so_far(Report.FAILURE)
        rows = {
            Report.LIMITING: limiting,
            Report.MAX_LIMITING: max_value(so_far(Report.MAX_LIMITING), limiting),
            Report.FAILURE: conditional(gt(earlier, 0), earlier, cell_filter.failure),
            Report.FILTERED: so_far(Report.FILTERED) + count(gt(limiting, 0)),
            Report.FLATTENED: so_far(Report.FLATTENED) + count(gt(he_failure, 0)),
        }
        k.update({report[row.value]: value for row, value in rows.items()})
        with k.only_if(Comparison(self.stage.places[Stage.LAST], ">", 0.0)):
            self.report_final(state, cell_filter)

    def _least_entropy_nearby(self) -> Expr:
        reference = self.reference
        faces = range(reference.face_point_count, reference.face_point_count + reference.face_count)
        nearby = [self.own[self.entropy_row], *(self.level[self.outer[face]] for face in faces)]
        if self.problem.source:
            # A stage mixes in the step's start, which a heating source has left behind.
            nearby.append(self.start[self.entropy_row])
        return reduce(min_value, nearby)

    def _measure(self) -> tuple[Slot, Slot]:
        """The mean and the `squared_roughness` of the stage's input."""
        k = self.k
        mean, deviations = k.reduction(SUM, COMPONENTS), k.reduction(SUM, 4)
        with k.each(self.nodes) as n:
            k.accumulate({mean: self.geometry.weight(n) * self.current[n]})
        with k.each(self.nodes) as n:
            k.accumulate({deviations: squares(self.current[n] - mean)})
        jumps = self.jumps / self.reference.face_point_count
        return mean, k.variable(
            squared_roughness(jumps, deviations / self.nodes, State(mean, self.gamma))
        )

    def _damp(self, state: Array, mean: Slot, strength: Expr) -> None:
        """Damp the finest modes in proportion to the rate at which the flow crosses the cell.

        HLL damps all jumps at the fast speed, which leaves slow waves nearly continuous and so
        undamped. Aliasing then grows them into stripes. Acting on the new state, rather than as
        one more source, this only ever shrinks modes, and leaves the stability limit alone.
        """
        k, geometry, finest = self.k, self.geometry, self.k.nodal(COMPONENTS)
        scale = 1 / (stability_limit(self.reference) * self.nodes)
        with k.if_any(gt(strength, 0)):
            for projection, directions in self.reference.finest_parts:
                flow = k.reduction(SUM)
                drift = zero(COMPONENTS) if geometry.affine else k.reduction(SUM, COMPONENTS)
                with each_product(k, projection, state) as (n, value):
                    momentum, gradients = (
                        self.state_at(n).momentum,
                        geometry.gradients(n, directions),
                    )
                    found = {flow: sum(abs(dot(momentum, gradient)) for gradient in gradients)}
                    if not geometry.affine:
                        found[drift] = geometry.weight(n) * value
                    k.accumulate(found, also={finest[n]: value})
                loss = k.variable(min_value(self.step * scale * strength * flow / mean[0], 1))
                with k.each(self.nodes) as n:
                    k.set(state[n], state[n] - loss * (finest[n] - drift))
