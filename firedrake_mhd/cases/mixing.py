"""Reconnection and mixing, which converge only with diffusion."""

from math import pi
from typing import Any

import numpy as np
from firedrake import SpatialCoordinate, cos, cosh, exp, sin, tanh
from mpi4py import MPI

from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.cases.paper import OrszagTang
from firedrake_mhd.physics.boundaries import Reflecting
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.terms.diffusion.fluxes import Conduction, Resistivity, Viscosity


class HarrisSheet(Case):
    """A pinched current sheet reconnects between conducting walls, on cells that crowd to it."""

    cells, t_end = 48, 100.0

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        mesh = box(
            "quadrilateral", (cells, cells // 2), (-12.8, -1), (12.8, 1), periodic="x", comm=comm
        )
        heights = mesh.coordinates.dat.data_with_halos[:, 1]
        heights[:] = 6.4 * np.sinh(2 * heights) / np.sinh(2)
        return mesh

    def initial(self, mesh: Any) -> Primitive:
        x, y = SpatialCoordinate(mesh)
        density = 0.2 + 1 / cosh(2 * y) ** 2
        return Primitive(
            density=density,
            pressure=density / 2,
            magnetic_field=tanh(2 * y),
            vector_potential=0.1 * cos(pi * x / 12.8) * cos(pi * y / 12.8),
        )

    def boundaries(self, mesh: Any) -> dict:
        return {"on_boundary": Reflecting()}

    def diffusion(self, mesh: Any) -> list:
        return [Resistivity(0.005), Viscosity(0.002)]


class KelvinHelmholtz(Case):
    """Two smooth shear layers roll up a band of dye, at a Reynolds number of 10,000."""

    cells, t_end = 24, 3.0

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", (cells, 2 * cells), 0, (1, 2), comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        x, y = SpatialCoordinate(mesh)
        band = (tanh((y - 0.5) / 0.05) - tanh((y - 1.5) / 0.05)) / 2
        kick = (
            0.01 * sin(2 * pi * x) * sum(exp(-(((y - layer) / 0.2) ** 2)) for layer in (0.5, 1.5))
        )
        return Primitive(
            density=1, pressure=10, velocity=(2 * band - 1, kick), tracers={"dye": band}
        )

    def diffusion(self, mesh: Any) -> list:
        return [Viscosity(2e-4), Conduction(2e-4)]


class ResistiveOrszagTang(OrszagTang):
    """The Orszag–Tang vortex, with one diffusivity for the field, the velocity and heat."""

    cells, t_end = 32, 1.0
    paper_cells = None  # type: ignore[assignment]
    diffusivity = 0.005

    def diffusion(self, mesh: Any) -> list:
        return [
            Resistivity(self.diffusivity),
            Viscosity(lambda state, t: self.diffusivity * state.density),
            Conduction(lambda state, t: self.diffusivity * state.density / (state.gamma - 1)),
        ]
