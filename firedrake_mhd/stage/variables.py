"""Between the conserved variables, which all terms are written in, and a stage's own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ufl import as_vector
from ufl.core.expr import Expr

from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.physics.equations import ENERGY, FIELD
from firedrake_mhd.stage.cell import StageCell


@contextmanager
def taking_conserved_rates(cell: StageCell) -> Iterator[None]:
    """Inside, Euler steps of the conserved variables may be added to the state.

    The heat gets what they give it at the stage's input, so a force and its work give it none.
    """
    variables = cell.variables
    _rewrite(cell, lambda n, values: variables.conserved_rate(n, cell.current[n], values))
    yield
    _rewrite(cell, lambda n, values: variables.rate(n, cell.current[n], values))


def restore_conserved_variables(cell: StageCell) -> None:
    """After the last pass of the filter."""

    def restored(n: Scalar, values: Expr) -> Expr:
        return cell.reference_state.settled(cell.current[n], cell.variables.conserved(n, values))

    _rewrite(cell, restored)


def _rewrite(cell: StageCell, rule: Callable[[Scalar, Expr], Expr]) -> None:
    if cell.variables.are_conserved:
        return
    rows = slice(FIELD.start if cell.variables.backgrounds else ENERGY.start, ENERGY.stop)
    with cell.k.each(cell.nodes) as n:
        cell.k.set(cell.state[n, rows], as_vector(list(rule(n, cell.state[n]))[rows]))
