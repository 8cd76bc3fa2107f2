"""The six experiments of Dzanic and Witherden."""

from dataclasses import dataclass
from math import pi
from typing import Any

from firedrake import SpatialCoordinate, as_vector, conditional, cos, exp, sin, sqrt
from mpi4py import MPI

from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.physics.boundaries import Dirichlet, Outflow, Reflecting
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.terms.sources.gravity import Gravity


def either(condition: Any, inside: Primitive, outside: Primitive) -> Primitive:
    """One state where a UFL condition holds, and another elsewhere."""
    names = "density", "pressure", "velocity", "magnetic_field"
    return Primitive(
        **{n: conditional(condition, getattr(inside, n), getattr(outside, n)) for n in names}
    )


class ShockTube(Case):
    """Two states that meet in the middle of ``[0, 1]``, and are held at its ends."""

    left: dict
    right: dict

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("interval", cells, periodic="", comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        x = SpatialCoordinate(mesh)[0]
        return either(x < 0.5, Primitive(**self.left), Primitive(**self.right))

    def boundaries(self, mesh: Any) -> dict:
        return {1: Dirichlet(Primitive(**self.left)), 2: Dirichlet(Primitive(**self.right))}


class Vortex(Case):
    """A vortex carried along (1, 1), whose central pressure is 5e-12."""

    cells, paper_cells, t_end, riemann = 20, 67, 0.05, "hllc"
    strength = 5.38948938512

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", cells, -10, 10, comm=comm)

    def exact(self, mesh: Any, t: Any) -> Primitive:
        """The solution, while the vortex is far from the sides."""
        x, y = SpatialCoordinate(mesh) - as_vector([t, t])
        r2 = x * x + y * y
        k = self.strength / (2 * pi) * exp((1 - r2) / 2)
        return Primitive(
            density=1,
            velocity=(1 - sqrt(2) * k * y, 1 + sqrt(2) * k * x),
            magnetic_field=(-k * y, k * x),
            pressure=1 - (1 + r2) * k * k / 2,
        )

    def initial(self, mesh: Any) -> Primitive:
        return self.exact(mesh, 0)


class BrioWu(ShockTube):
    """The shock tube of Brio and Wu."""

    cells, paper_cells, t_end, gamma = 200, 400, 0.1, 2.0
    left = dict(density=1, magnetic_field=(0.75, 1), pressure=1)  # noqa: RUF012
    right = dict(density=0.125, magnetic_field=(0.75, -1), pressure=0.1)  # noqa: RUF012


class OrszagTang(Case):
    """The Orszag–Tang vortex."""

    cells, paper_cells, t_end = 64, 256, 0.5

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", cells, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        x, y, *_ = SpatialCoordinate(mesh)
        b0 = 1 / sqrt(4 * pi)
        return Primitive(
            density=25 / (36 * pi),
            velocity=(-sin(2 * pi * y), sin(2 * pi * x)),
            magnetic_field=(b0 * sin(2 * pi * y), -b0 * sin(4 * pi * x)),
            pressure=5 / (12 * pi),
        )


class ShockCloud(Case):
    """A cloud of ten times the density runs into a strong shock."""

    cells, paper_cells, t_end, degree = 100, 400, 0.06, 2

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box(
            "quadrilateral", (cells, 2 * cells), (0, -0.5), (1, 1.5), periodic="y", comm=comm
        )

    def initial(self, mesh: Any) -> Primitive:
        x, y = SpatialCoordinate(mesh)
        shocked = Primitive(
            density=3.86859, magnetic_field=(0, 2.1826182, -2.1826182), pressure=167.345
        )
        in_cloud = (x - 0.8) ** 2 + (y - 0.5) ** 2 <= 0.15**2
        return either(x < 0.6, shocked, self._upstream(conditional(in_cloud, 10, 1)))

    def boundaries(self, mesh: Any) -> dict:
        return {1: Outflow(), 2: Dirichlet(self._upstream(1))}

    @staticmethod
    def _upstream(density: Any) -> Primitive:
        field = (0, 0.56418958, 0.56418958)
        return Primitive(density=density, velocity=-11.2536, magnetic_field=field, pressure=1)


class Blast(Case):
    """A pressure of 1e4 is released into gas at β = 2.5e-6. Its own mesh needs ``gmsh``."""

    cells, paper_cells, t_end, degree = 50, 400, 0.001, 4

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        from firedrake_mhd.cases.unstructured import periodic_square

        return periodic_square(cells, comm)

    def initial(self, mesh: Any) -> Primitive:
        r2 = sum(x * x for x in SpatialCoordinate(mesh))
        pressure = conditional(r2 <= 0.1**2, 1e4, 0.1)
        return Primitive(density=1, magnetic_field=1000 / sqrt(4 * pi), pressure=pressure)


@dataclass(frozen=True)
class RayleighTaylor(Case):
    """Heavy gas on top of light gas.

    Parameters
    ----------
    field
        ``Bx`` over the critical field √2, which stabilises all modes along it: the paper runs 0,
        0.1 and 0.5.
    """

    field: float = 0.1
    cells, paper_cells, t_end = 8, 64, 5.0

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        counts, corner = (cells, cells, 2 * cells), (0.5, 0.5, 1)
        return box("hexahedron", counts, [-c for c in corner], corner, periodic="xy", comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        x, y, z = SpatialCoordinate(mesh)
        density = conditional(z < 0, 1, 3)
        return Primitive(
            density=density,
            velocity=(0, 0, 0.05 * cos(pi * z / 2) * sin(4 * pi * x) * sin(4 * pi * y)),
            magnetic_field=self.field * sqrt(2),
            pressure=10 / self.gamma - density * z,
        )

    def boundaries(self, mesh: Any) -> dict:
        return {"on_boundary": Reflecting()}

    def sources(self, mesh: Any) -> list:
        return [Gravity((0, 0, -1))]
