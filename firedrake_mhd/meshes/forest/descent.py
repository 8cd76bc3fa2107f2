"""What lies behind a child's faces follows from what lies behind its parent's."""

from functools import cache
from typing import NamedTuple

import numpy as np

from firedrake_mhd.meshes.forest.symmetries import face_images
from firedrake_mhd.meshes.reference import ReferenceCell
from firedrake_mhd.meshes.subdivision import children, face_of


class Descent(NamedTuple):
    """A *way* to meet a face is ``face × turns + turn``, with the face that is behind it.

    The last three are ``[child, face, way of the parent's face]``.
    """

    turns: int
    is_outer: np.ndarray  #: ``[child, face]``: whether it is part of a face of the parent
    outer_face: np.ndarray  #: which one, or else any
    child: np.ndarray  #: that behind it: a sibling, or one of the parent's neighbour
    way: np.ndarray  #: in which it meets that
    part: np.ndarray  #: or that neighbour itself: the child of its face × turns + turn


@cache
def descent(cell: ReferenceCell) -> Descent:
    """Found by matching the corners of faces."""
    linear = cell.of_degree(1)
    turns, faces = face_images(linear), linear.face_points
    corners = children(linear).images(linear.nodes)[:, linear.face_nodes]
    weights = linear.lagrange(corners.reshape(-1, cell.dimension)).reshape(*corners.shape[:3], -1)
    weights = np.moveaxis(weights[..., linear.face_nodes], 3, 2)  # [child, face, parent's, ...]
    lies_on = weights.sum(axis=4).min(axis=3) > 0.99
    is_outer, outer_face = lies_on.any(axis=2), lies_on.argmax(axis=2)
    weights = np.take_along_axis(weights, outer_face[:, :, None, None, None], axis=2)

    across = weights @ faces[:, turns].reshape(-1, *faces.shape[1:])
    matches = _alike(
        np.where(is_outer[:, :, None, None, None], across, corners[:, :, None]),
        corners[:, :, turns],
    ).reshape(*across.shape[:3], len(corners), -1)
    own = np.arange(len(corners))
    matches[own, :, :, own] &= is_outer[:, :, None, None]
    child, way = np.divmod(matches.reshape(*across.shape[:3], -1).argmax(axis=3), across.shape[2])

    part = np.zeros_like(way)
    if cell.dimension > 1:
        face = face_of(linear)
        shares = np.array([face.lagrange(each) for each in children(face).images(face.nodes)])
        parts = (shares @ faces[:, None])[:, :, turns]
        part = _alike(across, parts).argmax(axis=3) % (len(shares) * len(turns))
    return Descent(len(turns), is_outer, outer_face, child, way, part)


def _alike(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """``[..., each of the second]``, of two arrays of ``[..., corner, axis]`` in halves."""
    digits = 3 ** np.arange(first.shape[-2] * first.shape[-1]).reshape(first.shape[-2:])
    ours, theirs = ((np.rint(2 * each) * digits).sum(axis=(-2, -1)) for each in (first, second))
    return ours[..., None] == theirs.ravel()
