"""A light jet at Mach 6 with a toroidal field drills into magnetised gas, in r–z."""

from firedrake import PETSc, RectangleMesh, SpatialCoordinate
from matplotlib.figure import Figure
from options import parse_options
from ufl import conditional

from firedrake_mhd import Axis, Dirichlet, MHDSolver, Outflow, Primitive, plot

options = parse_options(__doc__, quick={"cells": 32, "degree": 2, "t_end": 3.0})

# The nozzle's radius is 1. Outside it, sound has the speed 1.
mesh = RectangleMesh(options.cells, 2 * options.cells, 8, 16, quadrilateral=True)
r, z = SpatialCoordinate(mesh)
PRESSURE, AXIAL, TOROIDAL = 0.6, 0.2, 0.6

ambient = Primitive(density=1, pressure=PRESSURE, magnetic_field=(0, AXIAL), tracers={"jet": 0})
# Vectors are (r, z, φ). The beam carries a uniform current, which returns along its surface.
inside = conditional(r < 1, 1, 0)
inlet = Primitive(
    density=1 - 0.9 * inside,
    pressure=PRESSURE + inside * TOROIDAL**2 * (0.5 - r * r),
    velocity=(0, 19 * inside),
    magnetic_field=(0, AXIAL, inside * TOROIDAL * r),
    tracers={"jet": inside},
)
solver = MHDSolver(
    mesh,
    ambient,
    degree=options.degree,
    coordinates="cylindrical",
    boundaries={1: Axis(), (2, 4): Outflow(), 3: Dirichlet(inlet)},
)
solver.run(options.t_end, progress=True)

figure = Figure(figsize=(14, 6), layout="constrained")
axes = figure.subplots(1, 4)
plot(solver, "density", log=True, ax=axes[0])
plot(solver, "pressure", log=True, ax=axes[1])
plot(solver, solver.magnetic_field[2], title="Toroidal field", ax=axes[2])
plot(solver, "jet", title="Share of gas from the jet", ax=axes[3])
if mesh.comm.rank == 0:
    figure.savefig(options.output / "jet.png", dpi=150)
PETSc.Sys.Print(f"Wrote jet.png in {options.output}/")
