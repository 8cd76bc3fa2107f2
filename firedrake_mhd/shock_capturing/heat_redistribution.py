"""Lift the nodes whose pressure is too low with the heat of the others, before the filter has to.

The filter would get that heat by damping v and B. At a shock's foot it would do so more or less
with the shock's place in the cell, which leaves a pattern behind. And in a cold cell that damping
makes no heat. The balance is made up as in the clip-and-assured-sum of Bradley et al. (2019).
"""

from ufl import And, as_vector, conditional, gt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, SUM
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.physics.constraints import ROUND_OFF, share_of
from firedrake_mhd.physics.equations import ENERGY
from firedrake_mhd.stage.cell import StageCell


def redistribute_heat(cell: StageCell) -> None:
    """Each node that has more than the filter asks for gives the same share of its excess."""
    k, state, scanned = cell.k, cell.state, cell.filter
    is_needed = And(scanned.may_fail(cell.bound), gt(scanned.least_density, 0))

    def excess(n: Scalar) -> Expr:
        node = scanned.stored_node(n)
        least = max_value(scanned.limits.pressure_floor, cell.bound * node.density_power)
        # Round-off must leave the filter nothing, for damping lowers a lifted node at first.
        energy = abs(node.energy) + cell.equations.eos.heat(abs(node.pressure) + least)
        return node.pressure - least - 4 * ROUND_OFF * energy

    with k.if_any(is_needed):
        means, deepest = k.reduction(SUM, 2), k.reduction(MAX)
        with k.each(cell.nodes) as n:
            parts = as_vector([max_value(-excess(n), 0), max_value(excess(n), 0)])
            k.accumulate({means: cell.geometry.weight(n) * parts, deepest: parts[0]})
        lacking, spare = means  # the first is negative only if some weights are
        shares = as_vector(
            [share_of(spare, lacking), min_value(lacking, spare) / max_value(spare, 1e-300)]
        )
        acts = k.variable(conditional(And(is_needed, gt(spare, 0)), 1.0, 0.0))
        made_up, given = k.variable(conditional(gt(acts, 0), shares, as_vector([0.0, 0.0])))
        with k.each(cell.nodes) as n:
            gain = -excess(n) * conditional(gt(excess(n), 0), given, made_up)
            k.set(state[n, ENERGY.start], state[n, ENERGY.start] + cell.equations.eos.heat(gain))
        k.set(cell.factor, cell.factor * (1 - acts * share_of(deepest, deepest + spare)))
        scanned.scan(entropy=True)
