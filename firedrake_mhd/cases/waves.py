"""Plane waves in the periodic unit box, with their exact solutions."""

from abc import abstractmethod
from dataclasses import dataclass
from math import pi
from typing import Any

import numpy as np
from firedrake import Constant, SpatialCoordinate, as_vector, assemble, cos, dot, dx, sin, sqrt
from mpi4py import MPI
from ufl.core.expr import Expr

from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.solver import MHDSolver

#: A linear wave's changes in ρ, v, B and P.
Mode = tuple[float, Any, Any, float]


def mean_length(vector: Expr, degree: int) -> float:
    """The mean over the unit box of the length of an error, for a solution of some degree."""
    return float(assemble(sqrt(dot(vector, vector)) * dx(degree=2 * degree + 2)))


@dataclass(frozen=True)
class Wave(Case):
    """A wave with a whole number of wavelengths along each axis.

    Parameters
    ----------
    wave_numbers
        Those numbers, one for each of the mesh's axes that the wave varies along.
    """

    wave_numbers: tuple[int, ...] = (1, 2)
    cells, t_end = 16, 0.5

    @property
    @abstractmethod
    def speed(self) -> float:
        """How fast the wave moves."""

    @abstractmethod
    def exact(self, mesh: Any, t: Any) -> Primitive:
        """The solution at a time."""

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        cell = ("interval", "quadrilateral", "hexahedron")[len(self.wave_numbers) - 1]
        return box(cell, cells, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        return self.exact(mesh, Constant(0))

    def miss(self, solver: MHDSolver) -> Expr:
        """The error of the quantities that carry the wave, at the solver's time."""
        return self._carriers(solver) - self._carriers(self.exact(solver.mesh, Constant(solver.t)))

    def error(self, solver: MHDSolver) -> float:
        """The mean length of the `miss`."""
        return mean_length(self.miss(solver), solver.degree)

    def _carriers(self, fields: Primitive | MHDSolver) -> Expr:
        return as_vector(
            [fields.density, *fields.velocity, *fields.magnetic_field, fields.pressure]
        )

    def _phase(self, mesh: Any, t: Any) -> Any:
        x = SpatialCoordinate(mesh)
        along = sum(number * x[i] for i, number in enumerate(self.wave_numbers))
        return 2 * pi * (along - Constant(self.speed * np.linalg.norm(self.wave_numbers)) * t)

    def _vector(self, components: Any) -> Constant:
        """A vector from its components along the wave, across it in the xy plane, and the third."""
        along = np.pad(np.array(self.wave_numbers, dtype=float), (0, 3 - len(self.wave_numbers)))
        across = np.array([-along[1], along[0], 0]) if along[:2].any() else np.array([1.0, 0, 0])
        axes = np.array([along, across, np.cross(along, across)])
        return Constant(np.asarray(components) @ (axes / np.linalg.norm(axes, axis=1)[:, None]))


class AlfvenWave(Wave):
    """The circularly polarised Alfvén wave: a nonlinear solution of uniform entropy."""

    speed = 1.0

    def exact(self, mesh: Any, t: Any) -> Primitive:
        phase = self._phase(mesh, t)
        turning = sin(phase) * self._vector([0, 0.1, 0]) + cos(phase) * self._vector([0, 0, 0.1])
        field = self._vector([1, 0, 0]) + turning
        return Primitive(density=1, velocity=-turning, magnetic_field=field, pressure=0.1)

    def _carriers(self, fields: Primitive | MHDSolver) -> Expr:
        return as_vector([fields.magnetic_field[2]])


@dataclass(frozen=True)
class LinearWave(Wave):
    """A small wave on ``ρ = 1``, ``P = 1/γ``, ``B = (1, √2, 1/2)`` in the wave's own axes.

    The fast, Alfvén and slow speeds are then 2, 1 and 1/2. The solution is exact to first order in
    the amplitude.
    """

    amplitude: float = 1e-6
    field = np.array([1, 2**0.5, 0.5])
    flow = 0.0

    @abstractmethod
    def _mode(self) -> Mode:
        """The changes at unit amplitude."""

    def exact(self, mesh: Any, t: Any) -> Primitive:
        density, velocity, field, pressure = self._mode()
        wave = Constant(self.amplitude) * sin(self._phase(mesh, t))
        return Primitive(
            density=1 + Constant(density) * wave,
            velocity=self._vector([self.flow, 0, 0]) + wave * self._vector(velocity),
            magnetic_field=self._vector(self.field) + wave * self._vector(field),
            pressure=1 / self.gamma + Constant(pressure) * wave,
        )


class MagnetosonicWave(LinearWave):
    """A linear wave that compresses the gas."""

    def _mode(self) -> Mode:
        field = self.field * [0, 1, 1] * self.speed**2 / (self.speed**2 - 1)
        return 1, np.array([self.speed, 0, 0]) - field / self.speed, field, 1


class FastWave(MagnetosonicWave):
    """The linear fast magnetosonic wave."""

    speed = 2.0


class SlowWave(MagnetosonicWave):
    """The linear slow magnetosonic wave."""

    speed = 0.5


class LinearAlfvenWave(LinearWave):
    """The linearly polarised Alfvén wave."""

    speed = 1.0

    def _mode(self) -> Mode:
        field = np.cross([1, 0, 0], self.field) / 1.5
        return 0, -field, field, 0


class EntropyWave(LinearWave):
    """A variation of density alone, carried at speed 1. It is exact at any amplitude."""

    speed = flow = 1.0

    def _mode(self) -> Mode:
        return 1, np.zeros(3), np.zeros(3), 0


@dataclass(frozen=True)
class DensityWave(EntropyWave):
    """The entropy wave at a large amplitude."""

    amplitude: float = 0.2
