"""Cancel less of the scheme's error in a cell that has lost most of its gas or heat."""

from dataclasses import dataclass

from ufl import gt, max_value, min_value

from firedrake_mhd.stage.cell import StageCell
from firedrake_mhd.terms.well_balancing.residuals import EQUILIBRIUM, EquilibriumResidual

#: A cell with under this share of the equilibrium's mean density or pressure cancels less.
DRAINED = 0.25


@dataclass(frozen=True)
class SpareDrainedCells:
    """The residuals do not shrink with a cell's contents, so no step would be short enough."""

    terms: tuple[str, ...]

    def __call__(self, cell: StageCell) -> None:
        k, equations, equilibrium = cell.k, cell.equations, cell.nodal_argument(EQUILIBRIUM)
        now, steady = (equations.node(cell.mean(rows)) for rows in (cell.current, equilibrium))
        left = min_value(now.density / steady.density, now.pressure / steady.pressure)
        share = k.variable(max_value(1 - left / DRAINED, 0))
        with k.if_any(gt(share, 0)), k.each(cell.nodes) as n:
            first, *others = (EquilibriumResidual(cell, term).values[n] for term in self.terms)
            cell.add(n, share * equations.carried(sum(others, first), cell.state_at(n)))
