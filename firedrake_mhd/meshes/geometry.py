"""The metric terms of a mesh, and the checks that it can be computed on."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from firedrake_mhd.meshes.connectivity import Connectivity
from firedrake_mhd.meshes.reference import (
    ReferenceCell,
    reference_cell,
    simplex_quadrature,
)
from firedrake_mhd.meshes.spaces import format_point, owned_cell_count, values_at
from firedrake_mhd.runtime.parallel import raise_anywhere


def _adjugate(tangents: np.ndarray) -> np.ndarray:
    """``det J · ∇ξ`` from ``∂x/∂ξ``, both as ``[..., reference axis, axis]``."""
    dimension = tangents.shape[-1]
    if dimension == 1:
        return np.ones_like(tangents)
    if dimension == 2:
        return tangents[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    return np.cross(tangents[..., [1, 2, 0], :], tangents[..., [2, 0, 1], :])


def _determinant(tangents: np.ndarray) -> np.ndarray:
    return (_adjugate(tangents)[..., 0, :] * tangents[..., 0, :]).sum(axis=-1)


class Geometry:
    """The shape of every local cell, halo included.

    On an affine mesh, the node and face-point axes of all arrays have length one.

    Attributes
    ----------
    order
        The degree of the cells' shapes.
    affine
        Whether the Jacobian is constant in each cell, on all ranks.
    exact_metric
        Whether the true metric terms keep a uniform flow uniform at this degree. If not, `metric`
        holds their curl form, which does.
    jacobian
        ``[cell, node]``: ``|det J|``.
    metric
        ``[cell, node, reference axis, axis]``: ``|det J| ∇ξ``.
    """

    def __init__(self, mesh: Any, cell: ReferenceCell) -> None:
        self.cell, self._comm = cell, mesh.comm
        order = int(np.max(mesh.coordinates.ufl_element().embedded_superdegree))
        self.order, self._shape = order, reference_cell(cell.dimension, cell.simplex, order)
        positions = values_at(mesh.coordinates, self._shape.nodes)
        message = "the mesh has coordinates that are not finite"
        raise_anywhere(mesh.comm, None if np.isfinite(positions).all() else message)
        self._origins, self._offsets = positions[:, :1].copy(), positions - positions[:, :1]
        self._centre = cell.vertices.mean(axis=0, keepdims=True)

        tangents = self.tangents(self._centre)
        linear = (self._shape.nodes - self._shape.nodes[0]) @ tangents[:, 0]
        noise = 16 * order**2 * np.finfo(float).eps * np.abs(positions).max(axis=1, keepdims=True)
        self.affine = not mesh.comm.allreduce(int((np.abs(linear - self._offsets) > noise).any()))
        self._orientation = np.sign(_determinant(tangents))
        self._refuse_tangled(owned_cell_count(mesh))

        if cell.degree == 0 and order > 1 and not self.affine:
            raise ValueError("degree 0 needs straight-sided cells, but this mesh is curved")
        metric_degree = (cell.dimension - 1) * (order - cell.simplex)
        self.exact_metric = self.affine or cell.degree == 0 or metric_degree <= cell.degree
        if not self.affine:
            tangents = self.tangents(cell.nodes)
        self.jacobian = np.abs(_determinant(tangents))
        self.metric = self._outward(_adjugate(tangents) if self.exact_metric else self._curl_form())

    def of_parts(
        self,
        origins: np.ndarray,
        offsets: np.ndarray,
        metric: np.ndarray | None,
        jacobian: np.ndarray | None,
    ) -> "Geometry":
        """That of cells which are parts of these, given any terms that are known.

        Each has its first node at one of the `origins`, and all its nodes at some `offsets`.
        """
        parts = copy(self)
        vars(parts).pop("centres", None)
        parts._origins, parts._offsets = origins[:, None], offsets  # noqa: SLF001
        if metric is None or jacobian is None:
            tangents = parts.tangents(self.cell.nodes)
            determinant = _determinant(tangents)
            jacobian = np.abs(determinant)
            if metric is None:
                metric = np.sign(determinant)[..., None, None] * _adjugate(tangents)
        parts.metric, parts.jacobian = metric, jacobian
        return parts

    @cached_property
    def centres(self) -> np.ndarray:
        """``[cell, axis]``."""
        return self.place(self._centre[0])

    def tangents(self, points: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
        """``[cell, point, reference axis, axis]``: ``∂x/∂ξ``."""
        derivatives = self._shape.lagrange(points) @ self._shape.derivatives
        return np.einsum("rpn,cnx->cprx", derivatives, self._offsets[cells], optimize=True)

    def positions(self, points: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
        """``[cell, point, axis]``: where reference points lie."""
        return self._origins[cells] + self._shape.lagrange(points) @ self._offsets[cells]

    def place(self, point: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
        """``[cell, axis]``: where one reference point lies, with 0 for what is only round-off."""
        found = self.positions(point[None], cells)[:, 0]
        noise = 1e-13 * np.abs(self._offsets[cells]).max(axis=1)
        return np.where(np.abs(found) > noise, found, 0.0)

    def face_vectors(self, cells: np.ndarray) -> np.ndarray:
        """``[cell, face, point, axis]``: outward normals, as long as the surface Jacobian."""
        cell = self.cell
        if self.affine:
            return (cell.face_normals @ self.metric[cells, 0])[:, :, None]
        if cell.degree == 0:
            return self._centre_vectors()[cells, :, None]
        return np.einsum(
            "fr,cfprx->cfpx", cell.face_normals, self.metric[cells][:, cell.face_nodes]
        )

    def masses(self, cells: Any) -> np.ndarray:
        """``[cell, node]``: each node's share of the volume, in the scheme's own quadrature."""
        if self.cell.simplex and not self.affine:
            return self.mass_matrices(cells).sum(axis=2)
        return self.jacobian[cells] * self.cell.weights

    def jacobians(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """``[cell, point]``: ``|det J|`` at reference points."""
        return np.abs(_determinant(self.tangents(points, cells)))

    def mass_matrices(self, cells: np.ndarray) -> np.ndarray:
        """``[cell, node, node]``: the exact mass matrices of simplices."""
        cell = self.cell
        degree = 2 * cell.degree + cell.dimension * (self._shape.degree - 1)
        points, weights = simplex_quadrature(cell.dimension, degree)
        basis = cell.lagrange(points)
        products = weights[:, None, None] * basis[:, :, None] * basis[:, None]
        return np.tensordot(self.jacobians(points, cells), products, axes=1)

    def refuse_folded(self, connectivity: Connectivity) -> None:
        """Refuse a mesh in which the two sides of a face do not face each other."""
        vectors = self._centre_vectors()
        cells, faces = np.nonzero(~connectivity.on_boundary)
        own = vectors[cells, faces]
        other = vectors[
            connectivity.neighbour[cells, faces], connectivity.neighbour_face[cells, faces]
        ]
        size = np.linalg.norm(own, axis=1)
        self._refuse(
            cells[(own * other).sum(axis=1) > 0.99 * size**2],
            "the mesh is tangled: the cell at {} overlaps its neighbour. (Firedrake folds a mesh "
            "that is two cells wide in a periodic direction: use three.)",
        )
        self._refuse(
            cells[np.linalg.norm(own + other, axis=1) > 1e-6 * size],
            "a face of the cell at {} does not fit its neighbour's: the mesh has a gap, or is "
            "periodic by more than a translation",
        )

    def _outward(self, adjugate: np.ndarray) -> np.ndarray:
        return self._orientation[..., None, None] * adjugate

    def _centre_vectors(self) -> np.ndarray:
        metric = self._outward(_adjugate(self.tangents(self.cell.face_centres)))
        return np.einsum("fr,cfrx->cfx", self.cell.face_normals, metric)

    def _curl_form(self) -> np.ndarray:
        """Metric terms as the curl of an interpolant, so that their divergence is exactly zero."""
        cell = self.cell
        # On a simplex, a derivative lowers the degree in every direction.
        potential = reference_cell(cell.dimension, cell.simplex, cell.degree + cell.simplex)
        x = self._shape.lagrange(potential.nodes) @ self._offsets
        at_nodes = potential.lagrange(cell.nodes) @ potential.derivatives
        if cell.dimension == 2:
            return _adjugate(np.einsum("rpn,cnx->cprx", at_nodes, x, optimize=True))
        tangents = np.einsum("rpn,cnx->crpx", potential.derivatives, x, optimize=True)
        moments = 0.5 * np.cross(x[:, None], tangents)
        return np.stack(
            [
                at_nodes[s] @ moments[:, t] - at_nodes[t] @ moments[:, s]
                for s, t in ((1, 2), (2, 0), (0, 1))
            ],
            axis=2,
        )

    def _refuse_tangled(self, owned: int) -> None:
        cell = self.cell
        samples = self._centre if self.affine else np.vstack([cell.nodes, self._shape.nodes])
        tangents = self.tangents(samples)
        volumes = self._orientation * _determinant(tangents)
        flat = volumes <= 1e-12 * np.linalg.norm(tangents, axis=3).prod(axis=2)
        self._refuse(
            np.flatnonzero(flat[:owned].any(axis=1)),
            "the cell at {} is tangled or flat: its Jacobian vanishes or changes sign",
        )

    def _refuse(self, cells: np.ndarray, message: str) -> None:
        where = message.format(format_point(self.centres[cells[0]])) if len(cells) else None
        raise_anywhere(self._comm, where)
