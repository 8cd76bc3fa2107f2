"""Kernels that find the `Summary` of a state which no step has made."""

from ufl import as_vector, dot, min_value, sqrt
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, KernelBuilder
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.records import Report, Summary
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.filter_kernel import CellFilter
from firedrake_mhd.physics.equations import centred_perturbation
from firedrake_mhd.physics.system import joined
from firedrake_mhd.shock_capturing.entropy_bounds import fresh_bounds
from firedrake_mhd.shock_capturing.source_factors import Widening

#: A write that changes a node by this share makes a new state, with no past.
NEW_STATE = 0.5


def survey(k: KernelBuilder, scheme: Scheme) -> None:
    """Find each cell's summary and CFL rate, and ``∇·B`` at its nodes.

    The result holds ``∇·B`` in its first rows, and the summary in its usual ones.
    """
    cell = Cell(k, scheme)
    cell.weak_divergence(
        lambda inner, direction: as_vector([dot(inner.perturbation, direction)]),
        lambda inner, outer, normal: as_vector([centred_perturbation(inner, outer, normal)]),
        1,
        lambda n, rate: k.set(cell.result[n], -rate[0]),
    )
    cell_filter = CellFilter(cell, cell.current)
    cell_filter.scan(entropy=True)
    k.update({cell.report[row]: 0.0 for row in map(int, Report)})
    k.set(cell.result_summary, _fresh_summary(scheme, cell_filter))
    cell.report_final(cell.current, cell_filter.least_pressure)


def revise_summary(k: KernelBuilder, scheme: Scheme) -> None:
    """Find the summary of a state that user code has made from the one in ``start``.

    The local bounds widen as they would for a source. Then all rows move towards those of a cell
    with no past, by a share that grows with the change, and goes in the result's first row.
    """
    cell = Cell(k, scheme)
    equations, start = cell.equations, k.cell_argument("start", cell.register_rows)
    widening, largest = Widening(cell), k.reduction(MAX)
    with k.each(cell.nodes) as n:
        before, after = start.view(0, cell.size)[n], cell.current[n]
        change = equations.state(before).squared_change(after - before)
        factors = widening.at_node(equations.node(before), equations.node(after))
        k.accumulate(factors | {largest: change})
    cell_filter = CellFilter(cell, cell.current)
    cell_filter.scan(entropy=True)
    kept = as_vector([cell.summary[0] / widening.fall])
    if scheme.captures_shocks:
        kept = joined(widening.of(cell.summary), list(cell.summary)[Summary.NOISE :])
    share = k.variable(min_value(sqrt(largest) / NEW_STATE, 1))
    k.set(cell.result_summary, (1 - share) * kept + share * _fresh_summary(scheme, cell_filter))
    k.set(cell.result[0], share)


def _fresh_summary(scheme: Scheme, cell_filter: CellFilter) -> Expr:
    if scheme.captures_shocks:
        return joined(fresh_bounds(cell_filter), [0.0, 0.0])
    return as_vector([cell_filter.least_entropy])
