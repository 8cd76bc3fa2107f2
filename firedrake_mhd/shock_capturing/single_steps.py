"""Kernels that do one part of the scheme on its own, for a time loop of the user's."""

from enum import IntEnum

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.records import Report, Summary
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.filter_kernel import CellFilter
from firedrake_mhd.physics.indicators import STRICT_BOUND_SLACK, strict_bound_slack
from firedrake_mhd.physics.system import joined
from firedrake_mhd.shock_capturing.jump_indicator import jump_indicator
from firedrake_mhd.shock_capturing.modal_viscosity import modal_indicator_of, viscous_speeds
from firedrake_mhd.stage.reference import Reference


class Reading(IntEnum):
    """What `read_indicators` finds."""

    BOUND = 0  #: for He, without the viscosity
    DAMPED_BOUND = 1  #: the same, with it
    GAS_SPEED = 2  #: of the viscosity
    FIELD_SPEED = 3
    SPARED_SHARE = 4  #: of a reference state, which the viscosity spares


def find_jumps(k: KernelBuilder, scheme: Scheme) -> None:
    """Fill the summary as a step's first stage would."""
    cell = Cell(k, scheme)
    found = jump_indicator(cell, cell.mean())
    k.set(cell.result_summary, joined([cell.summary[row] for row in range(Summary.NOISE)], found))


def read_indicators(k: KernelBuilder, scheme: Scheme, reference: Reference, weight: float) -> None:
    """Leave each cell's `Reading`s in the first rows of the result, given a jump's `weight`."""
    cell = Cell(k, scheme)
    bound = CellFilter(cell, cell.current).entropy_bound
    least = k.variable(cell.least_entropy_nearby())
    readings = [bound(least), bound(least), 0.0, 0.0, 0.0]
    if scheme.captures_shocks:
        mean = cell.mean()
        jumps, variation = cell.jumps(mean), cell.variation(cell.current, mean)
        share = strict_bound_slack(
            jumps, variation, cell.equations.state(mean), cell.reference.degree
        )
        modal = modal_indicator_of(cell, cell.current, mean, variation)
        speeds = viscous_speeds(cell, mean, variation, modal, weight)
        spared = reference.spared_share(cell, cell.current, mean, variation)
        readings = [
            bound((1 - share) * least),
            bound((1 - STRICT_BOUND_SLACK) * least),
            *speeds,
            spared,
        ]
    k.update({cell.result[row.value]: readings[row] for row in Reading})


def filter_cells(k: KernelBuilder, scheme: Scheme) -> None:
    """Filter a copy of the state, with the bound that stands in its entropy row."""
    cell = Cell(k, scheme)
    state = cell.result.view(0, cell.size)
    with k.each(cell.nodes) as n:
        k.set(state[n], cell.current[n])
    cell_filter = CellFilter(cell, state)
    cell_filter.scan(entropy=True)
    cell_filter.enforce(k.variable(cell.own[cell.entropy_row]))
    k.set(cell.report[Report.LIMITING.value], 1 - cell_filter.factor)
    k.set(cell.report[Report.FAILURE.value], cell_filter.failure)
