"""Source terms. A source is any ``f(state, t)`` that returns eight UFL components."""

from collections.abc import Callable
from typing import Any

from ufl import dot, zero
from ufl.core.expr import Expr

from firedrake_mhd.physics.equations import State, conserved
from firedrake_mhd.physics.primitive import as_three_vector

Source = Callable[[State, Expr], Any]


class Gravity:
    """The source ``(0, ρg, 0, ρv·g)``.

    Parameters
    ----------
    acceleration
        ``g``: one to three numbers or UFL expressions, padded with zeros.
    """

    def __init__(self, acceleration: Any) -> None:
        self.acceleration = as_three_vector(acceleration, "acceleration")

    def __call__(self, state: State, t: Expr) -> Expr:
        g = self.acceleration
        return conserved(0, state.density * g, zero(3), dot(state.momentum, g))
