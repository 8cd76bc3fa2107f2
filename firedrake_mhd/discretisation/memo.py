"""Values that one loop of a kernel computes, and later ones read."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from ufl import as_vector
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Slot


class Memo:
    """Some scalar `parts` of each of so many vectors, until the end of the enclosing scope.

    A GPU keeps nothing: it hides the wait for a square root, and is short of local memory.
    """

    def __init__(
        self, k: KernelBuilder, rows: int, size: int, parts: Callable[[Expr], list[Expr]] | None
    ) -> None:
        self._k, self._parts = k, parts if k.is_sequential else None
        if self._parts:
            self._values = k.shared(rows, len(self._parts(k.variable(as_vector([1.0] * size)))))

    def note(self, row: Scalar, vector: Expr) -> dict[Slot, Expr]:
        """The assignments that remember a vector's parts."""
        return {self._values[row]: as_vector(self._parts(vector))} if self._parts else {}

    def recall(self, row: Scalar, vector: Expr) -> AbstractContextManager[None]:
        """Inside, they are not computed again."""
        if not self._parts:
            return nullcontext()
        return self._k.knowing(self._parts(vector), self._values[row])
