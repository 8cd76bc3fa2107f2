"""What a cell tells the step controller."""

from ufl import conditional, gt, max_value
from ufl.core.expr import Expr

from firedrake_mhd.discretisation.records import Report, Stage, so_far
from firedrake_mhd.stage.cell import StageCell


def report(cell: StageCell) -> None:
    """Add this stage to the cell's `Report` on the step."""

    def earlier(row: Report) -> Expr:
        return so_far(cell.stage, cell.report[row.value])

    def count(condition: Expr) -> Expr:
        return conditional(condition, cell.geometry.live, 0.0)

    limiting, failure = 1 - cell.factor, earlier(Report.FAILURE)
    rows = {
        Report.LIMITING: limiting,
        Report.MAX_LIMITING: max_value(earlier(Report.MAX_LIMITING), limiting),
        Report.FAILURE: conditional(gt(failure, 0), failure, cell.failure),
        Report.FILTERED: earlier(Report.FILTERED) + count(gt(limiting, 0)),
        Report.FLATTENED: earlier(Report.FLATTENED) + count(gt(cell.flattened, 0)),
        Report.POWELL: earlier(Report.POWELL) + cell.geometry.live * cell.powell_share,
        Report.DUAL_ENERGY: earlier(Report.DUAL_ENERGY)
        + cell.geometry.live * cell.left_total_energy,
        # The share that a stage takes from the step's start has no error yet.
        Report.ENERGY_ERROR: (1 - cell.stage[Stage.START_WEIGHT.value])
        * earlier(Report.ENERGY_ERROR)
        + cell.energy_error,
    }
    cell.k.update({cell.report[row.value]: value for row, value in rows.items()})
    with cell.in_stage(Stage.LAST):
        cell.report_final(cell.state, cell.filter.least_pressure)
