"""Measures on faces, which Firedrake spells differently on extruded meshes."""

from typing import Any

import firedrake as fd
import ufl

WHOLE_BOUNDARY = "on_boundary"


def interior_measures(mesh: Any, options: dict[str, Any]) -> list[ufl.Measure]:
    """The measures that together cover the faces between cells."""
    return [dS(mesh, **options) for dS in ((fd.dS_v, fd.dS_h) if mesh.extruded else (fd.dS,))]


def boundary_measure(mesh: Any, label: Any, options: dict[str, Any]) -> ufl.Measure:
    """The measure on one boundary id."""
    if label in ("bottom", "top"):
        return (fd.ds_b if label == "bottom" else fd.ds_t)(mesh, **options)
    measure = fd.ds_v if mesh.extruded else fd.ds
    return measure("everywhere" if label == WHOLE_BOUNDARY else label, domain=mesh, **options)
