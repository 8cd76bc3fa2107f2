"""A kernel's view of a cell's metric terms."""

from typing import NamedTuple

import numpy as np
from ufl import zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.meshes.geometry_record import CellShape
from firedrake_mhd.physics.equations import pad


class Radial(NamedTuple):
    """What a node has in cylindrical coordinates."""

    radius: Expr
    inverse_radius: Expr  #: zero on the axis
    plane_weight: Expr  #: its weight in ``∫ f dr dz``, over ``∫ r dr dz``
    inertia_weight: Expr  #: its weight in a mean with the weight r²


class CellGeometry:
    """A kernel's view of the geometry record. An affine cell holds each value once."""

    def __init__(self, k: KernelBuilder, shape: CellShape) -> None:
        self._k, self.cell = k, shape.cell
        self.affine, self.is_axisymmetric = shape.affine, shape.is_axisymmetric
        #: Whether the nodes have the reference cell's weights, so that higher modes have no mean.
        self.evenly_weighted = self.affine and not self.is_axisymmetric
        length = sum(rows * columns for _, rows, columns in shape.record)
        record = k.cell_argument("geometry", length)
        self._next_batch = record.view(length, -(-length // self.cell.face_point_count))
        self._parts, offset = {}, 0
        for name, rows, columns in shape.record:
            self._parts[name] = record.view(offset, columns)
            offset += rows * columns
        self.live = self._parts["live"][0, 0]
        #: ``[node, node]``: what replaces the inverse Jacobian in a curved simplex.
        self.inverse_mass = self._parts.get("inverse_mass")

    def prefetch(self, point: Scalar) -> None:
        """Ask for a face point's share of the next batch's record."""
        self._k.prefetch(self._next_batch[point])

    def metric(self, node: Scalar) -> list[Expr]:
        """``|det J| ∇ξ`` for each reference axis, with three components."""
        size, row = self.cell.dimension, 0 if self.affine else node
        return [pad(self._parts["metric"][row, r * size : (r + 1) * size]) for r in range(size)]

    def inverse_jacobian(self, node: Scalar) -> Expr:
        """``1/|det J|``."""
        return self._parts["inverse_jacobian"][0 if self.affine else node, 0]

    def gradients(self, node: Scalar, directions: np.ndarray) -> list[Expr]:
        """The gradients of the reference coordinates along some directions."""
        metric, scale = self.metric(node), self.inverse_jacobian(node)
        return [
            scale * sum((float(n) * m for n, m in zip(direction, metric, strict=True)), zero(3))
            for direction in directions
        ]

    def face(self, point: Scalar) -> tuple[Expr, Expr]:
        """The outward unit normal and the surface Jacobian at a face point."""
        cell, faces = self.cell, self._parts["faces"]
        if self.affine:
            face_of = self._k.table(np.arange(cell.face_point_count) // cell.points_per_face)
            point = self._k.index(face_of[point])
        return pad(faces[point, : cell.dimension]), faces[point, cell.dimension]

    def weight(self, node: Scalar) -> Expr:
        """A node's weight in the cell's mean."""
        if self.evenly_weighted:
            return self._k.table(self.cell.weights / self.cell.weights.sum())[node]
        return self._parts["weights"][node, 0]

    def mode_mean(self, mode: Scalar) -> Expr | float:
        """The mean over the physical cell of a mode other than the first."""
        return 0 if self.evenly_weighted else self._parts["mode_means"][mode, 0]

    def radial(self, node: Scalar) -> Radial:
        """In cylindrical coordinates."""
        return Radial(*(self._parts["radial"][node, i] for i in range(len(Radial._fields))))

    def radial_face(self, point: Scalar) -> tuple[Expr, Expr]:
        """The weights of a face point's flux in the means with the weights r and r²."""
        return self._parts["radial_faces"][point, 0], self._parts["radial_faces"][point, 1]
