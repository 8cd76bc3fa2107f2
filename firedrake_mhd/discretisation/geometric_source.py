"""The geometric source term, which turns a divergence in the plane into an axisymmetric one."""

from collections.abc import Callable

import numpy as np
from ufl import as_vector, conditional, gt
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MIN, SUM, KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.geometry import CellGeometry
from firedrake_mhd.discretisation.products import each_product
from firedrake_mhd.physics.axisymmetry import AZIMUTHAL, Vectors

#: Gives the flux along any direction.
Flux = Callable[[Expr], Expr]


class GeometricSource:
    """The term ``−G/r`` at each node, and the constant that makes the cell's budget exact.

    Call `take_flux`, then `add` for each node, and then `finish`. Between two kernels, `save` and
    `load` carry over what the first of those has found.

    Attributes
    ----------
    constant
        That one, once `finish` has found it.
    """

    constant: Slot

    def __init__(
        self, k: KernelBuilder, geometry: CellGeometry, width: int, vectors: Vectors
    ) -> None:
        self._k, self._geometry, self._width, self._vectors = k, geometry, width, vectors
        self._nodes = geometry.cell.node_count
        self._rates = k.nodal(width)
        self._turning, self._mean = k.reduction(SUM, width), k.reduction(SUM, width)

    def take_flux(
        self, flux_at: Callable[[Scalar], Flux], also_at: Callable[[Scalar], dict] = lambda _: {}
    ) -> None:
        """Find ``G/r``, and make any other assignments that share its work."""
        k, geometry, vectors = self._k, self._geometry, self._vectors
        least = k.reduction(MIN)
        with k.each(self._nodes) as n:
            flux, radial = flux_at(n), geometry.radial(n)
            # Angular momentum has no source.
            turning = list(vectors.turned(flux(AZIMUTHAL)))
            turning = [0 if c in vectors.swirls else part for c, part in enumerate(turning)]
            k.accumulate(
                {
                    self._turning: radial.plane_weight * as_vector(turning),
                    least: radial.inverse_radius,
                },
                also=also_at(n)
                | {self._rates[n]: radial.inverse_radius * vectors.geometric_flux(flux)},
            )
        if geometry.cell.degree:
            with k.if_any(gt(1e-300, least)), k.scope():
                self._take_limit()

    def save(self, rows: Array) -> None:
        """Fill a row for each node, and one more."""
        with self._k.each(self._nodes) as n:
            self._k.set(rows[n], self._rates[n])
        self._k.set(rows[self._nodes], self._turning)

    def load(self, rows: Array, read: Callable[[Expr], Expr] = lambda row: row) -> None:
        """In place of `take_flux`."""
        with self._k.each(self._nodes) as n:
            self._k.set(self._rates[n], read(rows[n]))
        self._k.set(self._turning, read(rows[self._nodes]))

    def add(self, n: Scalar, planar: Expr) -> None:
        """Take minus the divergence in the plane, within a loop over the nodes."""
        rate, geometry = planar - self._rates[n], self._geometry
        weighted = self._weighted(rate, geometry.weight(n), geometry.radial(n).inertia_weight)
        self._k.accumulate({self._mean: weighted}, also={self._rates[n]: rate})

    def finish(self, crossing: Array, store: Callable[[Scalar, Expr], None]) -> None:
        """Hand `store` each node's rate, given what leaves through each face point."""
        k = self._k
        self.constant = k.variable(-(self._leaving(crossing) + self._turning + self._mean))
        with k.each(self._nodes) as n:
            store(n, self._rates[n] + self.constant)

    def _leaving(self, crossing: Array) -> Slot:
        """The rate at which fluxes through the faces lower the means."""
        k, geometry = self._k, self._geometry
        total = k.reduction(SUM, self._width)
        with k.each(geometry.cell.face_point_count) as j:
            k.accumulate({total: self._weighted(crossing[j], *geometry.radial_face(j))})
        return total

    def _weighted(self, values: Expr, weight: Expr, inertia_weight: Expr) -> Expr:
        weights = [
            inertia_weight if c in self._vectors.swirls else weight for c in range(self._width)
        ]
        return as_vector([w * values[c] for c, w in enumerate(weights)])

    def _take_limit(self) -> None:
        """On the axis, ``G/r`` is the derivative by r of a G that vanishes there."""
        k, geometry, cell = self._k, self._geometry, self._geometry.cell
        values = k.shared(self._nodes, self._width)
        with k.each(self._nodes) as n:
            k.set(values[n], geometry.radial(n).radius * self._rates[n])
        for axis, derivative in zip(np.eye(cell.dimension), cell.derivatives, strict=True):
            with each_product(k, derivative, values) as (n, slope):
                (gradient,) = geometry.gradients(n, axis[None])
                share = conditional(gt(geometry.radial(n).inverse_radius, 0), 0.0, gradient[0])
                k.set(self._rates[n], self._rates[n] + share * slope)
