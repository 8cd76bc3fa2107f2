"""The default scheme's viscosity, which damps each cell's modes once a step and keeps its mean."""

from functools import reduce
from math import sqrt

from ufl import conditional, gt, lt, max_value, min_value, zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import SUM
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.kernels.cell import Cell
from firedrake_mhd.kernels.operators import each_product
from firedrake_mhd.kernels.summary import Summary
from firedrake_mhd.physics.smoothness import VISCOSITY, noise_level, viscous_speed
from firedrake_mhd.problem import Limits


def sense(cell: Cell) -> tuple[Slot, Expr]:
    """The `noise_level` and the `viscous_speed` of a stage's input."""
    mean = cell.mean()
    centre, jumps = cell.equations.state(mean), cell.jumps(mean)
    nearby = reduce(max_value, cell.nearby(Summary.NOISE))
    noise = cell.k.variable(noise_level(jumps, centre, nearby))
    return noise, viscous_speed(jumps, cell.variation(cell.current, mean), noise, centre)


def shared_speed(cell: Cell) -> Slot:
    """The viscous speed, averaged over the neighbourhood so that it does not pulse.

    A shock's jumps come and go as it crosses a cell. With the entropy bound switched off, this
    stand-in for it is not wanted either.
    """
    own, *others = cell.nearby(Summary.VISCOUS_SPEED)
    around = sum(conditional(lt(speed, 0), own, speed) for speed in others) / len(others)
    tolerance = Limits(*cell.k.parameter(cell.problem.limits)).entropy_tolerance
    is_wanted = gt(cell.summary[Summary.GREATEST_ENTROPY.value], tolerance)
    return cell.k.variable(conditional(is_wanted, (own + 2 * around) / 3, 0.0))


def damp_modes(cell: Cell, state: Array, distance: Expr) -> None:
    """Shrink each mode by its degree squared, given the viscous speed times the step.

    Acting on the new state, rather than as one more source, this only ever shrinks modes, and
    leaves the stability limit alone.
    """
    k, geometry, reference = cell.k, cell.geometry, cell.reference
    weighted = k.nodal(cell.size)
    for matrix, directions in reference.viscous_parts:
        fineness = k.reduction(SUM)
        drift = zero(cell.size) if geometry.affine else k.reduction(SUM, cell.size)
        if geometry.affine:
            k.set(fineness, cell.fineness(0, directions))
        with each_product(k, matrix, state) as (n, value):
            weight = geometry.weight(n)
            found = {fineness: cell.fineness(n, directions) / cell.nodes, drift: weight * value}
            k.accumulate({} if geometry.affine else found, also={weighted[n]: value})
        loss = k.variable(min_value(VISCOSITY * sqrt(reference.dimension) * distance * fineness, 1))
        with k.each(cell.nodes) as n:
            k.set(state[n], state[n] - loss * (weighted[n] - drift))
