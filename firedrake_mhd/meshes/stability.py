"""The linear stability limits of the scheme. `benchmarks/stability_limits.py` measures them."""

from math import nan

from firedrake_mhd.meshes.reference import ReferenceCell

#: SSPRK3 is stable for a mode that decays at up to this rate times the step.
DECAY_LIMIT = 2.51
#: For each number of stages and each degree, the largest stable ``Δt Σ (|v·n| + c) |∇ξ|``. The sum
#: runs over the axes of a tensor-product cell, or the barycentric coordinates of a simplex. Four
#: stages are used from degree 2 up.
LIMITS = {
    3: {
        "tensor product": (1.25, 1.06, 0.418, 0.209, 0.125, 0.0837, 0.0598, 0.0448, 0.0349),
        "triangle": (1.25, 0.555, 0.311, 0.201, 0.136, 0.100, 0.0756, 0.0598, 0.0479),
        "tetrahedron": (0.837, 0.439, 0.250, 0.168, 0.116, 0.0879, 0.0672),
    },
    4: {
        "tensor product": (nan, nan, 0.619, 0.361, 0.240, 0.171, 0.122, 0.0919, 0.0714),
        "triangle": (nan, nan, 0.468, 0.318, 0.230, 0.175, 0.138, 0.112, 0.0933),
        "tetrahedron": (nan, nan, 0.409, 0.275, 0.204, 0.161, 0.128),
    },
}


def stability_limit(cell: ReferenceCell, stages: int = 3) -> float:
    """The largest stable product of the step and a cell's CFL rate."""
    return LIMITS[stages][cell.name if cell.simplex else "tensor product"][cell.degree]
