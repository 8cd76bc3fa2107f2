"""The user's sources in a stage: evaluated once, or followed node by node in steps of their own."""

from collections.abc import Callable

from pymbolic.primitives import Comparison
from ufl import And, Not, conditional, ge, gt, le, lt, max_value, min_value, sqrt, zero
from ufl.classes import Power, Sqrt
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.kernels.cell import Cell
from firedrake_mhd.kernels.records import Report, Stage
from firedrake_mhd.physics import stiffness
from firedrake_mhd.physics.constraints import ROUND_OFF
from firedrake_mhd.physics.equations import State
from firedrake_mhd.problem.expressions import PointFunction, substitute

#: A kink of this size, beside the pressure, is too sharp for one evaluation. The source then
#: counts as this many times faster than the step.
KINK, KINK_RATE = 1e-3, 100
#: The first-order error allowed in a local step, beside the state or, if that is less, its change.
TOLERANCE = 3e-4
#: After so many refused local steps a node is sliding along a jump of the source, such as a floor
#: that compression keeps lifting it from. It takes the rest of the flux's change at once.
SLIDING = 24
#: After so many refused local steps, or so many in all, a node gives up.
MOST_REFUSALS, MOST_STEPS = 200, 5000


class CellSources:
    """The sum of the sources at the nodes of a cell."""

    def __init__(self, cell: Cell, source: PointFunction, stage: Slot) -> None:
        self.cell, self.k, self._source, self._stage = cell, cell.k, source, stage
        self._fields = None
        if source.field_count:
            fields = cell.k.cell_argument("fields", cell.nodes * source.field_count)
            self._fields = fields.view(0, source.field_count)

    def at(self, n: Scalar, state: Expr, delay: Expr | None = None) -> Expr:
        """For some state at a node, a `delay` after the time of the stage's input."""
        return self._source(state, fields=self._fields[n] if self._fields else None, delay=delay)

    def report_rate(self, state: Array, balance: Callable[[Scalar], Expr]) -> None:
        """Say how fast the sources act on a state. The last stage sees nothing new."""
        k, cell, step = self.k, self.cell, self._stage[Stage.STEP.value]
        with k.only_if(Comparison(self._stage.places[Stage.LAST], "<=", 0.0)):
            fastest, kink = k.reduction(MAX), k.reduction(MAX)
            with k.each(cell.nodes) as n:
                node = cell.equations.state(state[n])
                bend = stiffness.squared_kink(
                    lambda u, delay: self.at(n, u, delay) - balance(n), node, step
                )
                k.accumulate({fastest: stiffness.own_rate(self._jacobian(n, state[n])), kink: bend})
            sudden = conditional(gt(kink, KINK**2), KINK_RATE / max_value(step, 1e-300), 0.0)
            row = cell.report[Report.SOURCE_RATE.value]
            so_far = conditional(gt(self._stage[Stage.FIRST.value], 0), 0.0, row)
            k.set(row, max_value(so_far, max_value(fastest, sudden)))

    def follow(
        self, start: Array, state: Array, balance: Callable[[Scalar], Expr]
    ) -> tuple[Array, Slot]:
        """What the sources add to a stage's `state`, and whether any node could not be followed.

        Each node goes from the step's `start` to the stage's time, under the sources and the mean
        rate at which all else has changed it. So a steady balance with the fluxes is kept, and a
        source that acts alone is followed to the tolerance, both however fast it is.
        """
        k, cell, stage = self.k, self.cell, self._stage
        span = stage[Stage.SPAN.value]
        gains = k.cell_argument("gains", cell.nodes * cell.size, written=True).view(0, cell.size)
        # `others` is the change by all but the sources, and `moved` the change so far.
        others, moved, progress = k.nodal(cell.size), k.nodal(cell.size), k.nodal(3)
        with k.each(cell.nodes) as n:
            inherited = (1 - stage[Stage.START_WEIGHT.value]) * gains[n]
            inherited = conditional(gt(stage[Stage.FIRST.value], 0), zero(cell.size), inherited)
            k.update({others[n]: state[n] - start[n] - inherited, moved[n]: zero(cell.size)})
            k.update({progress[n, 0]: span, progress[n, 1]: span, progress[n, 2]: 0.0})

        def rate_at(n: Scalar) -> stiffness.Rate:
            forcing = conditional(lt(progress[n, 2], SLIDING), 1 / span, 0.0) * others[n]
            before = stage[Stage.ELAPSED.value]
            return lambda u, t: self.at(n, u, t - before) - balance(n) + forcing

        waiting = k.reduction(MAX)
        with k.repeat(MOST_STEPS):
            k.restart(waiting)
            with k.each(cell.nodes) as n:
                self._try_step(n, rate_at(n), start[n], others[n], moved[n], progress)
                k.accumulate({waiting: conditional(_is_running(progress, n), 1.0, 0.0)})
            k.break_unless_any(gt(waiting, 0))

        # A node that gave up because the source drains it is left to the filter.
        lost = k.reduction(MAX)
        with k.each(cell.nodes) as n:
            left = progress[n, 0]
            rest = left * rate_at(n)(start[n] + moved[n], span - left)
            change = moved[n] + conditional(gt(left, 0), rest, zero(cell.size))
            is_lost = And(
                gt(left, 0), stiffness.is_admissible(cell.equations.state(start[n] + change))
            )
            stored = {gains[n]: change - others[n], moved[n]: change - (state[n] - start[n])}
            k.accumulate({lost: conditional(is_lost, 1.0, 0.0)}, also=stored)
        return moved, lost

    def _try_step(
        self,
        n: Scalar,
        rate: stiffness.Rate,
        start: Slot,
        others: Slot,
        moved: Slot,
        progress: Array,
    ) -> None:
        """One local step of a node, which is kept if it is accurate, and the size of the next."""
        k, state_of, span = self.k, self.cell.equations.state, self._stage[Stage.SPAN.value]
        left, wanted, refusals = (progress[n, column] for column in range(3))
        u, step = k.variable(start + moved), k.variable(min_value(wanted, left))
        node, t = state_of(u), span - left
        matrix = self._jacobian(n, u, t - self._stage[Stage.ELAPSED.value])
        change, rough = stiffness.rosenbrock_step(rate, matrix, node, t, step)

        scale = sum(self._squared_change(node, part) for part in (others, moved, rough))
        noise = (ROUND_OFF * node.energy / node.pressure) ** 2
        allowed = TOLERANCE**2 * min_value(scale, 1) + noise
        error = self._squared_change(node, change - rough) / allowed
        is_sound = And(*(stiffness.is_admissible(state_of(u + c)) for c in (change, rough)))
        error = conditional(is_sound, error, 1e8)
        running = _is_running(progress, n)
        kept = And(running, le(error, 1))
        refused = And(running, Not(le(error, 1)))
        starts_sliding = And(refused, And(ge(refusals, SLIDING - 1), lt(refusals, SLIDING)))
        skipped = conditional(starts_sliding, left / span, 0.0) * others
        k.update(
            {
                moved: moved + conditional(kept, change, skipped),
                left: conditional(kept, left - step, left),
                wanted: step * min_value(max_value(0.8 / sqrt(sqrt(error + 1e-8)), 0.1), 4),
                refusals: refusals + conditional(refused, 1.0, 0.0),
            }
        )

    def _squared_change(self, node: State, change: Expr) -> Expr:
        """The gas's, and that of the tracers' fractions."""
        equations = self.cell.equations
        fractions = enumerate(equations.fractions(node).values(), equations.first_tracer)
        shifts = [(change[i] - c * change[0]) * node.specific_volume for i, c in fractions]
        return stiffness.squared_change(node, change) + sum(shift * shift for shift in shifts)

    def _jacobian(self, n: Scalar, state: Expr, delay: Expr | None = None) -> Expr:
        return stiffness.jacobian(lambda u: _smooth_at_zero(self.at(n, u, delay)), state)


def _is_running(progress: Array, n: Scalar) -> Expr:
    return And(gt(progress[n, 0], 0), lt(progress[n, 2], MOST_REFUSALS))


def _smooth_at_zero(expression: Expr) -> Expr:
    """Keep the derivative of a root, as in the drag ``|v| v``, from being 0/0 in gas at rest."""

    def lifted(node: Expr) -> Expr | None:
        if not isinstance(node, Sqrt | Power):
            return None
        base, *exponent = node.ufl_operands
        return node._ufl_expr_reconstruct_(_smooth_at_zero(base) + 1e-200, *exponent)

    return substitute(expression, lifted)
