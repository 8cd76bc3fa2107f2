"""A made-up solution, which the boundary data and a source keep exact."""

from typing import Any

from firedrake import (
    Constant,
    Identity,
    SpatialCoordinate,
    as_vector,
    cos,
    diff,
    div,
    dot,
    outer,
    sin,
    variable,
)
from mpi4py import MPI
from ufl.core.expr import Expr

from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.physics.boundaries import Dirichlet
from firedrake_mhd.physics.primitive import Primitive


class Manufactured(Case):
    """Smooth flow on bent quadrilaterals, in which everything varies in space and time.

    Its source states the equations anew, so that it checks those that the solver uses.
    """

    cells, t_end = 16, 0.5

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return bent(box("quadrilateral", cells, periodic="", comm=comm))

    def exact(self, mesh: Any, t: Any) -> Primitive:
        """The solution at a time."""
        x, y = SpatialCoordinate(mesh)
        return Primitive(
            density=2 + sin(3 * x + y - 2 * t),
            velocity=(0.5 * cos(2 * y + t), 0.3 * sin(x - t)),
            magnetic_field=(sin(y + t), cos(2 * x - t)),
            pressure=2 + cos(x - 2 * y + 3 * t),
        )

    def initial(self, mesh: Any) -> Primitive:
        return self.exact(mesh, Constant(0))

    def boundaries(self, mesh: Any) -> dict:
        return {"on_boundary": Dirichlet(lambda t: self.exact(mesh, t))}

    def sources(self, mesh: Any) -> list:
        return [lambda _, t: self._residual(mesh, variable(t))]

    def _residual(self, mesh: Any, t: Expr) -> list[Expr]:
        flow = self.exact(mesh, t)
        density, pressure = flow.density, flow.pressure
        v, b = (as_vector([w[0], w[1]]) for w in (flow.velocity, flow.magnetic_field))
        total_pressure = pressure + dot(b, b) / 2
        energy = pressure / (self.gamma - 1) + density * dot(v, v) / 2 + dot(b, b) / 2
        stress = density * outer(v, v) - outer(b, b) + total_pressure * Identity(2)
        force = diff(density * v, t) + div(stress)
        induction = diff(b, t) + div(outer(b, v) - outer(v, b))
        return [
            diff(density, t) + div(density * v),
            *(force[0], force[1], 0),
            *(induction[0], induction[1], 0),
            diff(energy, t) + div((energy + total_pressure) * v - dot(v, b) * b),
        ]
