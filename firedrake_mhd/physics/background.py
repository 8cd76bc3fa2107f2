"""A static field B₀ that the scheme takes as exact, after Tanaka (1994).

The whole field is ``B = B₀ + b``. The fluxes lose their parts in B₀ alone, so that the scheme's
errors vanish with b. A Riemann solver is given the whole field, which for HLLD is the solver of Guo
(2015).
"""

from typing import NamedTuple

from ufl import as_vector, cross, dot, zero
from ufl.core.expr import Expr


def magnetic_stress(field: Expr, direction: Expr) -> Expr:
    """The field's flux of momentum."""
    return 0.5 * dot(field, field) * direction - dot(field, direction) * field


class Background(NamedTuple):
    """B₀ at a point, and its exact curl in the handedness of the components."""

    field: Expr
    current: Expr

    @classmethod
    def of(cls, values: Expr) -> "Background":
        """From six components."""
        return cls(*(as_vector([values[first + i] for i in range(3)]) for first in (0, 3)))

    @property
    def force(self) -> Expr:
        """``J₀×B₀``."""
        return cross(self.current, self.field)


#: With which all formulas reduce to those of the whole field.
NO_BACKGROUND = Background(zero(3), zero(3))
