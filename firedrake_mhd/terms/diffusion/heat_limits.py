"""Keep conduction from making any gas colder than the coldest nearby, or hotter than the hottest.

A polynomial overshoots beside a front, most of all where heat follows the field (Sharma and
Hammett, 2007). One limit acts on the flux through faces, and one on the nodes within a cell. Both
only move heat, and do not depend on the step.
"""

from functools import reduce
from operator import mul

from ufl import conditional, gt, max_value, min_value
from ufl.core.expr import Expr

#: What a boundary can give or take.
UNLIMITED = 1e300
#: The share by which gas may pass the temperature of a boundary that holds it. Gas on the coldest
#: wall must be able to lose heat, or a source there would cost the order.
WALL_SLACK = 1e-3
#: Of a cell's conductance, which is what the explicit step would bear.
NULL_MIXING = 0.05


def allowance(transfer: Expr, spare: Expr, degree: int) -> Expr:
    """The largest heat flux that takes a cell towards a bound, which its mean T is `spare` inside.

    `transfer` is ``κ/h``. A uniform gradient needs a factor of 2, and a parabola 6.
    """
    return max((degree + 1) * (degree + 2), 6) * transfer * max_value(spare, 0)


def boundary_range(temperature: Expr, passes: Expr) -> tuple[Expr, Expr]:
    """The least and greatest T that a boundary admits: none, unless it `passes` heat."""
    holds = gt(passes, 0.5)
    return (
        conditional(holds, (1 - WALL_SLACK) * temperature, UNLIMITED),
        conditional(holds, (1 + WALL_SLACK) * temperature, 0.0),
    )


def null_mixing(conductance: Expr, weakest: Expr, strongest: Expr, degree: int) -> Expr:
    """The heat that a triangle on the axis moves from a node, for each unit of T above its mean.

    Round a null of B there, conduction along B has a mode that does not decay. This depends on the
    cell's least and greatest ``|B|²``, and vanishes with the error of a field that has no null.
    """
    unevenness = (strongest - weakest) / max_value(strongest, 1e-200)
    return NULL_MIXING * conductance * reduce(mul, [unevenness] * (2 * degree + 2))


def least_pressure(if_coldest: Expr, greatest: Expr) -> Expr:
    """That of a node, from what it would be at the coldest T nearby, and the `greatest` nearby.

    At a front the flow's error, which scales with the latter, exceeds all the heat of the cold gas.
    Where the pressure is even there is no such error, and the gas is free to expand or radiate.
    """
    ratio = min_value(if_coldest / max_value(greatest, 1e-100), 1)
    return if_coldest * (1 - ratio * ratio * ratio * ratio)


def clipped(heating: Expr, least: Expr, most: Expr) -> list[Expr]:
    """What keeping a node's heating within two limits cuts off, and the room below and above it."""
    kept = min_value(max_value(heating, least), most)
    return [heating - kept, kept - least, most - kept]


def shares(excess: Expr, below: Expr, above: Expr) -> list[Expr]:
    """How a cell makes up for what is `clipped`, given the means of those three parts.

    All nodes use the same share of their room below, or above, which holds for weights of any
    sign. What that cannot cover comes last, and goes to all nodes alike.
    """
    down, up = (
        conditional(gt(room, 0), min_value(max_value(need, 0) / max_value(room, 1e-300), 1), 0.0)
        for need, room in ((-excess, below), (excess, above))
    )
    return [down, up, excess + down * below - up * above]


def gain(own: Expr, in_cell: Expr) -> Expr:
    """What a node gains, from its `clipped` parts and its cell's `shares`. The mean is zero."""
    (excess, below, above), (down, up, rest) = own, in_cell
    return up * above - down * below + rest - excess
