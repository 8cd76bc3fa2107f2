"""A loopy target for C with the vector types that GCC, Clang and their relatives share.

Compilers vectorise loops over a few lanes only now and then, and fall back to scalar code without
a word. With explicit vectors, they have no such choice.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import loopy as lp
import numpy as np
from loopy.symbolic import IdentityMapper, TypeCast, get_dependencies
from loopy.target.c import CASTBuilder
from loopy.target.c.codegen.expression import ExpressionToCExpressionMapper
from pymbolic import primitives as p

from firedrake_mhd.codegen.functions import LIBRARY, library_name
from firedrake_mhd.codegen.pointwise import Scalar

PREFIX = "vector_"
#: The functions that are single instructions, which need no loop over the lanes.
INSTRUCTIONS = ("sqrt", "fabs", "fmin", "fmax")
COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}


@cache
def vector_dtype(lanes: int) -> np.dtype:
    """The type of one real number in each lane. A mask of lanes has the same type."""
    return np.dtype([(f"lane{lane}", np.float64) for lane in range(lanes)])


def call(name: str, *arguments: Scalar) -> Scalar:
    """A call to one of this target's functions."""
    return p.Call(p.Variable(PREFIX + name), arguments)


def _definitions(lanes: int) -> dict[str, tuple[str, str, str]]:
    """For each function: its type, its parameters and its body."""
    each = range(lanes)

    def vector(entry: str) -> str:
        return f"return (vector){{{', '.join(entry.format(lane) for lane in each)}}};"

    functions = {
        "splat": ("vector", "double a", vector("a")),
        "join": ("vector", ", ".join(f"double a{lane}" for lane in each), vector("a{0}")),
        "lane": ("double", "vector a, int lane", "return a[lane];"),
        "any": ("int", "vector a", f"return ({'|'.join(f'((mask)a)[{i}]' for i in each)}) != 0;"),
        "not": ("vector", "vector a", "return (vector)~(mask)a;"),
        "select": (
            "vector",
            "vector test, vector a, vector b",
            "return (vector)(((mask)test & (mask)a) | (~(mask)test & (mask)b));",
        ),
    }
    pair = "vector a, vector b"
    for name, operator in (("and", "&"), ("or", "|")):
        functions[name] = "vector", pair, f"return (vector)((mask)a {operator} (mask)b);"
    for operator, name in COMPARISONS.items():
        functions[name] = "vector", pair, f"return (vector)(a {operator} b);"
    for name, count in LIBRARY.items():
        entry = f"{name}({', '.join(x + '[{0}]' for x in 'ab'[:count])})"
        # A loop lets the compiler call its vector maths library, if it has one.
        loop = f'_Pragma("omp simd") for (int i = 0; i < {lanes}; ++i) r[i] = {entry.format("i")};'
        body = (
            vector(entry)
            if name in INSTRUCTIONS
            else f"double r[{lanes}]; {loop} {vector('r[{0}]')}"
        )
        functions[name] = "vector", pair if count == 2 else "vector a", body
    return functions


def result_types(lanes: int) -> dict[str, Any]:
    """The type that each of this target's functions returns."""
    types = {"vector": vector_dtype(lanes), "double": np.float64, "int": np.int32}
    return {PREFIX + name: types[kind] for name, (kind, *_) in _definitions(lanes).items()}


class _FlatSubscripts(ExpressionToCExpressionMapper):
    """All arrays are flat, and the compiler simplifies an index far sooner than loopy does."""

    def map_subscript(self, expr: p.Subscript, type_context: Any) -> Scalar:
        (index,) = expr.index_tuple
        return expr.aggregate[self.rec(index, "i")]


@cache
def vector_target(lanes: int) -> lp.CTarget:
    """The target for vectors of so many lanes."""
    definitions, size = _definitions(lanes), 8 * lanes
    lines = [
        "#include <math.h>",
        "#include <stdint.h>",
        '#pragma GCC diagnostic ignored "-Wincompatible-pointer-types"',  # PyOP2 passes double *
        f"typedef double vector __attribute__((vector_size({size}), aligned(8)));",
        f"typedef int64_t mask __attribute__((vector_size({size})));",
        *(
            f"static inline __attribute__((always_inline))\n"
            f"{kind} {PREFIX}{name}({takes}) {{ {body} }}"
            for name, (kind, takes, body) in definitions.items()
        ),
    ]

    def generate_preamble(_: Any) -> Iterator[tuple[str, str]]:
        yield "50_vectors", "\n".join(lines)

    class Builder(CASTBuilder):
        def get_expression_to_c_expression_mapper(self, codegen_state: Any) -> _FlatSubscripts:
            return _FlatSubscripts(codegen_state)

        def preamble_generators(self) -> list:
            return [*super().preamble_generators(), generate_preamble]

    class Target(lp.CTarget):
        def get_device_ast_builder(self) -> CASTBuilder:
            return Builder(self)

        def dtype_to_typename(self, dtype: Any) -> str:
            is_vector = getattr(dtype, "numpy_dtype", dtype) == vector_dtype(lanes)
            return "vector" if is_vector else super().dtype_to_typename(dtype)

    return Target()


class Vectoriser(IdentityMapper):
    """Rewrites one cell's real expression as that of all lanes.

    Parameters
    ----------
    scalar_arrays
        The arrays of plain numbers, whose indices may depend on the variable `lane`.
    """

    def __init__(self, lanes: int, lane: p.Variable, scalar_arrays: set[str]) -> None:
        super().__init__()
        self.lanes, self.lane, self.scalar_arrays = lanes, lane, scalar_arrays

    def _spread(self, value: Scalar) -> Scalar:
        if self.lane.name not in get_dependencies(value):
            return call("splat", value)
        return call("join", *(AtLane(self.lane, lane)(value) for lane in range(self.lanes)))

    def map_constant(self, value: Any) -> Scalar:
        return call("splat", np.float64(value))

    def map_subscript(self, value: p.Subscript) -> Scalar:
        return self._spread(value) if value.aggregate.name in self.scalar_arrays else value

    def map_type_cast(self, value: TypeCast) -> Scalar:
        return self._spread(value)

    def map_call(self, value: p.Call) -> Scalar:
        return call(library_name(value), *map(self.rec, value.parameters))

    def map_comparison(self, value: p.Comparison) -> Scalar:
        return call(COMPARISONS[value.operator], self.rec(value.left), self.rec(value.right))

    def map_logical_and(self, value: p.LogicalAnd) -> Scalar:
        return call("and", *map(self.rec, value.children))

    def map_logical_or(self, value: p.LogicalOr) -> Scalar:
        return call("or", *map(self.rec, value.children))

    def map_logical_not(self, value: p.LogicalNot) -> Scalar:
        return call("not", self.rec(value.child))

    def map_if(self, value: p.If) -> Scalar:
        return call("select", *map(self.rec, (value.condition, value.then, value.else_)))


class AtLane(IdentityMapper):
    """Gives the variable for the lane a value."""

    def __init__(self, variable: p.Variable, lane: int) -> None:
        super().__init__()
        self.variable, self.lane = variable, lane

    def map_variable(self, value: p.Variable) -> Scalar:
        return self.lane if value == self.variable else value
