"""Find the nodes that periodic sides share, and join them."""

import re
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from firedrake_mhd.discretisation.kd_tree import nearest
from firedrake_mhd.discretisation.spaces import format_point
from firedrake_mhd.gmsh_files.whole_mesh import NOISE, find_rows


def periodic_nodes(gmsh: Any) -> list[np.ndarray]:
    """For each periodic entity, its nodes' tags beside those of their images."""
    found = (gmsh.model.mesh.getPeriodicNodes(*entity) for entity in gmsh.model.getEntities())
    return [np.column_stack([own, images]).astype(int) for _, own, images, _ in found]


def listed_periodic_nodes(gmsh: Any, data: bytes, version: float) -> list[np.ndarray]:
    """`periodic_nodes` from the text of a file.

    Gmsh would skip what is damaged there, and in format 2.2 seek entities by their switched tags.
    """
    section = re.search(rb"\n\$Periodic\n(.*)\$EndPeriodic", data, re.DOTALL)
    if not section:
        return []
    words, links = iter(section[1].split()), []

    def take(count: int, kind: type) -> np.ndarray:
        return np.array([kind(next(words)) for _ in range(count)], dtype=kind)

    try:
        for _ in range(int(next(words))):
            take(3, int)
            word, transform = next(words), None
            if word == (b"Affine" if version < 4 else b"16"):
                transform, word = take(16, float), next(words)
            elif version > 4:
                word = next(words)
            pairs = take(2 * int(word), int).reshape(-1, 2)
            # Gmsh lists no nodes for the sides of a transfinite volume.
            listed = len(pairs) or transform is None
            links.append(pairs if listed else _matching_nodes(gmsh, transform))
        if any(words):
            raise ValueError
    except (ValueError, StopIteration):
        raise ValueError("its $Periodic section is damaged") from None
    return links


def _matching_nodes(gmsh: Any, transform: Any) -> np.ndarray:
    """The tags of nodes that an affine map takes onto each other."""
    tags, points, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    points, matrix = points.reshape(-1, 3), transform.reshape(4, 4)[:3]
    found = nearest(points @ matrix[:, :3].T + matrix[:, 3], points, NOISE * np.ptp(points))
    matched = found >= 0
    return np.column_stack([tags[found[matched]], tags[matched]]).astype(int)


def saved_pairs(link: np.ndarray, tags: np.ndarray) -> np.ndarray:
    """The pairs of a link whose nodes the mesh has. Gmsh lists sides that it does not save, too."""
    known = np.isin(link, tags)
    saved = known.all(axis=1)
    if 2 * saved.sum() > len(link) and (known.any(axis=1) & ~saved).any():
        raise ValueError(f"its $Periodic section is damaged: there is no node {link[~known][0]}")
    return link[saved]


def periodic_images(points: np.ndarray, links: list[np.ndarray]) -> np.ndarray:
    """For each node, the first of those that it is joined to."""
    for link in links:
        shifts = points[link[:, 0]] - points[link[:, 1]]
        if np.ptp(shifts, axis=0).max() > 1e-6 * np.ptp(points, axis=0).max():
            raise ValueError(
                f"the side at {format_point(points[link[0, 0]])} is periodic by more than a "
                "translation, which is not supported"
            )
    pairs = np.vstack([np.zeros((0, 2), dtype=int), *links])
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
    _, sets = connected_components(graph, directed=False)
    return np.unique(sets, return_index=True)[1][sets]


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
