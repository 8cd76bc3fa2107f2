"""``a uⁿ + (1 − a) u + h Δt L1(u)``: the DG flux divergence, in a stage of Shu and Osher (1988)."""

from dataclasses import dataclass

from ufl import as_vector, dot
from ufl.core.expr import Expr

from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array
from firedrake_mhd.discretisation.records import Stage
from firedrake_mhd.physics.equations import State, centred_field
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.physics.system import joined
from firedrake_mhd.stage.cell import Prefetch, StageCell
from firedrake_mhd.stage.reference import FLUXES, POWELL


@dataclass(frozen=True)
class FluxDivergence:
    """The nodal DG operator (Hesthaven and Warburton, 2008). ``∇·B`` is one more column of it."""

    riemann: RiemannSolver
    prefetches: tuple[Prefetch, ...] = ()

    def __call__(self, cell: StageCell) -> None:
        k, riemann, equations = cell.k, self.riemann, cell.equations.under(self.riemann)

        def staged() -> Array:
            rows = cell.cleanup.enter_context(k.staged(cell.result, cell.entropy_row))
            return rows.view(0, cell.size)

        # In 3D the fluxes fill a GPU's local memory, so the state waits in registers till they go.
        waits = not k.is_sequential and cell.reference.dimension == 3
        state, div_b = k.nodal(cell.size) if waits else staged(), k.nodal()
        directions = cell.reference.directions
        uniform = k.variable(cell.inverse_size(0, directions) if equations.auxiliary else 0.0)

        def store(n: Scalar, rates: Expr) -> None:
            inverse_size = uniform if cell.geometry.affine else cell.inverse_size(n, directions)
            l1 = as_vector([rates[c] for c in range(cell.size)])
            l1 += equations.cleaning_source(cell.state_at(n), -rates[cell.size], inverse_size)
            k.update({state[n]: _advanced(cell, n, l1), div_b[n]: -rates[cell.size]})

        def flux(inner: State, direction: Expr) -> Expr:
            return joined(equations.flux(inner, direction), [dot(inner.magnetic_field, direction)])

        def face_flux(inner: State, outer: State, normal: Expr) -> Expr:
            crossing = equations.face_flux(riemann, inner, outer, normal)
            return joined(crossing, [centred_field(inner, outer, normal)])

        def costly_parts(vector: Expr) -> list[Expr]:
            return equations.costly_parts(equations.state(vector))

        def prefetch(j: Scalar) -> None:
            for ask in (_prefetch_registers, *self.prefetches):
                ask(cell, j)

        cell.weak_divergence(flux, face_flux, cell.size + 1, store, costly_parts, prefetch)
        if waits:
            waiting, state = state, staged()
            with k.each(cell.nodes) as n:
                k.set(state[n], waiting[n])
        cell.begin(state, lambda n: equations.powell_source(cell.state_at(n), div_b[n]))


def given_flux_divergence(cell: StageCell) -> None:
    """The same, where L1 and Powell's term have been assembled from their weak forms."""
    l1, powell = cell.nodal_argument(FLUXES), cell.nodal_argument(POWELL)
    state = cell.result.view(0, cell.size)
    with cell.k.each(cell.nodes) as n:
        cell.k.set(state[n], _advanced(cell, n, l1[n]))
    cell.begin(state, powell.__getitem__)


def _advanced(cell: StageCell, n: Scalar, l1: Expr) -> Expr:
    """In a form that keeps a steady state to the last bit."""
    current, weight = cell.current[n], cell.stage[Stage.START_WEIGHT.value]
    l1 = cell.residual(FLUXES).taken_from(n, l1)
    return current + (weight * (cell.start[n] - current) + cell.step * l1)


def _prefetch_registers(cell: StageCell, j: Scalar) -> None:
    k, reference = cell.k, cell.reference
    share = -(-cell.nodes // reference.face_point_count)
    for array in cell.start_rows, cell.result:
        k.prefetch(array.view(0, share * cell.size)[j])
    # The addresses that follow this batch's are the next one's.
    k.prefetch(cell.behind(j + reference.face_point_count + reference.face_count))
    cell.geometry.prefetch(j)
