"""Shocks that leave a smooth state behind. Each function returns how far the run is off.

Further keywords go to `MHDSolver`.
"""

from typing import Any

import firedrake as fd
import numpy as np

from firedrake_mhd import Axis, Dirichlet, MHDSolver, Outflow, Primitive
from firedrake_mhd.cases.errors import mean_density
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.cases.paper import either
from firedrake_mhd.cases.shocks import ObliqueTube
from problems.low_beta import nodal


def magnetised_noh(cells: int = 128, **options: Any) -> float:
    """The relative scatter of P about a parabola, behind the shock in a cold implosion."""
    mesh = box("interval", cells, periodic="")
    (r,) = fd.SpatialCoordinate(mesh)
    density, field = r**5 + 1e-12, (0, 0.639 * r**2.5, 0)
    gas = Primitive(density=density, pressure=1e-6 * density, velocity=-1, magnetic_field=field)
    sides = {1: Axis(), 2: Outflow()}
    solver = MHDSolver(mesh, gas, gamma=2, coordinates="cylindrical", boundaries=sides, **options)
    solver.run(0.3, progress=False)
    radii, pressures = nodal(solver, r), nodal(solver, solver.pressure)
    radii, pressures = (each[abs(radii - 0.08) < 0.04] for each in (radii, pressures))
    return float(np.std(pressures / np.polynomial.Polynomial.fit(radii, pressures, 2)(radii)))


def slow_shock(cells: int = 64, mach: float = 10, drift: float = 0.1, **options: Any) -> float:
    """That of ρ, behind a shock that creeps across the cells."""
    ratio, mesh = 4 * mach**2 / (mach**2 + 3), box("interval", cells, periodic="")
    ahead = Primitive(density=1, pressure=0.6, velocity=mach + drift)
    behind = Primitive(density=ratio, pressure=0.75 * mach**2 - 0.15, velocity=mach / ratio + drift)
    (x,), sides = fd.SpatialCoordinate(mesh), {1: Dirichlet(ahead), 2: Dirichlet(behind)}
    solver = MHDSolver(mesh, either(x < 0.2, ahead, behind), boundaries=sides, **options)
    solver.run(1, progress=False)
    return float(np.std(nodal(solver, solver.density)[nodal(solver, x) > 0.25 + drift]) / ratio)


def skew_shock(cells: int = 64, cell: str = "quadrilateral", **options: Any) -> float:
    """The RMS change of Bx on the plateaus of the `ObliqueTube`, where it should have none."""
    case = ObliqueTube(cell)
    solver = case.solver(cells, **options)
    solver.run(case.t_end, progress=False)
    x = nodal(solver, fd.SpatialCoordinate(solver.mesh)[0])
    behind = np.any([(lower < x) & (x < upper) for lower, upper, _ in case.plateaus], axis=0)
    changes = nodal(solver, solver.magnetic_field[0])[behind] / case.field - 1
    return float(np.sqrt(np.mean(changes**2)))


def shu_osher(cells: int, bins: int, **options: Any) -> np.ndarray:
    """The mean densities, once a shock at Mach 3 has run into a wave of entropy."""
    mesh = box("interval", cells, -5, 5, periodic="")
    (x,) = fd.SpatialCoordinate(mesh)
    behind = Primitive(density=3.857143, velocity=2.629369, pressure=10.33333)
    ahead = Primitive(density=1 + 0.2 * fd.sin(5 * x), pressure=1)
    sides = {1: Dirichlet(behind), 2: Dirichlet(ahead)}
    solver = MHDSolver(mesh, either(x < -4, behind, ahead), gamma=1.4, boundaries=sides, **options)
    solver.run(1.8, progress=False)
    return mean_density(solver, (bins,))
