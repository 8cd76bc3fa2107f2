"""Structured meshes of boxes, for every cell type."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def box(
    cell: str,
    counts: int | Sequence[int],
    lower: float | Sequence[float] = 0.0,
    upper: float | Sequence[float] = 1.0,
    *,
    periodic: str = "xyz",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Any:
    """A box that is periodic along the named axes.

    The other sides have Firedrake's ids: 1 and 2 across x, 3 and 4 across y, and 5 and 6 across z.
    Hexahedra are extruded, so that their last two are ``"bottom"`` and ``"top"``.
    """
    size = DIMENSIONS[cell]
    n = [int(count) for count in np.broadcast_to(counts, size)]
    lengths = np.broadcast_to(np.subtract(upper, lower), size).tolist()
    wraps = [axis in periodic for axis in "xyz"[:size]]
    if any(count < (3 if wrap else 1) for count, wrap in zip(n, wraps, strict=True)):
        raise ValueError("cells must be at least 3 along a periodic axis, and 1 otherwise")
    if cell == "interval":
        mesh = (fd.PeriodicIntervalMesh if wraps[0] else fd.IntervalMesh)(*n, *lengths, comm=comm)
    elif cell == "tetrahedron" and any(wraps):
        if not all(wraps):
            raise ValueError("a box of tetrahedra is periodic along all axes or none")
        mesh = fd.PeriodicBoxMesh(*n, *lengths, comm=comm)
    elif cell == "tetrahedron":
        mesh = fd.BoxMesh(*n, *lengths, comm=comm)
    else:
        plane, options = (*n[:2], *lengths[:2]), {"quadrilateral": cell != "triangle", "comm": comm}
        if wraps[0] or wraps[1]:
            direction = "both" if wraps[0] and wraps[1] else "x" if wraps[0] else "y"
            mesh = fd.PeriodicRectangleMesh(*plane, direction=direction, **options)
        else:
            mesh = fd.RectangleMesh(*plane, **options)
        if cell == "hexahedron":
            mesh = fd.ExtrudedMesh(mesh, n[2], lengths[2] / n[2], periodic=wraps[2])
    mesh.coordinates.dat.data_with_halos[...] += np.asarray(lower)
    return mesh


def bent(mesh: Any, amplitude: float = 0.05, order: int = 1) -> Any:
    """Move the points of a unit box smoothly, keeping its sides in place.

    With `order` 1 only the vertices move. Higher orders curve the cells' edges too.
    """
    x = fd.SpatialCoordinate(mesh)
    shift = amplitude
    for coordinate in x:
        shift = shift * fd.sin(2 * fd.pi * coordinate)
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space = fd.VectorFunctionSpace(mesh, family, order, variant="equispaced")
    moved = x + shift * fd.as_vector([1, -0.7, 0.5][: len(x)])
    return fd.Mesh(fd.Function(space).interpolate(moved))
