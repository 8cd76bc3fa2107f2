"""Plane waves in the periodic unit box, with their exact solutions."""

from abc import abstractmethod
from dataclasses import dataclass
from math import pi
from typing import Any

import numpy as np
from firedrake import Constant, SpatialCoordinate, assemble, cos, dx, sin
from mpi4py import MPI

from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.solver import MHDSolver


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

    @abstractmethod
    def exact(self, mesh: Any, t: Any) -> Primitive:
        """The solution at a time."""

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        cell = ("interval", "quadrilateral", "hexahedron")[len(self.wave_numbers) - 1]
        return box(cell, cells, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        return self.exact(mesh, Constant(0))

    def error(self, solver: MHDSolver) -> float:
        """The mean absolute error of the quantity that carries the wave, at the solver's time."""
        miss = self._carrier(solver) - self._carrier(self.exact(solver.mesh, Constant(solver.t)))
        return float(assemble(abs(miss) * dx(degree=2 * solver.degree + 2)))

    def _carrier(self, fields: Primitive | MHDSolver) -> Any:
        return fields.magnetic_field[2]

    def _phase(self, mesh: Any, t: Any, speed: float) -> Any:
        x = SpatialCoordinate(mesh)
        along = sum(number * x[i] for i, number in enumerate(self.wave_numbers))
        return 2 * pi * (along - Constant(speed * np.linalg.norm(self.wave_numbers)) * t)

    def _vector(self, components: Any) -> Constant:
        """A vector from its components along the wave, across it in the xy plane, and the third."""
        along = np.pad(np.array(self.wave_numbers, dtype=float), (0, 3 - len(self.wave_numbers)))
        across = np.array([-along[1], along[0], 0]) if along[:2].any() else np.array([1.0, 0, 0])
        axes = np.array([along, across, np.cross(along, across)])
        return Constant(np.asarray(components) @ (axes / np.linalg.norm(axes, axis=1)[:, None]))


class AlfvenWave(Wave):
    """The circularly polarised Alfvén wave: a nonlinear solution of uniform entropy."""

    def exact(self, mesh: Any, t: Any) -> Primitive:
        phase = self._phase(mesh, t, 1)
        turning = sin(phase) * self._vector([0, 0.1, 0]) + cos(phase) * self._vector([0, 0, 0.1])
        field = self._vector([1, 0, 0]) + turning
        return Primitive(density=1, velocity=-turning, magnetic_field=field, pressure=0.1)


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
    def _mode(self) -> tuple[float, float, Any, Any, float]:
        """The speed, and the changes in ρ, v, B and P."""

    def exact(self, mesh: Any, t: Any) -> Primitive:
        speed, density, velocity, field, pressure = self._mode()
        wave = Constant(self.amplitude) * sin(self._phase(mesh, t, speed))
        return Primitive(
            density=1 + Constant(density) * wave,
            velocity=self._vector([self.flow, 0, 0]) + wave * self._vector(velocity),
            magnetic_field=self._vector(self.field) + wave * self._vector(field),
            pressure=1 / self.gamma + Constant(pressure) * wave,
        )

    def _magnetosonic(self, speed: float) -> tuple[float, float, Any, Any, float]:
        field = self.field * [0, 1, 1] * speed**2 / (speed**2 - 1)
        return speed, 1, np.array([speed, 0, 0]) - field / speed, field, 1


class FastWave(LinearWave):
    """The linear fast magnetosonic wave."""

    def _mode(self) -> tuple[float, float, Any, Any, float]:
        return self._magnetosonic(2)


class SlowWave(LinearWave):
    """The linear slow magnetosonic wave."""

    def _mode(self) -> tuple[float, float, Any, Any, float]:
        return self._magnetosonic(0.5)


class LinearAlfvenWave(LinearWave):
    """The linearly polarised Alfvén wave."""

    def _mode(self) -> tuple[float, float, Any, Any, float]:
        field = np.cross([1, 0, 0], self.field) / 1.5
        return 1, 0, -field, field, 0


class EntropyWave(LinearWave):
    """A variation of density alone, carried at speed 1. It is exact at any amplitude."""

    flow = 1.0

    def _mode(self) -> tuple[float, float, Any, Any, float]:
        return self.flow, 1, np.zeros(3), np.zeros(3), 0

    def _carrier(self, fields: Primitive | MHDSolver) -> Any:
        return fields.density


@dataclass(frozen=True)
class DensityWave(EntropyWave):
    """The entropy wave at a large amplitude."""

    amplitude: float = 0.2
