"""Decaying turbulence in 3D. Run this file to make the reference solutions of both flows anew."""

import sys
from itertools import product
from math import hypot, pi
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import SpatialCoordinate, as_vector, dot, sin
from mpi4py import MPI

from firedrake_mhd import Primitive
from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.errors import mean_density
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.cases.turbulence import Turbulence

#: The wave vectors of the eddies: one of each opposite pair, from 1 to 2 long.
WAVES = [k for k in product(range(-2, 3), repeat=3) if k > (0, 0, 0) and hypot(*k) <= 2]


class Turbulence3D(Case):
    """Eddies at an RMS Mach number of 2 decay into shocks, in a field of β = 2.4."""

    cells, t_end = 16, 0.2

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("hexahedron", cells, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        amplitudes = np.array([1 / hypot(*wave) for wave in WAVES])
        amplitudes *= 2 / np.sqrt((amplitudes**2).sum() / 2)
        velocity = as_vector([0, 0, 0])
        for number, (wave, amplitude) in enumerate(zip(WAVES, amplitudes, strict=True), 1):
            # Squares times irrational numbers scatter the phases and the directions.
            shift, *towards = number**2 * np.sqrt([2, 3, 5, 7]) % 1 - 0.5
            across = np.cross(wave, towards)
            phase = 2 * pi * (dot(as_vector(wave), SpatialCoordinate(mesh)) + float(shift))
            velocity += as_vector((amplitude * across / hypot(*across)).tolist()) * sin(phase)
        field = 0.5**0.5 * as_vector([6 / 7, 3 / 7, 2 / 7])
        return Primitive(density=1, velocity=velocity, magnetic_field=field, pressure=0.6)


#: For each dimension: the case, the cells along an axis of its reference, and that one's file.
FLOWS = {
    2: (Turbulence(), 256, "turbulence_t0.2.csv"),
    3: (Turbulence3D(), 48, "turbulence_3d_t0.2.csv"),
}


def write_reference(dimension: int) -> None:
    """The means of ρ over the case's own cells, x running fastest."""
    case, cells, name = FLOWS[dimension]
    solver = case.solver(cells)
    solver.run(case.t_end)
    means = mean_density(solver, (case.cells,) * dimension).T.ravel()
    if solver.mesh.comm.rank == 0:
        np.savetxt(Path(__file__).parent / "data" / name, means, "%.6g", header="rho", comments="")


if __name__ == "__main__":
    for argument in sys.argv[1:] or FLOWS:
        write_reference(int(argument))
