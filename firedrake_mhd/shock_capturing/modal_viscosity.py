"""An artificial viscosity that damps each cell's modes once a step, and keeps its mean.

It is a spectral viscosity applied as a modal filter, as by Meister, Ortleb and Sonar (2012).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ufl import as_vector, conditional, elem_mult, min_value, zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import SUM
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.products import each_product
from firedrake_mhd.discretisation.records import Stage, Summary
from firedrake_mhd.physics.equations import FIELD
from firedrake_mhd.physics.indicators import (
    Size,
    fast_speed,
    modal_indicator,
    noise_speed,
    unresolved_jump,
)
from firedrake_mhd.stage.cell import Bracket, StageCell


class Indicators(NamedTuple):
    """Of the last stage's state before it was damped."""

    motion: Slot  #: of its variation, as `Size` has it
    modal: Slot  #: its `modal_indicator`


@dataclass(frozen=True)
class ModalViscosity:
    """In a step's last stage. The others are Euler steps, whose errors it would act on.

    Attributes
    ----------
    jump_weight
        Of a cell's jump in its viscous speeds.
    gas_speeds
        Further viscous speeds, for all components but B.
    """

    jump_weight: float
    around_mass_transfer: tuple[Bracket, ...] = ()
    gas_speeds: tuple[Callable[[StageCell], Expr], ...] = ()

    def __call__(self, cell: StageCell) -> None:
        k, state = cell.k, cell.state
        cell.keep_mean()  # which Powell's term needs in every stage
        motion, modal = cell.note(Indicators(k.variable(0.0), k.variable(0.0)))
        with cell.in_stage(Stage.LAST):
            mean = cell.state_mean()
            variation = cell.variation(state, mean)
            found = modal_indicator_of(cell, state, mean, variation)
            k.update({motion: variation.motion, modal: found})
            of_gas, of_field = viscous_speeds(cell, mean, variation, modal, self.jump_weight)
            span = cell.stage[Stage.SPAN.value]
            with (
                cell.within(self.around_mass_transfer),
                cell.reference_state.departure(cell, state, mean, variation),
            ):
                of_gas = sum((find(cell) for find in self.gas_speeds), of_gas)
                _damp_modes(cell, state, of_gas * span, of_field * span)


def modal_indicator_of(cell: Cell, state: Array, mean: Slot, variation: Size) -> Slot:
    """The cell's `modal_indicator`."""
    finest = cell.finest(replace(state, columns=None)) / (mean[0] * mean[0])
    centre, degree = cell.variables.centre(mean), cell.reference.degree
    return cell.k.variable(modal_indicator(finest, variation, centre, degree))


def viscous_speeds(cell: Cell, mean: Slot, variation: Size, modal: Expr, weight: float) -> Slot:
    """Those of the gas and of B, or zeros if the entropy bounds are switched off.

    All their parts vanish with the error of a smooth flow, so no order is lost.
    """
    jump, noise = (cell.summary[row.value] for row in (Summary.JUMP, Summary.NOISE))
    centre, reference = cell.variables.centre(mean), cell.reference
    variation = variation.with_pressure(cell.variables.held_pressure, centre)  # which is no noise
    of_field = weight * unresolved_jump(jump, variation, reference.degree)
    of_field += noise_speed(noise, variation, centre, reference.dimension)
    speeds = as_vector([of_field + fast_speed(centre) * modal, of_field])
    return cell.k.variable(conditional(cell.has_entropy_bounds, speeds, zero(2)))


def _damp_modes(cell: Cell, state: Array, of_gas: Expr, of_field: Expr) -> None:
    """Shrink each mode by its degree squared, given the viscous speeds times the step.

    Acting on the new state, rather than as one more source, this only ever shrinks modes, and
    leaves the stability limit alone.
    """
    k, geometry, reference, size = cell.k, cell.geometry, cell.reference, cell.size
    weighted = k.nodal(cell.size)
    for matrix, directions in reference.viscous_parts:
        inverse_size = cell.mean_inverse_size(directions)
        drift = zero(cell.size) if geometry.evenly_weighted else k.reduction(SUM, cell.size)
        with each_product(k, matrix, state) as (n, value):
            found = {} if geometry.evenly_weighted else {drift: geometry.weight(n) * value}
            k.accumulate(found, also={weighted[n]: value})
        rate = reference.dimension**0.5 * inverse_size
        gas, field = k.variable(as_vector([min_value(rate * d, 1) for d in (of_gas, of_field)]))
        losses = as_vector([field if FIELD.start <= c < FIELD.stop else gas for c in range(size)])
        with k.each(cell.nodes) as n:
            k.set(state[n], state[n] - elem_mult(losses, weighted[n] - drift))
