"""A user's function of states alone, which is called once and then kept as UFL."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from firedrake import Constant
from ufl import Coefficient, as_ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr

from firedrake_mhd.codegen.parameters import Parameter
from firedrake_mhd.codegen.storage import Slot
from firedrake_mhd.codegen.substitution import substitute
from firedrake_mhd.physics.eos import IdealGas
from firedrake_mhd.physics.equations import State
from firedrake_mhd.problem.point_expression import signature
from firedrake_mhd.runtime.arguments import require_arguments

GAMMA = Slot(["any_gamma"])


@dataclass(frozen=True)
class Traced:
    """An expression of stand-ins and `Parameter`s, and the ``Constant`` that each of those is."""

    expression: Expr = field(compare=False, repr=False)
    signature: str
    constants: Mapping[str, Constant] = field(compare=False, repr=False)

    @classmethod
    def of(cls, expression: Expr, name: str) -> "Traced":
        """The `name` is for error messages, and sets its parameters apart from others'."""
        parameters: dict[Constant, Parameter] = {}

        def cut_loose(node: Expr) -> Expr | None:
            if isinstance(node, Coefficient | GeometricQuantity):
                raise ValueError(
                    f"{name} may depend only on its arguments and on Constants, not on the "
                    "position or a Function"
                )
            if isinstance(node, Slot) or not isinstance(node, Constant):
                return None
            parameter = Parameter(f"{name} {len(parameters)}", node.ufl_shape)
            return parameters.setdefault(node, parameter)

        loose = substitute(expand_derivatives(expression), cut_loose)
        return cls(loose, signature(loose), {p.name: c for c, p in parameters.items()})

    @property
    def frozen(self) -> "Traced":
        """As a kernel takes it: with the parameters' names alone."""
        return replace(self, constants={})

    def __call__(self, like: State, given: Mapping[Slot, Expr]) -> Expr:
        """For the same gas as in a state, with a value for each stand-in."""
        given = {**given, GAMMA: as_ufl(like.gamma)}

        def value_of(node: Expr) -> Expr | None:
            if isinstance(node, Parameter):
                return self.constants.get(node.name, node)
            return given[node] if isinstance(node, Slot) else None

        return substitute(self.expression, value_of)


def of_any_gas(vector: Expr, eos: IdealGas) -> State:
    """What a function is traced with. It serves any gas of that kind."""
    return State(vector, GAMMA, eos.is_isothermal)


def called(function: Callable, name: str, **arguments: Expr) -> Any:
    """What it returns, or a ``ValueError`` that says how to write it."""
    require_arguments(function, ", ".join(arguments), name)
    try:
        return function(*arguments.values())
    except (TypeError, AttributeError, LookupError, ValueError) as error:
        raise ValueError(
            f"{name} failed with {error!r}. It is given the gas alone, as UFL expressions, so use "
            "UFL's sqrt, max_value or conditional on them, not Python's if or max, math or NumPy"
        ) from error
