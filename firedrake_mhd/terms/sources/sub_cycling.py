"""Sources that are faster than the step, followed node by node in steps of their own.

The local steps are those of ROS2 (Verwer, Spee, Blom and Hundsdorfer, 1999).
"""

from dataclasses import dataclass
from functools import partial

from ufl import (
    And,
    Not,
    as_vector,
    conditional,
    dot,
    ge,
    gt,
    le,
    lt,
    max_value,
    min_value,
    sqrt,
    zero,
)
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.records import Failure, Stage
from firedrake_mhd.physics.constraints import ROUND_OFF
from firedrake_mhd.physics.equations import ENERGY, State, conserved
from firedrake_mhd.problem.expressions import smooth_at_zero
from firedrake_mhd.stage.cell import StageCell
from firedrake_mhd.terms.sources import stiffness
from firedrake_mhd.terms.sources.budget import PathBudget
from firedrake_mhd.terms.sources.explicit import CellSources, SourceRule
from firedrake_mhd.terms.sources.gravity import Gravity

#: The arrays of what the sources have changed so far in the step, and of the explicit force.
GAINS, ACCELERATION = "source_gains", "acceleration"
ROW = ENERGY.start
#: The first-order error allowed in a local step, beside the state or, if that is less, its change.
TOLERANCE = 3e-4
#: After so many refused local steps a node is sliding along a jump of the source, such as a floor
#: that compression keeps lifting it from. It takes the rest of the flux's change at once.
SLIDING = 24
#: After so many refused local steps, or so many in all, a node gives up.
MOST_REFUSALS, MOST_STEPS = 200, 5000


@dataclass(frozen=True)
class AddBalancedForce:
    """The part of the sources that is not sub-cycled. See `SubCycling.advance_force`."""

    rule: SourceRule

    def __call__(self, cell: StageCell) -> None:
        cell.note(SubCycling(CellSources(cell, self.rule))).advance_force()


def sub_cycle_sources(cell: StageCell) -> None:
    """The rest."""
    cell.noted(SubCycling).finish()
    cell.forget_mean()


class SubCycling:
    """Takes each node from the step's start to the stage's time.

    That happens under the sources and the mean rate at which all else has changed it. So a steady
    balance with the fluxes is kept, and a source that acts alone is followed to the tolerance, both
    however fast it is. The path is straight in the cell's own `Variables`, so it heats no cold gas.
    """

    def __init__(self, sources: CellSources) -> None:
        self.cell = cell = sources.cell
        self._sources, self._residual = sources, sources.residual
        self.k, self._stage, self._start, self._state = cell.k, cell.stage, cell.start, cell.state
        rows = self.k.cell_argument(ACCELERATION, 3 * cell.nodes, written=True)
        self._acceleration, self._lost = rows.view(0, 3), cell.failure_flag(Failure.SOURCE)
        self._budget = PathBudget(cell, sources.count)

    def advance_force(self) -> None:
        """Take an explicit step of as much of the sources' force as balances that of the fluxes.

        The two must see the same density, and be added before any filter. That part is found in
        the first stage, and is then kept for the step as a gravity.
        """
        k, cell, state, step = self.k, self.cell, self._state, self._stage[Stage.STEP.value]
        state_of = cell.equations.state
        with cell.in_stage(Stage.FIRST), k.each(cell.nodes) as n:
            given, now = cell.state_at(n), state_of(state[n])
            push = (now.momentum - now.density * given.velocity) / step
            needed = state_of(self._residual.at(n)).momentum - push
            parts = map(_minmod, state_of(self._sources.of_input(n)).momentum, needed)
            k.set(self._acceleration[n], given.specific_volume * as_vector(list(parts)))
        with k.each(cell.nodes) as n:
            cell.add(n, self._explicit(n, cell.current[n]))
        self._budget.add(
            lambda n: step * (self._explicit(n, cell.current[n]) + self._residual.at(n))[ROW]
        )

    def finish(self) -> None:
        """Follow the rest of the sources."""
        k, cell, stage, state = self.k, self.cell, self._stage, self._state
        span, variables = stage[Stage.SPAN.value], cell.variables

        def start(n: Scalar) -> Expr:
            return variables.of(n, self._start[n])

        def residual(n: Scalar) -> Expr:
            return variables.rate(n, cell.current[n], self._residual.at(n))

        # The input has already relaxed. It is what the fluxes make of it that is hard to follow.
        self._sources.report_rate(lambda n: variables.conserved(n, state[n]))
        gains = cell.nodal_argument(GAINS, written=True)
        # `others` is the change by all but the sources, and `moved` the change so far.
        others, moved, progress = k.nodal(cell.size), k.nodal(cell.size), k.nodal(3)
        with k.each(cell.nodes) as n:
            inherited = (1 - stage[Stage.START_WEIGHT.value]) * gains[n]
            inherited = conditional(gt(stage[Stage.FIRST.value], 0), zero(cell.size), inherited)
            k.update({others[n]: state[n] - start(n) - inherited, moved[n]: zero(cell.size)})
            k.update({progress[n, 0]: span, progress[n, 1]: span, progress[n, 2]: 0.0})

        def rate_at(n: Scalar) -> stiffness.Rate:
            forcing = conditional(lt(progress[n, 2], SLIDING), 1 / span, 0.0) * others[n]
            before = stage[Stage.ELAPSED.value]
            return lambda u, t: self._followed(n, u, t - before) - residual(n) + forcing

        self._budget.begin_path()
        self._budget.add(lambda n: -variables.conserved(n, state[n])[ROW])
        waiting = k.reduction(MAX)
        with k.repeat(MOST_STEPS):
            k.restart(waiting)
            with k.each(cell.nodes) as n:
                self._try_step(n, rate_at(n), start(n), others[n], moved[n], progress)
                k.accumulate({waiting: conditional(_is_running(progress, n), 1.0, 0.0)})
            k.break_unless_any(gt(waiting, 0))

        # A node that gave up because the source drains it is left to the filter.
        lost = k.reduction(MAX)
        with k.each(cell.nodes) as n:
            left = progress[n, 0]
            rest = left * rate_at(n)(start(n) + moved[n], span - left)
            change = moved[n] + conditional(gt(left, 0), rest, zero(cell.size))
            is_lost = And(gt(left, 0), stiffness.is_admissible(self._gas(n, start(n) + change)))
            stored = {gains[n]: change - others[n], state[n]: start(n) + change}
            k.accumulate({lost: conditional(is_lost, 1.0, 0.0)}, also=stored)
        k.set(self._lost, lost)
        self._budget.add(lambda n: variables.conserved(n, state[n])[ROW])
        self._budget.share_out()

    def _followed(self, n: Scalar, vector: Expr, delay: Expr) -> Expr:
        u = self.cell.variables.conserved(n, vector)
        return self.cell.variables.rate(n, u, self._sources.at(n, u, delay) - self._explicit(n, u))

    def _gas(self, n: Scalar, vector: Expr) -> State:
        return self.cell.equations.state(self.cell.variables.conserved(n, vector))

    def _explicit(self, n: Scalar, vector: Expr) -> Expr:
        """The part of the sources that is not followed, less any that an equilibrium cancels."""
        state_of, gravity = self.cell.equations.state, Gravity(self._acceleration[n])
        steady = state_of(self._residual.at(n)).momentum
        cancelled = conserved(0, steady, zero(3), dot(state_of(self._start[n]).velocity, steady))
        return self.cell.equations.rate(gravity(state_of(vector), None) - cancelled)

    def _try_step(
        self,
        n: Scalar,
        rate: stiffness.Rate,
        start: Expr,
        others: Slot,
        moved: Slot,
        progress: Array,
    ) -> None:
        """One local step of a node, which is kept if it is accurate, and the size of the next."""
        k, state_of, span = self.k, partial(self._gas, n), self._stage[Stage.SPAN.value]
        left, wanted, refusals = (progress[n, column] for column in range(3))
        u, step = k.variable(start + moved), k.variable(min_value(wanted, left))
        node, t = state_of(u), span - left
        delay = t - self._stage[Stage.ELAPSED.value]
        matrix = stiffness.jacobian(lambda v: smooth_at_zero(self._followed(n, v, delay)), u)
        change, rough, is_resolved = stiffness.rosenbrock_step(rate, matrix, u, state_of, t, step)

        def size(part: Expr) -> Expr:
            conserved_change = self.cell.variables.conserved_rate(n, node.vector, part)
            return self.cell.equations.squared_change(node, conserved_change)

        scale = sum(map(size, (others, moved, rough)))
        noise = (ROUND_OFF * node.energy / node.pressure) ** 2
        allowed = TOLERANCE**2 * min_value(scale, 1) + noise
        error = size(change - rough) / allowed
        is_sound = And(*(stiffness.is_admissible(state_of(u + c)) for c in (change, rough)))
        error = conditional(And(is_sound, is_resolved), error, 1e8)
        running = _is_running(progress, n)
        kept = And(running, le(error, 1))
        refused = And(running, Not(le(error, 1)))
        starts_sliding = And(refused, And(ge(refusals, SLIDING - 1), lt(refusals, SLIDING)))
        skipped = conditional(starts_sliding, left / span, 0.0) * others
        ends = (u, delay), (u + change, delay + step), (u + rough, delay + step)
        powers = [self._sources.powers(n, state_of(vector).vector, at) for vector, at in ends]
        k.update(
            self._budget.along(n, kept, step, powers)
            | {
                moved: moved + conditional(kept, change, skipped),
                left: conditional(kept, left - step, left),
                wanted: step * min_value(max_value(0.8 / sqrt(sqrt(error + 1e-8)), 0.1), 4),
                refusals: refusals + conditional(refused, 1.0, 0.0),
            }
        )


def _minmod(a: Expr, b: Expr) -> Expr:
    """The one nearer to zero, or zero if they differ in sign."""
    return max_value(min_value(a, b), 0) + min_value(max_value(a, b), 0)


def _is_running(progress: Array, n: Scalar) -> Expr:
    return And(gt(progress[n, 0], 0), lt(progress[n, 2], MOST_REFUSALS))
