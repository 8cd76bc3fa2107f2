"""Kernels that do one thing to a state, outside the Runge–Kutta stages."""

from enum import IntEnum

from ufl import as_vector, dot

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.filter_kernel import CellFilter
from firedrake_mhd.kernels.cell import Cell
from firedrake_mhd.kernels.records import Report
from firedrake_mhd.physics.equations import centred_field
from firedrake_mhd.physics.smoothness import damping, is_damped, relaxation
from firedrake_mhd.problem import Problem


class Reading(IntEnum):
    """What `sensor` finds from a cell's roughness."""

    BOUND = 0  #: for He, where the finest modes are not damped
    DAMPED_BOUND = 1  #: the same, where they are
    DAMPING = 2  #: their rate of `damping`


def survey(k: KernelBuilder, problem: Problem) -> None:
    """Find each cell's least entropy and crossing rate, and ``∇·B`` at its nodes.

    The result holds ``∇·B`` in its first rows, and the entropy in its usual row.
    """
    cell = Cell(k, problem)
    cell.weak_divergence(
        lambda inner, direction: as_vector([dot(inner.magnetic_field, direction)]),
        lambda inner, outer, normal: as_vector([centred_field(inner, outer, normal)]),
        1,
        lambda n, rate: k.set(cell.result[n], -rate[0]),
    )
    cell_filter = CellFilter(k, problem, cell.geometry, cell.current)
    cell_filter.scan(entropy=True)
    k.update({cell.report[row]: 0.0 for row in map(int, Report)})
    k.set(cell.result[cell.entropy_row], cell_filter.least_entropy)
    cell.report_final(cell.current, cell_filter.least_pressure)


def sensor(k: KernelBuilder, problem: Problem) -> None:
    """Leave each cell's `Reading`s in the first rows of the result."""
    cell = Cell(k, problem)
    bound = CellFilter(k, problem, cell.geometry, cell.current).entropy_bound
    least, degree = k.variable(cell.least_entropy_nearby()), cell.reference.degree
    readings = [bound(least), bound(least), 0.0]
    if cell.relaxes:
        cell.sum_jumps()
        roughness = cell.roughness(cell.mean())
        for row, damped in (Reading.BOUND, False), (Reading.DAMPED_BOUND, is_damped(degree)):
            readings[row] = bound((1 - relaxation(roughness, damped=damped)) * least)
        readings[Reading.DAMPING] = damping(roughness, degree, readings[Reading.DAMPED_BOUND])
    k.update({cell.result[row.value]: readings[row] for row in Reading})


def filter_cells(k: KernelBuilder, problem: Problem) -> None:
    """Filter a copy of the state, with the bound that stands in its entropy row."""
    cell = Cell(k, problem)
    state = cell.result.view(0, cell.size)
    with k.each(cell.nodes) as n:
        k.set(state[n], cell.current[n])
    cell_filter = CellFilter(k, problem, cell.geometry, state)
    cell_filter.scan(entropy=True)
    cell_filter.enforce(k.variable(cell.own[cell.entropy_row]))
    k.set(cell.report[Report.LIMITING.value], 1 - cell_filter.factor)
    k.set(cell.report[Report.FAILURE.value], cell_filter.failure)
