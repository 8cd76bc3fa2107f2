"""Find which sides of a Gmsh model are periodic, and which of their nodes belong together."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_mhd.meshes.gmsh_files.entities import Entity, entity_pieces, nodes_on
from firedrake_mhd.meshes.gmsh_files.nodes import Nodes
from firedrake_mhd.meshes.kd_tree import nearest

#: Periodic nodes may miss their places by this share of the mesh's size.
MISMATCH = 1e-6
#: An entity, the one it copies, pairs of their nodes' tags, and a 4 × 4 affine map or nothing.
_Declared = tuple[Entity, Entity, np.ndarray, np.ndarray]


@dataclass
class Link:
    """Two entities that periodicity makes one. Nodes are numbered as in `Nodes`."""

    #: All nodes of each, or none if the file does not tell.
    sides: tuple[np.ndarray, np.ndarray]
    #: ``[pair, side]``.
    pairs: np.ndarray


def model_links(gmsh: Any) -> list[Link]:
    """Those of the current model."""
    declared = []
    for entity in gmsh.model.getEntities():
        original, own, images, transform = gmsh.model.mesh.getPeriodicNodes(*entity)
        if original != entity[1]:
            pairs = np.column_stack([own, images]).astype(int)
            declared.append((entity, (entity[0], original), pairs, transform))
    return _completed(gmsh, declared)


def listed_links(gmsh: Any, data: bytes, version: float) -> list[Link]:
    """`model_links` from the text of the model's file, where Gmsh would skip what is damaged."""
    section = re.search(rb"\n\$Periodic\n(.*)\$EndPeriodic", data, re.DOTALL)
    if not section:
        return []
    try:
        declared = _parsed(iter(section[1].split()), version)
    except (ValueError, StopIteration):
        raise ValueError("its $Periodic section is damaged") from None
    return _completed(gmsh, declared)


def _parsed(words: Iterator[bytes], version: float) -> list[_Declared]:
    def take(count: int, kind: type) -> np.ndarray:
        return np.array([kind(next(words)) for _ in range(count)], dtype=kind)

    declared = []
    for _ in range(int(next(words))):
        dimension, copy, original = take(3, int).tolist()
        word, transform = next(words), np.zeros(0)
        if word == (b"Affine" if version < 4 else b"16"):
            transform, word = take(16, float), next(words)
        elif version > 4:
            word = next(words)
        pairs = take(2 * int(word), int).reshape(-1, 2)
        declared.append(((dimension, copy), (dimension, original), pairs, transform))
    if any(words):
        raise ValueError
    return declared


def _completed(gmsh: Any, declared: Iterable[_Declared]) -> list[Link]:
    """Pair the rest of the nodes by position.

    Gmsh lists none for the sides of a transfinite volume, and none that subdivision has added.
    """
    nodes, pieces, links = Nodes(gmsh), entity_pieces(gmsh), []
    points = nodes.points
    for copy, original, listed, transform in declared:
        own, images = (nodes.numbers(nodes_on(gmsh, pieces.get(e, []))) for e in (copy, original))
        link = Link((own, images), nodes.numbers(_saved_pairs(listed, nodes.tags)))
        links.append(link)
        if not len(listed) and not (copy in pieces and original in pieces):
            own = images = np.arange(len(points))  # A converter has dropped the entities.
        if len(link.pairs):
            moved = points[images] + np.subtract(*points[link.pairs[0]])
        elif len(transform) and len(own) and len(images):
            moved = _mapped(points[images], transform.reshape(4, 4)[:3], points[own])
        else:
            continue
        found = nearest(moved, points[own], MISMATCH * nodes.extent)
        matched = np.column_stack([own[found[found >= 0]], images[found >= 0]])
        link.pairs = np.vstack([link.pairs, matched[~np.isin(matched[:, 0], link.pairs[:, 0])]])
    return links


def _mapped(points: np.ndarray, matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Points under an affine map whose shift may be in other units than they are."""
    turned, shift = points @ matrix[:, :3].T, matrix[:, 3]
    # Mesh.ScalingFactor scales the nodes as they are saved, but not the map.
    gap = (target.min(axis=0) - turned.min(axis=0)) @ shift
    return turned + (shift * gap / (shift @ shift) if gap > 0 else shift)


def _saved_pairs(listed: np.ndarray, tags: np.ndarray) -> np.ndarray:
    """The pairs whose nodes the mesh has. Gmsh lists sides that it does not save, too."""
    known = np.isin(listed, tags)
    saved = known.all(axis=1)
    if 2 * saved.sum() > len(listed) and (known.any(axis=1) & ~saved).any():
        raise ValueError(f"its $Periodic section is damaged: there is no node {listed[~known][0]}")
    return listed[saved]
