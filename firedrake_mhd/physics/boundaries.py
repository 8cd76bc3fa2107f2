"""Boundary conditions, as the ghost states that they put outside a face."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf
from numbers import Real
from typing import Any

from ufl import conditional, dot, gt, max_value
from ufl.classes import Zero
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from firedrake_mhd.physics.axisymmetry import AZIMUTHAL, RADIAL
from firedrake_mhd.physics.characteristics import Waves
from firedrake_mhd.physics.equations import State, conserved
from firedrake_mhd.physics.primitive import (
    Primitive,
    as_scalar,
    as_three_vector,
    at_temperature,
    describe,
    to_state,
)
from firedrake_mhd.runtime.arguments import require_arguments

#: An offset of this size is a shock rather than a wave, and is only half split into waves.
NONLINEAR = 0.3
#: The Alfvén speed across an open side is at most so many fast speeds of the gas on either side.
FASTEST = 2


class BoundaryState(State):
    """The state on the inner side of a boundary face.

    Attributes
    ----------
    far_field
        The state that an open side takes to lie outside this point.
    """

    def __init__(self, inner: State, far_field: Expr) -> None:
        super().__init__(inner.vector, inner.gamma, inner.is_isothermal)
        self.far_field = beside(inner, far_field)


def beside(inner: State, given: Expr | Primitive) -> State:
    """A state outside a face. An isothermal gas has the inner T there, whatever is given."""
    if isinstance(given, Primitive):
        complete = at_temperature(given, inner.temperature) if inner.is_isothermal else given
        return inner.with_vector(to_state(complete, inner.gamma, inner.radius).vector)
    return inner.changed_to(given)


class BoundaryCondition(ABC):
    """A rule for the *ghost*: the state outside the boundary, which the Riemann solver is given.

    A subclass defines `ghost`. One that lets gas or waves pass should derive from `Outflow`, and
    change the ghost that it gives: a copy of `inner` is unstable in subsonic flow.
    """

    #: Whether the ghost's entropy and speed can differ from its cell's, so that the filter and the
    #: step must look at it. That is assumed of any class that defines `ghost` and does not say.
    prescribed = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "ghost" in vars(cls) and "prescribed" not in vars(cls):
            cls.prescribed = True

    @abstractmethod
    def ghost(self, inner: State, normal: Expr, t: Expr) -> Expr | Primitive:
        """The state outside a point of the boundary. It is called once, with UFL expressions.

        Parameters
        ----------
        inner
            The state inside, with ``density``, ``velocity``, ``magnetic_field`` and ``pressure``.
        normal
            The outward unit normal, with three components.
        t
            The time.

        Returns
        -------
        Primitive or UFL vector
            The vector is ``(ρ, ρv, B, E)``.
        """


def steady_ghost(
    condition: BoundaryCondition, ghost: Expr, inner: State, normal: Expr, t: Expr
) -> Expr:
    """The condition's `ghost` for an equilibrium, without whatever in it may drive a flow."""
    if isinstance(condition, Wall | Insulator):
        momentum = _mirrored(inner.momentum, normal)
        return conserved(inner.density, momentum, inner.magnetic_field, inner.energy)
    if isinstance(condition, Dirichlet):
        if condition.primitive_at(t).vector_potential is None:
            return inner.vector
        # The ghost has the potential's exact curl, and the cell only its discrete one.
        field = State(ghost, inner.gamma).magnetic_field
        parts = inner.density, inner.velocity, field, inner.pressure
        return State.from_primitive(*parts, inner.gamma).vector
    return inner.vector if any(node is t for node in traverse_unique_terminals(ghost)) else ghost


def _mirrored(vector: Expr, normal: Expr) -> Expr:
    return vector - 2 * dot(vector, normal) * normal


class Dirichlet(BoundaryCondition):
    """A given state outside the boundary.

    Parameters
    ----------
    primitive
        A `Primitive`, or a function that takes the time, as a UFL expression, and returns one.
    """

    def __init__(self, primitive: Primitive | Callable[[Expr], Primitive]) -> None:
        if not isinstance(primitive, Primitive) and not callable(primitive):
            raise ValueError(
                "Dirichlet needs a Primitive, or a function of time that returns one, "
                f"not {describe(primitive)}"
            )
        if callable(primitive):
            require_arguments(primitive, "t", "Dirichlet's function")
        self.primitive = primitive

    def primitive_at(self, t: Expr) -> Primitive:
        """The given state."""
        primitive = self.primitive if isinstance(self.primitive, Primitive) else self.primitive(t)
        if not isinstance(primitive, Primitive):
            raise ValueError(
                f"Dirichlet's function must return a Primitive, not {describe(primitive)}"
            )
        return primitive

    def ghost(self, inner: State, normal: Expr, t: Expr) -> Expr:
        return beside(inner, self.primitive_at(t)).vector


class Outflow(BoundaryCondition):
    """An open boundary: waves leave, and the gas may leave or enter at any speed.

    The waves that leave keep their values on the face. Those that enter must not, or the cell
    would extrapolate itself, which is unstable. They take theirs from the undisturbed state
    outside, or from deeper in the cell.
    """

    def ghost(self, inner: State, normal: Expr, t: Expr) -> State:
        if not isinstance(inner, BoundaryState):
            return inner
        waves = Waves(inner, normal)
        offset = waves.offset_to(inner.far_field)
        # Seen from halfway, even a shock is one wave, to 1% while the gas behind it is subsonic.
        entering = waves.entering(offset, waves.moved_by(offset / 2))
        linear = 1 / (1 + (waves.squared_size(entering) / NONLINEAR**2) ** 2)
        # A ghost keeps the B·n of gas that leaves, which in a far thinner gas would set the step.
        fastest = max_value(inner.fast_speed(normal), inner.far_field.fast_speed(normal))
        least_density = (dot(inner.magnetic_field, normal) / (FASTEST * fastest)) ** 2
        return waves.moved_by(linear * entering + (1 - linear) * offset, least_density)


class Reflecting(BoundaryCondition):
    """A slip wall or a plane of symmetry.

    Parameters
    ----------
    field
        ``"tangential"``: no field crosses it. ``"normal"``: the field crosses it at right angles,
        as a dipole's does its equator.
    """

    prescribed = False
    #: Whether the mirror image has the opposite field, which MHD cannot tell from the same.
    reverses_field = False

    def __init__(self, field: str = "tangential") -> None:
        if not isinstance(field, str) or field not in ("tangential", "normal"):
            raise ValueError(f'field must be "tangential" or "normal", not {describe(field)}')
        self.reverses_field = field == "normal"

    def ghost(self, inner: State, normal: Expr, t: Expr) -> Expr:
        momentum, field = (_mirrored(v, normal) for v in (inner.momentum, inner.magnetic_field))
        field = -field if self.reverses_field else field
        return conserved(inner.density, momentum, field, inner.energy)


class Axis(Reflecting):
    """The axis r = 0 of cylindrical coordinates. Across it, the r and φ components change sign."""

    prescribed = False

    def __init__(self) -> None:
        super().__init__()

    def ghost(self, inner: State, normal: Expr, t: Expr) -> Expr:
        vectors = inner.momentum, inner.magnetic_field
        momentum, field = (_mirrored(_mirrored(v, RADIAL), AZIMUTHAL) for v in vectors)
        return conserved(inner.density, momentum, field, inner.energy)


class Wall(BoundaryCondition):
    """A no-slip, perfectly conducting wall. The field may thread it, and is then line-tied.

    Parameters
    ----------
    velocity
        The wall's motion along itself: one to three numbers or UFL expressions, or a function that
        takes the time, as a UFL expression, and returns them.
    temperature
        The ``P/ρ`` at which `Conduction` holds the gas on it: a number, a UFL expression or such a
        function of the time. With ``None``, no heat crosses it.
    """

    prescribed = False
    temperature: Any = None

    def __init__(self, velocity: Any = 0, temperature: Any = None) -> None:
        if isinstance(temperature, Real) and not 0 < float(temperature) < inf:
            raise ValueError(f"the wall's temperature must be positive, not {temperature}")
        if temperature is not None and not callable(temperature):
            temperature = as_scalar(temperature, "the wall's temperature")
        for name, given in ("velocity", velocity), ("temperature", temperature):
            if callable(given) and not isinstance(given, Expr):
                require_arguments(given, "t", f"the wall's {name}")
        self.velocity, self.temperature = velocity, temperature
        self._moves_in_time = callable(velocity) and not isinstance(velocity, Expr)
        if not self._moves_in_time:
            self.velocity = as_three_vector(velocity, "the wall's velocity")

    @property
    def moves(self) -> bool:
        """Whether it was given any velocity."""
        return self._moves_in_time or not isinstance(self.velocity, Zero)

    def velocity_at(self, t: Expr) -> Expr:
        """The velocity as it was given, with three components."""
        velocity = self.velocity(t) if self._moves_in_time else self.velocity
        return as_three_vector(velocity, "the wall's velocity")

    def temperature_at(self, t: Expr) -> Expr | None:
        """The temperature, if one was given."""
        if self.temperature is None or isinstance(self.temperature, Expr):
            return self.temperature
        return as_scalar(self.temperature(t), "the wall's temperature")

    def sliding(self, normal: Expr, t: Expr) -> Expr:
        """The velocity along a face. Flat faces of a curved wall are not quite parallel to it."""
        velocity = self.velocity_at(t)
        return velocity - dot(velocity, normal) * normal

    def ghost(self, inner: State, normal: Expr, t: Expr) -> Expr:
        sliding = self.sliding(normal, t)
        momentum = 2 * inner.density * sliding - inner.momentum
        work = 2 * dot(sliding, inner.density * sliding - inner.momentum)
        return conserved(inner.density, momentum, inner.magnetic_field, inner.energy + work)


class Insulator(BoundaryCondition):
    """A slip wall that carries no current, so the field along it is given. No gas crosses it.

    That field enters the gas by `Resistivity`, and as waves along any field that threads the wall.

    Parameters
    ----------
    magnetic_field
        One to three numbers or UFL expressions, or a function that takes the time, as a UFL
        expression, and returns them. Its part along the normal is not used.
    """

    prescribed = False

    def __init__(self, magnetic_field: Any = 0) -> None:
        if callable(magnetic_field) and not isinstance(magnetic_field, Expr):
            require_arguments(magnetic_field, "t", "the insulator's magnetic_field")
        else:
            magnetic_field = as_three_vector(magnetic_field, "the insulator's magnetic_field")
        self.magnetic_field = magnetic_field

    def field_at(self, t: Expr) -> Expr:
        """The field as it was given, with three components."""
        given = self.magnetic_field
        field = given if isinstance(given, Expr) else given(t)
        return as_three_vector(field, "the insulator's magnetic_field")

    def tangential_field(self, normal: Expr, t: Expr) -> Expr:
        """Its part along a face."""
        field = self.field_at(t)
        return field - dot(field, normal) * normal

    def ghost(self, inner: State, normal: Expr, t: Expr) -> Expr:
        """It has the inner ρ, P and ``|B|``, so no Riemann solver lets mass through.

        The field is mirrored about the given direction. What it lacks in that direction becomes a
        slip, whose drag under HLL is the stress of the missing field.
        """
        given, field = self.tangential_field(normal, t), inner.magnetic_field
        square, threading = dot(given, given), dot(field, normal)
        parallel = conditional(gt(square, 0), dot(field, given) / max_value(square, 1e-200), 0.0)
        mirrored = 2 * (threading * normal + parallel * given) - field
        slip = 2 * threading * (1 - parallel) / inner.fast_speed(normal) * given
        momentum = _mirrored(inner.momentum, normal) + slip
        work = dot(slip, inner.momentum + 0.5 * slip) * inner.specific_volume
        return conserved(inner.density, momentum, mirrored, inner.energy + work)
