"""Each cell's jumps across its faces, which Krivodonova et al. (2004) take to mark a shock."""

from functools import reduce

from ufl import as_vector, max_value, sqrt
from ufl.core.expr import Expr

from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.records import Stage, Summary
from firedrake_mhd.physics.indicators import noise_level
from firedrake_mhd.stage.cell import StageCell


def measure_jumps(cell: StageCell) -> None:
    """In a step's first stage. The others hand the `Summary` on."""
    cell.k.set(cell.result_summary, cell.summary)
    with cell.in_stage(Stage.FIRST):
        rows = cell.result.view(cell.entropy_row + Summary.NOISE.value, 2)
        cell.k.set(rows[0], jump_indicator(cell))


def jump_indicator(cell: Cell) -> Expr:
    """The last two rows of the `Summary`, from a kernel's input."""
    mean = cell.mean()
    jumps, nearby = cell.jumps(mean), reduce(max_value, cell.nearby(Summary.NOISE))
    noise = noise_level(jumps, cell.equations.state(mean), nearby)
    return as_vector([noise, sqrt(jumps.motion)])
