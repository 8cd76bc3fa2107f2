"""The divergence of ``−ν∇u``, in two kernels that skip the cells far from any shock.

They leave the rate in the register of the stage's result, which nothing else needs yet.
"""

from functools import partial, reduce

from ufl import conditional, dot, eq, gt, max_value, zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.geometric_source import GeometricSource
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.discretisation.two_passes import (
    LiftedGradient,
    finish_divergence,
    store_inner_divergence,
)
from firedrake_mhd.physics.axisymmetry import STATE_VECTORS
from firedrake_mhd.physics.equations import COMPONENTS
from firedrake_mhd.physics.shock_viscosity import Side, passing, swirl_energies, with_work_of_torque
from firedrake_mhd.terms.shock_viscosity.records import (
    HAS_RATE,
    MARK_ROWS,
    Marks,
    Records,
    crossing_mortars,
    sent_share,
)

#: The names of arrays: each side's half of the flux at each face point, the address of the other
#: side's, and in r–z the rows of the `GeometricSource`.
HALF_FLUXES, ACROSS, GEOMETRIC = "shock_half_fluxes", "shock_across", "shock_geometric_source"
SHARE = Marks.SHARE.value


def shock_fluxes(k: KernelBuilder, scheme: Scheme, has_boundaries: bool) -> None:
    """The first pass."""
    cell = Cell(k, scheme)
    records, geometry, points = Records(cell), cell.geometry, cell.reference.face_point_count
    halves = k.cell_argument(HALF_FLUXES, points * COMPONENTS, written=True).view(0, COMPONENTS)
    is_shocked = gt(records.marks[SHARE], 0)

    def values(n: Scalar, state: Expr) -> Expr:
        return cell.equations.gas(cell.split.of(n, state))

    def is_interior(j: Scalar) -> Expr:
        return eq(records.side(records.face_at(j)), Side.INTERIOR.value)

    def through(j: Scalar, vector: Expr) -> Expr:
        side = records.side(records.face_at(j))
        return passing(vector, geometry.face(j)[0], side) if has_boundaries else vector

    with k.if_any(is_shocked), k.scope():
        lifted = LiftedGradient(cell, COMPONENTS, cell.size)
        with k.each(cell.nodes) as n:
            k.set(lifted.values[n], values(n, cell.current[n]))
        with k.each(points) as j:
            jump = values(n := cell.node_at(j), cell.behind(j)) - lifted.values[n]
            if has_boundaries:
                jump = conditional(is_interior(j), jump, -2 * through(j, lifted.values[n]))
            k.set(lifted.half_jumps[j], 0.5 * jump)
            k.prefetch(halves[j])
        lifted.find()

        def flux(n: Scalar, direction: Expr) -> Expr:
            viscosity = conditional(is_shocked, records.viscosity[n], 0.0)
            return dot(lifted.at(n, STATE_VECTORS), -viscosity * direction)

        def whole_flux(n: Scalar, direction: Expr) -> Expr:
            return cell.equations.carried(flux(n, direction), cell.state_at(n))

        behind = k.shared(cell.reference.face_count, MARK_ROWS)
        with k.each(cell.reference.face_count) as face:
            k.set(behind[face], records.marks_behind(face))
        with k.each(points) as j:
            (normal, area), face = geometry.face(j), records.face_at(j)
            own, like = k.variable(flux(cell.node_at(j), normal)), cell.state_at(0)
            gain, weight = own, 0.5
            if has_boundaries:
                # There the cell is its own mirror image, which sends as much again.
                gain = conditional(is_interior(j), own, own - 2 * through(j, own))
                weight = conditional(is_interior(j), 0.5, 1.0)
            share = sent_share(like, (records.marks, own), (behind[face], -gain))
            k.set(halves[j], (weight * share * area) * through(j, own))
            cell.prefetch_nodes(j, cell.result)
            cell.prefetch_next_batch(j)
        if geometry.is_axisymmetric:
            with k.scope():
                geometric = GeometricSource(k, geometry, cell.size, STATE_VECTORS)
                geometric.take_flux(lambda n: partial(whole_flux, n))
                geometric.save(_geometric_rows(cell, written=True))
        with k.each(cell.nodes) as n:
            metric = enumerate(geometry.metric(n))
            k.update({lifted.fluxes[r * cell.nodes + n]: whole_flux(n, m) for r, m in metric})
        store_inner_divergence(cell, lifted.fluxes, cell.result.view(0, cell.size))


def shock_rates(k: KernelBuilder, scheme: Scheme) -> None:
    """The second pass. What a cell without ν has in the first one's arrays is out of date."""
    cell = Cell(k, scheme)
    records, reference, rates = Records(cell), cell.reference, cell.result.view(0, cell.size)
    points, is_shocked = reference.face_point_count, gt(records.marks[SHARE], 0)
    nearby = (records.marks_behind(face)[SHARE] for face in range(reference.face_count))
    greatest = k.variable(reduce(max_value, nearby, records.marks[SHARE]))
    k.set(k.cell_argument(HAS_RATE, 1, written=True)[0], greatest)
    halves = k.cell_argument(HALF_FLUXES, points * COMPONENTS).view(0, COMPONENTS)
    whole = k.whole_argument(f"all_{HALF_FLUXES}")
    across = k.cell_argument(ACROSS, points, integer=True)

    def up_to_date(values: Expr, is_so: Expr = is_shocked) -> Expr:
        return conditional(is_so, values, zero(len(values)))

    with k.if_any(gt(greatest, 0)), k.scope():
        crossing = k.shared(points, cell.size)
        with k.each(points) as j:
            is_behind = gt(records.marks_behind(records.face_at(j))[SHARE], 0)
            other = up_to_date(k.strided(whole, across[j], COMPONENTS), is_behind)
            sides = (cell.equations.state(side) for side in (cell.inner(j), cell.behind(j)))
            k.set(crossing[j], cell.equations.carried_across(up_to_date(halves[j]) - other, *sides))
            cell.prefetch_nodes(j, cell.result)
            k.prefetch(halves[points + j])
        cell.take_from_mortars(crossing_mortars(scheme), crossing)
        geometric, inner = None, k.nodal(cell.size)
        with k.each(cell.nodes) as n:
            k.set(inner[n], up_to_date(rates[n]))
        if cell.geometry.is_axisymmetric:
            geometric = GeometricSource(k, cell.geometry, cell.size, STATE_VECTORS)
            geometric.load(_geometric_rows(cell), up_to_date)
            energies = cell.mean_of(lambda n: swirl_energies(cell.state_at(n)), 2)

        def store(n: Scalar, rate: Expr) -> None:
            if geometric:
                (correction,) = (geometric.constant[c] for c in STATE_VECTORS.swirls)
                rate = with_work_of_torque(rate, cell.state_at(n), correction, energies)
            k.set(rates[n], cell.split.conserved_rate(n, cell.current[n], rate))

        finish_divergence(cell, crossing, inner, store, geometric)


def _geometric_rows(cell: Cell, *, written: bool = False) -> Array:
    rows = (cell.nodes + 1) * cell.size
    return cell.k.cell_argument(GEOMETRIC, rows, written=written).view(0, cell.size)
