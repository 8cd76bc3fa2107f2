"""Magnetic reconnection: a pinched Harris sheet opens into an island."""

import numpy as np
from firedrake import PeriodicRectangleMesh, PETSc, SpatialCoordinate, cos, cosh, pi, tanh
from matplotlib.figure import Figure
from options import parse_options

from firedrake_mhd import (
    MHDSolver,
    Primitive,
    Reflecting,
    Resistivity,
    Viscosity,
    plot,
    sample_grid,
)

options = parse_options(__doc__, quick={"cells": 48, "degree": 3, "t_end": 100.0})

# Periodic along the sheet, with cells that crowd towards it.
cells = options.cells
mesh = PeriodicRectangleMesh(cells, cells // 2, 25.6, 2, direction="x", quadrilateral=True)
points = mesh.coordinates.dat.data_with_halos
points -= (12.8, 1)
points[:, 1] = 6.4 * np.sinh(2 * points[:, 1]) / np.sinh(2)
x, y = SpatialCoordinate(mesh)

density = 0.2 + 1 / cosh(2 * y) ** 2
pinch = 0.1 * cos(pi * x / 12.8) * cos(pi * y / 12.8)
solver = MHDSolver(
    mesh,
    Primitive(
        density=density, pressure=density / 2, magnetic_field=tanh(2 * y), vector_potential=pinch
    ),
    degree=options.degree,
    boundaries={"on_boundary": Reflecting()},
    diffusion=[Resistivity(0.005), Viscosity(0.002)],
)

# The reconnected flux is that which crosses the sheet between its X and its O.
times, fluxes = np.linspace(0, options.t_end, 21), []
for t in times:
    solver.run(t, progress=False)
    across = sample_grid(solver, solver.magnetic_field[1], x=np.linspace(0, 12.8, 200), y=0)[-1]
    fluxes.append(12.8 * across.mean())
    PETSc.Sys.Print(f"t = {t:g}: the reconnected flux is {fluxes[-1]:.3f}")

figure = Figure(figsize=(12, 3.6), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=(2, 1))
plot(solver, -solver.current_density[2], title=f"−Jz, t = {solver.t:g}", cmap="magma", ax=left)
right.plot(times, fluxes)
right.set(xlabel="t", title="Reconnected flux")
if mesh.comm.rank == 0:
    figure.savefig(options.output / "harris_sheet.png", dpi=150)
PETSc.Sys.Print(f"Wrote harris_sheet.png in {options.output}/")
