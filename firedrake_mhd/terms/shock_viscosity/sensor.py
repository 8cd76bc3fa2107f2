"""The kernel that finds each cell's jumps, and ν at the nodes of a strong shock, before a step."""

from functools import reduce

from ufl import conditional, gt, max_value, min_value

from firedrake_mhd.codegen.builder import MAX, KernelBuilder
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.records import STAGE, Stage, Summary
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.discretisation.two_passes import LiftedGradient
from firedrake_mhd.meshes.stability import stability_limit
from firedrake_mhd.physics import shock_viscosity
from firedrake_mhd.physics.indicators import ramp
from firedrake_mhd.physics.system import joined
from firedrake_mhd.shock_capturing.jump_indicator import INDICATORS, jump_indicator
from firedrake_mhd.stage.reference import Reference
from firedrake_mhd.terms.dual_energy.switches import switches_of
from firedrake_mhd.terms.shock_viscosity.records import SHARES, Records


def sense_shocks(k: KernelBuilder, scheme: Scheme, spared: Reference, has_switches: bool) -> None:
    """From the state, its ghosts and its halo. A shock's jumps come and go as it crosses a cell.

    So those of the step before count too, and those of the neighbours. If the step `has_switches`
    of dual energy, a cell is shocked only as far as those give it the heat of E.
    """
    cell, step = Cell(k, scheme), k.parameter(STAGE)[Stage.STEP.value]
    records, mean, reference = Records(cell, written=True), cell.mean(), cell.reference
    centre, indicators = cell.equations.state(mean), k.variable(jump_indicator(cell, mean))
    k.set(k.cell_argument(INDICATORS, 2, written=True).view(0, 2)[0], indicators)
    jump = reduce(max_value, cell.nearby(Summary.JUMP), indicators[1])
    rough = shock_viscosity.roughness(jump, centre)
    if has_switches:
        rough *= switches_of(k).total
    share = k.variable(conditional(cell.has_entropy_bounds, rough, 0.0))
    with k.if_any(gt(share, 0)), k.scope():
        compressions, greatest = _compressions(cell)
        ahead = cell.least_entropy_nearby() * cell.equations.node(mean).density_power
        k.set(share, share * shock_viscosity.strength(greatest, centre, ahead))
        if spared != Reference():
            variation = cell.variation(cell.current, mean)
            kept = spared.spared_share(cell, cell.current, mean, variation)
            k.set(share, share * ramp(1 - kept, 1 / 4))  # far from it, a half is spared
        most = k.variable(shock_viscosity.GREATEST_DECAY / (step * records.stiffness))
        with k.if_any(gt(share, 0)), k.each(cell.nodes) as n:
            width, fall = compressions[n]
            viscosity = min_value(shock_viscosity.WIDTH * width * fall, most)
            k.set(records.viscosity[n], share * viscosity)

    if cell.split.backgrounds is not None:
        mean = cell.mean_of(lambda n: cell.split.of(n, cell.current[n]), cell.size)
    inverse_widths = cell.mean_inverse_size(reference.directions) * stability_limit(reference)
    exposure = shock_viscosity.RESERVE * step * inverse_widths
    k.set(records.marks, joined(cell.equations.gas(mean), [exposure, share]))
    k.set(k.cell_argument(SHARES, 1, written=True)[0], share)


def _compressions(cell: Cell) -> tuple[Array, Slot]:
    """The `compression` at each node, and its greatest fall."""
    k, reference, lifted = cell.k, cell.reference, LiftedGradient(cell, 3)
    with k.each(cell.nodes) as n:
        k.set(lifted.values[n], cell.state_at(n).velocity)
    with k.each(reference.face_point_count) as j:
        outer = cell.equations.state(cell.behind(j)).velocity
        k.set(lifted.half_jumps[j], 0.5 * (outer - lifted.values[cell.node_at(j)]))
    lifted.find()
    compressions, greatest = k.nodal(2), k.reduction(MAX)
    with k.each(cell.nodes) as n:
        directions = cell.geometry.gradients(n, reference.directions)
        found = shock_viscosity.compression(lifted.planar(n), directions, simplex=reference.simplex)
        k.accumulate({greatest: found[1]}, also={compressions[n]: found})
    return compressions, greatest
