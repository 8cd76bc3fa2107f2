"""The filter's original algorithm: a full matrix–vector product in every iteration."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from ufl import as_vector
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MIN
from firedrake_mhd.codegen.kernel import built
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.products import each_product
from firedrake_mhd.filter_kernel import CellFilter, Margin


class OriginalFilter(CellFilter):
    """Searches on the least margin of all nodes. It is only right on affine cells."""

    def _aim_as_function_of_f(
        self, aim: Margin, modes: Array, mean: Slot, *_: Any
    ) -> Callable[[Expr], Expr]:
        k, cell = self.k, self.cell

        def aim_at(f: Expr) -> Expr:
            with k.scope():
                damping, damped = (
                    k.shared(1, cell.degree + 1),
                    k.shared(cell.node_count, self.size),
                )
                k.set(damping[0], as_vector([0, *self._damping(f)]))
                with k.each(cell.node_count) as m:
                    k.set(damped[m], damping[0, k.index(k.table(cell.mode_degrees)[m])] * modes[m])
                least = k.reduction(MIN)
                with each_product(k, cell.vandermonde, damped) as (_, value):
                    k.accumulate({least: aim(self.variables.node(mean + value))})
            return least

        return aim_at


@contextmanager
def original_algorithm() -> Iterator[None]:
    """Solvers that take their first step inside this block use `OriginalFilter`."""
    # A patch is no part of a kernel's description, so none may be reused across its edges.
    built.clear()
    with patch("firedrake_mhd.stage.cell.CellFilter", OriginalFilter):
        yield
    built.clear()
