"""Cancel less of the scheme's error in a cell that has lost most of its gas or heat."""

from dataclasses import dataclass

from ufl import gt, max_value, min_value

from firedrake_mhd.stage.cell import StageCell
from firedrake_mhd.stage.energy import EnergyEquation
from firedrake_mhd.stage.reference import FLUXES, PARTIAL_RATES
from firedrake_mhd.terms.well_balancing.residuals import EQUILIBRIUM

#: A cell with under this share of the equilibrium's mean density or pressure cancels less.
DRAINED = 0.25


@dataclass(frozen=True)
class SpareDrainedCells:
    """The residuals do not shrink with a cell's contents, so no step would be short enough.

    The `terms` are those beside L1.
    """

    terms: tuple[str, ...]

    def __call__(self, cell: StageCell) -> None:
        k, equations, equilibrium = cell.k, cell.equations, cell.nodal_argument(EQUILIBRIUM)
        now, steady = (equations.node(cell.mean(rows)) for rows in (cell.current, equilibrium))
        left = min_value(now.density / steady.density, now.pressure / steady.pressure)
        share = k.variable(max_value(1 - left / DRAINED, 0))
        with k.if_any(gt(share, 0)), k.each(cell.nodes) as n:
            energy, fluxes = cell.noted(EnergyEquation), cell.residual(FLUXES).at(n)
            count = energy.rate_count
            rate = energy.blend(
                cell, n, fluxes, cell.residual(PARTIAL_RATES, count).at(n) if count else None
            )
            for term in self.terms:
                rate = rate + cell.variables.rate(n, cell.current[n], cell.residual(term).at(n))
            cell.add(n, share * rate)
