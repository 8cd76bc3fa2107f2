"""``ρ^γ`` at the nodes of a cell, to round-off, with no logarithm but that of one density.

With ``z = (ρ − ρ₀)/(ρ + ρ₀)``, Laguerre's continued fraction for ``((1 + z)/(1 − z))^γ`` gives
``(ρ/ρ₀)^γ ≈ N(z)/N(−z)``, where N is a polynomial.
"""

from collections.abc import Sequence
from functools import reduce

from ufl import And, gt, le, max_value
from ufl.core.expr import Expr

#: With N of this degree, the error is about 1e-15 up to this z. It grows as its 17th power.
DEGREE, REACH = 8, 0.24


def coefficients(gamma: Expr | float) -> list[Expr]:
    """Those of N, from the lowest power up."""
    earlier: list[Expr] = [1]
    last = [1, gamma]
    for k in range(1, DEGREE):
        factor = (gamma * gamma - k * k) * (1 / (4 * k * k - 1))
        terms = zip([*last, 0], [0, 0, *earlier], strict=True)
        earlier, last = last, [a + factor * b for a, b in terms]
    return last


def is_within_reach(least: Expr, greatest: Expr, gamma: Expr) -> Expr:
    """Whether `relative_power` serves all densities of a range, from its middle."""
    spread = (greatest - least) * max_value(1, 0.25 * gamma)
    return And(gt(least, 1e-90), le(spread, REACH * (greatest + 3 * least)))


def relative_power(density: Expr, middle: Expr, polynomial: Sequence[Expr]) -> tuple[Expr, Expr]:
    """The numerator and the denominator of ``(density/middle)^γ``."""
    z = (density - middle) / (density + middle)
    even, odd = (
        reduce(lambda total, c: total * (z * z) + c, polynomial[first::2][::-1]) for first in (0, 1)
    )
    return even + z * odd, even - z * odd
