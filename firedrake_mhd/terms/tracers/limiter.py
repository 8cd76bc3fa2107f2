"""What a stage does to tracers, beside their flux. It reads the gas, and never changes it.

The limiter is the linear scaling of Zhang and Shu (2010), applied to the fractions.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from ufl import conditional, gt, lt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, MIN, SUM
from firedrake_mhd.codegen.storage import Slot
from firedrake_mhd.discretisation.records import Stage
from firedrake_mhd.physics.constraints import share_of
from firedrake_mhd.stage.cell import StageCell
from firedrake_mhd.terms.tracers.equations import PassiveScalars, Range

#: The share of its room in its range that a cell's mean can lose to jumps, whatever the step.
SPARE_ROOM = 0.25


@contextmanager
def carry_tracers(cell: StageCell) -> Iterator[None]:
    """Around a block that moves mass within the cell: that mass has the cell's mean fractions.

    Whatever the block itself does to the tracers is undone. Damping that the gas calls for, be it
    only by round-off in a uniform flow, would cost a smooth tracer an order.
    """
    k, state, equations = cell.k, cell.state, _equations(cell)
    width = 1 + len(equations.tracers)
    before, totals = k.nodal(width), k.reduction(SUM, width)
    with k.each(cell.nodes) as n:
        own = equations.masses(state[n])
        k.accumulate({totals: cell.geometry.weight(n) * own}, also={before[n]: own})
    yield
    means = k.variable(totals / totals[0])
    with k.each(cell.nodes) as n:
        after = before[n] + (state[n, 0] - before[n, 0]) * means
        k.update({state[n, equations.first_tracer + i - 1]: after[i] for i in range(1, width)})


def limit_tracers(cell: StageCell) -> None:
    """Draw each fraction towards the cell's mean fraction, until all nodes are in range.

    That keeps the tracer's mass, whatever has been done to the density. A step starts with
    Euler stages, which overshoot a smooth peak by ``O(Δt²)`` for the next to take back. Limiting
    that would cost the order, so there a node may be as far outside the range as the mean is
    inside. The face flux keeps the excess from a neighbour that has no such room.

    Linked tracers share one factor, which keeps any linear relation.
    """
    k, state, equations, geometry = cell.k, cell.state, _equations(cell), cell.geometry
    columns = range(equations.first_tracer, equations.size)
    share = cell.scheme.shape.surface_share
    # Each holds the density, then each tracer.
    masses = k.reduction(SUM, 1 + len(columns))
    surface = k.reduction(SUM, 1 + len(columns)) if share else None
    extremes = [(k.reduction(MIN), k.reduction(MAX)) for _ in columns]
    with k.each(cell.nodes) as n:
        own, volume = equations.masses(state[n]), 1 / state[n, 0]
        found = {masses: geometry.weight(n) * own}
        if surface is not None:
            found[surface] = k.table(cell.reference.surface_weights)[n] * own
        for column, pair in zip(columns, extremes, strict=True):
            found |= dict.fromkeys(pair, volume * state[n, column])
        k.accumulate(found)
    if cell.reference.degree > 1:
        _watch_what_stays(cell, masses, extremes)

    if surface is not None:
        # In such a simplex, nodes that are in range do not make a mean that is.
        core: Expr = masses - surface * share
        for number, (least, greatest) in enumerate(extremes):
            at_core = core[1 + number] / max_value(core[0], 1e-300)
            k.update({least: min_value(least, at_core), greatest: max_value(greatest, at_core)})

    ranges, overshoots = equations.ranges, cell.stage[Stage.OVERSHOOTS.value]
    means = [k.variable(masses[1 + number] / masses[0]) for number in range(len(columns))]
    smoothness = _smoothness(cell, means, ranges) if len(columns) > 1 else 1

    def factor(number: int, noise: Expr | float = 0) -> Expr:
        own, mean, (least, greatest) = ranges[number], means[number], extremes[number]
        reach = 1 + overshoots * (1 - own.is_linked * (1 - smoothness))
        below, above = (
            reach * max_value(r, 0) + noise for r in (mean - own.lower, own.upper - mean)
        )
        return min_value(_room_for(mean - least, below), _room_for(greatest - mean, above))

    common = k.variable(1.0)
    for number in range(len(columns)) if len(columns) > 1 else ():
        k.set(common, min_value(common, factor(number, ranges[number].noise)))
    for number, (column, mean) in enumerate(zip(columns, means, strict=True)):
        kept = k.variable(min_value(factor(number), 1 - ranges[number].is_linked * (1 - common)))
        with k.if_any(lt(kept, 1)), k.each(cell.nodes) as n:
            flat, mass = mean * state[n, 0], state[n, column]
            k.set(mass, conditional(lt(kept, 1), flat + kept * (mass - flat), mass))


def _smoothness(cell: StageCell, means: list[Slot], ranges: list[Range]) -> Slot:
    """From 1 to 0, as a linked tracer's jump on a face grows beside its mean's room in its range.

    To keep one's overshoot back, a face gives all of them the downwind fraction. A cell can spare
    that difference only where the jumps are small.
    """
    k, equations, smoothness = cell.k, cell.equations, cell.k.variable(1.0)
    with cell.in_stage(Stage.OVERSHOOTS):
        jumps = [k.reduction(MAX) for _ in means]
        with k.each(cell.reference.face_point_count) as j:
            sides = (equations.state(side) for side in (cell.inner(j), cell.behind(j)))
            pairs = zip(jumps, *(equations.fractions(side).values() for side in sides), strict=True)
            k.accumulate({jump: abs(outer - inner) for jump, inner, outer in pairs})
        for jump, mean, own in zip(jumps, means, ranges, strict=True):
            room = max_value(min_value(mean - own.lower, own.upper - mean), 1e-100)
            used = min_value(max_value(jump - own.noise, 0) / (SPARE_ROOM * room), 1)
            k.set(smoothness, min_value(smoothness, 1 - used))
    return smoothness


def _watch_what_stays(cell: StageCell, masses: Slot, extremes: list[tuple[Slot, Slot]]) -> None:
    """Add to each tracer's extremes the fraction that stays if a share of the gas leaves by a face.

    The share is Gauss–Radau's end weight. That is more than one of four stages takes, and yet a
    polynomial that is in range everywhere leaves a rest that is, so no order is lost.
    """
    k, reference = cell.k, cell.reference
    weights = k.table(reference.face_weights.ravel() / ((reference.degree + 2) ** 2 // 4))
    with k.each(reference.face_count) as face:
        rest = k.variable(masses)
        with k.repeat(reference.points_per_face) as point:
            j = face * reference.points_per_face + point
            k.set(rest, rest - weights[j] * _equations(cell).masses(cell.state[cell.node_at(j)]))
        volume = 1 / max_value(rest[0], 1e-100)
        k.accumulate({end: volume * rest[1 + i] for i, pair in enumerate(extremes) for end in pair})


def _room_for(departure: Expr, room: Expr) -> Expr:
    """How much of a departure from the mean there is room for: all of it, if there is none."""
    return conditional(gt(departure, room), share_of(room, departure), 1.0)


def _equations(cell: StageCell) -> PassiveScalars:
    assert isinstance(cell.equations, PassiveScalars)
    return cell.equations
