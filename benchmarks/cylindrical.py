"""Measure the figures in docs/cylindrical.md."""

from time import process_time

import firedrake as fd
import numpy as np
import pages
from pages import table

from firedrake_mhd import Axis, MHDSolver, Primitive, Reflecting
from firedrake_mhd.cases.cylindrical import BennettPinch, Sedov, SoundPulse, TorsionalWave
from firedrake_mhd.cases.meshes import box

CELLS = "quadrilateral", "triangle"


def orders() -> str:
    """In L2 over the volume, and at the worst node, between two meshes."""
    rows = []
    for cell in CELLS:
        for degree in 1, 2, 3:
            row = []
            for case in SoundPulse(cell), BennettPinch(cell), TorsionalWave(cell):
                errors = []
                for cells in (32, 64) if degree == 1 else (16, 32):
                    solver = case.solver(
                        cells // (1 + isinstance(case, TorsionalWave)), degree=degree
                    )
                    solver.run(case.t_end, progress=False)
                    error, r = case.error(solver), fd.SpatialCoordinate(solver.mesh)[0]
                    nodal = fd.Function(solver.div_b.function_space()).interpolate(error)
                    square = fd.assemble(r * error**2 * fd.dx(degree=2 * degree + 3))
                    square /= fd.assemble(1 * solver.dx)
                    errors.append([square**0.5, np.abs(nodal.dat.data_ro).max()])
                row.append("{:.2f} ({:.2f})".format(*np.log2(np.divide(*errors))))
            rows.append([f"{cell}s, P{degree}", *row])
    return table(["", "Spherical sound pulse", "Bennett pinch", "Torsional Alfvén wave"], rows)


def sedov() -> str:
    """The shock's radius along the axis, on the diagonal and across the axis."""
    rows = []
    for cell, degree, cells in (CELLS[0], 2, 48), (CELLS[0], 3, 32), (CELLS[1], 2, 48):
        case = Sedov(cell)
        solver = case.solver(cells, degree=degree)
        solver.run(case.t_end, progress=False)
        radii = (f"{case.radius(solver, angle):.3f}" for angle in (0, np.pi / 4, np.pi / 2))
        rows.append([f"{cell}s, P{degree}, {cells}²", *radii])
    return table(["", "Along the axis", "At 45°", "Across the axis"], rows)


def cost() -> str:
    """The least CPU time of a step, over that in the plane, in a rotating flow on 64² squares."""
    rows = []
    for cell in CELLS:
        rows.append([f"{cell}s"])
        for degree in 1, 2, 3, 4:
            mesh = box(cell, 64, periodic="y")
            r, z = fd.SpatialCoordinate(mesh)
            wave = 0.1 * r * (1 - r) * fd.sin(2 * fd.pi * z)
            flow = Primitive(
                density=1 + wave,
                pressure=1,
                velocity=(wave, 0.3, r / 5),
                magnetic_field=(0, 1, wave),
            )
            solvers = [
                MHDSolver(
                    mesh,
                    flow,
                    degree=degree,
                    coordinates=name,
                    boundaries={1: side, 2: Reflecting()},
                )
                for name, side in (("cartesian", Reflecting()), ("cylindrical", Axis()))
            ]
            least, dt = np.full(2, np.inf), min(solver.step() for solver in solvers) / 2
            for _ in range(8):
                for i, solver in enumerate(solvers):
                    start = process_time()
                    solver.run(solver.t + 20 * dt, dt, progress=False)
                    least[i] = min(least[i], process_time() - start)
            rows[-1].append(f"{least[1] / least[0]:.2f}")
    return table(["", "P1", "P2", "P3", "P4"], rows)


if __name__ == "__main__":
    pages.main("cylindrical.md", {"orders": orders, "sedov": sedov, "cost": cost}, __doc__)
