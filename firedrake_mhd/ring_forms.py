"""The terms that axisymmetry adds to a weak divergence, and the measure that carries ``2πr``.

These specify `kernels.rings`. The divergence is that in the plane, plus ``G/r`` at each node, plus
the one constant with which the cell's ``∫ r u`` changes by its faces' fluxes alone.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import as_vector, conditional, gt, inner
from ufl.core.expr import Expr

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import nodal_space
from firedrake_mhd.physics.cylindrical import AZIMUTHAL, Vectors

#: Each flux through faces, its measure, and whether those faces lie between cells.
FaceTerms = list[tuple[Expr, ufl.Measure, bool]]


class RingMeasure(ufl.Measure):
    """A measure in the (r, z) plane that integrates over the volume of revolution."""

    __slots__ = ()

    @classmethod
    def of(cls, plane: ufl.Measure) -> "RingMeasure":
        """With the domain and the quadrature of an ordinary measure."""
        return cls(
            plane.integral_type(), plane.ufl_domain(), plane.subdomain_id(), plane.metadata()
        )

    def reconstruct(self, *arguments: Any, **options: Any) -> "RingMeasure":
        return self.of(super().reconstruct(*arguments, **options))

    def __rmul__(self, integrand: Any) -> ufl.Form:
        if not isinstance(integrand, Expr | int | float):
            return NotImplemented
        if isinstance(self.subdomain_id(), tuple):
            return super().__rmul__(integrand)  # which comes back here for each id
        return super().__rmul__(2 * np.pi * ufl.SpatialCoordinate(self.ufl_domain())[0] * integrand)


def inverse_radius(d: Discretisation) -> fd.Function:
    """``1/r`` at the nodes, and zero at those on the axis."""
    assert d.rings is not None
    inverse = fd.Function(nodal_space(d.mesh, d.degree))
    inverse.dat.data_wo_with_halos[d.dofs] = d.rings.inverse_radii
    return inverse


class RingTerms:
    """Turns minus the divergence in the plane, in `result`, into the axisymmetric one.

    Parameters
    ----------
    flux
        Along any direction.
    dx
        The scheme's measure in the plane.
    """

    def __init__(
        self,
        d: Discretisation,
        result: fd.Function,
        flux: Callable[[Expr], Expr],
        vectors: Vectors,
        faces: FaceTerms,
        dx: ufl.Measure,
    ) -> None:
        assert d.rings is not None
        self._d, self._result, space = d, result, result.function_space()
        inverse = inverse_radius(d)
        is_off, hoop, turning = gt(inverse, 0), fd.Function(space), fd.Function(space)
        turned = list(vectors.turned(flux(AZIMUTHAL)))
        self._interpolants = {
            hoop: conditional(is_off, 1.0, 0.0) * vectors.hoop(flux),
            turning: as_vector([0 if c == vectors.swirl else v for c, v in enumerate(turned)]),
        }
        self._quotient = conditional(is_off, inverse * hoop, hoop.dx(0))

        # Swirl is tested with r times the constant, which conserves angular momentum.
        r, w = d.rings.radius.value, fd.TestFunction(nodal_space(d.mesh, 0, len(result)))
        arms = [r * r if c == vectors.swirl else r for c in range(len(result))]
        test = as_vector([arm * w[c] for c, arm in enumerate(arms)])
        self._excess = (inner(result, test) + inner(turning, w)) * dx + sum(
            inner(value, test("+") - test("-") if is_interior else test) * measure
            for value, measure, is_interior in faces
        )
        self._volumes = self._per_cell(fd.assemble(sum(test) * dx))

    @property
    def form(self) -> ufl.Form:
        """By how much each cell's budget is out."""
        return self._excess

    def apply(self, assemble: Callable[[], Any]) -> None:
        """Correct `result`, given a means to assemble the `form`."""
        d, result = self._d, self._result
        for function, expression in self._interpolants.items():
            function.interpolate(expression)
        result -= fd.Function(result.function_space()).interpolate(self._quotient)
        excess = self._per_cell(assemble()) / self._volumes
        dofs = d.dofs[: d.cell_count]
        result.dat.data.reshape(-1, len(result))[dofs] -= excess[:, None]

    def _per_cell(self, assembled: Any) -> np.ndarray:
        values = assembled.dat.data_ro.reshape(-1, len(self._result))
        return values[self._d.cell_dofs[: self._d.cell_count]]
