"""Problems with diffusion that have exact solutions or bounds."""

from dataclasses import dataclass
from math import pi
from typing import Any

import numpy as np
from firedrake import (
    And,
    Constant,
    SpatialCoordinate,
    as_vector,
    atan2,
    conditional,
    exp,
    sqrt,
)
from mpi4py import MPI
from ufl.core.expr import Expr

from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.meshes.spaces import interpolated, nodal_space
from firedrake_mhd.physics.boundaries import Wall
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.solver import MHDSolver
from firedrake_mhd.terms.diffusion.fluxes import Conduction, Resistivity, Viscosity
from firedrake_mhd.terms.sources.gravity import Gravity


@dataclass(frozen=True)
class Hartmann(Case):
    """A force drives gas from rest along a channel, whose conducting walls a field threads.

    Parameters
    ----------
    number
        The Hartmann number: the half-width of the channel over the thickness of its wall layers.
    grading
        How strongly the cells crowd towards the walls. Zero spaces them evenly.
    """

    number: float = 5.0
    grading: float = 0.0
    cells, t_end = 12, 20.0
    #: It is weak, so that the gas stays nearly incompressible.
    force = 1e-3

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        mesh = box("interval", cells, -1, 1, periodic="", comm=comm)
        if self.grading:
            x = mesh.coordinates.dat.data_with_halos
            x[...] = np.tanh(self.grading * x) / np.tanh(self.grading)
        return mesh

    def initial(self, mesh: Any) -> Primitive:
        return Primitive(density=1, pressure=1, magnetic_field=1)

    def boundaries(self, mesh: Any) -> dict:
        return {(1, 2): Wall()}

    def sources(self, mesh: Any) -> list:
        return [Gravity((0, self.force))]

    def diffusion(self, mesh: Any) -> list:
        return [Resistivity(1 / self.number), Viscosity(1 / self.number)]

    def steady(self, mesh: Any) -> Expr:
        """The velocity and the field along the channel, once the flow has settled."""
        x, number = SpatialCoordinate(mesh)[0], Constant(self.number)
        right, left = (exp(number * (side * x - 1)) / (1 + exp(-2 * number)) for side in (1, -1))
        return self.force * as_vector([(1 - right - left) / number, (right - left) / number - x])

    def errors(self, solver: MHDSolver) -> np.ndarray:
        """The largest of each of the two at any node, over its largest value."""
        found = as_vector([solver.velocity[1], solver.magnetic_field[1]])
        exact, space = self.steady(solver.mesh), nodal_space(solver.mesh, solver.degree, 2)
        miss, size = (
            np.max(
                solver.mesh.comm.allgather(
                    abs(interpolated(e, space).dat.data_ro).max(axis=0, initial=0)
                ),
                axis=0,
            )
            for e in (found - exact, exact)
        )
        return miss / size


@dataclass(frozen=True)
class ConductionRing(Case):
    """Parrish and Stone's ring: a hot patch spreads around circular field lines.

    The gas is so cold, and the field so weak, that nothing moves. In units of `unit`, the
    temperature is 12 in the patch and 10 elsewhere, and should end at 10⅙ all round the ring.
    """

    cells, t_end, degree = 32, 200.0, 3
    unit: float = 1e-12
    diffusivity = 0.01

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", cells, -1, 1, periodic="", comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        x, y = SpatialCoordinate(mesh)
        patch = And(self.ring(mesh), abs(atan2(y, -x)) < pi / 12)
        r = sqrt(x * x + y * y + 1e-30)
        field = Constant(1e-3 * self.unit**0.5) * as_vector([-y, x]) / r
        pressure = Constant(self.unit) * conditional(patch, 12, 10)
        return Primitive(density=1, pressure=pressure, magnetic_field=field)

    def boundaries(self, mesh: Any) -> dict:
        return {"on_boundary": Wall()}

    def diffusion(self, mesh: Any) -> list:
        return [Conduction(self.diffusivity / (self.gamma - 1), along_field=True)]

    @staticmethod
    def ring(mesh: Any) -> Expr:
        """Whether a point lies on the field lines that pass through the patch."""
        r = sqrt(SpatialCoordinate(mesh) ** 2)
        return And(r > 0.5, r < 0.7)
