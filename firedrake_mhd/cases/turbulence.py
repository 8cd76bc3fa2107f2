"""A flow with many shocks and no symmetry."""

from math import hypot, pi
from typing import Any

import numpy as np
from firedrake import SpatialCoordinate, as_vector, cos, sin
from mpi4py import MPI

from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.physics.primitive import Primitive

#: The wave vectors of the eddies: one of each opposite pair, from 1 to 3 long.
WAVES = [(i, j) for i in range(4) for j in range(-3, 4) if (i, j) > (0, 0) and hypot(i, j) <= 3]


class Turbulence(Case):
    """Eddies at an RMS Mach number of 2 decay into shocks, in a field of β = 2.4."""

    cells, t_end = 64, 0.2

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", cells, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        x, y = SpatialCoordinate(mesh)
        amplitudes = np.array([1 / hypot(*wave) for wave in WAVES])
        amplitudes *= 2 / np.sqrt((amplitudes**2).sum() / 2)
        velocity = as_vector([0, 0])
        for number, ((i, j), amplitude) in enumerate(zip(WAVES, amplitudes, strict=True)):
            # Squares times the golden ratio scatter the phases, alike on every machine.
            phase = 2 * pi * (i * x + j * y + number**2 * (5**0.5 - 1) / 2 % 1)
            velocity += float(amplitude) / hypot(i, j) * as_vector([-j, i]) * sin(phase)
        field = 0.5**0.5 * as_vector([cos(0.5), sin(0.5)])
        return Primitive(density=1, velocity=velocity, magnetic_field=field, pressure=0.6)
