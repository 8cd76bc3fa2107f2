"""What axisymmetry adds to the calculus of the plane. Vectors are ``(r, z, φ)``."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ufl import as_tensor, as_vector, conditional, gt, max_value, min_value
from ufl.core.expr import Expr
from ufl.domain import extract_domains

RADIAL, AZIMUTHAL = as_vector([1, 0, 0]), as_vector([0, 0, 1])
#: Heat that is under the first of these shares of the energy of rotation pays nothing to keep the
#: angular momentum. Above the second it pays in full, which conserves energy.
COLD, WARM = 0.05, 0.1


def paid_by_heat(heat: Expr, rotation: Expr) -> Expr:
    """The share that it does pay, given a cell's means of those two energies."""
    return min_value(max_value((heat / max_value(rotation, 1e-300) - COLD) / (WARM - COLD), 0), 1)


class Vectors(NamedTuple):
    """Where the momentum and the field start among some components, if they are there."""

    momentum: int | None = None
    field: int | None = None
    #: Those among some further components.
    further: "Vectors | None" = None

    @property
    def swirls(self) -> list[int]:
        """The places of ``ρv_φ``, and of any part of its flux."""
        own = [] if self.momentum is None else [self.momentum + 2]
        return own + (self.further.swirls if self.further else [])

    def turned(self, values: Expr | Sequence) -> Expr:
        """The derivative by φ of axisymmetric values: that of their unit vectors."""
        parts: list = list(self.further.turned(values)) if self.further else [0] * len(values)
        for first in (first for first in (self.momentum, self.field) if first is not None):
            parts[first], parts[first + 2] = -values[first + 2], values[first]
        return as_vector(parts)

    def gradient(self, planar: Expr, values: Expr, inverse_radius: Expr) -> Expr:
        """``[value, axis]`` with the derivative along φ. `inverse_radius` is zero on the axis."""
        quotient = conditional(gt(inverse_radius, 0), inverse_radius * values, planar[:, 0])
        return self.with_azimuthal(planar, quotient)

    def with_azimuthal(self, planar: Expr, quotient: Expr) -> Expr:
        """The same, given the values over r."""
        turned = self.turned(quotient)
        return as_tensor([[planar[i, 0], planar[i, 1], turned[i]] for i in range(len(quotient))])

    def geometric_flux(self, flux: Callable[[Expr], Expr]) -> Expr:
        """G, such that the divergence of a flux is that in the plane plus ``G/r``.

        So ``−G/r`` is the geometric source term. G vanishes on the axis, and in a uniform gas whose
        flow and field are axial.
        """
        return flux(RADIAL) + self.turned(flux(AZIMUTHAL))


#: Those of ``(ρ, ρv, B, E)``, and of any system that starts with it.
STATE_VECTORS = Vectors(momentum=1, field=4)


def vectors_among(width: int) -> Vectors:
    """Those of a flux that is either one number's, or the state's and then any further scalars'."""
    return STATE_VECTORS if width > 1 else Vectors()


class Radius(NamedTuple):
    """The distance from the axis."""

    value: Expr
    noise: Expr  #: a point that is closer than this is on the axis

    def divide(self, scalar: Expr) -> Expr:
        """``scalar/r``, which on the axis is the derivative by r."""
        slope = scalar.dx(0) if extract_domains(scalar) else 0
        # A conditional would be tested a little inside its cell, like those of the user's data.
        is_off = min_value(max_value(self.value / self.noise - 1, 0), 1)
        return is_off * scalar / max_value(self.value, self.noise) + (1 - is_off) * slope
