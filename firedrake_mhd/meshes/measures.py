"""Measures on faces, which Firedrake spells differently on extruded meshes."""

from typing import Any

import firedrake as fd
import ufl

WHOLE_BOUNDARY = "on_boundary"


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
