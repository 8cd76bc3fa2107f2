"""Local bounds on the entropy ``σ = P ρ^−γ``, and how far they are relaxed.

Each parcel keeps its entropy until it is heated (Tadmor, 1986), so the bounds are handed from cell
to cell and from step to step. Measured anew from the nodes, each overshoot would excuse the next.
"""

from ufl import conditional, gt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.physics.constraints import Node
from firedrake_mhd.physics.eos import IdealGas
from firedrake_mhd.physics.equations import State

#: The share by which any node may be outside the range, so that a smooth flow's errors go free.
LEAST_SLACK = 1.1e-3
#: A cell's kinetic and magnetic energy about its mean may turn into so many times as much pressure.
#: In a shock it does, and in a cold gas that is the pressure's own error.
HEATING = 5
#: Over the degree: the share of a cell's relaxation by which a smooth peak can exceed its nodes.
HIDDEN_SHARE = 0.75
#: The share of it by which the range that a cell hands on may exceed its nodes.
MARGIN = 0.25
#: The `modal_indicator` that halves the relaxation.
CONTACT_INDICATOR = 4e-3
#: However large the slack, He keeps each node above this share of the range's lower end, and
#: Powell's term each mean.
ENTROPY_SHARE = 0.5


def slack(mean: State, motion: Expr, least_relaxation: Expr, degree: int) -> Expr:
    """The factor by which a node's entropy may be outside the range.

    `motion` is that of the cell's variation, as `indicators.Size` measures it. Slow eddies make
    hardly any heat, so there it counts only by its square.

    A smooth peak can hide between the nodes, by a share of the cell's relaxation that falls with
    the degree. All the cells round a peak have some, while beside a contact one has none.
    """
    heat = min_value(HEATING * mean.density * motion / max_value(mean.pressure, 1e-300), 1e30)
    # Up to degree 2 a contact is as wide as a peak, and its ripples would make room for more.
    hidden = HIDDEN_SHARE / degree * least_relaxation if degree > 2 else 0
    return 1 + LEAST_SLACK + heat * heat / (1 + heat) + hidden


def relaxation_of(least: Expr, greatest: Expr, modal: Expr | float = 0) -> Expr:
    """``r (1 − r)``, with r the least nodal σ over the greatest: the room that a smooth peak needs.

    A cell holds a contact instead if r is small or its `modal` indicator large, so it fades there.
    """
    ratio = min_value(max_value(least, 0) / max_value(greatest, 1e-100), 1)
    return ratio * (1 - ratio) / (1 + (modal / CONTACT_INDICATOR) ** 2)


def narrowed(
    lower: Expr, upper: Expr, least: Expr, greatest: Expr, least_relaxation: Expr
) -> tuple[Expr, Expr]:
    """What a cell hands on of a range, given its nodes' extremes.

    Round a smooth peak it keeps a margin, or the peak would be forgotten between two nodes.
    """
    margin = 1 + MARGIN * least_relaxation
    return max_value(lower, least / margin), min_value(upper, greatest * margin)


def widening(before: Node, after: Node, eos: IdealGas) -> tuple[Expr, Expr]:
    """About the factors, at least 1, by which a source has lowered and raised a node's entropy.

    Round-off does not count: at the floor, it is a noticeable share of the pressure.
    """

    def rise(first: Node, second: Node) -> Expr:
        thinning = _growth(second.density, first.density) - 1
        return _growth(first.pressure, second.surest_pressure) * (1 + eos.gamma * thinning)

    return rise(after, before), rise(before, after)


def density_correction(
    node: Node, mean_density: Expr, lower: Expr, upper: Expr, eos: IdealGas
) -> Expr:
    """The change of density that brings a node's entropy into range.

    It stops at the mean density, and is 0 if it would lead away from that.
    """
    entropy, room = node.entropy, mean_density - node.density
    wanted = node.density * (entropy / min_value(max_value(entropy, lower), upper) - 1) / eos.gamma
    rise = min_value(max_value(wanted, 0), room)
    return conditional(gt(room, 0), rise, max_value(min_value(wanted, 0), room))


def _growth(before: Expr, after: Expr) -> Expr:
    """``after/before``, if that is more than 1."""
    return min_value(1 + max_value(after - before, 0) / max_value(before, 1e-100), 1e30)
