"""GLM-MHD: a field ψ that carries ``∇·B`` away and damps it, and conserves the rest.

This is the hyperbolic cleaning of Dedner et al. (2002), with ψ scaled as by Derigs et al. (2018).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from ufl import as_vector, dot, max_value, min_value, sqrt, zero
from ufl.core.expr import Expr

from firedrake_mhd.physics.boundaries import BoundaryCondition, Reflecting
from firedrake_mhd.physics.equations import COMPONENTS, State, centred_field, conserved
from firedrake_mhd.physics.riemann import RiemannSolver, flux_fallback, with_normal_field
from firedrake_mhd.physics.system import IdealMHD, joined

#: The share of itself that ψ loses in a step at the limit of three stages. They bear a loss of 2.51
#: in all, of which the automatic step leaves a tenth unused. Four stages bear more.
DECAY = 0.2


@dataclass(frozen=True)
class GLMMHD(IdealMHD):
    """Adds ``∂B/∂t + ∇(cψ) = …`` and ``∂ψ/∂t + c ∇·B = −ψ/τ``.

    That exchanges ``|B|²/2`` for ``ψ²/2`` however the speed c varies. E counts the latter as heat,
    so its flux gains ``cψB`` and the pressure is the usual one.
    """

    #: Whether ψ is left alone, and leaves the gas alone.
    rests: bool = False

    auxiliary, shares_normal_field = ("cleaning",), True
    #: The mesh's.
    dimension: ClassVar[int]

    def under(self, riemann: RiemannSolver) -> "GLMMHD":
        """With the flux of last resort ψ rests, since the argument for positivity lacks it."""
        return replace(self, rests=riemann is flux_fallback)

    def speed(self, state: State) -> Expr:
        """c: the most that costs no steps where a cell's sides are equal, however the gas flows."""
        if self.rests:
            return zero()
        along_mesh = sum(state.momentum[i] * state.momentum[i] for i in range(self.dimension))
        return state.least_fast_speed + sqrt(along_mesh) * state.specific_volume / self.dimension

    def costly_parts(self, state: State) -> list[Expr]:
        return super().costly_parts(state) + ([] if self.rests else [self.speed(state)])

    def flux(self, state: State, direction: Expr) -> Expr:
        cleaning = _flux(self._potential(state), direction, dot(state.magnetic_field, direction))
        return joined(super().flux(state, direction) + cleaning, [0])

    def face_flux(self, riemann: RiemannSolver, left: State, right: State, normal: Expr) -> Expr:
        """The gas's two sides share the mean ``B·n``, whose jump makes cleaning waves instead."""
        if self.rests:
            return joined(super().face_flux(riemann, left, right, normal), [0])
        field = centred_field(left, right, normal)
        first, second = self.riemann_states(left, right, normal)
        gas = riemann(first, second, normal)
        speed = max_value(first.signal_speed(normal), second.signal_speed(normal))
        jump = dot(right.magnetic_field - left.magnetic_field, normal)
        potential = 0.5 * (self._potential(left) + self._potential(right) - speed * jump)
        damping = 0.5 * speed * (left[COMPONENTS] - right[COMPONENTS])
        return joined(gas + _flux(potential, normal, field), [damping])

    def riemann_states(self, left: State, right: State, normal: Expr) -> tuple[State, State]:
        if self.rests:
            return super().riemann_states(left, right, normal)
        field = centred_field(left, right, normal)
        return with_normal_field(left, normal, field), with_normal_field(right, normal, field)

    def cleaning_source(self, state: State, div_b: Expr, inverse_size: Expr) -> Expr:
        rate = -self.speed(state) * (div_b + DECAY * inverse_size * state[COMPONENTS])
        return self.rate(joined(zero(COMPONENTS), [rate]))

    def powell_source(self, state: State, div_b: Expr) -> Expr:
        """With the heat that ψ takes from the gas given back."""
        heat = conserved(0, zero(3), zero(3), self._potential(state) * div_b)
        return super().powell_source(state, div_b) + self.rate(heat)

    def ghost(self, of_gas: Expr, inner: Expr, normal: Expr, condition: BoundaryCondition) -> Expr:
        """ψ is even across a mirror that no field crosses. Elsewhere ``cψ`` is odd.

        That is stable for any ``B·n``, and changes neither the flux that threads a wall nor the
        energy inside it.
        """
        if isinstance(condition, Reflecting):
            return joined(of_gas, [(-1 if condition.reverses_field else 1) * inner[COMPONENTS]])
        inside, outside = (self.speed(self.state(vector)) for vector in (inner, of_gas))
        return joined(of_gas, [-inner[COMPONENTS] * inside / max_value(inside, outside)])

    def cfl_rate(self, state: State, directions: Sequence[Expr]) -> Expr:
        lengths = sum(sqrt(dot(direction, direction)) for direction in directions)
        return max_value(super().cfl_rate(state, directions), self.speed(state) * lengths)

    def _potential(self, state: State) -> Expr:
        return self.speed(state) * state[COMPONENTS]


class PlaneGLMMHD(GLMMHD):
    """On a mesh of two dimensions, where a motion out of the plane must change nothing.

    The conservative flux makes ``v₃ ∇·B`` a source of ``B₃``. The term of Janhunen (2000), which
    is Powell's in the induction equation alone, takes that off again.
    """

    dimension = 2

    def cleaning_source(self, state: State, div_b: Expr, inverse_size: Expr) -> Expr:
        return super().cleaning_source(state, div_b, inverse_size) + self._janhunen(state, div_b)

    def powell_source(self, state: State, div_b: Expr) -> Expr:
        return super().powell_source(state, div_b) - self._janhunen(state, div_b)

    def _janhunen(self, state: State, div_b: Expr) -> Expr:
        """With the `drift` for ``v₃``, which conserves ``B₃`` and so keeps the jumps at shocks.

        Where ``v₃`` differs from the drift by one to two times c, it hands over to ``v₃`` itself.
        """
        velocity = self.drift
        if not self.rests:
            offset, c = state.velocity[2] - self.drift, self.speed(state)
            velocity = state.velocity[2] - 2 * _within(offset, c) + _within(offset, 2 * c)
        return self.rate(conserved(0, zero(3), as_vector([0, 0, -velocity * div_b]), 0))


class SpaceGLMMHD(GLMMHD):
    """On a mesh of three."""

    dimension = 3


def _within(value: Expr, size: Expr) -> Expr:
    return min_value(max_value(value, -size), size)


def _flux(potential: Expr, direction: Expr, normal_field: Expr) -> Expr:
    return potential * conserved(0, zero(3), direction, normal_field)
