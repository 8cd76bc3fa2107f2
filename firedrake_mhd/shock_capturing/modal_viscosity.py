"""An artificial viscosity that damps each cell's modes once a step, and keeps its mean.

It is a spectral viscosity applied as a modal filter, as by Meister, Ortleb and Sonar (2012).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ufl import as_vector, conditional, elem_mult, gt, lt, min_value, zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import SUM
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.products import each_product
from firedrake_mhd.discretisation.records import Stage, Summary
from firedrake_mhd.physics.equations import FIELD
from firedrake_mhd.physics.indicators import VISCOSITY, Size, modal_indicator, viscous_speed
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
    gas_speeds
        Further viscous speeds, for all components but B.
    """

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
            speed, span = speed_of(cell, mean, variation, modal), cell.stage[Stage.SPAN.value]
            with (
                cell.within(self.around_mass_transfer),
                cell.reference_state.departure(cell, state, mean, variation),
            ):
                of_gas = sum((find(cell) for find in self.gas_speeds), speed)
                _damp_modes(cell, state, of_gas * span, speed * span)


def modal_indicator_of(cell: Cell, state: Array, mean: Slot, variation: Size) -> Slot:
    """The cell's `modal_indicator`."""
    finest = cell.finest(replace(state, columns=None)) / (mean[0] * mean[0])
    centre, degree = cell.variables.centre(mean), cell.reference.degree
    return cell.k.variable(modal_indicator(finest, variation, centre, degree))


def speed_of(cell: Cell, mean: Slot, variation: Size, modal: Expr) -> Slot:
    """The cell's `viscous_speed`, or zero if the entropy bounds are switched off.

    A shock's jumps come and go as it crosses a cell, so those of the neighbours count too.
    """
    own, *others = cell.nearby(Summary.JUMP)
    around = sum(conditional(lt(jump, 0), own, jump) for jump in others) / len(others)
    noise, centre = cell.summary[Summary.NOISE.value], cell.variables.centre(mean)
    jump, degree = (own + 2 * around) / 3, cell.reference.degree
    variation = variation.with_pressure(cell.variables.held_pressure, centre)  # which is no noise
    speed = viscous_speed(jump, variation, noise, modal, centre, degree, cell.reference.dimension)
    is_wanted = gt(cell.summary[Summary.GREATEST_ENTROPY.value], cell.limits.entropy_tolerance)
    return cell.k.variable(conditional(is_wanted, speed, 0.0))


def _damp_modes(cell: Cell, state: Array, of_gas: Expr, of_field: Expr) -> None:
    """Shrink each mode by its degree squared, given the viscous speeds times the step.

    Acting on the new state, rather than as one more source, this only ever shrinks modes, and
    leaves the stability limit alone.
    """
    k, geometry, reference, size = cell.k, cell.geometry, cell.reference, cell.size
    weighted = k.nodal(cell.size)
    for matrix, directions in reference.viscous_parts:
        inverse_size = k.reduction(SUM)
        drift = zero(cell.size) if geometry.evenly_weighted else k.reduction(SUM, cell.size)
        if geometry.affine:
            k.set(inverse_size, cell.inverse_size(0, directions))
        with each_product(k, matrix, state) as (n, value):
            weight = geometry.weight(n)
            found = (
                {}
                if geometry.affine
                else {inverse_size: cell.inverse_size(n, directions) / cell.nodes}
            )
            found |= {} if geometry.evenly_weighted else {drift: weight * value}
            k.accumulate(found, also={weighted[n]: value})
        rate = VISCOSITY * reference.dimension**0.5 * inverse_size
        gas, field = k.variable(as_vector([min_value(rate * d, 1) for d in (of_gas, of_field)]))
        losses = as_vector([field if FIELD.start <= c < FIELD.stop else gas for c in range(size)])
        with k.each(cell.nodes) as n:
            k.set(state[n], state[n] - elem_mult(losses, weighted[n] - drift))
