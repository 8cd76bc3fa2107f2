"""Measures: on volumes of revolution, and on faces, which extruded meshes spell differently."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

WHOLE_BOUNDARY = "on_boundary"


class RevolvedMeasure(ufl.Measure):
    """A measure in the (r, z) plane that integrates over the volume of revolution."""

    __slots__ = ()

    @classmethod
    def of(cls, plane: ufl.Measure) -> "RevolvedMeasure":
        """With the domain and the quadrature of an ordinary measure."""
        return cls(
            plane.integral_type(), plane.ufl_domain(), plane.subdomain_id(), plane.metadata()
        )

    def reconstruct(self, *arguments: Any, **options: Any) -> "RevolvedMeasure":
        return self.of(super().reconstruct(*arguments, **options))

    def __rmul__(self, integrand: Any) -> ufl.Form:
        if not isinstance(integrand, Expr | int | float):
            return NotImplemented
        if isinstance(self.subdomain_id(), tuple):
            return super().__rmul__(integrand)  # which comes back here for each id
        return super().__rmul__(2 * np.pi * ufl.SpatialCoordinate(self.ufl_domain())[0] * integrand)


def interior_measures(mesh: Any, options: dict[str, Any]) -> list[ufl.Measure]:
    """The measures that together cover the faces between cells."""
    if mesh.extruded:
        return [fd.dS_v(mesh, **options), fd.dS_h(mesh, **_horizontal(options))]
    return [fd.dS(mesh, **options)]


def boundary_measure(mesh: Any, label: Any, options: dict[str, Any]) -> ufl.Measure:
    """The measure on one boundary id."""
    if label in ("bottom", "top"):
        return (fd.ds_b if label == "bottom" else fd.ds_t)(mesh, **_horizontal(options))
    measure = fd.ds_v if mesh.extruded else fd.ds
    return measure("everywhere" if label == WHOLE_BOUNDARY else label, domain=mesh, **options)


def _horizontal(options: dict[str, Any]) -> dict[str, Any]:
    """Such a face is a base cell times a point, which has no lumped rule above degree 1."""
    return options | {"degree": (options["degree"], 1)}
