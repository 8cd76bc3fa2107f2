"""The second pass joins the two halves of each face's flux, in whatever kernel needs the rate."""

from collections.abc import Callable
from dataclasses import dataclass

from ufl import as_vector, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, MIN, KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.cell import Cell, Store
from firedrake_mhd.discretisation.geometric_source import GeometricSource
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.discretisation.two_passes import finish_divergence
from firedrake_mhd.stage.cell import StageCell
from firedrake_mhd.stage.reference import Residual
from firedrake_mhd.terms.diffusion import heat_limits
from firedrake_mhd.terms.diffusion.heat_limiter import permitted_range, share_heat
from firedrake_mhd.terms.diffusion.numerical_heat import (
    residual_with_heat,
    spread_numerical_heat,
    with_numerical_heat,
)
from firedrake_mhd.terms.diffusion.records import (
    DIFFUSION,
    HeatColumn,
    crossing_mortars,
    face_columns,
    geometric_rows,
    heating_rows,
    inner_rows,
    net_flux,
)
from firedrake_mhd.terms.diffusion.total_flux import DiffusiveFlux
from firedrake_mhd.terms.dual_energy.operations import Budget


@dataclass(frozen=True)
class Rate:
    """The diffusive rate of all components, from the second pass or as the weak forms give it.

    That of a flux that `heats_at_nodes` is `with_numerical_heat`.
    """

    flux: DiffusiveFlux
    is_given: bool

    def __call__(self, cell: Cell, store: Store) -> Expr | None:
        """Hand it to `store` at each node. Returns the range of T that can reach the cell."""
        if not self.is_given:
            return _second_pass(cell, self.flux, store)
        given = cell.k.cell_argument("diffusive_rate", cell.entropy_row + 2)
        with cell.k.each(cell.nodes) as n:
            store(n, given.view(0, cell.size)[n])
        return given.view(cell.entropy_row, 2)[0]

    def net(
        self, cell: Cell, residual: Residual, store: Store, share: Expr | float = 1
    ) -> tuple[Expr | None, Expr | None]:
        """Likewise less a `residual`, with a `share` of any numerical heat. Returns that too."""
        steady = residual_with_heat(residual) if self.flux.heats_at_nodes else residual.at

        def find(take: Store) -> Expr | None:
            return self(cell, lambda n, rate: take(n, rate - steady(n)))

        if not self.flux.heats_at_nodes:
            return find(store), None
        return spread_numerical_heat(cell, find, store, share)


@dataclass(frozen=True)
class AddDiffusion:
    """An Euler step of it. A cold cell loses numerical heat as it does the flow's dissipation."""

    rate: Rate

    def __call__(self, cell: StageCell) -> None:
        share = cell.variables.weights.magnetic
        _, heat = self.rate.net(cell, cell.residual(DIFFUSION), cell.add, share)
        if heat is not None and cell.has_noted(Budget):
            expects = cell.noted(Budget).expects
            cell.k.set(expects, expects + cell.step * (1 - share) * heat)


def leave_to_super_step(cell: StageCell) -> None:
    """Nothing for now, but the stage's bounds must allow for a rate."""


@dataclass(frozen=True)
class PrefetchFirstPass:
    """A face point's share of what the second pass will read."""

    flux: DiffusiveFlux

    def __call__(self, cell: StageCell, j: Scalar) -> None:
        inner, outgoing, behind = _left_by_first_pass(cell, self.flux)
        share = -(-inner_rows(cell.scheme.shape, self.flux) // cell.reference.face_point_count)
        for slot in inner.view(0, share)[j], outgoing[j], behind(j):
            cell.k.prefetch(slot)


def store_rate(k: KernelBuilder, scheme: Scheme, rate: Rate, name: str) -> None:
    """Fill a nodal array with it."""
    cell = Cell(k, scheme)
    values = cell.nodal_argument(name, written=True)
    rate(cell, lambda n, value: k.set(values[n], value))


def _left_by_first_pass(
    cell: Cell, flux: DiffusiveFlux
) -> tuple[Array, Array, Callable[[Scalar], Slot]]:
    """The cell's inner rates, its side of each face point, and the other side."""
    k, points, columns = cell.k, cell.reference.face_point_count, face_columns(flux)
    inner = k.cell_argument("inner_rates", inner_rows(cell.scheme.shape, flux))
    outgoing = k.cell_argument("outgoing", points * columns).view(0, columns)
    faces, across = k.whole_argument("face_values"), k.cell_argument("across", points, integer=True)
    return inner, outgoing, lambda j: k.strided(faces, across[j], columns)


def _second_pass(cell: Cell, flux: DiffusiveFlux, store: Store) -> Expr | None:
    k, points = cell.k, cell.reference.face_point_count
    heat, (inner, outgoing, behind) = flux.heat, _left_by_first_pass(cell, flux)

    def finish(n: Scalar, carried: Expr) -> None:
        rate = cell.equations.rate(flux.rate(carried))
        if flux.heats_at_nodes:
            values = flux.values(cell.state_at(n))
            heating = heating_rows(inner, cell.scheme.shape, flux)
            rate = with_numerical_heat(rate, flux.numerical_heat(carried, values, heating[n]))
        store(n, rate)

    with k.scope():
        crossing = k.shared(points, flux.columns)
        coldest, hottest = k.reduction(MIN), k.reduction(MAX)
        with k.each(points) as j:
            own, other = outgoing[j], behind(j)
            found = {}
            if heat is not None:
                least, most = flux.columns + HeatColumn.COLDEST, flux.columns + HeatColumn.HOTTEST
                found[coldest] = min_value(own[least], other[least])
                found[hottest] = max_value(own[most], other[most])
            k.accumulate(found, also={crossing[j]: net_flux(flux, own, other)})
        cell.take_from_mortars(crossing_mortars(flux), crossing)
        if heat is None:
            _divergence(cell, flux, crossing, inner, finish)
            return None
        rates = k.nodal(flux.columns)
        _divergence(cell, flux, crossing, inner, lambda n, v: k.set(rates[n], v))
    nearby = as_vector([coldest, hottest])
    permitted, conductance = permitted_range(cell, flux, nearby), inner[cell.nodes * flux.columns]

    def clipped(n: Scalar) -> list[Expr]:
        """An explicit step at the limit would then just reach the bound."""
        temperature = flux.values(cell.state_at(n))[heat]
        least, most = (conductance * (bound - temperature) for bound in permitted)
        return heat_limits.clipped(rates[n, heat], least, most)

    def heated(n: Scalar, gain: Expr) -> None:
        k.set(rates[n, heat], rates[n, heat] + gain)
        finish(n, rates[n])

    share_heat(cell, clipped, heated)
    return nearby


def _divergence(
    cell: Cell,
    flux: DiffusiveFlux,
    crossing: Array,
    inner: Array,
    store: Store,
) -> None:
    """Hand `store` minus the divergence, in either system of coordinates."""
    geometric = None
    if cell.geometry.is_axisymmetric:
        geometric = GeometricSource(cell.k, cell.geometry, flux.columns, flux.vectors)
        geometric.load(geometric_rows(inner, cell.nodes, flux.columns))
    finish_divergence(cell, crossing, inner.view(0, flux.columns), store, geometric)
