"""The cells of an axisymmetric run, as volumes of revolution about the axis x = 0."""

from copy import copy
from typing import Any

import numpy as np
from firedrake import Constant
from mpi4py import MPI
from ufl import SpatialCoordinate

from firedrake_mhd.meshes.connectivity import Connectivity
from firedrake_mhd.meshes.geometry import Geometry
from firedrake_mhd.meshes.reference import simplex_quadrature
from firedrake_mhd.meshes.spaces import format_point
from firedrake_mhd.meshes.stability import stability_limit
from firedrake_mhd.physics.axisymmetry import Radius
from firedrake_mhd.runtime.parallel import raise_anywhere

#: A radius under this share of the mesh's greatest is the round-off of zero.
NOISE = 1e-11
#: A node counts as on the axis if a radial signal gets there in this share of a step. Dividing by
#: its radius would outpace the step, and its cell cannot resolve so thin a hole.
NEAR = 0.3
#: Round a hole that is wider than that, but not than this, second derivatives are unstable.
THIN = 0.8


def moments(geometry: Geometry, cells: Any, power: int) -> np.ndarray:
    """``[cell, node]``: the weights of ``∫ rᵖ f dr dz``, in the scheme's own quadrature."""
    cell = geometry.cell
    if not (cell.simplex and cell.degree):
        return geometry.masses(cells) * geometry.positions(cell.nodes, cells)[:, :, 0] ** power
    points, weights = simplex_quadrature(2, cell.degree + 4 * geometry.order - 2)
    values = geometry.positions(points, cells)[:, :, 0] ** power * geometry.jacobians(points, cells)
    return values * weights @ cell.lagrange(points)


class AxisymmetricCells:
    """The radii of all local cells, and quadrature weights that carry powers of r.

    Attributes
    ----------
    radius
        r, in UFL.
    radii, inverse_radii
        ``[cell, node]``. The inverse is zero on the axis.
    on_axis
        ``[cell, face]``: whether a face lies along the axis.
    """

    def __init__(self, mesh: Any, geometry: Geometry, connectivity: Connectivity) -> None:
        self._geometry, self._comm, cell = geometry, mesh.comm, geometry.cell
        if cell.dimension == 3:
            raise ValueError(
                'coordinates="cylindrical" needs a mesh of (r, z), or of r alone, but this one '
                "has three dimensions"
            )
        if not geometry.affine and geometry.order > max(cell.degree, 1):
            raise ValueError(
                f'with coordinates="cylindrical", the degree must be at least {geometry.order}, '
                "which is that of the mesh's curved cells"
            )
        outline = self._at(np.vstack([cell.vertices, cell.face_centres, cell.nodes]))
        self._noise = noise = NOISE * mesh.comm.allreduce(np.abs(outline).max(initial=0), MPI.MAX)
        self._refuse(
            (outline < -noise).any(axis=1),
            'with coordinates="cylindrical" the mesh\'s x is the radius, but the cell at {} '
            "reaches r < 0",
        )
        self._refuse_radial_period(self._at(cell.face_centres), connectivity)
        self.take_mesh(mesh)
        self._measure(connectivity)

    def of_parts(self, geometry: Geometry, connectivity: Connectivity) -> "AxisymmetricCells":
        """Those of cells which are parts of these. Their `radius` waits for `take_mesh`."""
        parts = copy(self)
        parts._geometry = geometry  # noqa: SLF001
        parts._measure(connectivity)  # noqa: SLF001
        return parts

    def take_mesh(self, mesh: Any) -> None:
        """That of the `radius`."""
        self.radius = Radius(SpatialCoordinate(mesh)[0], Constant(self._noise))

    def _measure(self, connectivity: Connectivity) -> None:
        geometry, cell, noise = self._geometry, self._geometry.cell, self._noise
        middles = self._at(cell.face_centres)
        ends = self._at(cell.vertices)[:, cell.face_vertices].max(axis=2)
        self.on_axis = (np.maximum(ends, middles) <= noise)[: len(connectivity.on_boundary)]
        self.radii = self._at(cell.nodes)
        gradients = cell.directions @ geometry.metric / geometry.jacobian[:, :, None, None]
        steps = self.radii * np.abs(gradients[..., 0]).sum(axis=2) / stability_limit(cell)
        is_off = (steps > NEAR) | (cell.degree == 0)
        is_thin = (is_off & (steps < THIN))[: len(self.on_axis), cell.face_nodes].any(axis=2)
        self._beside_thin_hole = (is_thin & connectivity.on_boundary).any(axis=1) & (
            cell.degree > 0
        )
        self.inverse_radii = is_off / np.where(is_off, self.radii, 1)

    def refuse_thin_hole(self, purpose: str) -> None:
        """Refuse, on all ranks, a boundary that is too close to the axis for second derivatives."""
        self._refuse(
            self._beside_thin_hole,
            f"for {purpose}, the cell at {{}} is too wide beside its distance from the axis. "
            "Refine the mesh there, or extend it to r = 0",
        )

    def moments(self, cells: np.ndarray, power: int) -> np.ndarray:
        """See the function of that name."""
        return moments(self._geometry, cells, power)

    def face_moments(self, cells: np.ndarray, power: int) -> np.ndarray:
        """``[cell, face point]``: those of ``∮ rᵖ f``, where f carries the surface Jacobian."""
        cell = self._geometry.cell
        if not (cell.simplex and cell.degree):
            radii = self._at(cell.face_points.reshape(-1, cell.dimension), cells)
            lift = -cell.divergence[:, cell.dimension * cell.node_count :]
            return radii**power * (cell.weights @ lift)
        along, weights = simplex_quadrature(1, cell.degree + 2 * self._geometry.order)
        parts = []
        for (start, end), nodes in zip(
            cell.vertices[cell.face_vertices], cell.face_nodes, strict=True
        ):
            points = start + along * (end - start)
            basis = cell.lagrange(points)[:, nodes]
            parts.append(self._at(points, cells) ** power * weights @ basis)
        return np.hstack(parts)

    def _at(self, points: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
        return self._geometry.positions(points, cells)[:, :, 0]

    def _refuse_radial_period(self, middles: np.ndarray, connectivity: Connectivity) -> None:
        behind = middles[connectivity.neighbour, connectivity.neighbour_face]
        jumps = np.abs(middles[: len(behind)] - behind) > 1e3 * self._noise
        self._refuse(
            (jumps & ~connectivity.on_boundary).any(axis=1),
            'with coordinates="cylindrical" the mesh can be periodic in z alone, but the cell at '
            "{} is joined to one at another radius",
        )

    def _refuse(self, is_bad: np.ndarray, message: str) -> None:
        centres = self._geometry.centres[np.flatnonzero(is_bad)]
        raise_anywhere(
            self._comm, message.format(format_point(centres[0])) if len(centres) else None
        )
