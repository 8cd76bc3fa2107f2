"""Waves that diffusion damps, with their exact solutions."""

from dataclasses import dataclass
from math import pi
from typing import Any

import numpy as np
from firedrake import (
    Constant,
    cos,
    exp,
    sin,
)
from ufl.core.expr import Expr

from firedrake_mhd.cases.waves import Wave
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.terms.diffusion.fluxes import Conduction, Resistivity, Viscosity


@dataclass(frozen=True)
class DampedWave(Wave):
    """A plane wave in gas of unit density, with one `diffusivity` for all that diffuses."""

    diffusivity: float = 0.01

    @property
    def wave_number(self) -> float:
        """``|k|``."""
        return float(2 * pi * np.linalg.norm(self.wave_numbers))

    def _turning(self, mesh: Any, t: Any, amplitude: float) -> tuple[Expr, Expr]:
        """A decaying vector that turns about k, and how much its squared length has fallen."""
        phase, left = (
            self._phase(mesh, t),
            exp(-Constant(self.diffusivity * self.wave_number**2) * t),
        )
        turning = sin(phase) * self._vector([0, 1, 0]) + cos(phase) * self._vector([0, 0, 1])
        return amplitude * left * turning, amplitude**2 * (1 - left**2)


class ForceFreeDecay(DampedWave):
    """A field that is parallel to its current decays in gas at rest, and heats it evenly."""

    speed = 0.0

    def diffusion(self, mesh: Any) -> list:
        return [Resistivity(self.diffusivity)]

    def exact(self, mesh: Any, t: Any) -> Primitive:
        field, lost = self._turning(mesh, t, 1.0)
        return Primitive(density=1, magnetic_field=field, pressure=1 + (self.gamma - 1) * lost / 2)


class DampedAlfvenWave(DampedWave):
    """The circularly polarised Alfvén wave, which stays exact under equal η and μ/ρ."""

    speed = 1.0

    def diffusion(self, mesh: Any) -> list:
        return [Resistivity(self.diffusivity), Viscosity(self.diffusivity)]

    def exact(self, mesh: Any, t: Any) -> Primitive:
        turning, lost = self._turning(mesh, t, 0.1)
        field, pressure = self._vector([1, 0, 0]) + turning, 0.1 + (self.gamma - 1) * lost
        return Primitive(density=1, velocity=-turning, magnetic_field=field, pressure=pressure)


@dataclass(frozen=True)
class DampedSoundWave(DampedWave):
    """A linear sound wave under viscosity and conduction, exact to first order in its amplitude."""

    #: Its square and round-off both make errors, which are least near this.
    amplitude: float = 2e-8

    @property
    def speed(self) -> float:
        return -self._mode()[0].imag / self.wave_number

    def diffusion(self, mesh: Any) -> list:
        return [Viscosity(self.diffusivity), Conduction(self.diffusivity / (self.gamma - 1))]

    def exact(self, mesh: Any, t: Any) -> Primitive:
        (growth, shape), phase = self._mode(), self._phase(mesh, t)
        size = Constant(self.amplitude) * exp(Constant(growth.real) * t)
        density, speed, pressure = (
            size * (Constant(part.real) * cos(phase) - Constant(part.imag) * sin(phase))
            for part in shape
        )
        velocity = speed * self._vector([1, 0, 0])
        return Primitive(density=1 + density, velocity=velocity, pressure=1 / self.gamma + pressure)

    def _mode(self) -> tuple[complex, np.ndarray]:
        """The growth rate, and the changes of ρ, v and P, of the wave that moves along k."""
        ik, decay = 1j * self.wave_number, self.diffusivity * self.wave_number**2
        matrix = [[0, -ik, 0], [0, -4 / 3 * decay, -ik], [decay / self.gamma, -ik, -decay]]
        rates, shapes = np.linalg.eig(np.array(matrix))
        forward = rates.imag.argmin()
        return complex(rates[forward]), shapes[:, forward] / shapes[0, forward]
