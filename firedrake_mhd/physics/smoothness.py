"""How the default filter tells resolved cells from rough ones, and what it does to each."""

from collections.abc import Sequence

from ufl import as_vector, conditional, dot, gt, lt, max_value, min_value, sqrt, zero
from ufl.core.expr import Expr

from firedrake_mhd.physics.constraints import ROUND_OFF
from firedrake_mhd.physics.equations import State, conserved

#: A cell's roughness is its RMS face jump over its RMS variation. Under the first of these values
#: it is resolved, and above the second it holds a shock.
RESOLVED, SHOCKED = 0.03, 0.2
#: The share by which the entropy bound is lowered in resolved cells, and in those short of a shock.
RESOLVED_RELAXATION, UNRESOLVED_RELAXATION = 2e-2, 1e-4
#: Up to degree 2, a cell at an extremum hardly varies, so its variation counts as at least this.
LEAST_VARIATION = 0.1
#: The share of its finest modes that an unresolved cell loses while the flow, alone, would use up
#: the stability limit.
DAMPING = 0.84
#: The share of its stiffest mode of ∇·B that a cell loses in a step at the stability limit. SSPRK3
#: bears a loss of 2.51 in all, of which the automatic step leaves a tenth unused.
DIVERGENCE_DAMPING = 0.25


def squares(difference: Expr) -> Expr:
    """The squared sizes of the four parts of a difference of states."""
    parts = State(difference, 0)
    momentum, field = parts.momentum, parts.magnetic_field
    density, energy = parts.density, parts.energy
    return as_vector(
        [density * density, dot(momentum, momentum), dot(field, field), energy * energy]
    )


def inverse_scales(mean: State) -> Expr:
    """What makes the four `squares` comparable."""
    volume, inverse_energy = mean.specific_volume, 1 / mean.energy
    return as_vector(
        [volume * volume, volume * inverse_energy, inverse_energy, inverse_energy * inverse_energy]
    )


def squared_roughness(jumps: Expr, deviations: Expr, scales: Expr, degree: int) -> Expr:
    """A cell's face jumps over its own variation. Both are means of `squares`."""
    least = LEAST_VARIATION if degree <= 2 else ROUND_OFF
    return dot(jumps, scales) / (dot(deviations, scales) + least**2)


def relaxation(roughness_squared: Expr, *, damped: bool) -> Expr:
    """The share by which a cell's entropy bound is lowered.

    Relaxing unresolved cells is only safe if their finest modes are `damped`.
    """
    unresolved = conditional(lt(roughness_squared, SHOCKED**2), damped * UNRESOLVED_RELAXATION, 0.0)
    return conditional(lt(roughness_squared, RESOLVED**2), RESOLVED_RELAXATION, unresolved)


def is_damped(degree: int) -> bool:
    """Whether a cell has finest modes to spare. At degree 1 they are its slope."""
    return degree > 1


def damping(roughness_squared: Expr, degree: int, entropy_bound: Expr) -> Expr:
    """Zero in a resolved cell, and rising to `DAMPING` soon after.

    At degree 2 the finest modes hold the curvature, so smooth flow needs them for longer. With the
    entropy bound switched off, this stand-in for it is not wanted either.
    """
    onset = 2 * RESOLVED if degree == 2 else RESOLVED
    rate = DAMPING * min_value(max_value(roughness_squared * onset**-2 - 1, 0), 1)
    return conditional(gt(entropy_bound, 0), is_damped(degree) * rate, 0.0)


def mass_crossing_rate(state: State, gradients: Sequence[Expr]) -> Expr:
    """The density, times the rate at which the flow crosses a cell along some coordinates."""
    return sum(abs(dot(state.momentum, gradient)) for gradient in gradients)


def field_diffusivity(velocity: Expr, speed: Expr, gradients: Sequence[Expr]) -> Expr:
    """The rate at which signals cross a cell, times its squared size and `DIVERGENCE_DAMPING`.

    `gradients` are those of its reference coordinates. Their cross terms allow for a skewed cell.
    """
    rate = sum(abs(dot(velocity, g)) + speed * sqrt(dot(g, g)) for g in gradients)
    return DIVERGENCE_DAMPING * rate / sum(abs(dot(g, h)) for g in gradients for h in gradients)


def divergence_flux(state: State, potential: Expr, direction: Expr) -> Expr:
    """The flux ``−ψ (0, 0, n, B·n)`` for ``ψ = η ∇·B``, which turns that divergence into heat."""
    return -potential * conserved(0, zero(3), direction, dot(state.magnetic_field, direction))
