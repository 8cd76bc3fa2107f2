"""``a uⁿ + (1 − a) u + h Δt L1(u)``: the DG flux divergence, in a stage of Shu and Osher (1988)."""

from dataclasses import dataclass
from functools import partial

from ufl import as_vector, dot
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.mortars import Mortar, MortarFluxes
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.physics.axisymmetry import STATE_VECTORS
from firedrake_mhd.physics.dual_energy import WIDTH
from firedrake_mhd.physics.energies import split_flux, whole_rate
from firedrake_mhd.physics.equations import State, centred_perturbation
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.physics.system import IdealMHD, joined
from firedrake_mhd.stage.cell import Prefetch, StageCell
from firedrake_mhd.stage.energy import EnergyEquation
from firedrake_mhd.stage.reference import FLUXES, PARTIAL_RATES, POWELL, Reference


@dataclass(frozen=True)
class FluxDivergence:
    """The nodal DG operator (Hesthaven and Warburton, 2008).

    ``∇·B`` is one more column of it, and so are the fluxes that the `energy` equation asks for.
    """

    riemann: RiemannSolver
    energy: EnergyEquation
    prefetches: tuple[Prefetch, ...] = ()

    def __call__(self, cell: StageCell) -> None:
        k, riemann, equations = cell.k, self.riemann, cell.equations.under(self.riemann)
        energy, first, earlier = self.energy, cell.size + 1, None
        if energy.width and not k.is_sequential:
            earlier = self._energy_pass(cell)  # a GPU has no room for more columns
        elif cell.reference_state == Reference():
            energy = energy.folded()
        along = EnergyEquation() if earlier else energy
        cell.variables = cell.note(energy, EnergyEquation).variables(cell)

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
            given, divergence = cell.state_at(n), -rates[cell.size]
            l1 = whole_rate(as_vector([rates[c] for c in range(cell.size)]), given)
            l1 += equations.cleaning_source(given, divergence, inverse_size)
            others = earlier[n] if earlier else energy.rates(given, rates, first)
            _advance(cell, n, l1, others, state[n], {div_b[n]: divergence})

        def flux(inner: State, direction: Expr) -> Expr:
            own = split_flux(equations.flux(inner, direction), inner, direction)
            leading = joined(own, [dot(inner.perturbation, direction)])
            return along.join(cell, leading, along.flux(inner, direction))

        def face_flux(inner: State, outer: State, normal: Expr) -> Expr:
            columns = _face_columns(equations, riemann, along, inner, outer, normal)
            return along.join(cell, *columns)

        def amend(fluxes: Array) -> None:
            def pick(row: Expr) -> Expr:
                further = list(row)[first : first + self.energy.width] if along.width else []
                return along.join(
                    cell, as_vector(list(row)[:first]), further and as_vector(further)
                )

            cell.take_from_mortars(stage_mortar_fluxes(cell.scheme), fluxes, pick)

        def costly_parts(vector: Expr) -> list[Expr]:
            return equations.costly_parts(equations.state(vector))

        def prefetch(j: Scalar) -> None:
            cell.prefetch_nodes(j, cell.mixed_in, cell.result)
            cell.prefetch_next_batch(j)
            for ask in self.prefetches:
                ask(cell, j)

        vectors = STATE_VECTORS._replace(further=along.vectors(first))
        width = first + along.width
        cell.weak_divergence(flux, face_flux, width, store, costly_parts, prefetch, vectors, amend)
        if waits:
            waiting, state = state, staged()
            with k.each(cell.nodes) as n:
                k.set(state[n], waiting[n])
        cell.begin(state, lambda n: equations.powell_source(cell.state_at(n), div_b[n]))

    def _energy_pass(self, cell: StageCell) -> Array:
        energy, rates = self.energy, cell.k.nodal(self.energy.rate_count)

        def pick(row: Expr) -> Expr:
            return as_vector(list(row)[cell.size + 1 :])

        cell.weak_divergence(
            energy.flux,
            partial(energy.face_flux, cell.equations.under(self.riemann), self.riemann),
            energy.width,
            lambda n, columns: cell.k.set(rates[n], energy.rates(cell.state_at(n), columns, 0)),
            vectors=energy.vectors(0),
            amend=partial(cell.take_from_mortars, stage_mortar_fluxes(cell.scheme), pick=pick),
        )
        return rates


def _face_columns(
    equations: IdealMHD,
    riemann: RiemannSolver,
    energy: EnergyEquation,
    inner: State,
    outer: State,
    normal: Expr,
) -> tuple[Expr, Expr | list]:
    """The fluxes of the state and of ``∇·B``, and the further ones."""
    own = split_flux(equations.face_flux(riemann, inner, outer, normal), inner, normal)
    further = energy.face_flux(equations, riemann, inner, outer, normal)
    return joined(own, [centred_perturbation(inner, outer, normal)]), further


def stage_mortar_fluxes(scheme: Scheme) -> MortarFluxes:
    """They have room for any stage's columns."""
    return MortarFluxes(
        "mortar_fluxes", scheme.equations.size + 1 + WIDTH * scheme.averaging.is_dual
    )


def mortar_fluxes(
    k: KernelBuilder, scheme: Scheme, riemann: RiemannSolver, energy: EnergyEquation
) -> None:
    """Solve the fine cells' Riemann problems once more, from the coarse side."""
    mortar, equations = Mortar(k, scheme), scheme.equations.under(riemann)
    first = equations.size + 1
    entering = k.shared(mortar.fine_points, first + energy.width)
    with k.each(mortar.fine_points) as i:
        row = mortar.points + i
        (normal, area), sides = mortar.face(row), (mortar.ghost(row), mortar.inner(row))
        k.set(
            entering[i], area * joined(*_face_columns(equations, riemann, energy, *sides, -normal))
        )
    vectors = STATE_VECTORS._replace(further=energy.vectors(first))
    mortar.project(entering, stage_mortar_fluxes(scheme), vectors)


@dataclass(frozen=True)
class GivenFluxDivergence:
    """The same, where all rates have been assembled from their weak forms."""

    energy: EnergyEquation

    def __call__(self, cell: StageCell) -> None:
        l1, powell = cell.nodal_argument(FLUXES), cell.nodal_argument(POWELL)
        count, state = self.energy.rate_count, cell.result.view(0, cell.size)
        rates = cell.nodal_argument(PARTIAL_RATES, count) if count else None
        cell.variables = cell.note(self.energy, EnergyEquation).variables(cell)
        with cell.k.each(cell.nodes) as n:
            _advance(cell, n, l1[n], rates and rates[n], state[n], {})
        cell.begin(state, powell.__getitem__)


def _advance(
    cell: StageCell, n: Scalar, l1: Expr, rates: Expr | None, result: Slot, also: dict[Slot, Expr]
) -> None:
    """Store a node in the cell's `Variables`, and make other assignments that share the work."""
    energy, l1 = cell.noted(EnergyEquation), cell.residual(FLUXES).taken_from(n, l1)
    if rates is not None:
        rates = cell.residual(PARTIAL_RATES, energy.rate_count).taken_from(n, rates)
    start, current = (cell.variables.of(n, rows[n]) for rows in (cell.mixed_in, cell.current))
    advanced = cell.mixed(start, current, energy.blend(cell, n, l1, rates))
    cell.k.accumulate(energy.accounts(cell, n, l1), also={result: advanced} | also)
