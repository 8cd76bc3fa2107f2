"""Kernels that do one thing to a state, outside the Runge–Kutta stages."""

from ufl import as_vector, dot

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.filter_kernel import CellFilter
from firedrake_mhd.kernels.cell import Cell
from firedrake_mhd.kernels.records import Report
from firedrake_mhd.physics.equations import COMPONENTS, centred_field
from firedrake_mhd.physics.smoothness import relaxation
from firedrake_mhd.problem import Problem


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
    cell.report_final(cell.current, cell_filter)


def entropy_bound(k: KernelBuilder, problem: Problem) -> None:
    """Leave the bound for He in the result's entropy row."""
    cell = Cell(k, problem)
    least = k.variable(cell.least_entropy_nearby())
    if cell.relaxes:
        cell.sum_jumps()
        roughness = cell.roughness(cell.mean())
        share = relaxation(roughness, damped=False)
        k.set(least, (1 - share) * least)
    bound = CellFilter(k, problem, cell.geometry, cell.current).entropy_bound(least)
    k.set(cell.result[cell.entropy_row], bound)


def filter_cells(k: KernelBuilder, problem: Problem) -> None:
    """Filter a copy of the state, with the bound that stands in its entropy row."""
    cell = Cell(k, problem)
    state = cell.result.view(0, COMPONENTS)
    with k.each(cell.nodes) as n:
        k.set(state[n], cell.current[n])
    cell_filter = CellFilter(k, problem, cell.geometry, state)
    cell_filter.scan(entropy=True)
    cell_filter.enforce(k.variable(cell.own[cell.entropy_row]))
    k.set(cell.report[Report.LIMITING.value], 1 - cell_filter.factor)
    k.set(cell.report[Report.FAILURE.value], cell_filter.failure)
