"""Other standard tests of MHD codes, and tests of their robustness."""

from math import pi
from typing import Any

from firedrake import SpatialCoordinate, conditional, max_value, min_value, sqrt
from mpi4py import MPI

from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.cases.paper import ShockTube
from firedrake_mhd.physics.boundaries import Dirichlet, Outflow, Reflecting
from firedrake_mhd.physics.primitive import Primitive


class FieldLoop(Case):
    """A weak loop of field crosses the periodic box once along its diagonal."""

    cells, t_end = 64, 1.0

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", (cells, cells // 2), (-1, -0.5), (1, 0.5), comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        x, y = SpatialCoordinate(mesh)
        potential = 1e-3 * max_value(0.3 - sqrt(x * x + y * y), 0)
        return Primitive(density=1, velocity=(2, 1), pressure=1, vector_potential=potential)


class Rotor(Case):
    """A dense disc spins in a uniform field, which brakes it."""

    cells, t_end, gamma = 100, 0.15, 1.4

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", cells, -0.5, 0.5, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        x, y = SpatialCoordinate(mesh)
        r = sqrt(x * x + y * y)
        taper = min_value(max_value((0.115 - r) / 0.015, 0), 1)
        spin = 2 * taper / max_value(r, 0.1)
        return Primitive(
            density=1 + 9 * taper,
            velocity=(-spin * y, spin * x),
            magnetic_field=5 / sqrt(4 * pi),
            pressure=1,
        )


class Leblanc(ShockTube):
    """Leblanc's shock tube in a strong field: β is 4e-8 on the right."""

    cells, t_end, degree, gamma = 100, 1.5e-6, 2, 1.4
    left = dict(density=2, magnetic_field=(0, 5000, 5000), pressure=1e9)  # noqa: RUF012
    right = dict(density=1e-3, magnetic_field=(0, 5000, 5000), pressure=1)  # noqa: RUF012


class Vacuum(ShockTube):
    """Magnetised gas expands into a near vacuum, in a closed tube."""

    cells, t_end = 200, 0.1
    left = dict(density=1e-12, pressure=1e-12)  # noqa: RUF012
    right = dict(density=1, magnetic_field=(0, 1), pressure=0.5)  # noqa: RUF012

    def boundaries(self, mesh: Any) -> dict:
        return {"on_boundary": Reflecting()}


class Jet(Case):
    """The right half of a dense jet at Mach 800, along a field of β = 0.01."""

    cells, t_end, degree, gamma = 40, 0.002, 2, 1.4

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", (cells, 3 * cells), 0, (0.5, 1.5), periodic="", comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        return self._state(0)

    def boundaries(self, mesh: Any) -> dict:
        nozzle = conditional(SpatialCoordinate(mesh)[0] < 0.05, 1, 0)
        return {1: Reflecting(), (2, 4): Outflow(), 3: Dirichlet(self._state(nozzle))}

    @staticmethod
    def _state(jet: Any) -> Primitive:
        return Primitive(
            density=0.14 + 1.26 * jet,
            velocity=(0, 800 * jet),
            magnetic_field=(0, sqrt(200)),
            pressure=1,
        )
