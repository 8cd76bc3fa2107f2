"""Boundary conditions, as the ghost states that they put outside a face."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from ufl import dot
from ufl.core.expr import Expr

from firedrake_mhd.physics.equations import State, conserved
from firedrake_mhd.physics.primitive import Primitive, describe, to_state


class BoundaryCondition(ABC):
    """A rule for the state outside the boundary."""

    #: Whether the ghost has an entropy of its own. A copy or mirror image shares its cell's bound.
    prescribed = False

    @abstractmethod
    def ghost(self, inner: State, normal: Expr, t: Expr) -> Expr:
        """The eight-component state outside a face with the given outward unit normal."""


class Dirichlet(BoundaryCondition):
    """A given state outside the boundary.

    Parameters
    ----------
    primitive
        A `Primitive`, or a function that takes the time, as a UFL expression, and returns one.
    """

    prescribed = True

    def __init__(self, primitive: Primitive | Callable[[Expr], Primitive]) -> None:
        if not isinstance(primitive, Primitive) and not callable(primitive):
            raise ValueError(
                "Dirichlet needs a Primitive, or a function of time that returns one, "
                f"not {describe(primitive)}"
            )
        self.primitive = primitive

    def ghost(self, inner: State, normal: Expr, t: Expr) -> Expr:
        primitive = self.primitive if isinstance(self.primitive, Primitive) else self.primitive(t)
        if not isinstance(primitive, Primitive):
            raise ValueError(
                f"Dirichlet's function must return a Primitive, not {describe(primitive)}"
            )
        return to_state(primitive, inner.gamma).vector


class Outflow(BoundaryCondition):
    """A copy of the state inside."""

    def ghost(self, inner: State, normal: Expr, t: Expr) -> Expr:
        return inner.vector


class Reflecting(BoundaryCondition):
    """A perfectly conducting slip wall: a copy with the normal parts of v and B negated."""

    def ghost(self, inner: State, normal: Expr, t: Expr) -> Expr:
        def mirror(vector: Expr) -> Expr:
            return vector - 2 * dot(vector, normal) * normal

        return conserved(
            inner.density, mirror(inner.momentum), mirror(inner.magnetic_field), inner.energy
        )
