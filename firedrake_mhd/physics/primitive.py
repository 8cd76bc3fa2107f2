"""Primitive variables as users give them."""

import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
from firedrake import Constant
from ufl import as_ufl, as_vector
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_mhd.physics.axisymmetry import Radius
from firedrake_mhd.physics.equations import COMPONENTS, State, pad

#: The fields that outputs know by name, which no tracer may therefore have.
FIELD_NAMES = (
    "density",
    "velocity",
    "magnetic_field",
    "pressure",
    "magnetic_pressure",
    "current_density",
    "div_b",
    "limiting",
)
#: What is not text, and cannot be put in an XML file.
NOT_TEXT = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Tracers(Mapping[str, Expr]):
    """Mass fractions by name, which cannot be assigned."""

    def __init__(self, fractions: Mapping[str, Expr]) -> None:
        self._fractions = dict(fractions)

    def __getitem__(self, name: str) -> Expr:
        if name not in self._fractions:
            raise KeyError(f"there is no tracer {name!r}: the tracers are {list(self)}")
        return self._fractions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fractions)

    def __len__(self) -> int:
        return len(self._fractions)

    def require_known(self, given: Mapping[Any, Any], name: str) -> None:
        """Refuse values for a tracer that is not among these, which are the run's."""
        if unknown := [tracer for tracer in given if tracer not in self._fractions]:
            raise ValueError(
                f"{name} gives the tracer {unknown[0]!r}, but the run's tracers are {list(self)}. "
                "Name each in the initial data, as Primitive(..., tracers={...})"
            )

    def __repr__(self) -> str:
        return f"<Tracers {list(self)}>"


def as_scalar(value: Any, name: str) -> Expr:
    """A UFL scalar. Numbers become ``Constant``s, so that other values reuse the same kernels."""
    if isinstance(value, Real):
        return Constant(float(value)) if value else as_ufl(0.0)
    if isinstance(value, Expr) and value.ufl_shape == ():
        return value
    raise ValueError(f"{name} must be a number or a scalar UFL expression, not {describe(value)}")


def as_positive(value: Any, name: str) -> Expr:
    """Likewise, but a number must be positive."""
    if isinstance(value, Real) and (isinstance(value, bool) or not 0 < float(value) < np.inf):
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return as_scalar(value, name)


def as_three_vector(value: Any, name: str) -> Expr:
    """A UFL vector of three components, from one of up to three."""
    if isinstance(value, np.ndarray) and value.ndim <= 1 and value.size <= 3:
        value = value.tolist()
    if isinstance(value, Real) or (isinstance(value, Expr) and value.ufl_shape == ()):
        value = [value]
    elif isinstance(value, Expr) and len(value.ufl_shape) == 1:
        value = [value[i] for i in range(len(value))]
    if not isinstance(value, tuple | list) or not 1 <= len(value) <= 3:
        raise ValueError(f"{name} must have one to three components, not {describe(value)}")
    return pad([as_scalar(component, f"each component of {name}") for component in value])


def as_components(value: Any, name: str, alternative: str = "") -> Expr:
    """The UFL vector ``(ρ, ρv, B, E)``, from what a user's function has returned."""
    if isinstance(value, tuple | list | np.ndarray) and len(value) == COMPONENTS:
        value = as_vector([as_scalar(v, f"each component of {name}") for v in value])
    if getattr(value, "ufl_shape", None) != (COMPONENTS,):
        raise ValueError(
            f"{name} must return {alternative}the eight components (ρ, ρv, B, E), "
            f"not {describe(value)}"
        )
    return value.vector if isinstance(value, State) else value


def as_tracers(value: Any) -> Tracers:
    """UFL scalars by name."""
    if not isinstance(value, Mapping):
        raise ValueError(f"tracers must be a dict from names to fractions, not {describe(value)}")
    for name in value:
        if not isinstance(name, str) or not name.strip() or NOT_TEXT.search(name):
            raise ValueError(f"a tracer's name must be text that is not blank, not {name!r}")
        if name in FIELD_NAMES:
            raise ValueError(f"a tracer cannot be called {name!r}, as one of the gas's fields is")
    return Tracers({str(name): as_scalar(c, f"the tracer {name!r}") for name, c in value.items()})


def describe(value: Any) -> str:
    """Name a wrong value in an error message, without printing a whole expression."""
    if isinstance(value, Expr):
        return f"an expression of shape {value.ufl_shape}"
    if isinstance(value, np.ndarray) and value.size > 1:
        return f"an array of shape {value.shape}: for values on a grid, use from_grid(mesh, ...)"
    if isinstance(value, tuple | list):
        return f"{len(value)} components"
    return repr(value)


def require_mesh(expression: Expr, mesh: Any, name: str) -> None:
    """Refuse an expression that involves a mesh other than the solver's."""
    if others := [domain for domain in extract_domains(expression) if domain is not mesh]:
        base = getattr(mesh, "refines", None)
        if base is not None and any(getattr(other, "refines", None) is base for other in others):
            raise ValueError(
                f"{name} is outdated: refinement has changed the cells since it was written. Ask "
                "the solver again for its fields, or give their names"
            )
        raise ValueError(
            f"{name} is defined on another mesh: write it on the solver's mesh, or interpolate it"
        )


def curl(potential: Expr, radius: Radius | None = None) -> Expr:
    """The curl of a three-component vector on a mesh of any dimension.

    With a `radius` the components are ``(r, z, φ)``, which is a left-handed order.
    """
    dimension = max((mesh.geometric_dimension for mesh in extract_domains(potential)), default=0)

    def d(component: int, axis: int) -> Expr:
        varies = axis < dimension and extract_domains(potential[component])
        return potential[component].dx(axis) if varies else 0

    planar = as_vector([d(2, 1) - d(1, 2), d(0, 2) - d(2, 0), d(1, 0) - d(0, 1)])
    return planar if radius is None else as_vector([0, radius.divide(potential[2]), 0]) - planar


class Primitive:
    """Density, pressure, velocity and magnetic field.

    Each is a number, a ``Constant``, a ``Function`` or a UFL expression. Vectors have one to
    three components, and are padded with zeros.

    Parameters
    ----------
    density, pressure
        Positive scalars. An `Isothermal` gas needs no pressure.
    velocity, magnetic_field
        Vectors. The magnetic pressure is ``|B|²/2``.
    vector_potential
        ``A``, whose curl is added to `magnetic_field`: three components, or a scalar for the third.
        As initial data, it gives a field whose discrete divergence vanishes on affine cells.
    tracers
        Mass fractions that move with the gas, by name. Those of the initial data are the run's.
    """

    def __init__(
        self,
        *,
        density: Any,
        pressure: Any = None,
        velocity: Any = 0,
        magnetic_field: Any = 0,
        vector_potential: Any = None,
        tracers: Mapping[str, Any] | None = None,
    ) -> None:
        self.density = as_scalar(density, "density")
        self.pressure = None if pressure is None else as_scalar(pressure, "pressure")
        self.velocity = as_three_vector(velocity, "velocity")
        self.magnetic_field = as_three_vector(magnetic_field, "magnetic_field")
        self.tracers = as_tracers({} if tracers is None else tracers)
        self.vector_potential = None
        if vector_potential is not None:
            if getattr(vector_potential, "ufl_shape", None) == () or np.isscalar(vector_potential):
                vector_potential = (0, 0, vector_potential)
            self.vector_potential = as_three_vector(vector_potential, "vector_potential")


def completed_by(primitive: Primitive, other: Primitive) -> Primitive:
    """With the other's value of each tracer that it does not give."""
    return Primitive(**vars(primitive) | {"tracers": {**other.tracers, **primitive.tracers}})


def at_temperature(primitive: Primitive, temperature: Expr) -> Primitive:
    """With the pressure ``ρT``, in place of any that it has."""
    return Primitive(**vars(primitive) | {"pressure": primitive.density * temperature})


def pressure_of(primitive: Primitive, name: str = "a Primitive") -> Expr:
    """Or a ``ValueError``, if it has none."""
    if primitive.pressure is None:
        raise ValueError(f"{name} needs a pressure, unless the solver has eos=Isothermal(...)")
    return primitive.pressure


def require_primitive(primitive: Any, mesh: Any, name: str) -> None:
    """Refuse anything but a `Primitive` on the given mesh."""
    if not isinstance(primitive, Primitive):
        raise ValueError(f"{name} must be a Primitive, not {describe(primitive)}")
    for quantity, value in vars(primitive).items():
        if isinstance(value, Expr):
            require_mesh(value, mesh, f"the {quantity} of {name}")
    for tracer, value in primitive.tracers.items():
        require_mesh(value, mesh, f"the tracer {tracer!r} of {name}")


def to_state(primitive: Primitive, gamma: Expr, radius: Radius | None = None) -> State:
    """The conserved state, with the exact curl of any vector potential."""
    field = primitive.magnetic_field
    if primitive.vector_potential is not None:
        field = field + curl(primitive.vector_potential, radius)
    return State.from_primitive(
        primitive.density, primitive.velocity, field, pressure_of(primitive), gamma
    )
