"""The linear stability limits of the scheme. `benchmarks/stability_limits.py` measures them."""

from firedrake_mhd.meshes.reference import ReferenceCell

#: For each degree from 0, the largest stable ``Δt Σ (|v·n| + c) |∇ξ|`` with three stages, then with
#: four. The sum runs over the axes of a cube, or the barycentric coordinates of a simplex.
LIMITS = {
    3: {
        "cube": (1.25, 1.06, 0.418, 0.209, 0.125, 0.0837, 0.0598, 0.0448, 0.0349),
        "triangle": (1.25, 0.555, 0.311, 0.201, 0.136, 0.100, 0.0756, 0.0598, 0.0479),
        "tetrahedron": (0.837, 0.439, 0.250, 0.168, 0.116, 0.0879, 0.0672),
    },
    4: {
        "cube": (2.00, 1.42, 0.619, 0.361, 0.240, 0.171, 0.122, 0.0919, 0.0714),
        "triangle": (2.00, 0.805, 0.468, 0.318, 0.230, 0.175, 0.138, 0.112, 0.0933),
        "tetrahedron": (1.33, 0.638, 0.409, 0.275, 0.204, 0.161, 0.128),
    },
}


def stability_limit(cell: ReferenceCell, stages: int = 3) -> float:
    """The largest stable product of the step and a cell's crossing rate."""
    return LIMITS[stages][cell.name if cell.simplex else "cube"][cell.degree]
