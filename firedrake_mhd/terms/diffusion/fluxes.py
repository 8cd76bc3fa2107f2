"""Resistivity, viscosity and heat conduction, as fluxes of the gradient of ``(v, B, T)``.

A gradient is ``[component, axis]``, and has three axes on any mesh.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from numbers import Real
from typing import Any, ClassVar

from ufl import Identity, as_tensor, as_vector, dot, max_value, min_value, sqrt, tr, zero
from ufl.core.expr import Expr

from firedrake_mhd.meshes.reference import ReferenceCell
from firedrake_mhd.physics.axisymmetry import Vectors
from firedrake_mhd.physics.eos import IdealGas
from firedrake_mhd.physics.equations import State, conserved
from firedrake_mhd.physics.primitive import as_scalar
from firedrake_mhd.runtime.arguments import require_arguments

#: The places of what diffuses among ``(v, B, T)``.
VELOCITY, FIELD, TEMPERATURE = range(3), range(3, 6), range(6, 7)
QUANTITIES = 7


class DiffusionTerm(ABC):
    """A flux that is linear in the gradient of some `rows` of ``(v, B, T)``."""

    rows: ClassVar[range]
    #: The name of the attribute that holds the coefficient.
    symbol: ClassVar[str]
    #: Whether it acts along B alone.
    along_field = False

    def __post_init__(self) -> None:
        given = getattr(self, self.symbol)
        if isinstance(given, Real) and not 0 <= float(given) < inf:
            raise ValueError(f"{self.name} must be finite and not negative, but is {given}")
        if callable(given) and not isinstance(given, Expr):
            require_arguments(given, "state, t", self.name)
        else:
            as_scalar(given, self.name)

    @property
    def name(self) -> str:
        """What to call the coefficient in a message."""
        return f"{type(self).__name__}'s {self.symbol}"

    def coefficient(self, state: State, t: Expr) -> Expr:
        """Its value at a point."""
        given = getattr(self, self.symbol)
        is_function = callable(given) and not isinstance(given, Expr)
        return as_scalar(given(state, t) if is_function else given, self.name)

    @abstractmethod
    def flux(self, coefficient: Expr, state: State, gradient: Expr, direction: Expr) -> Expr:
        """Of momentum, field or heat, along a three-component direction of any length."""

    @abstractmethod
    def diffusivity(self, coefficient: Expr, density: Expr, eos: IdealGas) -> Expr:
        """That of the mode which decays fastest."""


@dataclass(frozen=True, eq=False)
class Resistivity(DiffusionTerm):
    """Ohmic diffusion of the field, which heats the gas by ``η |J|²``.

    Parameters
    ----------
    eta
        The magnetic diffusivity: a number, a ``Constant``, a ``Function``, a UFL expression, or
        ``f(state, t)``.
    """

    eta: Any
    rows, symbol = FIELD, "eta"

    def flux(self, coefficient: Expr, state: State, gradient: Expr, direction: Expr) -> Expr:
        # The trace is ∇·B, which is zero but for errors. Without it nothing would damp those.
        return -coefficient * dot(gradient - gradient.T + tr(gradient) * Identity(3), direction)

    def diffusivity(self, coefficient: Expr, density: Expr, eos: IdealGas) -> Expr:
        return coefficient


@dataclass(frozen=True, eq=False)
class Viscosity(DiffusionTerm):
    """The stress of a Newtonian gas without bulk viscosity, whose work becomes heat.

    Parameters
    ----------
    mu
        The dynamic viscosity, in any of the forms that `Resistivity` takes.
    """

    mu: Any
    rows, symbol = VELOCITY, "mu"

    def flux(self, coefficient: Expr, state: State, gradient: Expr, direction: Expr) -> Expr:
        strain = gradient + gradient.T - 2 / 3 * tr(gradient) * Identity(3)
        return -coefficient * dot(strain, direction)

    def diffusivity(self, coefficient: Expr, density: Expr, eos: IdealGas) -> Expr:
        return 4 / 3 * coefficient / density


@dataclass(frozen=True, eq=False)
class Conduction(DiffusionTerm):
    """The heat flux ``−κ ∇T``, with ``T = P/ρ``.

    Parameters
    ----------
    kappa
        The conductivity, in any of the forms that `Resistivity` takes.
    along_field
        Keep only the part of the flux along B. Where B vanishes, there is then none.
    """

    kappa: Any
    along_field: bool = False
    rows, symbol = TEMPERATURE, "kappa"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.along_field not in (True, False):
            raise ValueError(f"along_field must be True or False, not {self.along_field!r}")

    def flux(self, coefficient: Expr, state: State, gradient: Expr, direction: Expr) -> Expr:
        if self.along_field:
            field = state.magnetic_field
            direction = dot(field, direction) / _squared_strength(state) * field
        return -coefficient * dot(gradient, direction)

    def diffusivity(self, coefficient: Expr, density: Expr, eos: IdealGas) -> Expr:
        return eos.thermal_diffusivity(coefficient, density)


def jump_coefficients(own: Expr, between: Expr) -> Expr:
    """What a jump is conducted with beyond a node's `own` coefficients, given those on its face.

    Without this, gas so cold that it hardly conducts would take no heat from a hot wall.
    """
    return as_vector([max_value(between[i] - own[i], 0) for i in range(len(own))])


def squared_along_field(state: State, vector: Expr) -> Expr:
    """The square of a vector's part along B."""
    along = dot(state.magnetic_field, vector)
    return along * along * (1 / _squared_strength(state))


def _squared_strength(state: State) -> Expr:
    return max_value(dot(state.magnetic_field, state.magnetic_field), 1e-200)


def quantities(state: State) -> Expr:
    """``(v, B, T)``."""
    temperature = state.pressure * state.specific_volume
    return as_vector([*state.velocity, *state.magnetic_field, temperature])


def with_quantities(state: State, values: Expr) -> State:
    """The state that has other `quantities`, and the same density."""
    velocity, field = (_part(values, rows) for rows in (VELOCITY, FIELD))
    pressure = state.density * values[TEMPERATURE[0]]
    return state.with_primitives(state.density, velocity, field, pressure)


def _part(vector: Expr, rows: Sequence[int]) -> Expr:
    return as_vector([vector[i] for i in rows])


@dataclass(frozen=True)
class DiffusiveFlux:
    """The sum of some terms, for only those quantities that they act on.

    Its *values* are those `rows` of ``(v, B, T)``. What it *carries* is the flux of each, and then
    the work that the first two kinds do, which is kept apart from the heat that is conducted.

    Attributes
    ----------
    laws
        The class of each term, and its settings other than the coefficient.
    """

    laws: tuple[tuple[type[DiffusionTerm], tuple[tuple[str, Any], ...]], ...]

    @classmethod
    def of(cls, terms: Sequence[DiffusionTerm]) -> "DiffusiveFlux":
        """It is the same for any coefficients, which are arguments of its methods."""
        settings = ((t, tuple(i for i in vars(t).items() if i[0] != t.symbol)) for t in terms)
        return cls(tuple((type(term), own) for term, own in settings))

    @cached_property
    def terms(self) -> tuple[DiffusionTerm, ...]:
        """They have no coefficients."""
        terms = tuple(object.__new__(kind) for kind, _ in self.laws)
        for term, (_, settings) in zip(terms, self.laws, strict=True):
            vars(term).update(settings)
        return terms

    @cached_property
    def rows(self) -> tuple[int, ...]:
        """The places of the values among ``(v, B, T)``."""
        return tuple(sorted({row for term in self.terms for row in term.rows}))

    @property
    def width(self) -> int:
        """The number of values."""
        return len(self.rows)

    @property
    def columns(self) -> int:
        """The number of what is carried."""
        return self.width + bool(self._working)

    @property
    def heat(self) -> int | None:
        """The place of T among the values, or ``None`` without conduction."""
        return self.width - 1 if TEMPERATURE[0] in self.rows else None

    @property
    def vectors(self) -> Vectors:
        """The places of v and B among them."""
        places = {row: i for i, row in enumerate(self.rows)}
        return Vectors(places.get(VELOCITY[0]), places.get(FIELD[0]))

    @property
    def follows_field(self) -> bool:
        """Whether any term acts along B alone."""
        return any(term.along_field for term in self.terms)

    @property
    def _working(self) -> range:
        return range(self.width if self.heat is None else self.heat)

    def uses_extremes(self, cell: ReferenceCell) -> bool:
        """Whether conduction may take a node to the range of the whole mesh, not just that nearby.

        On a slope, a simplex's corner can be colder than all its face neighbours and still have to
        cool. Only heat that follows the field, whose undershoots last, is worth that error.
        """
        return self.heat is not None and cell.simplex and not self.follows_field

    def mixes_at_nulls(self, cell: ReferenceCell) -> bool:
        """Whether cells on the axis need `null_mixing`."""
        return cell.simplex and self.follows_field

    def values(self, state: State) -> Expr:
        """What the terms take the gradient of."""
        return _part(quantities(state), self.rows)

    def exact_values(self, state: State) -> Expr:
        """The part of the `values` that is the background's, which is not differentiated."""
        return _part(as_vector([0, 0, 0, *state.background.field, 0]), self.rows)

    def exact_gradient(self, state: State) -> Expr:
        """As much of the background's gradient as any flux depends on: that of its curl."""
        x, y, z = 0.5 * state.background.current
        rows = dict(zip(FIELD, ([0, -z, y], [z, 0, -x], [-y, x, 0]), strict=True))
        return as_tensor([rows.get(row, [0, 0, 0]) for row in self.rows])

    def with_values(self, state: State, values: Expr) -> State:
        """The state that differs from another in its `values` alone."""
        return with_quantities(state, self._spread(values, quantities(state)))

    def __call__(self, coefficients: Expr, state: State, gradient: Expr, direction: Expr) -> Expr:
        """The flux of each value, given each term's coefficient and the values' gradient."""
        total: list = [0] * self.width
        for number, term in enumerate(self.terms):
            places = [self.rows.index(row) for row in term.rows]
            own = as_tensor([[gradient[i, axis] for axis in range(3)] for i in places])
            for i, flux in zip(
                places, term.flux(coefficients[number], state, own, direction), strict=True
            ):
                total[i] += flux
        return as_vector(total)

    def carried(self, flux: Expr, values: Expr) -> Expr:
        """A flux, and the work that it does on some values: ``v·τ``, and Poynting's flux."""
        work = [sum(values[i] * flux[i] for i in self._working)] if self._working else []
        return as_vector([*flux, *work])

    def rate(self, carried: Expr) -> Expr:
        """The rate of ``(ρ, ρv, B, E)``, from minus the divergence of what is `carried`."""
        parts = self._spread(carried, zero(QUANTITIES))
        energy = parts[TEMPERATURE[0]] + (carried[self.width] if self._working else 0)
        return conserved(0, _part(parts, VELOCITY), _part(parts, FIELD), energy)

    def diffusivities(
        self, coefficients: Sequence[Expr], density: Expr, eos: IdealGas
    ) -> list[Expr]:
        """One for each quantity that diffuses."""
        sums: dict[range, Any] = {}
        for term, coefficient in zip(self.terms, coefficients, strict=True):
            sums[term.rows] = sums.get(term.rows, 0) + term.diffusivity(coefficient, density, eos)
        return list(sums.values())

    def conductivity(self, coefficients: Any) -> Any:
        """The sum of all κ."""
        return sum(coefficients[i] for i, term in enumerate(self.terms) if term.rows == TEMPERATURE)

    def transfer(self, each: Any, state: State, normal: Expr) -> Expr:
        """``κ/h`` through a face with a unit normal, from that of `each` term."""
        crossing = sqrt(squared_along_field(state, normal))
        return self.conductivity(
            [each[i] * (crossing if term.along_field else 1) for i, term in enumerate(self.terms)]
        )

    def squared_size(self, change: Expr, state: State) -> Expr:
        """That of a change of the values, beside the gas pressure of a state."""
        inverse = 1 / state.pressure
        scales = [state.density * inverse] * 3 + [inverse] * 3 + [(state.density * inverse) ** 2]
        return sum(scales[row] * change[i] * change[i] for i, row in enumerate(self.rows))

    def limited(self, carried: Expr, outward: Expr, inward: Expr) -> Expr:
        """What crosses a face, with no more heat than may go either way."""
        parts = list(carried)
        if self.heat is not None:
            parts[self.heat] = max_value(min_value(parts[self.heat], outward), -inward)
        return as_vector(parts)

    def _spread(self, values: Expr, others: Expr) -> Expr:
        places = {row: i for i, row in enumerate(self.rows)}
        return as_vector(
            [values[places[r]] if r in places else others[r] for r in range(QUANTITIES)]
        )
