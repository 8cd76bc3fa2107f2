"""Which cell, or which part of the boundary, lies behind each face."""

from typing import Any

import numpy as np
from firedrake import FunctionSpace

from firedrake_mhd.meshes.mortars import Mortars
from firedrake_mhd.meshes.reference import ReferenceCell, match_points
from firedrake_mhd.meshes.spaces import dofs_at, owned_cell_count
from firedrake_mhd.runtime.parallel import raise_anywhere

BOUNDARY = -1


class Connectivity:
    """The face neighbours of the cells that this rank owns.

    Faces are matched through the numbering of a continuous space with one node on each, which
    works alike on periodic, extruded and distributed meshes.

    Attributes
    ----------
    neighbour, neighbour_face
        ``[cell, face]``: the cell behind, or `BOUNDARY`, and its own number for the face.
    neighbour_nodes
        ``[cell, face, point]``: the neighbour's node at each face point.
    labelled
        For each boundary id with faces on some rank, a ``[cell, face]`` mask.
    mortars
        On a mesh that may have faces which do not match.
    """

    mortars: Mortars | None = None

    def __init__(self, mesh: Any, cell: ReferenceCell) -> None:
        owned = owned_cell_count(mesh)
        space = FunctionSpace(mesh, "CG", cell.dimension if cell.simplex else 2)
        faces = dofs_at(space, cell.face_centres)
        corners = dofs_at(space, cell.vertices)[:, cell.face_vertices]
        pinched = (np.diff(np.sort(corners, axis=2), axis=2) == 0).any()
        message = "the mesh is one cell wide in a periodic direction: use at least three"
        raise_anywhere(mesh.comm, message if pinched else None)

        order = np.argsort(faces, axis=None, kind="stable")
        paired = np.flatnonzero(np.diff(faces.ravel()[order]) == 0)
        message = "the mesh has a face that more than two cells share"
        raise_anywhere(mesh.comm, message if (np.diff(paired) == 1).any() else None)
        partner = np.full(faces.size, BOUNDARY, dtype=np.int32)
        partner[order[paired]], partner[order[paired + 1]] = order[paired + 1], order[paired]
        partner = partner.reshape(faces.shape)[:owned]
        self.neighbour = partner // cell.face_count
        self.neighbour_face = (partner % cell.face_count).astype(np.int8)
        self.on_boundary = self.neighbour == BOUNDARY
        self.neighbour_nodes = self._match_nodes(cell, corners)

        def faces_of(label: Any) -> np.ndarray:
            return self.on_boundary & np.isin(faces[:owned], space.boundary_nodes(label))

        ends = ["bottom", "top"] if mesh.extruded and not mesh.extruded_periodic else []
        markers = [int(marker) for marker in mesh.exterior_facets.unique_markers]
        masks = {label: faces_of(label) for label in [*markers, *ends]}
        self.labelled = {k: mask for k, mask in masks.items() if mesh.comm.allreduce(mask.sum())}
        exterior = np.any([faces_of(label) for label in ["on_boundary", *ends]], axis=0)
        message = "the mesh was distributed without overlap, but DG needs each face's neighbour"
        raise_anywhere(mesh.comm, message if (exterior != self.on_boundary).any() else None)

    def _match_nodes(self, cell: ReferenceCell, corners: np.ndarray) -> np.ndarray:
        shape = *self.neighbour.shape, cell.points_per_face
        nodes = np.zeros(shape, dtype=np.min_scalar_type(cell.node_count))
        cells, faces = np.nonzero(~self.on_boundary)
        behind = self.neighbour_face[cells, faces]
        theirs = corners[self.neighbour[cells, faces], behind]
        turn = (corners[cells, faces][:, :, None] == theirs[:, None]).argmax(axis=2)
        ways = np.column_stack([faces, behind, turn])
        codes = ways @ cell.face_count ** np.arange(ways.shape[1])
        _, examples, kinds = np.unique(codes, return_index=True, return_inverse=True)

        # A face point is known by its weights on the face's corners.
        weights = [
            cell.vertex_weights(points)[:, vertices]
            for points, vertices in zip(cell.face_points, cell.face_vertices, strict=True)
        ]
        matches = [
            cell.face_nodes[other][match_points(weights[own], weights[other][:, permutation])]
            for own, other, *permutation in ways[examples]
        ]
        if matches:
            nodes[cells, faces] = np.array(matches)[kinds]
        return nodes
