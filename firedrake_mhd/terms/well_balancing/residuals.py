"""In a kernel: the equilibrium, and what a stage makes of it, kept so that it can be taken off."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ufl import as_vector, conditional, gt
from ufl.core.expr import Expr

from firedrake_mhd.codegen.parameters import Parameter
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.cell import Cell, Nodal
from firedrake_mhd.physics.constraints import ROUND_OFF
from firedrake_mhd.physics.indicators import Size
from firedrake_mhd.stage.reference import FLUXES, PARTIAL_RATES, POWELL, Reference, Residual

EQUILIBRIUM = "equilibrium"
#: Whether a stage is to record the residuals of the fluxes, and whether those of the other terms.
#: Only the first depend on the stage's variant, and are recorded anew for another.
RECORDING = Parameter("recording", (2,))


def residual_name(term: str) -> str:
    """That of the array of a term's residual."""
    return f"residual_of_{term}"


class EquilibriumResidual(Residual):
    """A term's value for the equilibrium. The stage's own statements record it, to the last bit."""

    def __init__(self, cell: Cell, term: str, width: int | None = None) -> None:
        super().__init__(cell)
        self.values = cell.nodal_argument(residual_name(term), width, written=True)
        self._term = term

    def at(self, n: Scalar) -> Expr:
        """Its mass has the node's present fractions, and its heat is that of the equilibrium."""
        cell, values = self.cell, self.values[n]
        if self._term == PARTIAL_RATES:
            return values
        if self._term not in (FLUXES, POWELL) and not cell.variables.are_conserved:
            # The stage finds the heat of a rate at its input, where this force would do other work.
            states = cell.nodal_argument(EQUILIBRIUM)[n], cell.current[n]
            steady, present = (cell.variables.rate(n, state, values) for state in states)
            values = values + (steady - present)
        return cell.equations.carried(values, cell.state_at(n))

    def taken_from(self, n: Scalar, value: Expr) -> Expr:
        k = self.cell.k
        found = k.variable(value)
        k.set(self.values[n], conditional(self._is_recording, found, self.values[n]))
        return found - self.at(n)

    def record(self, term: Nodal) -> None:
        k = self.cell.k
        with k.if_any(self._is_recording), k.each(self.cell.nodes) as n:
            k.set(self.values[n], term(n))

    @property
    def _is_recording(self) -> Expr:
        return gt(RECORDING[int(self._term not in (FLUXES, PARTIAL_RATES))], 0)


@dataclass(frozen=True)
class EquilibriumReference(Reference):
    """Each term has its own residual, so that each pass of the filter sees the equilibrium."""

    def residual(self, cell: Cell, term: str, width: int | None = None) -> Residual:
        return EquilibriumResidual(cell, term, width)

    def settled(self, before: Expr, after: Expr) -> Expr:
        """The round-off of that must not disturb an equilibrium, which may amplify it."""
        pairs = zip(before, after, strict=True)
        return as_vector([conditional(gt(abs(a - b), ROUND_OFF * abs(b)), a, b) for b, a in pairs])

    def spared_share(self, cell: Cell, state: Array, mean: Slot, variation: Size) -> Slot:
        """All while the state is near. Sparing it later would keep a sheet that should spread."""
        equilibrium, centre = _in_own_variables(cell), cell.variables.centre(mean)
        offset = cell.k.variable(mean - cell.mean_of(equilibrium, cell.size))
        departure = cell.size_at_nodes(lambda n: state[n] - equilibrium(n) - offset, mean)
        away, own = (size.relative(centre) for size in (departure, variation))
        return cell.k.variable(1 - away / (away + own + 1e-300))

    @contextmanager
    def departure(self, cell: Cell, state: Array, mean: Slot, variation: Size) -> Iterator[None]:
        k, equilibrium = cell.k, _in_own_variables(cell)
        share = self.spared_share(cell, state, mean, variation)
        with k.each(cell.nodes) as n:
            k.set(state[n], state[n] - share * equilibrium(n))
        yield
        with k.each(cell.nodes) as n:
            k.set(state[n], state[n] + share * equilibrium(n))


def _in_own_variables(cell: Cell) -> Nodal:
    """The equilibrium, in those of the cell's state."""
    return lambda n: cell.variables.of(n, cell.nodal_argument(EQUILIBRIUM)[n])
