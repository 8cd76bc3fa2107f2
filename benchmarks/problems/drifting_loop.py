"""A magnetic loop that also moves out of the plane."""

from typing import Any

from firedrake import SpatialCoordinate, max_value, sqrt
from mpi4py import MPI

from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.physics.primitive import Primitive


class DriftingLoop(Case):
    """A weak loop moves out of its plane as well. Any Bz is made by ``∇·B``."""

    cells, t_end = 24, 1.0

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", cells, -0.5, 0.5, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        x, y = SpatialCoordinate(mesh)
        potential = 1e-3 * max_value(0.3 - sqrt(x * x + y * y), 0)
        return Primitive(density=1, velocity=(2, 1, 1), pressure=1, vector_potential=potential)
