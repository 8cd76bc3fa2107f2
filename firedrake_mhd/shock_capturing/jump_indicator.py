"""Each cell's jumps across its faces, which Krivodonova et al. (2004) take to mark a shock."""

from functools import reduce

from ufl import as_vector, max_value, sqrt
from ufl.core.expr import Expr

from firedrake_mhd.codegen.storage import Slot
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.records import Stage, Summary
from firedrake_mhd.physics.indicators import noise_level
from firedrake_mhd.stage.cell import StageCell

#: The name of the array of each cell's `jump_indicator`, which is filled before a step.
INDICATORS = "jump_indicators"


def hand_on_indicators(cell: StageCell) -> None:
    """A step's first stage puts them in the `Summary`, and the others hand that on."""
    cell.k.set(cell.result_summary, cell.summary)
    with cell.in_stage(Stage.FIRST):
        rows = cell.result.view(cell.entropy_row + Summary.NOISE.value, 2)
        cell.k.set(rows[0], cell.k.cell_argument(INDICATORS, 2).view(0, 2)[0])


def jump_indicator(cell: Cell, mean: Slot) -> Expr:
    """The last two rows of the `Summary`, from a kernel's input and its mean."""
    jumps, nearby = cell.jumps(mean), reduce(max_value, cell.nearby(Summary.NOISE))
    noise = noise_level(jumps, cell.equations.state(mean), nearby)
    return as_vector([noise, sqrt(jumps.motion)])
