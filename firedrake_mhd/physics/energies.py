"""The energy ``W = e + θ_K K + θ_M |b|²/2``, which a cell may evolve in place of E.

Here e is the heat, K the kinetic energy, and b the field less any background. With both weights 1
and no background, W is E.
"""

from typing import NamedTuple

from ufl import as_vector, cross, dot, zero
from ufl.core.expr import Expr

from firedrake_mhd.physics.background import magnetic_stress
from firedrake_mhd.physics.equations import COMPONENTS, State, conserved

NOTHING = zero(3)


class Weights(NamedTuple):
    """How much a cell takes from the conservative equations."""

    kinetic: Expr | float = 1  #: θ_K
    magnetic: Expr | float = 1  #: θ_M
    stress: Expr | float = 1  #: the share of the force that is the stress's divergence, not J×B


def omitted_energy(state: State, weights: Weights) -> Expr:
    """``E − W``. The state's own energy is not read."""
    b, background = state.perturbation, state.background.field
    omitted = (1 - weights.kinetic) * state.kinetic_energy
    omitted += (1 - weights.magnetic) * (0.5 * dot(b, b))
    return omitted + dot(background, b + 0.5 * background)


def omitted_change(state: State, change: Expr, weights: Weights) -> Expr:
    """That of ``E − W`` for a change of the state, to first order."""
    parts, v = state.with_vector(change), state.velocity
    kinetic = dot(v, parts.momentum - parts.density * v / 2)
    field = (1 - weights.magnetic) * state.perturbation + state.background.field
    return (1 - weights.kinetic) * kinetic + dot(field, parts.magnetic_field)


def mixing_heat(first: State, second: State, share: Expr) -> Expr:
    """By how much the heat of ``(1 − share) first + share × second`` is above their own."""
    motion, field = second.velocity - first.velocity, second.magnetic_field - first.magnetic_field
    density = first.density + share * (second.density - first.density)
    squares = first.density * second.density / density * dot(motion, motion) + dot(field, field)
    return 0.5 * share * (1 - share) * squares


def shifted(
    vector: Expr, *, momentum: Expr = NOTHING, field: Expr = NOTHING, energy: Expr | float = 0
) -> Expr:
    """Components that start with ``(ρ, ρv, B, E)``, with something added to some of those."""
    shift = conserved(0, momentum, field, energy)
    return vector + as_vector([*shift, *[0] * (len(vector) - COMPONENTS)])


def split_flux(flux: Expr, state: State, direction: Expr) -> Expr:
    """A flux without the background's stress, and with that of ``e + K + |b|²/2`` for E's."""
    background, of_field = state.background.field, state.with_vector(flux).magnetic_field
    stress = magnetic_stress(background, direction)
    return shifted(flux, momentum=-stress, energy=-dot(background, of_field))


def whole_rate(rate: Expr, state: State) -> Expr:
    """That of the conserved variables, from minus the divergence of a `split_flux`."""
    background = state.background
    work = dot(state.velocity, cross(background.current, state.magnetic_field))
    induced = dot(background.field, state.with_vector(rate).magnetic_field)
    return shifted(rate, momentum=background.force, energy=work + induced)
