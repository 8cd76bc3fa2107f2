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
    k, share = cell.k, cell.k.variable(0.0)
    balance.record(powell)
    mean = cell.mean(state)
    node = cell.equations.node(mean)
    needed = ENTROPY_SHARE * cell.least_entropy_nearby() * node.adiabat
    lacking = k.variable(max_value(needed - node.pressure, 0))
    with k.if_any(gt(lacking, 0)):
        term = k.reduction(SUM, cell.size)
        with k.each(cell.nodes) as n:
            k.accumulate({term: cell.geometry.weight(n) * (powell(n) - balance.steady(n))})
        gain = cell.equations.node(mean + step * term).pressure - node.pressure
        # The pressure is concave, so the straight line between the two is a lower bound.
        k.set(share, conditional(gt(gain, 0), min_value(lacking / max_value(gain, 1e-300), 1), 0.0))
        with k.each(cell.nodes) as n:
            k.set(state[n], state[n] + (share * step) * (powell(n) - balance.steady(n)))
    return share
