"""Contacts and shear layers, whose density has known limits."""

from dataclasses import dataclass
from math import pi
from typing import Any

from firedrake import SpatialCoordinate, conditional, cos, cosh, exp, ln, sin, tanh
from mpi4py import MPI

from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.physics.boundaries import Reflecting
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.terms.sources.gravity import Gravity


class Cloud(Case):
    """A disc of ten times the density drifts with a uniform flow, and should not change."""

    cells, t_end = 16, 1.0

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", cells, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        r2 = sum((x - 0.5) ** 2 for x in SpatialCoordinate(mesh))
        density = conditional(r2 < 0.2**2, 10, 1)
        return Primitive(density=density, velocity=(1, 0.5), magnetic_field=(0.3, 0.1), pressure=1)


class DenseStream(Case):
    """Kelvin–Helmholtz instability rolls up its edges. ρ stays within about [0.96, 2.07]."""

    cells, t_end = 32, 1.2

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", cells, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        x, y, *_ = SpatialCoordinate(mesh)
        stream = (tanh((y - 0.25) / 0.02) - tanh((y - 0.75) / 0.02)) / 2
        near_edges = sum(exp(-(((y - edge) / 0.1) ** 2)) for edge in (0.25, 0.75))
        return Primitive(
            density=1 + stream,
            velocity=(stream - 0.5, 0.05 * sin(4 * pi * x) * near_edges),
            magnetic_field=0.1,
            pressure=2.5,
        )


@dataclass(frozen=True)
class Fingers(Case):
    """Gas of density 3 sinks through gas of density 1: a Rayleigh–Taylor flow with smooth data.

    Parameters
    ----------
    dimension
        2 or 3. Gravity acts along the last axis.
    """

    dimension: int = 2
    cells, t_end = 32, 1.6

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        cell, periodic = ("quadrilateral", "x") if self.dimension == 2 else ("hexahedron", "xy")
        return box(cell, cells, periodic=periodic, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        *across, height = SpatialCoordinate(mesh)
        z = (height - 0.5) / 0.01
        ripple = 0.03 * exp(-z * z / 100)
        for x in across:
            ripple *= cos(4 * pi * x)
        return Primitive(
            density=2 + tanh(z),
            velocity=(*(0 for _ in across), ripple),
            magnetic_field=0.05,
            pressure=7 - 2 * height - 0.01 * ln(cosh(z)),
        )

    def boundaries(self, mesh: Any) -> dict:
        return {"on_boundary": Reflecting()}

    def sources(self, mesh: Any) -> list:
        return [Gravity((*[0] * (self.dimension - 1), -1))]
