"""Problems whose sharp features fill a small part of the domain."""

from typing import Any

from firedrake import Constant, SpatialCoordinate, as_vector, cos, cosh, exp, pi, sin, sqrt, tanh
from mpi4py import MPI

from firedrake_mhd import Axis, Primitive, Reflecting, Resistivity, SelfGravity
from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import box
from problems.self_gravity import evrard


class SmallBlast(Case):
    """A blast of radius 0.025 in the periodic unit square."""

    cells, t_end, cell, radius = 128, 0.1, "quadrilateral", 0.025

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box(self.cell, cells, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        r = sqrt(sum((x - 0.5) ** 2 for x in SpatialCoordinate(mesh)))
        pressure = 0.1 + 49.95 * (1 - tanh(10 * (r / self.radius - 1)))
        return Primitive(density=1, pressure=pressure, magnetic_field=(0.5**0.5, 0.5**0.5))


class SmallBlast3D(SmallBlast):
    """One of twice the radius in the unit cube."""

    cells, t_end, cell, radius = 32, 0.04, "hexahedron", 0.05


class SmallBlastOnTriangles(SmallBlast):
    """Each square is cut in two."""

    cell = "triangle"


class SmallBlastOnTetrahedra(SmallBlast3D):
    """Each cube is cut in six."""

    cell = "tetrahedron"


class ColdSphere(Case):
    """Evrard's, in r–z above its equator, until after its bounce."""

    t_end, coordinates = 1.0, "cylindrical"

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", cells, 0, 2, periodic="", comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        return evrard(mesh)

    def boundaries(self, mesh: Any) -> dict:
        return {1: Axis(), (2, 3, 4): Reflecting()}

    def sources(self, mesh: Any) -> list:
        return [SelfGravity(1, mirrors=[3])]


class CurrentSheet(Case):
    """A Harris sheet of half-width 0.02 between mirrors, pinched so that it reconnects."""

    cells, t_end = 128, 1.0

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", cells, -0.5, 0.5, periodic="x", comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        x, y = SpatialCoordinate(mesh)
        density = 1 + 1 / cosh(y / 0.02) ** 2
        pinch = 2e-3 * cos(2 * pi * x) * exp(-((y / 0.1) ** 2))
        return Primitive(
            density=density,
            pressure=density / 2,
            magnetic_field=tanh(y / 0.02),
            vector_potential=pinch,
        )

    def boundaries(self, mesh: Any) -> dict:
        return {"on_boundary": Reflecting()}

    def diffusion(self, mesh: Any) -> list:
        return [Resistivity(1e-4)]


def alfven_wave(mesh: Any, t: float) -> Primitive:
    """An exact, circularly polarised one along a diagonal of the unit square."""
    x, y, *_ = SpatialCoordinate(mesh)
    phase, side = 2 * pi * (x + y - Constant(2**0.5 * t)), 0.5**0.5
    wave = 0.1 * as_vector([-side * sin(phase), side * sin(phase), cos(phase)])
    field = as_vector([side, side, 0]) + wave
    return Primitive(density=1, pressure=0.5, velocity=-wave, magnetic_field=field)
