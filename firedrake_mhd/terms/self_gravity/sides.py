"""What each side of the mesh is to gravity: a mirror, a period, or open to empty space."""

from collections.abc import Sequence
from copy import copy
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.physics.boundaries import Axis, Reflecting
from firedrake_mhd.problem.boundary_faces import Boundary

#: Directions are told to this accuracy, and places to this share of the mesh, as files keep them.
ALIKE = 1e-6
#: Sides face each other if the cosine between their normals is under this.
FACING = -0.99


class Plane(NamedTuple):
    """Where ``x·normal = offset``. The normal points out of the mesh."""

    normal: np.ndarray
    offset: float

    def height(self, points: np.ndarray) -> np.ndarray:
        """Of ``[..., axis]`` above it."""
        return points @ self.normal - self.offset

    def image(self, points: np.ndarray) -> np.ndarray:
        """Their reflections."""
        return points - 2 * self.height(points)[..., None] * self.normal


class Sides:
    """Collective, and the same on all ranks but for the masks.

    Parameters
    ----------
    mirrors
        Their ids, or ``None`` for each flat `Reflecting` side that faces no other.

    Attributes
    ----------
    lower, upper, noise
        The corners of the box round the mesh, and a distance that counts as none.
    mirrors
        The `Plane`s behind which the gas has an image.
    open, passable
        ``[cell, face]``: where Φ is that in empty space, and where gas may cross the boundary.
    is_closed
        Whether no face is open, so that the gas and its images fill all space.
    shifts
        ``[face, axis]``: the translations that join periodic sides.
    """

    def __init__(
        self, d: Discretisation, boundaries: Sequence[Boundary], mirrors: Sequence[Any] | None
    ) -> None:
        self._d, on_boundary = d, d.connectivity.on_boundary
        corners = d.geometry.positions(d.cell.vertices).reshape(-1, d.cell.dimension)
        self.lower = np.min(d.comm.allgather(corners.min(axis=0, initial=np.inf)), axis=0)
        self.upper = np.max(d.comm.allgather(corners.max(axis=0, initial=-np.inf)), axis=0)
        self.noise = ALIKE * float((self.upper - self.lower).max())

        reflecting, axis = np.zeros((2, *on_boundary.shape), dtype=bool)
        for boundary in boundaries:
            reflecting |= boundary.faces & isinstance(boundary.condition, Reflecting)
            axis |= boundary.faces & isinstance(boundary.condition, Axis)
        self.passable, self.open = on_boundary & ~reflecting, on_boundary & ~axis

        # Of the boundary's faces alone, with their corners and their centres.
        cells, sides = np.nonzero(on_boundary)
        areas = d.face_vectors(cells, sides).mean(axis=1)
        self._normals = areas / np.linalg.norm(areas, axis=1, keepdims=True)
        middles = d.geometry.positions(d.cell.face_centres)
        ends = d.geometry.positions(d.cell.vertices, cells)
        ends = ends[np.arange(len(cells))[:, None], d.cell.face_vertices[sides]]
        self._points = np.hstack([ends, middles[cells, sides, None]])

        self.mirrors: list[Plane] = []
        for label in self._plain_mirrors(reflecting & ~axis) if mirrors is None else mirrors:
            self._add_mirror(label)
        self.is_closed = not self._anywhere(self.open)
        if not self.is_closed:
            self._require_right_angles()
        behind = middles[d.connectivity.neighbour, d.connectivity.neighbour_face]
        shifts = (middles[: d.cell_count] - behind)[~on_boundary]
        self.shifts = np.vstack(d.comm.allgather(shifts[np.abs(shifts).max(axis=1) > self.noise]))

    def on(self, leaves: Discretisation) -> "Sides":
        """With the masks of parts of its cells."""
        sides = copy(self)
        sides.open, sides.passable = leaves.on_faces(self.open), leaves.on_faces(self.passable)
        return sides

    def images(self, points: np.ndarray) -> list[np.ndarray]:
        """Some points, and all their reflections."""
        found = [points]
        for mirror in self.mirrors:
            found += [mirror.image(each) for each in found]
        return found

    def _plain_mirrors(self, reflecting: np.ndarray) -> list[Any]:
        if not self._anywhere(self.passable):
            return []
        normals = self._normals[reflecting[self._d.connectivity.on_boundary]]
        return [
            label
            for label, faces in self._d.connectivity.labelled.items()
            if not self._anywhere(faces & ~reflecting)
            and (planes := self._planes_of(faces))
            and not any(self._anywhere(normals @ plane.normal < FACING) for plane in planes)
        ]

    def _add_mirror(self, label: Any) -> None:
        labelled = self._d.connectivity.labelled
        if label not in labelled:
            raise ValueError(
                f"SelfGravity's mirrors has the unknown id {label!r} (periodic sides have none). "
                f"The mesh's boundary ids are {list(labelled)}"
            )
        if not (planes := self._planes_of(labelled[label])):
            raise ValueError(
                f"side {label!r} cannot be one of SelfGravity's mirrors: that must be flat, with "
                "the whole mesh on one side of it, and in cylindrical coordinates normal to z"
            )
        self.open &= ~labelled[label]
        for plane in planes:
            if all(np.abs(plane.normal - each.normal).max() > ALIKE for each in self.mirrors):
                self.mirrors.append(plane)

    def _planes_of(self, faces: np.ndarray) -> list[Plane]:
        """Those that hold some faces, or none unless they are few and each could be a mirror."""
        d, planes = self._d, []
        left = faces[d.connectivity.on_boundary]
        for _ in range(d.cell.dimension):
            own = [(self._normals[i], self._points[i, 0]) for i in np.flatnonzero(left)[:1]]
            if not (found := d.comm.allreduce(own)):
                break
            normal, point = found[0]
            planes.append(plane := Plane(normal, float(normal @ point)))
            heights = plane.height(self._points)
            highest = d.comm.allreduce(heights.max(initial=0), MPI.MAX)
            if highest > self.noise or (d.axisymmetry and abs(normal[0]) > ALIKE):
                return []
            left = left & (heights.min(axis=1) < -self.noise)
        return [] if self._anywhere(left) else planes

    def _require_right_angles(self) -> None:
        if any(abs(a.normal @ b.normal) > ALIKE for a, b in combinations(self.mirrors, 2)):
            raise ValueError(
                "SelfGravity needs mirrors at right angles to each other, unless every side is a "
                "mirror or periodic. Mesh more of the body, or name fewer in mirrors=[...]"
            )

    def _anywhere(self, mask: np.ndarray) -> bool:
        return bool(self._d.comm.allreduce(int(mask.any())))
