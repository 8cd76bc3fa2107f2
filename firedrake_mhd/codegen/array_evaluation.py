"""Evaluate pointwise UFL on NumPy arrays, where a kernel would take longer to compile than run."""

from collections.abc import Mapping, Sequence

import numpy as np
from firedrake import Constant
from pymbolic import primitives as p
from pymbolic.mapper.evaluator import EvaluationMapper
from ufl.core.expr import Expr

from firedrake_mhd.codegen.pointwise import NotPointwiseError, Scalar, lower

#: Points at a time: few enough for the temporaries to stay in cache.
CHUNK = 8192
FUNCTIONS = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")
} | {"min": np.fmin, "max": np.fmax, "pow": np.power}


def evaluate(expression: Expr, values: Mapping[Expr, np.ndarray], result: np.ndarray) -> None:
    """Fill ``result[point, component]``, given ``[point, component]`` for each coefficient.

    Raises
    ------
    NotPointwiseError
        If the expression needs anything but those values, ``Constant``s and `FUNCTIONS`.
    """
    columns: dict[str, np.ndarray] = {}
    temporaries: dict[str, Scalar] = {}

    def values_of(terminal: Expr) -> Sequence[Scalar]:
        if isinstance(terminal, Constant):
            return list(terminal.dat.data_ro.ravel())
        if terminal not in values:
            raise NotPointwiseError(f"{terminal} has no values at these points")
        named = {f"w{terminal.count()}_{i}": column for i, column in enumerate(values[terminal].T)}
        columns.update(named)
        return [p.Variable(name) for name in named]

    def let(value: Scalar) -> Scalar:
        temporaries[name := f"t{len(temporaries)}"] = value
        return p.Variable(name)

    (components,) = lower([expression], values_of, let)
    # With no points, one empty chunk raises what the other ranks raise.
    for first in range(0, max(len(result), 1), CHUNK):
        chunk = slice(first, first + CHUNK)
        known = {name: column[chunk] for name, column in columns.items()}
        value_of = _Elementwise(known)
        # Both branches of a conditional are computed, and callers look for what is not finite.
        with np.errstate(all="ignore"):
            for name, value in temporaries.items():
                known[name] = value_of(value)
            for i, component in enumerate(components):
                result[chunk, i] = value_of(component)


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
