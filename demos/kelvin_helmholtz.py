"""Viscous Kelvin–Helmholtz instability: two smooth shear layers roll up a band of dye."""

from firedrake import PeriodicRectangleMesh, PETSc, SpatialCoordinate, exp, pi, sin, tanh
from matplotlib.figure import Figure
from options import parse_options

from firedrake_mhd import Conduction, MHDSolver, Primitive, Viscosity, plot

options = parse_options(__doc__, quick={"cells": 24, "degree": 3, "t_end": 3.0})
REYNOLDS = 1e4

mesh = PeriodicRectangleMesh(options.cells, 2 * options.cells, 1, 2, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
band = (tanh((y - 0.5) / 0.05) - tanh((y - 1.5) / 0.05)) / 2
kick = 0.01 * sin(2 * pi * x) * sum(exp(-(((y - layer) / 0.2) ** 2)) for layer in (0.5, 1.5))
solver = MHDSolver(
    mesh,
    Primitive(density=1, pressure=10, velocity=(2 * band - 1, kick), tracers={"dye": band}),
    degree=options.degree,
    diffusion=[Viscosity(2 / REYNOLDS), Conduction(2 / REYNOLDS)],
)
solver.run(options.t_end, progress=True)

figure = Figure(figsize=(8, 6), layout="constrained")
left, right = figure.subplots(1, 2)
v = solver.velocity
plot(solver, solver.tracers["dye"], title=f"Dye, t = {solver.t:g}", limits=(0, 1), ax=left)
plot(solver, v[1].dx(0) - v[0].dx(1), title="Vorticity", cmap="RdBu_r", ax=right)
if mesh.comm.rank == 0:
    figure.savefig(options.output / "kelvin_helmholtz.png", dpi=150)
PETSc.Sys.Print(f"Wrote kelvin_helmholtz.png in {options.output}/")
