"""The places in a stage at which a term of the equations, or the geometry, adds operations."""

from dataclasses import dataclass, fields
from typing import NamedTuple

from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.stage.cell import Bracket, Operations, Prefetch, StageCell


class Variant(NamedTuple):
    """How a step has chosen to compute its stages.

    Attributes
    ----------
    sub_cycles
        Whether the nodes follow their sources in steps of their own.
    super_steps
        Whether a stiff term is left out, for a super-step to add.
    assembled
        Whether the rates are given, from the weak forms.
    """

    flux: RiemannSolver
    sub_cycles: bool = False
    super_steps: bool = False
    assembled: bool = False


@dataclass(frozen=True)
class Additions:
    """Operations by their place, which `splitting` fixes. ``+`` joins those of two terms.

    Attributes
    ----------
    after_fluxes
        Corrections of the state that L1 has made.
    rates
        Euler steps of further terms, from the stage's input.
    stiff_rates
        What needs an admissible state to start from.
    before_filter
        Limiters that keep the mean, before the default scheme's filter.
    after_filter
        Corrections of the final state, which must keep it admissible.
    around_rates, around_mass_transfer
        Around both kinds of rate, and around whatever moves mass within a cell.
    """

    after_fluxes: Operations = ()
    rates: Operations = ()
    stiff_rates: Operations = ()
    before_filter: Operations = ()
    after_filter: Operations = ()
    around_rates: tuple[Bracket, ...] = ()
    around_mass_transfer: tuple[Bracket, ...] = ()
    prefetches: tuple[Prefetch, ...] = ()

    def __add__(self, other: "Additions") -> "Additions":
        return Additions(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


@dataclass(frozen=True)
class Within:
    """Some operations, inside some brackets."""

    brackets: tuple[Bracket, ...]
    operations: Operations

    def __call__(self, cell: StageCell) -> None:
        with cell.within(self.brackets):
            for operation in self.operations:
                operation(cell)


def within(brackets: tuple[Bracket, ...], operations: Operations) -> Operations:
    """With no operations, the brackets cost nothing either."""
    return (Within(brackets, operations),) if brackets and operations else operations
