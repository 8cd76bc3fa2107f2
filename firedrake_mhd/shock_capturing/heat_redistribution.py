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
    """Each node that has more than the filter asks for gives the same share of its excess.

    None is lifted above the mean pressure. A contact's entropy is low by its density, and its
    pressure must stay uniform.
    """
    k, state, scanned = cell.k, cell.state, cell.filter
    is_needed = And(scanned.may_fail(cell.bound), gt(scanned.least_density, 0))

    def excess(n: Scalar) -> Expr:
        node = scanned.stored_node(n)
        least = max_value(scanned.limits.pressure_floor, cell.bound * node.density_power)
        # Round-off must leave the filter nothing, for damping lowers a lifted node at first.
        energy = abs(node.energy) + cell.equations.eos.heat(abs(node.pressure) + least)
        return node.pressure - min_value(least + 4 * ROUND_OFF * energy, mean)

    with k.if_any(is_needed):
        mean = cell.mean_of(lambda n: scanned.stored_node(n).pressure)
        means, deepest = k.reduction(SUM, 2), k.reduction(MAX)
        with k.each(cell.nodes) as n:
            parts = as_vector([max_value(-excess(n), 0), max_value(excess(n), 0)])
            k.accumulate({means: cell.geometry.weight(n) * parts, deepest: parts[0]})
        lacking, spare = means  # the second is the greater, unless some weights are negative
        acts = gt(k.variable(conditional(is_needed, spare, 0.0)), abs(lacking) / 2)
        given = k.variable(lacking / max_value(spare, 1e-300))
        with k.each(cell.nodes) as n:
            gain = -excess(n) * conditional(gt(excess(n), 0), given, 1.0)
            energy = state[n, ENERGY.start]
            k.set(energy, conditional(acts, energy + cell.equations.eos.heat(gain), energy))
        moved = share_of(deepest, deepest + abs(mean))
        k.set(cell.factor, cell.factor * (1 - conditional(acts, moved, 0.0)))
        scanned.scan(entropy=True)
