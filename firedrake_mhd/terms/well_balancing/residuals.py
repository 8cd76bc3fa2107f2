"""In a kernel: the equilibrium, and what a stage makes of it, kept so that it can be taken off."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ufl import conditional, gt
from ufl.core.expr import Expr

from firedrake_mhd.codegen.parameters import Parameter
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.cell import Cell, Nodal
from firedrake_mhd.physics.indicators import Size
from firedrake_mhd.stage.reference import FLUXES, Reference, Residual

EQUILIBRIUM = "equilibrium"
#: Whether a stage is to record the residual of L1, and whether those of the other terms. Only the
#: first depends on the Riemann solver, and is recorded anew for another.
RECORDING = Parameter("recording", (2,))


def residual_name(term: str) -> str:
    """That of the array of a term's residual."""
    return f"residual_of_{term}"


class EquilibriumResidual(Residual):
    """A term's value for the equilibrium. The stage's own statements record it, to the last bit."""

    def __init__(self, cell: Cell, term: str) -> None:
        super().__init__(cell)
        self.values, self._term = cell.nodal_argument(residual_name(term), written=True), term

    def at(self, n: Scalar) -> Expr:
        """Its mass has the node's present fractions."""
        return self.cell.equations.carried(self.values[n], self.cell.state_at(n))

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
        return gt(RECORDING[int(self._term != FLUXES)], 0)


@dataclass(frozen=True)
class EquilibriumReference(Reference):
    """Each term has its own residual, so that each pass of the filter sees the equilibrium."""

    def residual(self, cell: Cell, term: str) -> Residual:
        return EquilibriumResidual(cell, term)

    def spared_share(self, cell: Cell, state: Array, mean: Slot, variation: Size) -> Slot:
        """All while the state is near. Sparing it later would keep a sheet that should spread."""
        equilibrium, centre = cell.nodal_argument(EQUILIBRIUM), cell.equations.state(mean)
        offset = cell.k.variable(mean - cell.mean(equilibrium))
        departure = cell.size_at_nodes(lambda n: state[n] - equilibrium[n] - offset, mean)
        away, own = (size.relative(centre) for size in (departure, variation))
        return cell.k.variable(1 - away / (away + own + 1e-300))

    @contextmanager
    def departure(self, cell: Cell, state: Array, mean: Slot, variation: Size) -> Iterator[None]:
        k, equilibrium = cell.k, cell.nodal_argument(EQUILIBRIUM)
        share = self.spared_share(cell, state, mean, variation)
        with k.each(cell.nodes) as n:
            k.set(state[n], state[n] - share * equilibrium[n])
        yield
        with k.each(cell.nodes) as n:
            k.set(state[n], state[n] + share * equilibrium[n])
