"""The linear stability limits of the scheme. `benchmarks/stability_limits.py` measures them."""

from firedrake_mhd.meshes.reference import ReferenceCell

#: For each degree from 0, the largest stable ``Δt Σ (|v·n| + c) |∇ξ|``. The sum runs over the axes
#: of a cube, or the barycentric coordinates of a simplex.
LIMITS = {
    "cube": (1.25, 1.06, 0.418, 0.209, 0.125, 0.0837, 0.0598, 0.0448, 0.0349),
    "triangle": (1.25, 0.555, 0.311, 0.201, 0.136, 0.100, 0.0756, 0.0598, 0.0479),
    "tetrahedron": (0.837, 0.439, 0.250, 0.168, 0.116, 0.0879, 0.0672),
}


def stability_limit(cell: ReferenceCell) -> float:
    """The largest stable product of the step and a cell's crossing rate."""
    return LIMITS[cell.name if cell.simplex else "cube"][cell.degree]
