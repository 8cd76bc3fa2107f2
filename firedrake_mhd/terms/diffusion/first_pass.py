"""The first of diffusion's two passes, between which each face's two sides learn of each other.

It takes the gradient, and leaves the divergence of its flux within the cell, and the cell's half
of the flux through its faces.
"""

from functools import partial, reduce
from math import inf

import numpy as np
from ufl import as_vector, conditional, dot, gt, lt, max_value, min_value, outer, sqrt
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, MIN, SUM, KernelBuilder
from firedrake_mhd.codegen.kernel import Kernel
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Slot
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.geometric_source import GeometricSource
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.discretisation.two_passes import LiftedGradient, store_inner_divergence
from firedrake_mhd.meshes import gradients
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.stability import DECAY_LIMIT
from firedrake_mhd.problem.point_expression import PointExpression
from firedrake_mhd.terms.diffusion import heat_limits
from firedrake_mhd.terms.diffusion.boundary_values import is_open
from firedrake_mhd.terms.diffusion.fluxes import jump_coefficients, squared_along_field
from firedrake_mhd.terms.diffusion.heat_limiter import extremes_report, inherited_range
from firedrake_mhd.terms.diffusion.records import (
    EVALUATION,
    DiffusionReport,
    Evaluation,
    face_columns,
    geometric_rows,
    heating_rows,
    inner_rows,
)
from firedrake_mhd.terms.diffusion.set_up import (
    DiffusionSetUp,
    coefficients_between,
    differential_coefficients,
)
from firedrake_mhd.terms.diffusion.sweeps import inverse_sweep, shortest_sweep
from firedrake_mhd.terms.diffusion.total_flux import DiffusiveFlux


def record_rows(d: Discretisation, set_up: DiffusionSetUp, cells: np.ndarray) -> np.ndarray:
    """``[cell, row]``: ``1/h²``, its factor along B, which faces are open, and the fields."""
    masks = [d.on_faces(b.faces)[cells] for b in set_up.boundaries if is_open(b.condition)]
    fields = set_up.coefficients.field_values(d, d.degree, cells)
    sizes = np.column_stack([gradients.inverse_areas(d), gradients.along_factors(d)])
    parts = [sizes[cells], *([sum(masks)] if masks else [])]
    return np.hstack([*parts, fields.reshape(len(cells), fields.shape[1] * fields.shape[2])])


def first_pass_kernel(scheme: Scheme, set_up: DiffusionSetUp) -> Kernel:
    """That of a problem."""
    rule, is_balanced = set_up.coefficients.frozen, set_up.has_equilibrium
    return scheme.over_cells(first_pass, set_up.flux, rule, set_up.has_open_faces, is_balanced)


def first_pass(
    k: KernelBuilder,
    scheme: Scheme,
    flux: DiffusiveFlux,
    coefficients: PointExpression,
    has_open_faces: bool,
    has_equilibrium: bool,
) -> None:
    """Fill ``inner_rates`` and ``outgoing``, and report."""
    cell = _FirstPass(k, scheme, flux, coefficients, has_open_faces)
    is_first, inherits = (gt(EVALUATION[flag.value], 0) for flag in Evaluation)
    cell.read_nodes()
    cell.read_faces()
    cell.differentiate()
    if flux.reads_current:
        cell.read_current()
    cell.measure()
    if flux.heats_at_nodes:
        cell.store_heating()
    cell.send(inherits, has_equilibrium)
    if cell.geometry.is_axisymmetric:
        cell.take_geometric_source()
        if flux.mixes_at_nulls(cell.reference):
            cell.mix_at_nulls()
    cell.take_divergence()
    cell.report_stiffness(is_first)


class _FirstPass(Cell):
    def __init__(
        self,
        k: KernelBuilder,
        scheme: Scheme,
        flux: DiffusiveFlux,
        coefficients: PointExpression,
        has_open_faces: bool,
    ) -> None:
        super().__init__(k, scheme)
        self.flux, self._rule, self._has_open_faces = flux, coefficients, has_open_faces
        reference, nodes = self.reference, self.nodes
        first_field = 2 + self._has_open_faces * reference.face_count
        field_count = self._rule.field_count
        self._record = k.cell_argument("record", first_field + nodes * field_count)
        self._fields = self._record.view(first_field, field_count) if field_count else None
        self._inner_rates = k.cell_argument(
            "inner_rates", inner_rows(scheme.shape, flux), written=True
        )
        columns, points = face_columns(flux), reference.face_point_count
        self._outgoing = k.cell_argument("outgoing", points * columns, written=True).view(
            0, columns
        )

        self._lifted = lifted = LiftedGradient(self, flux.width, flux.columns)
        self._half_jumps, self._values = lifted.half_jumps, lifted.values
        self._coefficients = k.shared(nodes, len(flux.terms))
        self._highest = [k.reduction(MAX) for _ in flux.terms]
        self._negative, self._checksum = k.reduction(MAX), k.reduction(SUM)
        self._thinnest = k.reduction(MIN)
        self._along_field = [k.reduction(MAX) for _ in reference.directions if flux.follows_field]
        if self._rule.reads_state:
            self._jump_coefficients = k.shared(points, len(flux.terms))
        if flux.heat is not None:
            self._coldest, self._hottest = k.reduction(MIN), k.reduction(MAX)
            self._mean_temperature = k.reduction(SUM)

    def read_nodes(self) -> None:
        k, flux = self.k, self.flux
        with k.each(self.nodes) as n:
            state, values = self.state_at(n), flux.values(self.state_at(n))
            found, stored = ({}, {}) if flux.reads_current else self._node_coefficients(n)
            found[self._thinnest] = state.density
            if flux.heat is not None:
                found[self._coldest] = found[self._hottest] = values[flux.heat]
                found[self._mean_temperature] = self.geometry.weight(n) * values[flux.heat]
            if flux.follows_field:
                axes = self.geometry.gradients(n, self.reference.directions)
                squares = (squared_along_field(state, axis) for axis in axes)
                found |= dict(zip(self._along_field, squares, strict=True))
            k.accumulate(found, also={self._values[n]: values - flux.exact_values(state)} | stored)

    def read_faces(self) -> None:
        k, flux, points = self.k, self.flux, self.reference.face_point_count
        with k.each(points) as j:
            n, other = self.node_at(j), self.equations.state(self.behind(j))
            half_jump = 0.5 * (flux.values(other) - self._whole(n))
            between = self._whole(n) + half_jump
            found, stored = {self._thinnest: other.density}, {self._half_jumps[j]: half_jump}
            if flux.heat is not None:
                found[self._coldest] = found[self._hottest] = between[flux.heat]
            if self._rule.reads_state and not flux.reads_current:
                highest, of_jump = self._face_coefficients(j, n, between)
                found, stored = found | highest, stored | of_jump
            k.accumulate(found, also=stored)
            k.prefetch(self._outgoing[j])
            k.prefetch(self._inner_rates.view(0, -(-self.nodes * flux.columns // points))[j])

    def read_current(self) -> None:
        """Find the coefficients that have had to wait for the gradient."""
        k = self.k
        with k.each(self.nodes) as n:
            k.accumulate(*self._node_coefficients(n))
        if self._rule.reads_state:
            with k.each(self.reference.face_point_count) as j:
                n = self.node_at(j)
                k.accumulate(*self._face_coefficients(j, n, self._whole(n) + self._half_jumps[j]))

    def measure(self) -> None:
        """Find each term's ``1/h²``, which for some is that along B."""
        whole = along = self._record[0]
        if self.flux.follows_field:
            along = self._record[1] * gradients.inverse_area_along(
                self.reference, self._along_field
            )
            along = self.k.variable(min_value(along, whole))
        self._inverse_areas = [along if t.conducts_along_field else whole for t in self.flux.terms]
        self._stiffest = [c * a for c, a in zip(self._highest, self._inverse_areas, strict=True)]
        scale = gradients.stiffness(self.reference) / DECAY_LIMIT
        self._conductance = scale * self.flux.conductivity(self._stiffest)

    def differentiate(self) -> None:
        self._lifted.find()

    def store_heating(self) -> None:
        rows = heating_rows(self._inner_rates, self.scheme.shape, self.flux)
        with self.k.each(self.nodes) as n:
            state, gradient = self.state_at(n), self._whole_gradient(n)
            self.k.set(rows[n], self.flux.heating(self._coefficients[n], state, gradient))

    def send(self, inherits: Expr, has_equilibrium: bool) -> None:
        """Half of this side's flux at each face point, times the area."""
        k, flux, reference, geometry = self.k, self.flux, self.reference, self.geometry
        if flux.heat is not None:
            # The stages of RKL2 overshoot, and would wear away a range of their own.
            own = as_vector([max_value(self._coldest, 0), self._hottest])
            inherited = inherited_range(self)
            if has_equilibrium:
                # Its rate was recorded under its own range, and cancels under no wider one.
                inherited = as_vector(
                    [min_value(max_value(t, inherited[0]), inherited[1]) for t in own]
                )
            coldest, hottest = k.variable(conditional(inherits, inherited, own))
            spares = self._mean_temperature - coldest, hottest - self._mean_temperature
            pairs = zip(self._highest, self._inverse_areas, strict=True)
            transfers = k.variable(as_vector([c * sqrt(a) for c, a in pairs]))
            k.set(self._inner_rates[self.nodes * flux.columns], self._conductance)
        with k.each(reference.face_point_count) as j:
            n, half_jump = self.node_at(j), self._half_jumps[j]
            gradient, (normal, area) = self._gradient(n), geometry.face(j)
            slope = area * geometry.inverse_jacobian(n) * half_jump
            extra, state = gradients.penalty(reference) * slope, self.state_at(n)
            openness = 0.0
            if self._has_open_faces:
                faces = k.table(np.arange(reference.face_point_count) // reference.points_per_face)
                openness = self._record[2 + k.index(faces[j])]
                extra -= openness * dot(gradient, normal)
            gradient += outer(extra, normal) + flux.exact_gradient(state)
            half = flux.through_face(
                reference,
                self._coefficients[n],
                self._jump_coefficients[j] if self._rule.reads_state else None,
                state,
                gradient,
                between=self._whole(n) + half_jump,
                slope=slope,
                normal=normal,
                direction=0.5 * area * normal,
                openness=openness,
            )
            # Work on the other side's values makes the heat that each cell gains a sum of squares.
            carried = flux.carried(half, self._whole(n) + 2 * half_jump)
            limits = []
            if flux.heat is not None:
                transfer = area * flux.transfer(transfers, state, normal)
                limits = [heat_limits.allowance(transfer, s, reference.degree) for s in spares]
                limits += [coldest, hottest]
            k.set(self._outgoing[j], as_vector([*carried, *limits]))
            # The addresses that follow this batch's are the next one's.
            k.prefetch(self.behind(j + reference.face_point_count + reference.face_count))
            geometry.prefetch(j)

    def take_geometric_source(self) -> None:
        with self.k.scope():
            geometric = GeometricSource(self.k, self.geometry, self.flux.columns, self.flux.vectors)
            geometric.take_flux(lambda n: partial(self._carried, n))
            geometric.save(geometric_rows(self._inner_rates, self.nodes, self.flux.columns))

    def mix_at_nulls(self) -> None:
        """Add the `null_mixing` to the geometric source, which is taken off the rates."""
        k, heat = self.k, self.flux.heat
        weakest, strongest, nearest = k.reduction(MIN), k.reduction(MAX), k.reduction(MIN)
        with k.each(self.nodes) as n:
            found = dict.fromkeys((weakest, strongest), self.state_at(n).magnetic_pressure)
            k.accumulate(found | {nearest: self.geometry.radial(n).inverse_radius})
        rate = heat_limits.null_mixing(self._conductance, weakest, strongest, self.reference.degree)
        rate = k.variable(conditional(gt(nearest, 0), 0.0, rate))
        rows = geometric_rows(self._inner_rates, self.nodes, self.flux.columns)
        with k.each(self.nodes) as n:
            excess = self._values[n, heat] - self._mean_temperature
            k.set(rows[n, heat], rows[n, heat] + rate * excess)

    def take_divergence(self) -> None:
        k, fluxes = self.k, self._lifted.fluxes
        with k.each(self.nodes) as n:
            metric = enumerate(self.geometry.metric(n))
            k.update({fluxes[r * self.nodes + n]: self._carried(n, m) for r, m in metric})
            k.prefetch(self.own.view(self.register_rows, self.size)[n])
        store_inner_divergence(self, fluxes, self._inner_rates.view(0, self.flux.columns))

    def report_stiffness(self, is_first: Expr) -> None:
        report = self.k.cell_argument("diffusion_report", len(DiffusionReport), written=True)
        diffusivities = self.flux.diffusivities(self._stiffest, self._thinnest, self.equations.eos)
        rate = gradients.stiffness(self.reference) * reduce(max_value, diffusivities)
        at_start = {
            DiffusionReport.FIRST_RATE: rate,
            DiffusionReport.NEGATIVE: self._negative,
            DiffusionReport.CHECKSUM: self._checksum,
        }
        if self.flux.uses_extremes(self.reference):
            at_start |= extremes_report(self._coldest, self._hottest)
        rows = {
            report[r.value]: conditional(is_first, v, report[r.value]) for r, v in at_start.items()
        }
        rates = {report[DiffusionReport.RATE.value]: rate}
        shape = self.scheme.shape
        if shortest_sweep(shape, self.flux, self._has_open_faces) < inf:
            inverse = inverse_sweep(shape, self.flux, self._relative_width(), self._openness())
            rates[report[DiffusionReport.SWEEP_RATE.value]] = rate * inverse
        highest = {row: conditional(is_first, v, max_value(row, v)) for row, v in rates.items()}
        self.k.update(rows | highest)

    def _openness(self) -> Expr | None:
        if not self._has_open_faces:
            return None
        return reduce(max_value, (self._record[2 + f] for f in range(self.reference.face_count)))

    def _relative_width(self) -> Expr | None:
        """``Δr/r``, with the cell's outer radius."""
        if not self.geometry.is_axisymmetric:
            return None
        k = self.k
        inner, outer = k.reduction(MIN), k.reduction(MAX)
        with k.each(self.nodes) as n:
            k.accumulate(dict.fromkeys((inner, outer), self.geometry.radial(n).radius))
        return 1 - inner / outer

    def _node_coefficients(self, n: Scalar) -> tuple[dict[Slot, Expr], dict[Slot, Expr]]:
        """What they add to the reductions, and what is stored of them."""
        state, (fields, current) = self.current[n], self._arguments(n)
        own = self.k.variable(self._rule(state, fields=fields, current=current))
        stiffest = list(own)
        if current is not None:
            stiffest = differential_coefficients(self.flux, self._rule, state, fields, current)
        negative = [conditional(lt(c, 0), i + 1.0, 0.0) for i, c in enumerate(own)]
        found = dict(zip(self._highest, stiffest, strict=True))
        found |= {self._negative: reduce(max_value, negative), self._checksum: sum(own)}
        return found, {self._coefficients[n]: own}

    def _face_coefficients(
        self, j: Scalar, n: Scalar, between: Expr
    ) -> tuple[dict[Slot, Expr], dict[Slot, Expr]]:
        """Likewise at a face point, which has the J of its node."""
        state, arguments = self.state_at(n), self._arguments(n)
        on_face = coefficients_between(self.flux, self._rule, state, between, *arguments)
        stored = {self._jump_coefficients[j]: jump_coefficients(self._coefficients[n], on_face)}
        return dict(zip(self._highest, on_face, strict=True)), stored

    def _arguments(self, n: Scalar) -> tuple[Expr | None, Expr | None]:
        """Any fields and any J that the coefficients read."""
        current = self.flux.current(self._whole_gradient(n)) if self.flux.reads_current else None
        return self._fields[n] if self._fields else None, current

    def _carried(self, n: Scalar, direction: Expr) -> Expr:
        state, gradient = self.state_at(n), self._whole_gradient(n)
        through = self.flux(self._coefficients[n], state, gradient, direction)
        return self.flux.carried(through, self._whole(n))

    def _whole_gradient(self, n: Scalar) -> Expr:
        return self._gradient(n) + self.flux.exact_gradient(self.state_at(n))

    def _whole(self, n: Scalar) -> Expr:
        """The values, with the background."""
        return self._values[n] + self.flux.exact_values(self.state_at(n))

    def _gradient(self, n: Scalar) -> Expr:
        """``[value, axis]``, with three axes and without the background."""
        return self._lifted.at(n, self.flux.vectors)
