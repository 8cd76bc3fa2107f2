"""What the kernels need to know about a mesh, as NumPy tables."""

import zlib
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function
from ufl.core.expr import Expr

from firedrake_mhd.meshes.axisymmetry import AxisymmetricCells
from firedrake_mhd.meshes.bisection import batch_order
from firedrake_mhd.meshes.connectivity import Connectivity
from firedrake_mhd.meshes.cores import flatten_hollow_cells
from firedrake_mhd.meshes.geometry import Geometry
from firedrake_mhd.meshes.spaces import (
    dofs_at,
    interpolated,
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
    is_base, formulas
        Whether the mesh is to be refined. If so, what some of its functions were made from.
    flattened
        Those of them whose hollow cells have then been flattened.
    """

    def __init__(
        self, mesh: Any, degree: int, coordinates: str = "cartesian", *, is_base: bool = False
    ) -> None:
        if not isinstance(coordinates, str) or coordinates not in COORDINATES:
            raise ValueError(f"coordinates must be one of {list(COORDINATES)}, not {coordinates!r}")
        self.cell = supported_cell(mesh, degree)
        self.comm, self.degree, self.is_base = mesh.comm, self.cell.degree, is_base
        self.formulas: dict[Function, Expr] = {}
        self.flattened: set[Function] = set()
        self.cell_count = owned_cell_count(mesh)
        self.geometry = Geometry(mesh, self.cell)
        self.connectivity = Connectivity(mesh, self.cell)
        self.geometry.refuse_folded(self.connectivity)
        self.coordinates, self.axisymmetry = coordinates, None
        if coordinates == "cylindrical":
            self.axisymmetry = AxisymmetricCells(mesh, self.geometry, self.connectivity)
        self.take_mesh(mesh)

    def take_mesh(self, mesh: Any) -> None:
        """Make the spaces."""
        self.mesh, self.space = mesh, nodal_space(mesh, self.degree, COMPONENTS)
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

    @cached_property
    def centres(self) -> Function:
        """Each cell's."""
        centres = Function(nodal_space(self.mesh, 0, self.cell.dimension))
        values = centres.dat.data_wo_with_halos
        values[self.cell_dofs] = self.geometry.centres[: len(values)].reshape(values.shape)
        return centres

    def interpolate(self, expression: Expr, space: Any) -> Function:
        """A function that does not change, and that finer cells take from the expression anew."""
        return self.with_formula(interpolated(expression, space), expression)

    def with_formula(self, function: Function, expression: Expr) -> Function:
        """The same for one that has its values already."""
        if self.is_base:
            self.formulas[function] = expression
        return function

    def flatten_hollow_cells(self, state: Function) -> None:
        """See the function of that name."""
        if share := self.surface_share:
            values = flatten_hollow_cells(self.nodal_values(state), self.cell, self.masses(), share)
            state.dat.data_wo[self.dofs[: self.cell_count]] = values
            self.flattened |= {state} if self.is_base else set()

    def nodal_values(self, function: Any) -> np.ndarray:
        """``[owned cell, node, ...]``: the values of a function with the state's nodes."""
        return function.dat.data_ro[self.dofs[: self.cell_count]]

    def function(self, values: np.ndarray) -> Function:
        """The reverse."""
        function = Function(nodal_space(self.mesh, self.degree, *values.shape[2:]))
        function.dat.data_wo[self.dofs[: self.cell_count]] = values
        return function

    # What the leaves of a forest do otherwise

    def values_of(self, function: Function, cells: Any = None) -> np.ndarray:
        """``[cell, node, ...]`` of a function on the user's mesh, in some or all owned cells."""
        return (
            self.nodal_values(function) if cells is None else function.dat.data_ro[self.dofs[cells]]
        )

    def evaluate(self, vector: Expr, degree: int, cells: np.ndarray) -> np.ndarray:
        """``[cell, node, component]`` of UFL on the user's mesh, at the nodes of a degree."""
        space = nodal_space(self.mesh, degree, len(vector))
        values = Function(space).interpolate(vector).dat.data_ro.reshape(-1, len(vector))
        nodes = self.cell.of_degree(degree).nodes
        return values[dofs_at(space, nodes)[cells]]

    def on_faces(self, values: np.ndarray) -> np.ndarray:
        """``[owned cell, face]``, from the same for the boundary of the user's mesh."""
        return values

    def batch_order(self, lanes: int) -> np.ndarray:
        """Of the owned cells, such that those of each batch lie close together."""
        return batch_order(self.geometry.centres[: self.cell_count], lanes)

    def global_numbers(self) -> np.ndarray:
        """Of all cells, halo included, when the ranks number their own in turn. Collective."""
        first = self.comm.scan(self.cell_count) - self.cell_count
        return self.find_remote(first + np.arange(self.cell_count), np.arange(len(self.dofs)))[:, 1]

    def find_remote(self, addresses: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """``[cell, 2]``: the owner of some of the halo's cells, and its entry in `addresses`."""
        directory = Function(nodal_space(self.mesh, 0, 2))
        entries = directory.dat.data_wo
        entries[:, 0], entries[self.cell_dofs[: self.cell_count], 1] = self.comm.rank, addresses
        return directory.dat.data_ro_with_halos[self.cell_dofs[cells]].astype(np.int64)

    def periodic_shifts(self) -> np.ndarray:
        """``[owned cell, face, axis]``: how far a point moves as it crosses. Collective."""
        centres, around = self.geometry.positions(self.cell.face_centres), self.connectivity
        own = centres[: self.cell_count]
        shifts = centres[around.neighbour, around.neighbour_face] - own
        wraps = np.abs(shifts).max(axis=2) > 1e-3 * np.ptp(own, axis=1).max(axis=1)[:, None]
        return shifts * (wraps & ~around.on_boundary)[:, :, None]
