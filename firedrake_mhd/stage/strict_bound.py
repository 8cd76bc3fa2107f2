"""The entropy bound of Dzanic and Witherden: the least nodal value nearby, one stage earlier."""

from dataclasses import dataclass

from ufl import min_value

from firedrake_mhd.stage.cell import StageCell


@dataclass(frozen=True)
class FindStrictBound:
    """Over the cell, its face neighbours and its ghosts. It leaves the state scanned."""

    has_rates: bool

    def __call__(self, cell: StageCell) -> None:
        least = cell.least_entropy_nearby()
        if self.has_rates:
            # A stage mixes in the step's start, which a heating source has left behind.
            least = min_value(least, cell.start_rows[cell.entropy_row])
        cell.k.set(cell.bound, cell.filter.entropy_bound(least))
        cell.filter.scan(entropy=True)


@dataclass(frozen=True)
class HandOnStrictBound:
    """The next stage's bound must know of cooling, but not of Powell's term."""

    has_rates: bool

    def __call__(self, cell: StageCell) -> None:
        if self.has_rates:
            cell.filter.scan(entropy=True)
        cell.k.set(cell.result[cell.entropy_row], cell.filter.least_entropy)
