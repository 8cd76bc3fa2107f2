"""A mesh as arrays on one rank, on its way from Gmsh to Firedrake."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np

#: Gmsh's names for the supported cells, and the order in which PETSc wants their vertices.
VERTEX_ORDER = {
    "Line": [0, 1],
    "Triangle": [0, 1, 2],
    "Quadrilateral": [0, 1, 2, 3],
    "Tetrahedron": [1, 0, 2, 3],
    "Hexahedron": [0, 3, 2, 1, 4, 5, 6, 7],
}
#: Positions closer than this share of a cell's size differ only by Gmsh's round-off.
NOISE = 1e-8


@dataclass
class WholeMesh:
    """A whole mesh. Vertices that periodicity joins have one number."""

    name: str
    #: ``[cell, corner]`` and ``[vertex, axis]``.
    vertices: np.ndarray
    coordinates: np.ndarray
    #: ``[corner, axis]``: where the corners are in the unit cell.
    corners: np.ndarray
    order: int
    #: ``[cell, point, axis]`` on `lattice_points`, or ``None`` if `coordinates` say it all.
    positions: np.ndarray | None = None
    #: For each physical tag, cell numbers, and ``[face, corner]`` vertices.
    cell_groups: dict[int, np.ndarray] = field(default_factory=dict)
    face_groups: dict[int, np.ndarray] = field(default_factory=dict)
    #: How many quadrilaterals became two triangles each.
    split_count: int = 0


def lattice_points(dimension: int, order: int) -> np.ndarray:
    """Equispaced points of the unit cube, with the last axis running fastest."""
    return np.array(list(product(range(order + 1), repeat=dimension))) / order


def row_keys(vertices: np.ndarray) -> np.ndarray:
    """One sortable item for each row, whatever the order within the row."""
    rows = np.ascontiguousarray(np.sort(vertices, axis=1), dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


def find_rows(wanted: np.ndarray, available: np.ndarray) -> np.ndarray:
    """For each wanted set of vertices, the first available row that holds it."""
    keys, first = np.unique(row_keys(available), return_index=True)
    return first[np.searchsorted(keys, row_keys(wanted))]
