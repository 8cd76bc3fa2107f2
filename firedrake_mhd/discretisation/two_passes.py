"""The divergence of a flux that depends on gradients, as in Bassi and Rebay (1997).

The first pass finds the gradient, and the divergence of its flux within the cell. The two sides of
each face then learn of each other's flux, and the second pass adds what crosses.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from ufl import as_tensor, dot
from ufl.core.expr import Expr

from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array
from firedrake_mhd.discretisation.cell import Cell, Store
from firedrake_mhd.discretisation.geometric_source import GeometricSource
from firedrake_mhd.discretisation.products import each_product, multiply
from firedrake_mhd.meshes import gradients
from firedrake_mhd.physics.axisymmetry import Vectors
from firedrake_mhd.physics.equations import pad


class LiftedGradient:
    """Fill the `values` at the nodes and the `half_jumps` at the face points, then `find` it.

    Attributes
    ----------
    fluxes
        ``[axis × node]``: holds the gradient, and may then take a flux of so many `columns`.
    """

    def __init__(self, cell: Cell, width: int, columns: int | None = None) -> None:
        self._cell, self._width, reference = cell, width, cell.reference
        self.fluxes = cell.k.shared(reference.dimension * cell.nodes, columns or width)
        self._slopes = self.fluxes.part(0, width)
        self.half_jumps = cell.k.shared(reference.face_point_count + cell.nodes, width)
        self.values = self.half_jumps.from_row(reference.face_point_count)

    def find(self) -> None:
        """Along the reference axes, and then along the mesh's."""
        cell, slopes = self._cell, self._slopes
        k, reference, size = cell.k, cell.reference, cell.reference.dimension
        matrix = gradients.lifted_derivatives(reference)
        if (nodes := reference.mirror) is not None:
            mirror = np.concatenate([axis * cell.nodes + nodes for axis in (1, 0, 2)[:size]])
            multiply(k, np.concatenate(matrix), self.half_jumps, slopes, mirror=mirror)
        else:
            for axis, rows in enumerate(matrix):
                multiply(k, rows, self.half_jumps, slopes.from_row(axis * cell.nodes))
        with k.each(cell.nodes) as n:
            along = [slopes[r * cell.nodes + n] for r in range(size)]
            axes = cell.geometry.gradients(n, np.eye(size))
            gradient = dot(as_tensor(along).T, as_tensor(axes))
            k.update({slope: gradient[:, axis] for axis, slope in enumerate(along)})

    def planar(self, n: Scalar) -> Expr:
        """``[value, axis]``, with three axes."""
        cell = self._cell
        slopes = [self._slopes[axis * cell.nodes + n] for axis in range(cell.reference.dimension)]
        return as_tensor([pad([slope[i] for slope in slopes]) for i in range(self._width)])

    def at(self, n: Scalar, vectors: Vectors) -> Expr:
        """The same, with the turning of any `vectors` about an axis of symmetry."""
        geometry = self._cell.geometry
        if not geometry.is_axisymmetric:
            return self.planar(n)
        return vectors.gradient(self.planar(n), self.values[n], geometry.radial(n).inverse_radius)


def store_inner_divergence(cell: Cell, fluxes: Array, rates: Array) -> None:
    """The first pass's part, from the fluxes through the coordinate planes."""
    reference = cell.reference
    within = slice(reference.dimension * cell.nodes)
    matrix, axes = reference.divergence[:, within], reference.divergence_axes[within]
    multiply(cell.k, matrix, fluxes, rates, axes, reference.mirror)


def finish_divergence(
    cell: Cell, crossing: Array, inner: Array, store: Store, geometric: GeometricSource | None
) -> None:
    """Hand `store` minus the divergence, given that part and what leaves by each face point."""

    @contextmanager
    def moments() -> Iterator[tuple[Scalar, Expr]]:
        with each_product(cell.k, gradients.lift(cell.reference), crossing) as (n, lost):
            yield n, inner[n] - lost

    cell.divide_by_mass(moments(), crossing.columns, geometric.add if geometric else store)
    if geometric:
        geometric.finish(crossing, store)
