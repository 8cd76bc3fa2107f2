"""Evaluate pointwise UFL on NumPy arrays, where a kernel would take longer to compile than run."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from math import prod

import numpy as np
from firedrake import Constant
from loopy.symbolic import get_dependencies
from pymbolic import primitives as p
from pymbolic.mapper.evaluator import EvaluationMapper
from scipy.special import erf
from ufl.core.expr import Expr

from firedrake_mhd.codegen.pointwise import NotPointwiseError, Scalar, lower

#: Points at a time: few enough for the temporaries to stay in cache.
CHUNK = 8192
FUNCTIONS = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")
} | {"min": np.fmin, "max": np.fmax, "pow": np.power, "erf": erf}
FUNCTIONS |= {f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")}


class ArrayFunction:
    """An expression of some `inputs`, lowered once. ``Constant``s are read at each call.

    Raises
    ------
    NotPointwiseError
        If the expression needs anything else.
    """

    def __init__(self, expression: Expr, inputs: Collection[Expr]) -> None:
        self._names: dict[Expr, list[str]] = {}
        self._temporaries: dict[str, Scalar] = {}

        def values_of(terminal: Expr) -> Sequence[Scalar]:
            if terminal not in inputs and not isinstance(terminal, Constant):
                raise NotPointwiseError(f"{terminal} has no values at these points")
            names = [f"w{len(self._names)}_{i}" for i in range(prod(terminal.ufl_shape))]
            return [p.Variable(name) for name in self._names.setdefault(terminal, names)]

        def let(value: Scalar) -> Scalar:
            self._temporaries[name := f"t{len(self._temporaries)}"] = value
            return p.Variable(name)

        (self._components,) = lower([expression], values_of, let)

    def __call__(
        self, values: Mapping[Expr, np.ndarray], result: np.ndarray | None = None
    ) -> np.ndarray:
        """``[point, component]``, given the same for each input."""
        if result is None:
            result = np.empty((len(next(iter(values.values()))), len(self._components)))
        self.fill(result.T, {name: dict(enumerate(array.T)) for name, array in values.items()})
        return result

    def columns_read(self, terminal: Expr) -> list[int]:
        """The components of an input that the result depends on."""
        return [i for i, name in enumerate(self._names.get(terminal, ())) if name in self._read]

    def fill(self, result: np.ndarray, columns: Mapping[Expr, Mapping[int, np.ndarray]]) -> None:
        """Fill ``[component, point]``, given at least those components of each input."""
        # With no points, one empty chunk raises what the other ranks raise.
        for first in range(0, max(result.shape[1], 1), CHUNK):
            chunk = slice(first, first + CHUNK)
            known: dict[str, np.ndarray] = {}
            for terminal, names in self._names.items():
                if terminal in columns:
                    known |= {names[i]: column[chunk] for i, column in columns[terminal].items()}
                else:
                    known |= dict(zip(names, terminal.dat.data_ro.ravel(), strict=True))
            value_of = _Elementwise(known)
            # Both branches of a conditional are computed, and callers look for what is not finite.
            with np.errstate(all="ignore"):
                for name, value in self._temporaries.items():
                    known[name] = value_of(value)
                for i, component in enumerate(self._components):
                    result[i, chunk] = value_of(component)

    @cached_property
    def _read(self) -> set[str]:
        scalars = *self._temporaries.values(), *self._components
        return set().union(*map(get_dependencies, scalars))


class _Elementwise(EvaluationMapper):
    def map_call(self, call: p.Call) -> np.ndarray:
        if call.function.name not in FUNCTIONS:
            raise NotPointwiseError(f"{call.function.name} cannot be evaluated on arrays")
        return FUNCTIONS[call.function.name](*map(self.rec, call.parameters))

    def map_if(self, choice: p.If) -> np.ndarray:
        return np.where(*map(self.rec, (choice.condition, choice.then, choice.else_)))

    def map_logical_and(self, test: p.LogicalAnd) -> np.ndarray:
        return np.logical_and(*map(self.rec, test.children))

    def map_logical_or(self, test: p.LogicalOr) -> np.ndarray:
        return np.logical_or(*map(self.rec, test.children))

    def map_logical_not(self, test: p.LogicalNot) -> np.ndarray:
        return np.logical_not(self.rec(test.child))
