"""Keep conduction from cooling anything below the coldest gas nearby.

A polynomial undershoots beside a front, most of all where heat follows the field. These two limits
only move heat, and do not depend on the step.
"""

from ufl import max_value, min_value, sqrt
from ufl.core.expr import Expr

#: What a boundary can give.
UNLIMITED = 1e300


def allowance(conductivity: Expr, spare: Expr, inverse_area: Expr, degree: int) -> Expr:
    """The largest heat flux out of a cell whose mean T is `spare` above its least.

    `inverse_area` is ``1/h²``. A uniform gradient needs a factor of 2, and a parabola 6.
    """
    return (
        max((degree + 1) * (degree + 2), 6)
        * conductivity
        * sqrt(inverse_area)
        * max_value(spare, 0)
    )


def room(heating: Expr, conductance: Expr, temperature: Expr, coldest: Expr) -> Expr:
    """How much faster a node could lose heat, and stay above the `coldest` for an explicit step."""
    return heating + conductance * (temperature - max_value(coldest, 0))


def shared_out(own_room: Expr, deficit: Expr, surplus: Expr) -> Expr:
    """The heating that a node gains as those with `room` make up for those without.

    `deficit` and `surplus` are the cell's means of the negative and the positive room. What the
    surplus cannot cover is taken from all nodes alike, so the mean of the result is zero.
    """
    covered = max_value(min_value(deficit, surplus), 0)
    share = covered / max_value(surplus, 1e-200)
    return max_value(-own_room, 0) - share * max_value(own_room, 0) - (deficit - covered)
