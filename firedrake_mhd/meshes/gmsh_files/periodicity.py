"""Join the nodes that periodic sides share, and check that this joins the sides."""

from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from firedrake_mhd.meshes.gmsh_files.periodic_links import MISMATCH, Link
from firedrake_mhd.meshes.gmsh_files.whole_mesh import find_rows, row_keys
from firedrake_mhd.meshes.spaces import format_point


def periodic_images(points: np.ndarray, links: list[Link]) -> np.ndarray:
    """For each node, the first of those that it is joined to."""
    extent = np.ptp(points, axis=0).max()
    for link in links:
        shifts = points[link.pairs[:, 0]] - points[link.pairs[:, 1]]
        if len(shifts) and np.ptp(shifts, axis=0).max() > MISMATCH * extent:
            raise ValueError(
                f"the side at {format_point(points[link.pairs[0, 0]])} is periodic by more than a "
                "translation, which is not supported"
            )
    pairs = np.vstack([np.zeros((0, 2), dtype=int), *(link.pairs for link in links)])
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
    _, sets = connected_components(graph, directed=False)
    return np.unique(sets, return_index=True)[1][sets]


def require_joined(
    links: list[Link],
    cells: np.ndarray,
    image: np.ndarray,
    points: np.ndarray,
    corners: np.ndarray,
    simplex: bool,
) -> None:
    """Refuse a face of a periodic side that has no partner, and would pass for a boundary."""
    if not links:
        return
    on_a_side = np.zeros(len(points), dtype=bool)
    on_a_side[np.hstack([nodes for link in links for nodes in (*link.sides, *link.pairs.T)])] = True
    faces = cells[:, _face_corners(corners, simplex)]
    faces = faces[on_a_side[faces].all(axis=2)]
    _, inverse, counts = np.unique(row_keys(image[faces]), return_inverse=True, return_counts=True)
    faces = faces[counts[inverse] == 1]
    for link in links:
        own, images = (np.isin(faces, side).all(axis=1) for side in link.sides)
        # If the cells at one side were not saved, the other side is a boundary indeed.
        if own.any() and images.any():
            where = format_point(points[faces[own][0]].mean(axis=0))
            raise ValueError(
                f"its periodic sides are not meshed alike: the face at {where} has no partner. "
                "Make the sides periodic before meshing, and give transfinite ones the same nodes "
                "and diagonals"
            )


def _face_corners(corners: np.ndarray, simplex: bool) -> np.ndarray:
    """``[face, corner]``: which corners of a cell each of its faces has."""
    if simplex:
        return np.array(list(combinations(range(len(corners)), len(corners) - 1)))
    return np.array([np.flatnonzero(axis == end) for axis in corners.T for end in (0, 1)])


def require_wide(
    vertices: np.ndarray, points: np.ndarray, corners: np.ndarray, simplex: bool
) -> None:
    """Refuse different edges between the same two vertices, which PETSc would take for one."""
    steps = np.abs(corners[:, None] - corners).sum(axis=2)
    first, second = np.nonzero(np.triu(steps > 0 if simplex else steps == 1))
    ends = np.stack([vertices[:, first], vertices[:, second]], axis=2).reshape(-1, 2)
    edges = (points[:, second] - points[:, first]).reshape(len(ends), -1)
    edges *= np.sign(ends[:, 1:] - ends[:, :1])
    mismatch = np.linalg.norm(edges - edges[find_rows(ends, ends)], axis=1)
    if (ends[:, 0] == ends[:, 1]).any() or (mismatch > np.linalg.norm(edges, axis=1) / 2).any():
        raise ValueError(
            "it is too coarse: it must be at least three cells wide in each periodic direction"
        )
