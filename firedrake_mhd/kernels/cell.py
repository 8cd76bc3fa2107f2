"""A kernel's view of one cell of a level, and the DG divergence on it."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from ufl import min_value, zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, SUM, KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.kernels.operators import each_product
from firedrake_mhd.kernels.records import CellGeometry, Report, equations_in
from firedrake_mhd.physics.equations import State
from firedrake_mhd.physics.smoothness import squared_roughness
from firedrake_mhd.problem import Problem


class Cell:
    """A cell of a level, and what lies behind its faces."""

    def __init__(self, k: KernelBuilder, problem: Problem) -> None:
        self.k, self.problem = k, problem
        self.reference = reference = problem.discretisation.cell
        self.equations = equations = equations_in(k, problem)
        self.nodes, self.size = reference.node_count, equations.size
        self.entropy_row = self.nodes * self.size
        self.level = k.whole_argument("level")
        self.own = k.cell_argument("current", self.entropy_row + 1)
        self.current = k.cached(self.own, self.entropy_row).view(0, self.size)
        self.result = k.cell_argument("result", self.entropy_row + 1, written=True)
        self.report = k.cell_argument("report", len(Report), written=True)
        addresses = reference.face_point_count + reference.face_count
        self.outer = k.cell_argument("outer", addresses, integer=True)
        self.geometry = CellGeometry(k, problem.discretisation)
        self._parts = len(equations.squares(self.current[0]))
        self.jumps: Expr = zero(self._parts)
        self.relaxes = problem.entropy_filter.relax_resolved and reference.degree > 0

    def state_at(self, n: Scalar) -> State:
        """At a node."""
        return self.equations.state(self.current[n])

    def inner(self, j: Scalar) -> Slot:
        """The state inside a face point."""
        return self.current[self.k.index(self.k.table(self.reference.face_nodes.ravel())[j])]

    def behind(self, j: Scalar) -> Slot:
        """The state outside a face point."""
        return self.k.strided(self.level, self.outer[j], self.size)

    def prefetch(self, j: Scalar) -> None:
        """Ask for a share of what comes next, while the Riemann solver keeps the core busy."""

    def weak_divergence(
        self,
        flux: Callable[[State, Expr], Expr],
        face_flux: Callable[[State, State, Expr], Expr],
        width: int,
        store: Callable[[Scalar, Expr], None],
        with_jumps: bool = False,
    ) -> None:
        """Hand `store` minus the DG divergence of a flux of `width` components at each node."""
        k, reference, geometry = self.k, self.reference, self.geometry
        first_face = reference.dimension * self.nodes
        with k.scope():
            fluxes = k.shared(first_face + reference.face_point_count, width)
            # The neighbours' values wait where their fluxes will go, if there is room.
            outer, first_outer = fluxes, first_face
            if width < self.size:
                outer, first_outer = k.shared(reference.face_point_count, self.size), 0
            with k.each(reference.face_point_count) as j:
                k.set(outer[first_outer + j, : self.size], self.behind(j))
            with k.each(self.nodes) as n:
                state = self.state_at(n)
                metric = geometry.metric(n)
                k.update({fluxes[r * self.nodes + n]: flux(state, m) for r, m in enumerate(metric)})
            if with_jumps:
                self.jumps = k.reduction(SUM, self._parts)
            with k.each(reference.face_point_count) as j:
                own, other = self.inner(j), outer[first_outer + j, : self.size]
                normal, area = geometry.face(j)
                value = area * face_flux(
                    self.equations.state(own), self.equations.state(other), normal
                )
                jumps = {self.jumps: self.equations.squares(other - own)} if with_jumps else {}
                k.accumulate(jumps, also={fluxes[first_face + j]: value})
                self.prefetch(j)
            self.apply_weak(reference.divergence, fluxes, store)

    def apply_weak(
        self, operator: np.ndarray, values: Array, store: Callable[[Scalar, Expr], None]
    ) -> None:
        """Hand `store` each row of ``operator @ values``, corrected for this cell's mass matrix."""
        k, geometry = self.k, self.geometry
        if geometry.inverse_mass is None:
            with each_product(k, operator, values) as (n, total):
                store(n, geometry.inverse_jacobian(n) * total)
            return
        residual = k.shared(self.nodes, values.columns)
        with each_product(k, operator, values) as (n, total):
            k.set(residual[n], total)
        with k.each(self.nodes) as n:
            total = k.variable(zero(values.columns))
            with k.repeat(self.nodes) as m:
                k.set(total, total + geometry.inverse_mass[n, m] * residual[m])
            store(n, total)

    def report_final(self, state: Array, least_pressure: Expr) -> None:
        """Report what the next step's size, and this one's acceptance, depend on."""
        k = self.k
        rate, checksum = k.reduction(MAX), k.reduction(SUM)
        with k.each(self.nodes) as n:
            node = self.equations.state(state[n])
            gradients = self.geometry.gradients(n, self.reference.directions)
            rate_here = self.equations.crossing_rate(node, gradients)
            k.accumulate({rate: rate_here, checksum: node.density + node.pressure})
        k.update(
            {
                self.report[Report.RATE.value]: rate,
                self.report[Report.CHECKSUM.value]: checksum,
                self.report[Report.MINUS_PRESSURE.value]: -least_pressure,
            }
        )

    def least_entropy_nearby(self) -> Expr:
        """Over this cell, its neighbours and its ghosts."""
        reference = self.reference
        faces = range(reference.face_point_count, reference.face_point_count + reference.face_count)
        nearby = [self.own[self.entropy_row], *(self.level[self.outer[face]] for face in faces)]
        return reduce(min_value, nearby)

    def mean(self) -> Slot:
        """The mean state."""
        mean = self.k.reduction(SUM, self.size)
        with self.k.each(self.nodes) as n:
            self.k.accumulate({mean: self.geometry.weight(n) * self.current[n]})
        return mean

    def roughness(self, mean: Slot) -> Slot:
        """The `squared_roughness` of the cell, once its `jumps` are known."""
        k = self.k
        deviations = k.reduction(SUM, self._parts)
        with k.each(self.nodes) as n:
            k.accumulate({deviations: self.equations.squares(self.current[n] - mean)})
        jumps = self.jumps / self.reference.face_point_count
        degree, scales = (
            self.reference.degree,
            self.equations.inverse_scales(self.equations.state(mean)),
        )
        return k.variable(squared_roughness(jumps, deviations / self.nodes, scales, degree))

    def sum_jumps(self) -> None:
        """Find `jumps`, where `weak_divergence` has not."""
        self.jumps = self.k.reduction(SUM, self._parts)
        with self.k.each(self.reference.face_point_count) as j:
            self.k.accumulate({self.jumps: self.equations.squares(self.behind(j) - self.inner(j))})
