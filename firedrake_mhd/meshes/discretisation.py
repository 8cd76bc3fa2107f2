"""What the kernels need to know about a mesh, as NumPy tables."""

import zlib
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function

from firedrake_mhd.meshes.axisymmetry import AxisymmetricCells
from firedrake_mhd.meshes.connectivity import Connectivity
from firedrake_mhd.meshes.geometry import Geometry
from firedrake_mhd.meshes.spaces import (
    dofs_at,
    nodal_space,
    owned_cell_count,
    supported_cell,
)
from firedrake_mhd.physics.axisymmetry import Radius
from firedrake_mhd.physics.equations import COMPONENTS

COORDINATES = ("cartesian", "cylindrical")


class Discretisation:
    """A mesh and a degree, checked, with the tables that follow from them.

    Attributes
    ----------
    space, cell_space
        The function space of ``(ρ, ρv, B, E)``, and that of one number for each cell.
    dofs, cell_dofs
        Their degrees of freedom, as ``[cell, node]`` and ``[cell]``, halo included.
    cell_count
        The number of cells that this rank owns.
    axisymmetry
        The `AxisymmetricCells` in cylindrical coordinates, and otherwise ``None``.
    """

    def __init__(self, mesh: Any, degree: int, coordinates: str = "cartesian") -> None:
        if not isinstance(coordinates, str) or coordinates not in COORDINATES:
            raise ValueError(f"coordinates must be one of {list(COORDINATES)}, not {coordinates!r}")
        self.cell = supported_cell(mesh, degree)
        self.mesh, self.comm, self.degree = mesh, mesh.comm, self.cell.degree
        self.cell_count = owned_cell_count(mesh)
        self.geometry = Geometry(mesh, self.cell)
        self.connectivity = Connectivity(mesh, self.cell)
        self.geometry.refuse_folded(self.connectivity)
        self.coordinates, self.axisymmetry = coordinates, None
        if coordinates == "cylindrical":
            self.axisymmetry = AxisymmetricCells(mesh, self.geometry, self.connectivity)
        self.space = nodal_space(mesh, self.degree, COMPONENTS)
        self.cell_space = nodal_space(mesh, 0)
        self.dofs = dofs_at(self.space, self.cell.nodes)
        centre = self.cell.vertices.mean(axis=0, keepdims=True)
        self.cell_dofs = dofs_at(self.cell_space, centre)[:, 0]
        self._coordinates = zlib.crc32(mesh.coordinates.dat.data_ro)

    def require_unmoved(self) -> None:
        """Refuse, on all ranks, a mesh that no longer has the shape that the tables describe."""
        if self.comm.allreduce(zlib.crc32(self.mesh.coordinates.dat.data_ro) != self._coordinates):
            raise ValueError(
                "the mesh's coordinates have changed since the solver was made. Move the mesh "
                "first, or put them back to go on with this solver"
            )

    @property
    def radius(self) -> Radius | None:
        """In cylindrical coordinates."""
        return self.axisymmetry.radius if self.axisymmetry else None

    def inverse_radius(self) -> Function:
        """``1/r`` at the nodes, and zero at those on the axis."""
        assert self.axisymmetry is not None
        inverse = Function(nodal_space(self.mesh, self.degree))
        inverse.dat.data_wo_with_halos[self.dofs] = self.axisymmetry.inverse_radii
        return inverse

    @cached_property
    def global_cell_count(self) -> int:
        """The number of cells on all ranks."""
        return self.comm.allreduce(self.cell_count)

    @cached_property
    def surface_share(self) -> float:
        """``θ``, if the filter must watch each cell's *core*, and otherwise zero.

        Some simplices have nodes of zero or negative weight, so that admissible nodes do not make
        an admissible mean. The core is what is left of the mean when a share θ of the surface's
        mean is taken out: if that is admissible too, a small step cannot drain the cell.
        """
        cell = self.cell
        is_convex = self.geometry.affine and not self.axisymmetry and cell.weights.min() > 1e-12
        return 1 / (cell.degree + 1) if cell.simplex and cell.degree > 1 and not is_convex else 0.0

    def masses(self) -> np.ndarray:
        """``[owned cell, node]``: quadrature weights, under which the scheme is conservative."""
        cells = np.arange(self.cell_count)
        return (
            2 * np.pi * self.axisymmetry.moments(cells, 1)
            if self.axisymmetry
            else self.geometry.masses(cells)
        )

    def face_dofs(self, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """``[face, point]``: the degrees of freedom on one side of each of some cells."""
        return self.dofs[cells[:, None], self.cell.face_nodes[sides]]

    def face_vectors(self, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """``[face, point, axis]``: the outward area vectors of one side of each of some cells."""
        return self.geometry.face_vectors(cells)[np.arange(len(cells)), sides]

    def nodal_values(self, function: Any) -> np.ndarray:
        """``[owned cell, node, ...]``: the values of a function with the state's nodes."""
        return function.dat.data_ro[self.dofs[: self.cell_count]]
