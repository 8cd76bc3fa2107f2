"""How the default scheme measures what a cell does not resolve, and the viscosity that it adds."""

from typing import NamedTuple

from ufl import as_vector, dot, max_value, min_value, sqrt
from ufl.core.expr import Expr

from firedrake_mhd.physics.equations import State

#: The finest modes lose this share of themselves while a signal at the `viscous_speed`, alone,
#: would use up the stability limit.
VISCOSITY = 4.5
#: A shock leaves noise of about this share of its jumps, up to this share of the state.
NOISE_SHARE, GREATEST_NOISE = 0.3, 5e-3
#: The share of a neighbour's noise level that a cell takes over.
NOISE_REACH = 0.95
#: The viscous speed of a cell that holds nothing but noise, over its signal speed.
NOISE_DAMPING = 0.08

#: For `Operators`: the share by which the entropy bound is lowered where the jumps are well under
#: this share of a cell's variation. One Euler stage loses up to 1e-2 in a smooth flow.
RELAXATION, RESOLVED = 2e-2, 0.03


class Size(NamedTuple):
    """The mean square of some differences from a cell's mean state."""

    density: Expr  #: of ``δρ/ρ``
    motion: Expr  #: of ``δv`` and ``δB/√ρ`` together

    @classmethod
    def of(cls, mean_squares: Expr, mean: State) -> "Size":
        """From the mean of their `squares`."""
        volume = mean.specific_volume
        density, momentum, field = mean_squares
        return cls(volume * volume * density, volume * (volume * momentum + field))

    def relative(self, mean: State) -> Expr:
        """Both parts as one number."""
        return self.density + self.motion / _squared_fast_speed(mean)


def squares(difference: Expr, velocity: Expr) -> Expr:
    """``δρ²``, ``|δ(ρv)|²`` and ``|δB|²``, as seen from a frame that has some velocity."""
    parts = State(difference, 0)
    momentum, field = parts.momentum - parts.density * velocity, parts.magnetic_field
    return as_vector([parts.density * parts.density, dot(momentum, momentum), dot(field, field)])


def noise_level(jumps: Size, mean: State, nearby: Expr) -> Expr:
    """The relative size of the waves that shocks here or `nearby` may have shed."""
    own = NOISE_SHARE * sqrt(jumps.motion / _squared_fast_speed(mean))
    return max_value(min_value(own, GREATEST_NOISE), NOISE_REACH * nearby)


def viscous_speed(jump: Expr, variation: Size, noise: Expr, mean: State) -> Expr:
    """The `jump` in velocity, and more where the cell's variation is under the `noise_level`.

    Both vanish with the error of a smooth flow, so no order is lost.
    """
    signal = sqrt(dot(mean.velocity, mean.velocity)) + sqrt(_squared_fast_speed(mean))
    drowned = noise * noise / (noise * noise + variation.relative(mean) + 1e-300)
    return jump + NOISE_DAMPING * signal * drowned


def relaxation(jumps: Size, variation: Size, mean: State, degree: int) -> Expr:
    """The share by which a loop of the user's lowers the entropy bound: none in a shock.

    Up to degree 2 a cell at an extremum hardly varies, so its variation counts as at least 0.1.
    """
    least = 0.1 if degree <= 2 else 1e-15
    roughness = jumps.relative(mean) / (RESOLVED**2 * (variation.relative(mean) + least**2))
    return RELAXATION / (1 + roughness * roughness)


def _squared_fast_speed(state: State) -> Expr:
    stiffness = state.gamma * max_value(state.pressure, 0) + 2 * state.magnetic_pressure
    return max_value(stiffness * state.specific_volume, 1e-300)
