"""Powell's term, in the measure in which a cell needs it to stay positive."""

from collections.abc import Callable

from ufl import conditional, gt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import SUM
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.kernels.balance import Balance
from firedrake_mhd.kernels.cell import Cell
from firedrake_mhd.physics.entropy_range import ENTROPY_SHARE


def add_needed_powell(
    cell: Cell, state: Array, powell: Callable[[Scalar], Expr], balance: Balance, step: Expr
) -> Slot:
    """Add the least share of the term that keeps the mean's entropy up, and return that share.

    Without the term, ``∇·B`` takes ``(v·B) ∇·B`` from the heat, which only matters at low β.
    """
    k, size = cell.k, cell.size
    mean, term = k.reduction(SUM, size), k.reduction(SUM, size)
    with k.each(cell.nodes) as n:
        weight = cell.geometry.weight(n)
        k.accumulate({mean: weight * state[n], term: weight * balance.less(n, powell(n))})
    node, whole = cell.equations.node(mean), cell.equations.node(mean + step * term).pressure
    without, needed = node.pressure, ENTROPY_SHARE * cell.least_entropy_nearby() * node.adiabat
    # The pressure is concave, so the straight line between the two is a lower bound.
    lacking = max_value(needed - without, 0)
    share = min_value(lacking / max_value(whole - without, 1e-300), 1)
    share = k.variable(conditional(gt(whole, without), share, 0.0))
    with k.if_any(gt(share, 0)), k.each(cell.nodes) as n:
        k.set(state[n], state[n] + (share * step) * (powell(n) - balance.steady(n)))
    return share
