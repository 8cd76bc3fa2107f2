"""Prepare the UFL that users write for evaluation at nodes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from firedrake import Constant, Function
from ufl import Coefficient, FacetNormal, SpatialCoordinate, as_tensor, as_vector, zero
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Condition, GeometricQuantity, Grad, Power, Sqrt
from ufl.core.expr import Expr

from firedrake_mhd.codegen.parameters import NamedConstant, Parameter
from firedrake_mhd.codegen.pointwise import vanishing
from firedrake_mhd.codegen.storage import Slot
from firedrake_mhd.codegen.substitution import stand_in, substitute
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.reference import reference_cell
from firedrake_mhd.meshes.sampled import Sampled
from firedrake_mhd.meshes.spaces import nodal_space
from firedrake_mhd.physics.equations import State
from firedrake_mhd.physics.primitive import require_mesh
from firedrake_mhd.physics.system import IdealMHD
from firedrake_mhd.problem.point_expression import TIME, PointExpression, signature

#: Conditions are tested this share of the way from a node to its cell's centre: further than the
#: noise in a mesh file's coordinates, and too little to move a jump inside a cell.
NUDGE = 1e-7


class Time(NamedConstant):
    """The time, as a ``Constant`` that Python arithmetic cannot freeze at its first value."""

    def __init__(self) -> None:
        super().__init__(TIME.name, 0.0)

    def evaluate(self, *_: Any) -> NoReturn:
        raise TypeError("t is a UFL expression, not a number")

    __float__ = evaluate


def smooth_at_zero(expression: Expr) -> Expr:
    """Keep the derivative of a root, as in the drag ``|v| v``, from being 0/0 in gas at rest."""

    def lifted(node: Expr) -> Expr | None:
        if not isinstance(node, Sqrt | Power):
            return None
        base, *exponent = node.ufl_operands
        return node._ufl_expr_reconstruct_(smooth_at_zero(base) + 1e-200, *exponent)

    return substitute(expression, lifted)


def one_sided(expression: Expr, discretisation: Discretisation, degree: int | None = None) -> Expr:
    """Make each cell take its own side of a jump that lies on a face.

    `Sampled` data are taken at the nodes of the scheme, or at those of another `degree`.
    """
    mesh, cell = discretisation.mesh, discretisation.cell
    # Degree 0 has no gradients or face values, so it takes the least that has a node at the centre.
    degree = degree or cell.degree or (cell.dimension + 1 if cell.simplex else 2)
    expression = substitute(
        expression, lambda e: e.of_degree(degree) if isinstance(e, Sampled) else None
    )

    def move_inside(node: Expr) -> Expr | None:
        if not (isinstance(node, SpatialCoordinate) or node is mesh.coordinates):
            return None
        return node + NUDGE * (discretisation.centres - node)

    return substitute(
        expression, lambda e: substitute(e, move_inside) if isinstance(e, Condition) else None
    )


class PointFunction:
    """A user's function of the state, the normal and anything else on the mesh.

    Whatever varies in space, like the position or a ``Function``, is a *field*: the kernels read
    its values at their nodes.

    Parameters
    ----------
    build
        Called once, with stand-ins for the gas's state, the normal and all that is evolved.
    name
        What to call it in an error message.
    prefix
        Of the names of its parameters, which sets them apart from others in the same kernel.
    has_current
        Whether each call is given J, so that the state may be asked for its ``current_density``.

    Attributes
    ----------
    frozen
        What kernels are given.
    constants
        The value of each of its parameters.
    can_change
        Whether any field is a ``Function``, which the user may write to.
    """

    def __init__(
        self,
        build: Callable[[State, Expr, Expr], Expr],
        discretisation: Discretisation,
        equations: IdealMHD,
        name: str,
        prefix: str,
        *,
        has_current: bool = False,
    ) -> None:
        self._name, self._prefix = name, prefix
        space = nodal_space(discretisation.mesh, discretisation.degree, equations.size)
        # A coefficient has derivatives, so that asking for them does not silently give zero.
        self._state = Coefficient(space.ufl_function_space())
        far_field = stand_in("far_field", equations.size)
        gas = equations.user_state(self._state, far_field, discretisation.radius)
        vectors = nodal_space(discretisation.mesh, discretisation.degree, 3)
        self._current = Coefficient(vectors.ufl_function_space())
        setattr(gas, "current_density", self._current)  # noqa: B010  # no other state has one
        try:
            expression = build(gas, stand_in("normal", 3), self._state)
        except TypeError as error:
            raise ValueError(
                f"{name} failed with: {error}. Its arguments are UFL expressions, so use UFL's "
                "sin, exp or conditional on them, not those of math or NumPy"
            ) from error
        require_mesh(expression, discretisation.mesh, name)
        expression = one_sided(expand_derivatives(expression), discretisation)

        self._fields: dict[Expr, int] = {}
        self._parameters: dict[Constant, Parameter] = {}
        self._stand_ins: set[Expr] = set()
        self.field_count, self.can_change = 0, False
        substitute(expression, self._note)
        if self._current in self._stand_ins and not has_current:
            raise ValueError(
                f"{name} asks for state.current_density, but must be pointwise: only the "
                "coefficient of a term such as Hall or Viscosity is given J"
            )
        expression = substitute(expression, self._cut_loose)
        self.constants = {p.name: constant for constant, p in self._parameters.items()}
        self.frozen = PointExpression(
            expression,
            signature(expression),
            equations.size,
            equations.gas_size,
            self.field_count,
            reads_state=self._state in self._stand_ins,
            reads_time=TIME.name in self.constants,
            reads_far_field=far_field in self._stand_ins,
            reads_current=self._current in self._stand_ins,
        )
        self._zeros: dict[frozenset[Parameter], np.ndarray] = {}

    def __call__(
        self,
        state: Expr,
        normal: Expr | None = None,
        fields: Expr | None = None,
        *,
        far_field: Expr | None = None,
        current: Expr | None = None,
    ) -> Expr:
        """For a weak form: with its ``Constant``s, and its own fields unless others are given."""
        given = {parameter: constant for constant, parameter in self._parameters.items()}
        given[stand_in("fields", self.field_count)] = self.fields() if fields is None else fields
        given[stand_in("current", 3)] = current
        return self.frozen.bind(state, normal, far_field, given)

    def zeros(self) -> np.ndarray:
        """Which components are zero for any state, place and time, with the present constants."""
        off = frozenset(
            parameter
            for constant, parameter in self._parameters.items()
            if parameter != TIME and not constant.dat.data_ro.any()
        )
        if off not in self._zeros:

            def zeroed(node: Expr) -> Expr | None:
                return (
                    zero(*node.ufl_shape) if isinstance(node, Parameter) and node in off else None
                )

            try:
                self._zeros[off] = vanishing(substitute(self.frozen.expression, zeroed))
            except (ValueError, ArithmeticError):
                # UFL refuses 1/0 or ln 0 even in a branch that a conditional does not take.
                self._zeros[off] = vanishing(self.frozen.expression)
        return self._zeros[off]

    def fields(self) -> Expr | None:
        """The vector of all fields, if there are any."""
        entries = [f[i] if i else f for f in self._fields for i in np.ndindex(f.ufl_shape)]
        return as_vector(entries) if entries else None

    def columns_of(self, function: Function) -> slice:
        """The places of one among the fields."""
        first = self._fields[function]
        return slice(first, first + function.function_space().value_size)

    def can_change_beside(self, functions: Sequence[Function]) -> bool:
        """Whether any field is made from a ``Function`` other than these."""
        found = (each for field in self._fields for each in extract_coefficients(field))
        return any(all(each is not known for known in functions) for each in found)

    def field_values(self, d: Discretisation, degree: int, cells: np.ndarray) -> np.ndarray:
        """``[cell, node, field]``: the fields as they are now, at nodes of the given degree."""
        if not self.field_count:
            nodes = reference_cell(d.cell.dimension, d.cell.simplex, degree).node_count
            return np.zeros((len(cells), nodes, 0))
        return d.evaluate(self._field_vector, degree, cells)

    @cached_property
    def _field_vector(self) -> Expr:
        return self.fields()

    def _note(self, node: Expr) -> Expr | None:
        """Find the parameters and the fields."""
        base = node
        while isinstance(base, Grad):
            (base,) = base.ufl_operands
        is_state = base is self._state or base is self._current
        if is_state and base is not node:
            raise ValueError(
                f"{self._name} depends on derivatives of the state: it must be pointwise"
            )
        if is_state or isinstance(node, Slot | FacetNormal):
            self._stand_ins.add(node)
        elif isinstance(node, NamedConstant):
            self._parameters[node] = node.parameter
        elif isinstance(node, Constant):
            name = f"{self._prefix} {len(self._parameters)}"
            self._parameters.setdefault(node, Parameter(name, node.ufl_shape))
        elif not isinstance(base, Coefficient | GeometricQuantity):
            return None
        elif node not in self._fields:
            self._fields[node] = self.field_count
            self.field_count += int(np.prod(node.ufl_shape, dtype=int))
            self.can_change |= isinstance(base, Coefficient)
        return node

    def _cut_loose(self, node: Expr) -> Expr | None:
        if node is self._state:
            return stand_in("state", len(node))
        if node is self._current:
            return stand_in("current", 3)
        if isinstance(node, FacetNormal):
            return as_vector([stand_in("normal", 3)[i] for i in range(len(node))])
        if isinstance(node, Constant):
            return node if isinstance(node, Slot) else self._parameters[node]
        if not isinstance(node, Grad | Coefficient | GeometricQuantity) or node not in self._fields:
            return None
        fields, entries = stand_in("fields", self.field_count), np.empty(node.ufl_shape, object)
        for i, index in enumerate(np.ndindex(node.ufl_shape), self._fields[node]):
            entries[index] = fields[i]
        return as_tensor(entries.tolist()) if node.ufl_shape else entries.item()
