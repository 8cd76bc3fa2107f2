"""Move mass within a cell towards a uniform density, until its nodes are within the local bounds.

A contact's overshoot is one of density alone, and filtering it would smear the other waves. The
balance is made up as in the clip-and-assured-sum of Bradley et al. (2019).
"""

from dataclasses import dataclass

from pymbolic.primitives import Comparison
from ufl import as_vector, conditional, dot, gt, max_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import SUM
from firedrake_mhd.discretisation.records import Stage
from firedrake_mhd.physics.constraints import share_of
from firedrake_mhd.physics.equations import ENERGY, MOMENTUM
from firedrake_mhd.shock_capturing.entropy_bounds import LocalBounds
from firedrake_mhd.stage.cell import Bracket, StageCell


@dataclass(frozen=True)
class RedistributeDensity:
    """It precedes the filter's last pass, which it skips if there is nothing to do."""

    around_mass_transfer: tuple[Bracket, ...] = ()

    def __call__(self, cell: StageCell) -> None:
        k, bounds = cell.k, cell.noted(LocalBounds)
        k.break_if(Comparison(cell.stage.places[Stage.LAST], "==", 0.0))
        k.break_unless_any(bounds.is_broken)
        lost = _move_mass(cell, bounds, self.around_mass_transfer)
        k.set(cell.factor, cell.factor * (1 - lost))
        cell.filter.scan(entropy=True)


def _move_mass(cell: StageCell, bounds: LocalBounds, brackets: tuple[Bracket, ...]) -> Expr:
    """Correct each node's density, and say what share of the variation that took.

    No change goes beyond the mean. The nodes on its other side make up the balance, each by the
    same share of its way there, so no new extremum arises. The mass has the cell's mean velocity.
    """
    k, state, moves = cell.k, cell.state, cell.k.nodal()
    mean, velocity, kinetic = bounds.density, bounds.velocity, cell.variables.weights.kinetic
    # Of the nodes under the mean, and of those over it: the mass that must move, and the rest.
    moved, left = k.reduction(SUM, 2), k.reduction(SUM, 2)
    with k.each(cell.nodes) as n:
        move, weight = bounds.density_correction(n), cell.geometry.weight(n)
        found = {moved: weight * _by_sign(move), left: weight * _by_sign(mean - state[n, 0] - move)}
        k.accumulate(found, also={moves[n]: move})
    surplus = moved[0] - moved[1]
    following = k.variable(as_vector([share_of(-surplus, left[0]), share_of(surplus, left[1])]))
    # Nothing, unless some nodes have negative weights.
    unbalanced = k.variable((surplus + following[0] * left[0] - following[1] * left[1]) / mean)
    with cell.within(brackets), k.each(cell.nodes) as n:
        room = mean - state[n, 0] - moves[n]
        mass = moves[n] + conditional(gt(room, 0), *following) * room - unbalanced * state[n, 0]
        changes = {
            state[n, 0]: mass,
            state[n, MOMENTUM]: mass * velocity,
            state[n, ENERGY.start]: 0.5 * mass * dot(velocity, velocity) * kinetic,
        }
        k.update({slot: slot + change for slot, change in changes.items()})
    return share_of(max_value(*moved), moved[0] + left[0])


def _by_sign(value: Expr) -> Expr:
    return as_vector([max_value(value, 0), max_value(-value, 0)])
