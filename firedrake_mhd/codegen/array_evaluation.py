"""Evaluate pointwise UFL on NumPy arrays, where a kernel would take longer to compile than run."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from functools import cached_property, reduce
from math import prod
from operator import add, mul
from typing import Any

import numpy as np
from firedrake import Constant
from loopy.symbolic import get_dependencies
from pymbolic import primitives as p
from pymbolic.mapper.evaluator import EvaluationMapper
from scipy import special
from ufl.core.expr import Expr

from firedrake_mhd.codegen.pointwise import NotPointwiseError, Scalar, lower

#: Points at a time: few enough for the temporaries to stay in cache.
CHUNK = 8192
FUNCTIONS = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")
} | {"min": np.fmin, "max": np.fmax, "pow": np.power, "erf": special.erf}
FUNCTIONS |= {f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")}
FUNCTIONS |= {"bessel_jn": special.jv, "bessel_yn": special.yv}
FUNCTIONS |= {name: getattr(special, name) for name in ("j0", "j1", "y0", "y1")}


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

    @property
    def size(self) -> int:
        """The number of components."""
        return len(self._components)

    @property
    def terminals(self) -> list[Any]:
        """The inputs and the ``Constant``s that are in the expression."""
        return list(self._names)

    def saved(self) -> dict[str, Any]:
        """As plain data, if it has no ``Constant``."""
        return {
            "inputs": list(self._names.values()),
            "temporaries": {name: _plain(value) for name, value in self._temporaries.items()},
            "components": [_plain(component) for component in self._components],
        }

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "ArrayFunction":
        """The reverse, with numbers for `terminals`."""
        function = cls.__new__(cls)
        vars(function).update(
            _names=dict(enumerate(saved["inputs"])),
            _temporaries={name: _scalar(value) for name, value in saved["temporaries"].items()},
            _components=[_scalar(component) for component in saved["components"]],
        )
        return function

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


def _plain(value: Any) -> Any:
    """A list has the name of an operation, and then its operands."""
    if isinstance(value, p.ExpressionNode):
        return [type(value).__name__, *(_plain(getattr(value, f.name)) for f in fields(value))]
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _scalar(plain: Any) -> Any:
    if isinstance(plain, list):
        return getattr(p, plain[0])(*map(_scalar, plain[1:]))
    return tuple(map(_scalar, plain)) if isinstance(plain, tuple) else plain


class _Elementwise(EvaluationMapper):
    # pymbolic's own would start from 0 and 1, which costs a pass over the points each time.
    def map_sum(self, terms: p.Sum) -> np.ndarray:
        return reduce(add, map(self.rec, terms.children))

    def map_product(self, factors: p.Product) -> np.ndarray:
        return reduce(mul, map(self.rec, factors.children))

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
