"""Axisymmetric problems with known answers."""

from math import pi
from typing import Any

import numpy as np
from firedrake import Constant, SpatialCoordinate, cosh, exp, sin, sinh, sqrt
from mpi4py import MPI
from ufl.core.expr import Expr

from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.outputs.sampling import sample_line
from firedrake_mhd.physics.boundaries import Axis, Dirichlet, Reflecting
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.solver import MHDSolver


class Axisymmetric(Case):
    """A problem in the unit square, with the axis on its left and mirrors on its other sides.

    Parameters
    ----------
    cell
        ``"quadrilateral"`` or ``"triangle"``, or ``"interval"`` if nothing depends on z.
    """

    coordinates = "cylindrical"
    size, periodic = 1.0, ""

    def __init__(self, cell: str = "quadrilateral") -> None:
        self.cell = cell

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box(self.cell, cells, 0, self.size, periodic=self.periodic, comm=comm)

    def boundaries(self, mesh: Any) -> dict:
        return {1: Axis(), 2 if self.periodic else (2, 3, 4): Reflecting()}


class SoundPulse(Axisymmetric):
    """A small Gaussian excess of pressure at the origin spreads as a spherical wave."""

    cells, t_end, amplitude, width = 16, 0.2, 1e-7, 0.15

    def excess(self, mesh: Any, t: float) -> Expr:
        """That of the pressure, and of the density, over the amplitude. Sound has the speed 1."""
        squared = SpatialCoordinate(mesh) ** 2 / self.width**2
        travelled = Constant(t / self.width)
        x = 2 * sqrt(squared) * travelled + 1e-30
        return exp(-squared - travelled**2) * (cosh(x) - 2 * travelled**2 * sinh(x) / x)

    def initial(self, mesh: Any) -> Primitive:
        excess = self.amplitude * self.excess(mesh, 0)
        return Primitive(density=1 + excess, pressure=1 / self.gamma + excess)

    def error(self, solver: MHDSolver) -> Expr:
        """That of the density, over the amplitude."""
        return (solver.density - 1) / self.amplitude - self.excess(solver.mesh, solver.t)


class BennettPinch(Axisymmetric):
    """A steady column of current, whose field holds its pressure in. It is three cells long."""

    cells, t_end, size, periodic = 16, 1.0, 3.0, "y"

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        counts = cells if self.cell == "interval" else (cells, 3)
        upper = np.multiply(counts, self.size / cells).tolist()
        return box(self.cell, counts, 0, upper, periodic="y", comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        r = SpatialCoordinate(mesh)[0]
        pressure = 0.5 / (1 + r * r) ** 2
        return Primitive(
            density=2 * pressure, pressure=pressure, magnetic_field=(0, 0, r / (1 + r * r))
        )

    def boundaries(self, mesh: Any) -> dict:
        return {1: Axis(), 2: Dirichlet(self.initial(mesh))}

    def error(self, solver: MHDSolver) -> Expr:
        """That of the pressure."""
        return solver.pressure - self.initial(solver.mesh).pressure


class TorsionalWave(Axisymmetric):
    """A small twist runs along a uniform axial field, at the Alfvén speed of 1."""

    cells, t_end, amplitude, periodic = 16, 0.5, 1e-6, "y"

    def twist(self, mesh: Any, t: float) -> Expr:
        """``v_φ``, and ``−B_φ``, over the amplitude."""
        r, z = SpatialCoordinate(mesh)
        return r * exp(-4 * r * r) * sin(2 * pi * (z - Constant(t)))

    def initial(self, mesh: Any) -> Primitive:
        twist = self.amplitude * self.twist(mesh, 0)
        return Primitive(
            density=1, pressure=0.6, velocity=(0, 0, twist), magnetic_field=(0, 1, -twist)
        )

    def error(self, solver: MHDSolver) -> Expr:
        """That of ``v_φ``, over the amplitude."""
        return solver.velocity[2] / self.amplitude - self.twist(solver.mesh, solver.t)


class Sedov(Axisymmetric):
    """A point explosion at the origin, whose shock has the radius ``t^(2/5)``."""

    cells, t_end, degree, gamma, size = 48, 1.0, 2, 1.4, 1.2
    energy, width = 0.851072, 0.04

    def initial(self, mesh: Any) -> Primitive:
        shape = exp(-(SpatialCoordinate(mesh) ** 2) / self.width**2) / (pi**1.5 * self.width**3)
        return Primitive(density=1, pressure=1e-5 + (self.gamma - 1) * self.energy * shape)

    def radius(self, solver: MHDSolver, angle: float) -> float:
        """Where the density falls halfway from its peak, at an angle from the axis."""
        end = self.size * np.array([np.sin(angle), np.cos(angle)])
        positions, density = sample_line(solver, "density", (0, 0), end, 1200)
        return float(np.linalg.norm(positions[density > (1 + density.max()) / 2], axis=1).max())
