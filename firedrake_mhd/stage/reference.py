"""A reference state, whose own rates a scheme takes off its terms. Without one, nothing changes."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from ufl import zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.cell import Cell, Nodal
from firedrake_mhd.physics.indicators import Size

#: The names of the two terms that every scheme has.
FLUXES, POWELL = "l1", "powell"
#: That of the other rates of an `EnergyEquation`.
PARTIAL_RATES = "partial_rates"


class Residual:
    """What is taken off one term, at the nodes of a cell."""

    def __init__(self, cell: Cell) -> None:
        self.cell = cell

    def at(self, n: Scalar) -> Expr:
        """Its value."""
        return zero(self.cell.size)

    def taken_from(self, n: Scalar, value: Expr) -> Expr:
        """The term's value less this. It may emit statements, so call it in a loop over nodes."""
        return value

    def record(self, term: Nodal) -> None:
        """For a term that a stage may skip: let the residual be found, as `taken_from` does."""


@dataclass(frozen=True)
class Reference:
    """No such state. A subclass gives one."""

    def residual(self, cell: Cell, term: str, width: int | None = None) -> Residual:
        """That of a term, by name. It has all components, or so many."""
        return Residual(cell)

    def settled(self, before: Expr, after: Expr) -> Expr:
        """A node's values `after` a stage that has changed its variables, and changed them back."""
        return after

    def spared_share(self, cell: Cell, state: Array, mean: Slot, variation: Size) -> Expr | float:
        """How much of its shape the artificial viscosity is to leave alone."""
        return 0

    def departure(
        self, cell: Cell, state: Array, mean: Slot, variation: Size
    ) -> AbstractContextManager[None]:
        """Inside, the state lacks that share of it."""
        return nullcontext()
