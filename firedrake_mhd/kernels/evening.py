"""Move mass within a cell towards a uniform density, and no more of it than its nodes ask for."""

from collections.abc import Callable

from ufl import as_vector, conditional, dot, gt, max_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import SUM
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array
from firedrake_mhd.kernels.cell import Cell
from firedrake_mhd.kernels.tracers import carrying_tracers
from firedrake_mhd.physics.equations import ENERGY, MOMENTUM


def even_density(
    cell: Cell, state: Array, mean: Expr, velocity: Expr, wanted: Callable[[Scalar], Expr]
) -> Expr:
    """Change each node's density as `wanted`, and say what share of the variation that took.

    No change may go beyond the `mean`. The nodes on its other side make up the balance, each by the
    same share of its way there, so no new extremum arises. The mass has the cell's mean `velocity`.
    """
    k, moves = cell.k, cell.k.nodal()
    # Of the nodes under the mean, and of those over it: the mass that must move, and the rest.
    moved, left = k.reduction(SUM, 2), k.reduction(SUM, 2)
    with k.each(cell.nodes) as n:
        move, weight = wanted(n), cell.geometry.weight(n)
        found = {moved: weight * _by_sign(move), left: weight * _by_sign(mean - state[n, 0] - move)}
        k.accumulate(found, also={moves[n]: move})
    surplus = moved[0] - moved[1]
    following = k.variable(as_vector([_share(-surplus, left[0]), _share(surplus, left[1])]))
    # Nothing, unless some nodes have negative weights.
    unbalanced = k.variable((surplus + following[0] * left[0] - following[1] * left[1]) / mean)
    with carrying_tracers(cell, state), k.each(cell.nodes) as n:
        room = mean - state[n, 0] - moves[n]
        mass = moves[n] + conditional(gt(room, 0), *following) * room - unbalanced * state[n, 0]
        changes = {
            state[n, 0]: mass,
            state[n, MOMENTUM]: mass * velocity,
            state[n, ENERGY.start]: 0.5 * mass * dot(velocity, velocity),
        }
        k.update({slot: slot + change for slot, change in changes.items()})
    return _share(max_value(*moved), moved[0] + left[0])


def _by_sign(value: Expr) -> Expr:
    return as_vector([max_value(value, 0), max_value(-value, 0)])


def _share(part: Expr, whole: Expr) -> Expr:
    return conditional(gt(part, 0), part / max_value(whole, part), 0.0)
