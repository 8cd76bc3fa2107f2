"""The feet of a coronal arcade are sheared, until it reconnects and throws off a flux rope."""

import numpy as np
from firedrake import PETSc, SpatialCoordinate, UnitSquareMesh, as_vector, exp, tanh
from matplotlib.figure import Figure
from options import parse_options
from scipy.integrate import cumulative_trapezoid

from firedrake_mhd import MHDSolver, Outflow, Primitive, Resistivity, Wall, plot, sample_grid

options = parse_options(__doc__, quick={"cells": 32, "degree": 2, "t_end": 150.0})

# The cells crowd towards the floor, and towards the line x = 0 where the field changes its sign.
mesh = UnitSquareMesh(options.cells, options.cells, quadrilateral=True)
points = mesh.coordinates.dat.data_with_halos
points[:] = np.sinh((points * (2, 1) - (1, 0)) * (3.2, 2.2)) / np.sinh((3.2, 2.2)) * (10, 20)
x, y = SpatialCoordinate(mesh)

# A line dipole, one unit under the floor. At the origin B = ρ = 1, and β = 1e-4.
r2 = x**2 + (y + 1) ** 2
dipole = as_vector([(y + 1) ** 2 - x**2, -2 * x * (y + 1)]) / r2**2
feet = Wall(lambda t: (0, 0, 0.2 * x * exp(-(x**2) / 0.5) * tanh(t / 5)))
solver = MHDSolver(
    mesh,
    Primitive(density=1 / r2, pressure=5e-5, magnetic_field=dipole),
    degree=options.degree,
    boundaries={(1, 2): Wall(), 3: feet, 4: Outflow()},
    diffusion=[Resistivity(2e-4 * tanh(y))],
    background_field=dipole,
)

figure = Figure(figsize=(13, 3.8), layout="constrained")
across, up = np.linspace(-10, 10, 801), np.linspace(0, 10, 201)
for share, ax in zip((0.4, 0.8, 0.9, 1), figure.subplots(1, 4), strict=True):
    solver.run(options.t_end * share, progress=True)
    rise, title = solver.velocity[1], f"$v_y$ at t = {solver.t:.3g}"
    plot(solver, rise, x=(-4, 4), y=(0, 10), cmap="RdBu_r", limits=(-0.4, 0.4), title=title, ax=ax)
    # Field lines are the contours of the flux function, which the side wall holds fixed.
    vertical = sample_grid(solver, solver.magnetic_field[1], x=across, y=up)[-1]
    flux = (up + 1) / (100 + (up + 1) ** 2) + cumulative_trapezoid(vertical, across, axis=0)
    ax.contour(across[1:], up, flux.T, np.arange(0.05, 1, 0.05), colors="k", linewidths=0.5)
    ax.set_xlim(-4, 4)
if mesh.comm.rank == 0:
    figure.savefig(options.output / "eruption.png", dpi=150)
PETSc.Sys.Print(f"Wrote eruption.png in {options.output}/")
