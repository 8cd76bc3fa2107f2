"""The functions that kernels call.

Loopy has its own, but finds their types in several passes over the kernel, and fails at ``pow``
and ``atan2`` for OpenCL. Here all arguments are reals, and C, OpenCL and CUDA share the names.
"""

from collections.abc import Mapping
from typing import Any

import loopy as lp
import numpy as np
from constantdict import constantdict
from loopy.symbolic import IdentityMapper, ResolvedFunction
from loopy.types import to_loopy_type
from pymbolic import primitives as p

from firedrake_mhd.codegen.pointwise import Scalar

#: Functions of the C library, and their numbers of arguments.
LIBRARY = (
    dict.fromkeys(("sqrt", "fabs", "exp", "log", "erf", "sin", "cos", "tan"), 1)
    | dict.fromkeys(("asin", "acos", "atan", "sinh", "cosh", "tanh"), 1)
    | dict.fromkeys(("fmin", "fmax", "pow", "atan2"), 2)
)
SPELLINGS = {"abs": "fabs", "min": "fmin", "max": "fmax"}


def library_name(call: p.Call) -> str:
    """The name in `LIBRARY` of a function as TSFC spells it."""
    name = SPELLINGS.get(call.function.name, call.function.name)
    if name not in LIBRARY:
        raise ValueError(f"the function {name} is not supported in sources and boundaries")
    return name


class _Function(lp.ScalarCallable):
    def emit_call(self, expression_to_code_mapper: Any, expression: p.Call, target: Any) -> Scalar:
        literals = "d" if self.name in LIBRARY else None
        arguments = (expression_to_code_mapper.rec(a, literals) for a in expression.parameters)
        return p.Variable(self.name)(*arguments)


class CallResolver(IdentityMapper):
    """Ties each call to a function of known type, and lists those in `functions`.

    Parameters
    ----------
    own
        The type that each of a target's own functions returns.
    """

    def __init__(self, own: Mapping[str, Any]) -> None:
        super().__init__()
        self._own = own
        self.functions: dict[str, lp.ScalarCallable] = {}

    def map_call(self, call: p.Call) -> Scalar:
        name = call.function.name if call.function.name in self._own else library_name(call)
        if name not in self.functions:
            result = to_loopy_type(self._own.get(name, np.float64))
            self.functions[name] = _Function(name, constantdict({-1: result}))
        return p.Call(ResolvedFunction(p.Variable(name)), tuple(map(self.rec, call.parameters)))
