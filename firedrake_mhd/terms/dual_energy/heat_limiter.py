"""Keep a cold cell's pressure up by moving heat alone, with the scaling of Zhang and Shu (2010).

Under total energy the filter lifts P with the K and M of the modes that it damps, so it hardly
touches them. W lacks those, and the filter would damp v and B as much as the heat needs.
"""

from ufl import And, conditional, gt, max_value

from firedrake_mhd.codegen.builder import MAX, SUM
from firedrake_mhd.physics.constraints import ROUND_OFF, share_of
from firedrake_mhd.physics.equations import ENERGY
from firedrake_mhd.stage.cell import StageCell
from firedrake_mhd.terms.dual_energy.operations import Budget


def limit_heat(cell: StageCell) -> None:
    """Draw P towards its mean, as far as the cell has left E. What remains is the filter's."""
    k, found, state = cell.k, cell.filter, cell.state
    weight = k.variable(1 - cell.noted(Budget).switches.total)
    with k.if_any(And(gt(weight, 0), found.may_fail(cell.bound))):
        mean, share = k.reduction(SUM), k.reduction(MAX)
        with k.each(cell.nodes) as n:
            k.accumulate({mean: cell.geometry.weight(n) * found.stored_node(n).pressure})
        with k.each(cell.nodes) as n:
            node = found.stored_node(n)
            least = max_value(found.limits.pressure_floor, cell.bound * node.density_power)
            least += 2 * ROUND_OFF * abs(node.energy)
            needed = share_of(least - node.pressure, mean - node.pressure)
            k.accumulate({share: conditional(gt(mean, least), needed, 0.0)})
        k.set(share, conditional(gt(found.least_density, 0), weight * share, 0.0))
        with k.each(cell.nodes) as n:
            gain = cell.equations.eos.heat(share * (mean - found.stored_node(n).pressure))
            k.set(state[n, ENERGY.start], state[n, ENERGY.start] + gain)
        k.set(cell.factor, cell.factor * (1 - share))
        found.scan(entropy=True)
