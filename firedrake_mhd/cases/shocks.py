"""Shocks whose plateaus are known, and a cold flow that must not be mistaken for one."""

from dataclasses import dataclass
from math import hypot, pi, sqrt
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import SpatialCoordinate, conditional, sin, tanh
from mpi4py import MPI

from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.meshes import DIMENSIONS, box
from firedrake_mhd.cases.paper import either
from firedrake_mhd.physics.boundaries import Dirichlet
from firedrake_mhd.physics.primitive import Primitive


@dataclass(frozen=True)
class ObliqueTube(Case):
    """Ryu and Jones's tube 1a, on a strip whose cells lean to and fro, so that shocks cross them.

    Parameters
    ----------
    cell
        The kind of cell. The strip is four of them across, and periodic.
    beta
        If given, the streams have this plasma β and collide at a third of the Alfvén speed, so
        that β stays low behind the shocks too.
    """

    cell: str = "quadrilateral"
    beta: float | None = None
    cells, t_end = 64, 0.08
    #: Bx everywhere, and By at first.
    field = 5 / sqrt(4 * pi)
    #: Of the published tube: two ranges of x, and By in each.
    plateaus = (0.2, 0.4, 3.8388), (0.65, 0.78, 5.4272)

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        across, width = DIMENSIONS[self.cell] - 1, 4 / cells
        counts, upper = (cells, *[4] * across), (1, *[width] * across)
        mesh = box(self.cell, counts, 0, upper, periodic="yz", comm=comm)
        points = mesh.coordinates.dat.data_with_halos
        if across:
            x, lean = points[:, 0], np.sin(2 * pi * points[:, 1:] / width).mean(axis=1)
            x += 0.6 / cells * lean * np.clip(np.minimum(x, 1 - x) * cells / 2, 0, 1)
        return mesh

    def initial(self, mesh: Any) -> Primitive:
        return either(SpatialCoordinate(mesh)[0] < 0.5, *self._states())

    def boundaries(self, mesh: Any) -> dict:
        left, right = self._states()
        return {1: Dirichlet(left), 2: Dirichlet(right)}

    def _states(self) -> tuple[Primitive, Primitive]:
        field = self.field, self.field
        speed, pressures = 10.0, (20.0, 1.0)
        if self.beta is not None:
            field = 2 * self.field, 2 * self.field
            speed, pressures = hypot(*field) / 3, (self.beta * field[0] ** 2,) * 2
        return (
            Primitive(density=1, velocity=speed, magnetic_field=field, pressure=pressures[0]),
            Primitive(density=1, velocity=-speed, magnetic_field=field, pressure=pressures[1]),
        )


class Noh(Case):
    """Two cold streams collide, and leave gas of density 4 at rest within ``|x| < t/3``."""

    cells, t_end = 400, 0.6

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("interval", cells, -1, 1, periodic="", comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        return self._stream(conditional(SpatialCoordinate(mesh)[0] < 0, 1, -1))

    def boundaries(self, mesh: Any) -> dict:
        return {1: Dirichlet(self._stream(1)), 2: Dirichlet(self._stream(-1))}

    @staticmethod
    def _stream(velocity: Any) -> Primitive:
        return Primitive(density=1, velocity=velocity, pressure=1e-6)


class ColdWave(Case):
    """A smooth wave steepens at Mach 800. Its entropy stays 1e-6, and its peak reaches 2.0107."""

    cells, t_end = 256, 0.8

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("interval", cells, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        x = SpatialCoordinate(mesh)[0]
        return Primitive(density=1, velocity=1 + 0.1 * sin(2 * pi * x), pressure=1e-6)


class MildBlast(Case):
    """A hundredfold pressure is released into gas at β = 0.2."""

    cells, t_end = 64, 0.15

    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        return box("quadrilateral", cells, -0.5, 0.5, comm=comm)

    def initial(self, mesh: Any) -> Primitive:
        r = fd.sqrt(sum(x * x for x in SpatialCoordinate(mesh)))
        pressure = 0.1 + 4.95 * (1 - tanh((r - 0.1) / 0.01))
        return Primitive(density=1, magnetic_field=(sqrt(0.5), sqrt(0.5)), pressure=pressure)
