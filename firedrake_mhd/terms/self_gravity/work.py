"""The work of gravity on the mass that the viscosities and the filter move.

ρv·g pays only for the mass that the flow carries. The rest would climb out of a well for nothing.
The published scheme, degree 0 and an isothermal gas are left as they are.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from ufl import as_vector, conditional, dot, eq, gt, max_value, min_value, unit_vector
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import SUM
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.angular_momentum import SWIRL
from firedrake_mhd.discretisation.cell import Nodal
from firedrake_mhd.discretisation.products import each_product
from firedrake_mhd.discretisation.two_passes import LiftedGradient
from firedrake_mhd.physics.axisymmetry import paid_by_heat
from firedrake_mhd.physics.equations import ENERGY, MOMENTUM
from firedrake_mhd.physics.shock_viscosity import Side
from firedrake_mhd.stage.additions import Additions
from firedrake_mhd.stage.cell import StageCell
from firedrake_mhd.terms.dual_energy.operations import Budget
from firedrake_mhd.terms.shock_viscosity.operations import ShockRate
from firedrake_mhd.terms.shock_viscosity.records import Marks, Records
from firedrake_mhd.terms.sources.budget import add_to_budget
from firedrake_mhd.terms.well_balancing.residuals import EQUILIBRIUM, EquilibriumReference

#: The names of arrays: Φ at the nodes, and the work on each cell so far in the step.
POTENTIAL, WORK = "gravitational_potential", "gravitational_work"


class MovedMass:
    """The density as the rates have left it, and the mean work on what has moved before."""

    def __init__(self, cell: StageCell) -> None:
        k, self.potential = cell.k, cell.k.cell_argument(POTENTIAL, cell.nodes)
        self.level = cell.mean_of(self.potential.__getitem__)
        self.work, self.density = k.reduction(SUM), k.nodal()
        if cell.geometry.is_axisymmetric:
            _add_geometric_work(cell, lambda n: self.potential[n] - self.level, self.work)
        _add_viscous_work(cell, self.potential, self.work)
        with k.each(cell.nodes) as n:
            k.set(self.density[n], cell.state[n, 0])


@contextmanager
def note_density(cell: StageCell) -> Iterator[None]:
    """After the rates."""
    yield
    if cell.has_noted(ShockRate) and not cell.equations.eos.is_isothermal:
        cell.note(MovedMass(cell))


@contextmanager
def allow_new_mass(cell: StageCell) -> Iterator[None]:
    """What sources add has not moved."""
    if not cell.has_noted(MovedMass):
        yield
        return
    k, density = cell.k, cell.noted(MovedMass).density
    with k.each(cell.nodes) as n:
        k.set(density[n], density[n] - cell.state[n, 0])
    yield
    with k.each(cell.nodes) as n:
        k.set(density[n], density[n] + cell.state[n, 0])


def pay_for_moved_mass(cell: StageCell) -> None:
    """Each node gains the same share of its pressure above the floor.

    A cell loses at most half, and none that would take its mean under the lowest adiabat nearby.
    At a body's edge, where a cell spans many scale heights, it would otherwise freeze.
    """
    if not cell.has_noted(MovedMass):
        return
    k, state, moved = cell.k, cell.state, cell.noted(MovedMass)
    level, paid = moved.level, k.variable(0.0)
    released = cell.mean_of(
        lambda n: (moved.potential[n] - level) * (moved.density[n] - state[n, 0])
    )
    # A cell that has left E keeps its heat right instead.
    keeps_energy = cell.noted(Budget).switches.total if cell.has_noted(Budget) else 1
    work = k.variable(keeps_energy * (moved.work + released))

    def spare(pressure: Expr) -> Expr:
        return max_value(pressure - cell.limits.pressure_floor, 0)

    with k.if_any(gt(abs(work), 0)):
        heats, least, eos = k.nodal(), cell.filter.least_pressure, cell.equations.eos
        with k.each(cell.nodes) as n:
            pressure = cell.equations.node(state[n]).surest_pressure
            k.set(heats[n], eos.heat(spare(pressure)))
        heat = cell.mean_of(heats.__getitem__)
        power = eos.density_power(cell.mean_of(lambda n: state[n, 0]))
        coldest = max_value(eos.heat(cell.least_entropy_nearby() * power), 0.5 * heat)
        gain = max_value(work * _warmth(cell, heat), min_value(coldest - heat, 0))
        share = k.variable(conditional(gt(heat, 0), gain / max_value(heat, 1e-100), 0.0))
        with k.each(cell.nodes) as n:
            k.set(state[n, ENERGY.start], state[n, ENERGY.start] + share * heats[n])
        k.update({least: least + share * spare(least), paid: share * heat})
    add_to_budget(cell, as_vector([paid, 0]), WORK)


ADDITIONS = Additions(
    around_rates=(note_density,),
    around_stiff_rates=(allow_new_mass,),
    after_filter=(pay_for_moved_mass,),
)


def _add_viscous_work(cell: StageCell, potential: Array, work: Slot) -> None:
    """That on the mass flux ``−ν∇ρ``. Φ is continuous, so none is done on the faces."""
    k, records = cell.k, Records(cell)
    is_shocked = gt(conditional(cell.noted(ShockRate).acts, records.marks[Marks.SHARE.value], 0), 0)
    with k.if_any(is_shocked), k.scope():
        lifted = LiftedGradient(cell, 2)
        with k.each(cell.nodes) as n:
            k.update({lifted.values[n, 0]: cell.current[n, 0], lifted.values[n, 1]: potential[n]})
        with k.each(cell.reference.face_point_count) as j:
            is_interior = eq(records.side(records.face_at(j)), Side.INTERIOR.value)
            jump = conditional(is_interior, cell.behind(j)[0] - cell.inner(j)[0], 0.0)
            k.update({lifted.half_jumps[j, 0]: 0.5 * jump, lifted.half_jumps[j, 1]: 0.0})
        lifted.find()
        with k.each(cell.nodes) as n:
            slopes, viscosity = lifted.planar(n), conditional(is_shocked, records.viscosity[n], 0.0)
            power = viscosity * dot(slopes[0, :], slopes[1, :])
            k.accumulate({work: cell.step * cell.geometry.weight(n) * power})


def _warmth(cell: StageCell, heat: Expr) -> Expr | float:
    """In r–z, heat that does not pay for the work against the centrifugal force pays for none."""
    if not cell.geometry.is_axisymmetric:
        return 1
    state = cell.state
    motion = cell.mean_of(lambda n: 0.5 * state[n, SWIRL] ** 2 / max_value(state[n, 0], 1e-100))
    return paid_by_heat(heat, motion)


def _add_geometric_work(cell: StageCell, potential: Nodal, work: Slot) -> None:
    """In r–z the fluxes release ``−ρv·(∇(rΦ) − Φ∇r)/r``, where rΦ is interpolated.

    On a triangle they release something else, and the difference is left as an error.
    """
    k, geometry, reference, force = cell.k, cell.geometry, cell.reference, cell.force
    assert force is not None
    slopes = k.nodal()

    def flow(n: Scalar) -> Expr:
        values = cell.current[n]
        if isinstance(cell.reference_state, EquilibriumReference):
            values = values - cell.nodal_argument(EQUILIBRIUM)[n]
        return cell.equations.state(values).momentum

    def add(n: Scalar, power: Expr) -> None:
        if not reference.simplex:
            k.accumulate({work: cell.step * geometry.radial(n).plane_weight * power})

    with k.scope():
        values = k.shared(cell.nodes, 2)
        with k.each(cell.nodes) as n:
            radial, own = geometry.radial(n), potential(n)
            k.update({values[n]: as_vector([own, radial.radius * own]), slopes[n]: 0.0})
            add(n, radial.radius * radial.inverse_radius * own * flow(n)[0])
        for axis, matrix in zip(np.eye(reference.dimension), reference.derivatives, strict=True):
            with each_product(k, matrix, values) as (n, slope):
                (gradient,) = geometry.gradients(n, axis[None])
                k.set(slopes[n], slopes[n] + gradient[0] * slope[0])
                add(n, dot(flow(n), gradient) * (geometry.radial(n).radius * slope[0] - slope[1]))
    # The correction of the angular momentum would count the work of this force again.
    outward = unit_vector(MOMENTUM.start, cell.size)
    cell.force = lambda n: force(n) + (cell.current[n, 0] * slopes[n]) * outward
