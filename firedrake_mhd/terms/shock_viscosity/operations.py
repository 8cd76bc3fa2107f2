"""A stage's Euler step of the rate that `passes` has left in the register of its result."""

from typing import NamedTuple

from ufl import conditional, gt, zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.parameters import Parameter
from firedrake_mhd.codegen.storage import Array
from firedrake_mhd.stage.cell import StageCell
from firedrake_mhd.stage.energy import EnergyEquation
from firedrake_mhd.terms.shock_viscosity.records import HAS_RATE

#: Positive in a step in which any cell has a ν.
HAS_SHOCKS = Parameter("has_shocks")


class ShockRate(NamedTuple):
    """At the nodes, in a cell where it `acts`."""

    values: Array
    acts: Expr


def keep_shock_rate(cell: StageCell) -> None:
    """Before L1 overwrites it. A GPU works on a copy of the result, so it need not."""
    k, values = cell.k, cell.result.view(0, cell.size)
    acts = gt(k.variable(HAS_SHOCKS * k.cell_argument(HAS_RATE, 1)[0]), 0)
    if k.is_sequential:
        values, given = k.nodal(cell.size), values
        with k.if_any(acts), k.each(cell.nodes) as n:
            k.set(values[n], given[n])
    cell.note(ShockRate(values, acts))


def add_shock_rate(cell: StageCell) -> None:
    """As a part of L1: the local bounds do not widen for it."""
    k, (values, acts), energy = cell.k, cell.noted(ShockRate), cell.noted(EnergyEquation)
    with k.if_any(acts), k.each(cell.nodes) as n:
        change = conditional(acts, cell.step * values[n], zero(cell.size))
        advanced = cell.state[n] + cell.variables.rate(n, cell.current[n], change)
        k.accumulate(energy.accounts_of_change(cell, n, change), also={cell.state[n]: advanced})
