"""A kernel's view of one cell of a register, and the DG divergence on it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial, reduce

import numpy as np
from ufl import as_vector, dot, elem_mult, gt, min_value, sqrt, zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, SUM, KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.geometric_source import GeometricSource
from firedrake_mhd.discretisation.geometry import CellGeometry
from firedrake_mhd.discretisation.memo import Memo
from firedrake_mhd.discretisation.mortars import MortarFluxes
from firedrake_mhd.discretisation.products import each_product
from firedrake_mhd.discretisation.records import Report, Summary
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.discretisation.variables import BACKGROUND, Variables
from firedrake_mhd.meshes.stability import stability_limit
from firedrake_mhd.physics.axisymmetry import Vectors, vectors_among
from firedrake_mhd.physics.dual_energy import coldness, energy_parts
from firedrake_mhd.physics.equations import State
from firedrake_mhd.physics.indicators import Size, squares
from firedrake_mhd.problem import LIMITS, Limits

#: Gives a value at a node.
Nodal = Callable[[Scalar], Expr]
#: Takes one.
Store = Callable[[Scalar, Expr], None]
#: The name of the array of `Cell.volume`.
VOLUMES = "volumes"


class Cell:
    """A cell of a register, and what lies behind its faces."""

    def __init__(self, k: KernelBuilder, scheme: Scheme) -> None:
        self.k, self.scheme = k, scheme
        self.reference = reference = scheme.shape.cell
        self.equations = equations = scheme.equations
        self.nodes, self.size = reference.node_count, equations.size
        self.entropy_row = self.nodes * self.size
        self.register_rows = self.entropy_row + scheme.summary_rows
        self.register = k.whole_argument("whole_register")
        self.own = k.cell_argument("current", self.register_rows)
        self.current = k.cached(self.own, self.entropy_row).view(0, self.size)
        self.result = k.cell_argument("result", self.register_rows, written=True)
        self.report = k.cell_argument("report", len(Report), written=True)
        addresses = reference.face_point_count + reference.face_count
        self.outer = k.cell_argument("outer", addresses, integer=True)
        self.geometry = CellGeometry(k, scheme.shape)
        #: Vectors of the rows of a `Summary`.
        self.summary, self.result_summary = (
            rows.view(self.entropy_row, scheme.summary_rows)[0] for rows in (self.own, self.result)
        )
        self.result_range = self.result.view(self.entropy_row, Summary.RELAXATION + 1)[0]
        #: Those of the state that the kernel works on, and those that only leave out a background.
        #: Its input is always in the conserved ones.
        self.variables = self.split = Variables(equations)
        if scheme.averaging.has_background:
            rows = k.cell_argument(BACKGROUND, 6 * (self.nodes + 1)).view(0, 6)
            self.split = Variables(equations, backgrounds=rows, nodes=self.nodes)

    @property
    def limits(self) -> Limits:
        """The filter's numbers."""
        return Limits(*self.k.parameter(LIMITS))

    @property
    def has_entropy_bounds(self) -> Expr:
        """Whether its entropy is above the tolerance. A huge one leaves only positivity."""
        return gt(self.summary[Summary.GREATEST_ENTROPY.value], self.limits.entropy_tolerance)

    @property
    def volume(self) -> Slot:
        """Zero in a lane that only fills a batch."""
        return self.k.cell_argument(VOLUMES, 1)[0]

    def nodal_argument(
        self, name: str, width: int | None = None, *, written: bool = False
    ) -> Array:
        """One that has all components at each node, or so many."""
        width = width or self.size
        return self.k.cell_argument(name, self.nodes * width, written=written).view(0, width)

    def state_at(self, n: Scalar, values: Expr | None = None) -> State:
        """The input at a node, or other conserved `values` there."""
        return self.split.state(n, self.current[n] if values is None else values)

    def node_at(self, j: Scalar) -> Scalar:
        """The node inside a face point."""
        return self.k.index(self.k.table(self.reference.face_nodes.ravel())[j])

    def inner(self, j: Scalar) -> Slot:
        """The state there."""
        return self.current[self.node_at(j)]

    def behind(self, j: Scalar) -> Slot:
        """The state outside a face point."""
        return self.k.strided(self.register, self.outer[j], self.size)

    def prefetch_nodes(self, j: Scalar, *arrays: Array) -> None:
        """Ask for a face point's share of some arrays that have all components at each node."""
        share = -(-self.nodes // self.reference.face_point_count)
        for array in arrays:
            self.k.prefetch(array.view(0, share * self.size)[j])

    def prefetch_next_batch(self, j: Scalar) -> None:
        """Likewise of what that will read. Its rows and its addresses follow this batch's."""
        self.prefetch_nodes(j, self.own.view(self.register_rows))
        reference = self.reference
        self.k.prefetch(self.behind(j + reference.face_point_count + reference.face_count))
        self.geometry.prefetch(j)

    def weak_divergence(
        self,
        flux: Callable[[State, Expr], Expr],
        face_flux: Callable[[State, State, Expr], Expr],
        width: int,
        store: Store,
        costly_parts: Callable[[Expr], list[Expr]] | None = None,
        prefetch: Callable[[Scalar], None] = lambda _: None,
        vectors: Vectors | None = None,
        amend: Callable[[Array], None] = lambda _: None,
    ) -> None:
        """Hand `store` minus the DG divergence of a flux of `width` components at each node.

        The `costly_parts` of each node's state are computed once, with its flux. While the Riemann
        solver keeps the core busy at a face point, `prefetch` asks for a share of what comes next.
        `amend` may then change the fluxes at the face points.
        """
        k, reference, geometry = self.k, self.reference, self.geometry
        first_face = reference.dimension * self.nodes
        with k.scope():
            # The neighbours' values wait where their fluxes will go.
            room = k.shared(first_face + reference.face_point_count, max(width, self.size))
            fluxes, outer = room.part(0, width), room.part(0, self.size).from_row(first_face)
            memo = Memo(k, self.nodes, self.size, costly_parts)
            with k.each(reference.face_point_count) as j:
                k.set(outer[j], self.behind(j))

            def in_volume(n: Scalar) -> dict[Slot, Expr]:
                state, metric = self.state_at(n), enumerate(geometry.metric(n))
                found = {fluxes[r * self.nodes + n]: flux(state, m) for r, m in metric}
                return found | memo.note(n, self.current[n])

            geometric = None
            if geometry.is_axisymmetric:
                geometric = GeometricSource(k, geometry, width, vectors or vectors_among(width))
                geometric.take_flux(lambda n: partial(flux, self.state_at(n)), in_volume)
            else:
                with k.each(self.nodes) as n:
                    k.update(in_volume(n))
            with k.each(reference.face_point_count) as j:
                n, (normal, area) = self.node_at(j), geometry.face(j)
                left, right = self.state_at(n), self.state_at(n, outer[j])
                with memo.recall(n, self.current[n]):
                    k.set(fluxes[first_face + j], area * face_flux(left, right, normal))
                prefetch(j)
            amend(fluxes.from_row(first_face))

            def store_recalling(n: Scalar, rates: Expr) -> None:
                with memo.recall(n, self.current[n]):
                    store(n, rates)

            self._diverge(fluxes, geometric.add if geometric else store_recalling)
            if geometric:
                geometric.finish(fluxes.from_row(first_face), store_recalling)

    def take_from_mortars(
        self, given: MortarFluxes, fluxes: Array, pick: Callable[[Expr], Expr] = lambda row: row
    ) -> None:
        """On the coarse side of any mortar, replace the `fluxes` at the face points."""
        if self.scheme.shape.has_mortars:
            given.replace(self.k, self.reference, fluxes, pick)

    def _diverge(self, values: Array, store: Store) -> None:
        """Hand `store` each row of the reference divergence, corrected for this cell's mass."""
        k, reference = self.k, self.reference
        product = each_product(
            k, reference.divergence, values, reference.divergence_axes, reference.mirror
        )
        self.divide_by_mass(product, values.columns, store)

    def divide_by_mass(
        self, moments: AbstractContextManager[tuple[Scalar, Expr]], width: int | None, store: Store
    ) -> None:
        """Hand `store` what a loop yields for the reference cell, as it is for this cell's mass."""
        k, geometry = self.k, self.geometry
        if geometry.inverse_mass is None:
            with moments as (n, total):
                store(n, geometry.inverse_jacobian(n) * total)
            return
        residual = k.shared(self.nodes, width)
        with moments as (n, total):
            k.set(residual[n], total)
        with k.each(self.nodes) as n:
            total = k.variable(zero(width))
            with k.repeat(self.nodes) as m:
                k.set(total, total + geometry.inverse_mass[n, m] * residual[m])
            store(n, total)

    def report_final(self, state: Array, least_pressure: Expr) -> None:
        """Report what the next step's size, and this one's acceptance, depend on."""
        k = self.k
        rate, checksum = k.reduction(MAX), k.reduction(SUM)
        parts = None
        if self.scheme.averaging.is_dual:
            parts = k.reduction(SUM, len(self.energy_parts(state[0])))
        with k.each(self.nodes) as n:
            node = self.equations.state(state[n])
            gradients = self.geometry.gradients(n, self.reference.directions)
            rate_here = self.equations.cfl_rate(node, gradients)
            if self.geometry.is_axisymmetric:
                # In a thin disc, epicycles are faster than sound crosses a cell.
                turning = 2 * abs(node.velocity[2]) * self.geometry.radial(n).inverse_radius
                rate_here += stability_limit(self.reference) * turning
            found = {rate: rate_here, checksum: self.equations.checksum(node)}
            if parts is not None:
                found[parts] = self.node_share(n) * self.energy_parts(state[n])
            k.accumulate(found)
        if parts is not None:
            k.set(self.report[Report.COLDNESS.value], coldness(parts))
        k.update(
            {
                self.report[Report.RATE.value]: rate,
                self.report[Report.CHECKSUM.value]: checksum,
                self.report[Report.MINUS_PRESSURE.value]: -least_pressure,
            }
        )

    def energy_parts(self, values: Expr) -> Expr:
        """Those of the `coldness`."""
        return energy_parts(self.equations.state(values), self.scheme.averaging.axes)

    def nearby(self, row: Summary) -> list[Expr]:
        """A row of the summaries of this cell, then of the neighbour or ghost behind each face."""
        first, offset = self.reference.face_point_count, row.value * self.k.lanes
        faces = range(first, first + self.reference.face_count)
        return [self.summary[row.value], *(self.register[self.outer[f] + offset] for f in faces)]

    def least_entropy_nearby(self) -> Expr:
        """Over this cell, its neighbours and its ghosts."""
        return reduce(min_value, self.nearby(Summary.LEAST_ENTROPY))

    def inverse_size(self, n: Scalar, directions: np.ndarray) -> Expr:
        """``Σ |∇ξ|`` along some directions, over the stability limit: 1/Δt for a unit speed."""
        lengths = (sqrt(dot(g, g)) for g in self.geometry.gradients(n, directions))
        return sum(lengths) / stability_limit(self.reference)

    def mean_inverse_size(self, directions: np.ndarray) -> Slot:
        """The same, averaged over the nodes."""
        if self.geometry.affine:
            return self.k.variable(self.inverse_size(0, directions))
        total = self.k.reduction(SUM)
        with self.k.each(self.nodes) as n:
            self.k.accumulate({total: self.inverse_size(n, directions) / self.nodes})
        return total

    def mean(self, state: Array | None = None) -> Slot:
        """Of a state, or of the current one."""
        return self.mean_of((state or self.current).__getitem__, self.size)

    def mean_of(self, values: Nodal, width: int | None = None) -> Slot:
        """Of a scalar, or of a vector of some `width`."""
        mean = self.k.reduction(SUM, width)
        with self.k.each(self.nodes) as n:
            self.k.accumulate({mean: self.geometry.weight(n) * values(n)})
        return mean

    def variation(self, state: Array, mean: Slot) -> Size:
        """Of a state about its mean."""
        return self.size_at_nodes(lambda n: state[n] - mean, mean)

    def size_at_nodes(self, difference: Nodal, mean: Slot) -> Size:
        """Of any difference, beside a mean state."""
        return self._size(self.nodes, difference, mean, self.node_share)

    def jumps(self, mean: Slot) -> Size:
        """Of the current state, across the faces."""
        count = self.reference.face_point_count
        return self._size(
            count, lambda j: self.behind(j) - self.inner(j), mean, lambda _: 1 / count
        )

    def finest(self, values: Array) -> Slot:
        """The mean square of each column in the modes of the highest degree."""
        total = self.k.reduction(SUM, values.columns)
        for matrix in self.reference.finest_modes:
            with each_product(self.k, matrix, values) as (n, value):
                square = elem_mult(value, value) if values.columns else value * value
                self.k.accumulate({total: self.node_share(n) * square})
        return total

    def node_share(self, n: Scalar) -> Expr | float:
        """The nodes of a simplex count alike, since some have weights that are not positive.

        So do those of a linear ring, whose weights beside the axis see nothing vary along r.
        """
        is_linear_ring = self.geometry.is_axisymmetric and self.reference.degree == 1
        return (
            1 / self.nodes if self.reference.simplex or is_linear_ring else self.geometry.weight(n)
        )

    def _size(
        self,
        count: int,
        difference: Nodal,
        mean: Slot,
        share: Callable[[Scalar], Expr | float],
    ) -> Size:
        k, centre = self.k, self.equations.state(mean)
        velocity, total = k.variable(centre.velocity), k.reduction(SUM, 3)
        with k.each(count) as i:
            k.accumulate({total: share(i) * squares(difference(i), velocity)})
        return Size(*k.variable(as_vector(Size.of(total, centre))))
