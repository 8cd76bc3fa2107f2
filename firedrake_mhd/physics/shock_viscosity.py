"""The artificial viscosity of von Neumann and Richtmyer (1950), which spreads a strong shock.

Its flux is ``−ν∇u`` for all conserved components, which Guermond and Popov (2014) show to respect
every entropy. It yields to vorticity, as in Ducros et al. (1999).
"""

from collections.abc import Sequence
from enum import IntEnum

from ufl import as_vector, conditional, dot, eq, inner, max_value, min_value, sqrt, tr
from ufl.core.expr import Expr

from firedrake_mhd.physics.axisymmetry import AZIMUTHAL, paid_by_heat
from firedrake_mhd.physics.boundaries import Axis, BoundaryCondition, Insulator, Reflecting, Wall
from firedrake_mhd.physics.energies import shifted
from firedrake_mhd.physics.equations import State, conserved
from firedrake_mhd.physics.indicators import fast_speed, ramp

#: ν over the cell's width and the fall of v across it.
WIDTH = 0.12
#: The jumps, over the fast speed, under which a flow is resolved however it is compressed.
RESOLVED_JUMP = 3e-3
#: The fall of v, over the sound speed ahead, under which the modal viscosity is enough.
STRONG_SHOCK = 3
#: The most that ν may be, times an Euler step and the highest rate of decay under a unit ν.
GREATEST_DECAY = 1.6
#: A cell's mean must stay admissible under so many Euler steps of the flux through a face.
RESERVE = 12
#: A simplex counts as this much wider than its ``1/|∇λ|``. The shock meets its faces at all angles.
SIMPLEX_WIDTH = 3.5


def roughness(jump: Expr, mean: State) -> Expr:
    """From 0 in a resolved flow to 1, given the greatest `jump` in velocity nearby."""
    return ramp(jump / fast_speed(mean), RESOLVED_JUMP)


def compression(gradient: Expr, directions: Sequence[Expr], *, simplex: bool) -> Expr:
    """At a node: the cell's width, and the fall of v across it less that which its vorticity makes.

    The width is that along which v varies. `gradient` is that of v, and the `directions` are those
    of the cell's coordinates.
    """
    across = sum(inner(dot(gradient, each), dot(gradient, each)) for each in directions)
    width = sqrt(inner(gradient, gradient) / max_value(across, 1e-300))
    width *= SIMPLEX_WIDTH if simplex else 1
    spin = gradient - gradient.T
    return as_vector([width, width * max_value(-tr(gradient) - sqrt(0.5 * inner(spin, spin)), 0)])


def strength(fall: Expr, mean: State, least_pressure: Expr) -> Expr:
    """From 0 to 1, given a cell's greatest `fall`, and its P on the lowest adiabat nearby.

    That adiabat is the one ahead of a shock, also for the cell that holds its back.
    """
    pressure = max_value(min_value(least_pressure, mean.pressure), 1e-200)
    return ramp(fall / sqrt(mean.adiabatic_index * pressure * mean.specific_volume), STRONG_SHOCK)


def affordable_share(mean: State, loss: Expr) -> Expr:
    """Of a `loss`: that which leaves a cell's mean half its density, and a pressure of at least 0.

    The pressure is concave, so the straight line between two states is a lower bound.
    """
    half = 0.5 * mean.density
    share = half / max_value(loss[0], half)
    if mean.is_isothermal:
        return share
    before = max_value(mean.pressure, 1e-300)
    after = mean.with_vector(mean.vector - share * loss).pressure
    return share * before / (before - min_value(after, 0))


def swirl_energies(state: State) -> Expr:
    """The heat, and the energy of rotation about the axis."""
    return as_vector([state.heat, 0.5 * state.momentum[2] * state.velocity[2]])


def with_work_of_torque(rate: Expr, state: State, correction: Expr, means: Expr) -> Expr:
    """In r–z, given the `correction` of the rate of ``ρv_φ`` and a cell's mean `swirl_energies`.

    ``∇(ρv)`` is not symmetric, so the correction that keeps the angular momentum is not small. In
    a disc its work would be many times the heat, and is really gravity's on the mass that moves.
    """
    return shifted(rate, energy=(1 - paid_by_heat(*means)) * state.velocity[2] * correction)


class Side(IntEnum):
    """What a face is to the viscosity. A boundary passes only what is odd about it."""

    INTERIOR = 0
    OPEN = 1
    WALL = 2
    MIRROR = 3
    MIRROR_ACROSS_FIELD = 4
    AXIS = 5

    @classmethod
    def of(cls, condition: BoundaryCondition) -> "Side":
        """That of a boundary."""
        if isinstance(condition, Axis):
            return cls.AXIS
        if isinstance(condition, Reflecting):
            return cls.MIRROR_ACROSS_FIELD if condition.reverses_field else cls.MIRROR
        return cls.WALL if isinstance(condition, Wall | Insulator) else cls.OPEN


def passing(values: Expr, normal: Expr, side: Expr | int) -> Expr:
    """The part of a jump or a flux of ``(ρ, ρv, B, E)`` that a `Side` lets pass."""

    def on(*sides: Side) -> Expr:
        return sum(conditional(eq(side, each.value), 1.0, 0.0) for each in sides)

    parts = State(values, 0)
    (push, swirl), (threading, twist) = (
        (dot(vector, normal) * normal, vector[2] * AZIMUTHAL)
        for vector in (parts.momentum, parts.magnetic_field)
    )
    momentum = (1 - on(Side.INTERIOR, Side.OPEN)) * push + on(Side.AXIS) * swirl
    field = on(Side.MIRROR, Side.AXIS) * threading + on(Side.AXIS) * twist
    field += on(Side.MIRROR_ACROSS_FIELD) * (parts.magnetic_field - threading)
    return on(Side.INTERIOR) * as_vector(list(values)) + conserved(0, momentum, field, 0)
