"""The user's cells, which are the roots of the trees. Every rank knows them all."""

import numpy as np

from firedrake_mhd.meshes.bisection import batch_order
from firedrake_mhd.meshes.connectivity import BOUNDARY
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.forest.symmetries import face_images, images, node_images, symmetries
from firedrake_mhd.meshes.kd_tree import nearest

#: ``[reference axis, axis]``: weights under which no two ways to turn a cell are likely to tie.
ALIGNMENT = np.diag([np.pi, np.e, 2]) + np.sqrt([[0, 2, 3], [5, 0, 7], [11, 13, 0]]) / 100
#: Areas that differ by under this share count as equal.
ALIKE = 1e-9


class Roots:
    """Their order and their axes depend on their positions alone, and so not on the ranks.

    Parameters
    ----------
    frames
        Those of an earlier run on this mesh, whose order and axes are to be kept.

    Attributes
    ----------
    frames
        ``[root, row, axis]``: the centre, and then the direction of each reference axis.
    base
        The tables of the user's mesh, in which each rank has only its own cells.
    neighbour, neighbour_face
        As in `Connectivity`.
    turn
        ``[root, face]``: the symmetry that takes a point of the face to the neighbour's.
    shifts
        As `Discretisation.periodic_shifts`.
    shape, nodes
        The reference cell of the coordinates' degree, and ``[root, node, axis]``: its positions.
    metric, jacobian
        As in `Geometry`.
    """

    def __init__(self, base: Discretisation, frames: np.ndarray | None = None) -> None:
        self.base, self.cell, self.comm = base, (cell := base.cell), base.comm
        geometry, owned, dimension = base.geometry, slice(base.cell_count), cell.dimension
        centres = self._from_all_ranks(geometry.centres[owned])
        if frames is None:
            self._order, wanted = batch_order(centres, 1), ALIGNMENT[None, :dimension, :dimension]
        else:
            self._order, wanted = nearest(frames[:, 0], centres, np.inf), frames[:, 1:]
        self.count = len(self._order)

        centre, axes = cell.vertices.mean(axis=0, keepdims=True), symmetries(cell).axes
        tangents = self.gathered(geometry.tangents(centre, owned)[:, 0])
        scores = np.array([(_unit(each @ tangents) * wanted).sum(axis=(1, 2)) for each in axes])
        if frames is None and cell.name == "tetrahedron":
            areas = np.array([_inner_area(each @ tangents) for each in axes])
            scores[areas > (1 + ALIKE) * areas.min(axis=0)] = -np.inf
        self._turns = scores.argmax(axis=0)
        self.frames = np.hstack([centres[self._order, None], _unit(axes[self._turns] @ tangents)])
        self._faces = images(cell, cell.face_centres)[self._turns]

        self.shape = cell.of_degree(geometry.order)
        self.nodes = self.at_nodes(geometry.positions(self.shape.nodes, owned), geometry.order)
        self.metric, self.jacobian = (
            self.gathered(part[owned])
            if geometry.affine
            else self.at_nodes(part[owned], cell.degree)
            for part in (geometry.metric, geometry.jacobian)
        )
        self.metric = np.einsum("crs,cnrx->cnsx", np.linalg.inv(axes)[self._turns], self.metric)
        self.shifts = self.on_faces(base.periodic_shifts())
        self._connect()

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """``[root, ...]``, from the same for this rank's own cells of the `base`. Collective."""
        return self._from_all_ranks(values)[self._order]

    def at_nodes(self, values: np.ndarray, degree: int) -> np.ndarray:
        """Likewise ``[root, node, ...]``."""
        nodes = node_images(self.cell.of_degree(degree))[self._turns]
        return self.gathered(values)[np.arange(self.count)[:, None], nodes]

    def on_faces(self, values: np.ndarray) -> np.ndarray:
        """Likewise ``[root, face, ...]``."""
        return self.gathered(values)[np.arange(self.count)[:, None], self._faces]

    def _from_all_ranks(self, values: np.ndarray) -> np.ndarray:
        return values if self.comm.size == 1 else np.concatenate(self.comm.allgather(values))

    def _connect(self) -> None:
        cell, around = self.cell, self.base.connectivity
        on_boundary = self.on_faces(around.on_boundary)
        behind = self.on_faces(self.base.global_numbers()[around.neighbour])
        behind = np.argsort(self._order)[behind]
        self.neighbour = np.where(on_boundary, BOUNDARY, behind)
        self.neighbour_face = np.argsort(self._faces)[behind, self.on_faces(around.neighbour_face)]

        places = np.zeros((cell.face_count, cell.node_count), dtype=int)
        places[np.arange(cell.face_count)[:, None], cell.face_nodes] = range(cell.points_per_face)
        old_nodes = node_images(cell)
        own = places[self._faces[:, :, None], old_nodes[:, cell.face_nodes][self._turns]]
        nodes = np.take_along_axis(self.on_faces(around.neighbour_nodes), own, axis=2)
        nodes = np.argsort(old_nodes)[self._turns[behind][:, :, None], nodes]
        points = places[self.neighbour_face[:, :, None], nodes]
        known = face_images(cell)
        self.turn = np.array([(points == each).all(axis=2) for each in known]).argmax(axis=0)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _inner_area(edges: np.ndarray) -> np.ndarray:
    """Of the faces between a tetrahedron's inner children. The least gives the longest steps."""
    cut, *others = np.moveaxis(np.array([[1, -1, 1], [1, 1, -1], [-1, 1, 1]]) @ edges, 1, 0)
    return np.linalg.norm(np.cross(cut, others), axis=2).sum(axis=0)
