"""The sausage instability of a z-pinch, in r–z: the column necks where its field is strongest."""

from firedrake import PeriodicRectangleMesh, PETSc, SpatialCoordinate, assemble
from matplotlib.figure import Figure
from options import parse_options
from ufl import cos, exp, pi, sin

from firedrake_mhd import Axis, MHDSolver, Primitive, Reflecting, plot

options = parse_options(__doc__, quick={"cells": 40, "degree": 2, "t_end": 12.0})

# r from the axis to a conducting wall at 4, and two wavelengths along z.
mesh = PeriodicRectangleMesh(options.cells, options.cells, 4, 4, direction="y", quadrilateral=True)
r, z = SpatialCoordinate(mesh)

# Bennett's pinch, at one temperature. Vectors are (r, z, φ).
pressure = 0.5 / (1 + r * r) ** 2
column = {"density": 2 * pressure, "pressure": pressure, "magnetic_field": (0, 0, r / (1 + r * r))}
swell = 0.05 * exp(-r * r)
push = (swell * r * cos(pi * z), swell * 2 * (r * r - 1) * sin(pi * z) / pi)
solver = MHDSolver(
    mesh,
    Primitive(**column, velocity=push),
    degree=options.degree,
    coordinates="cylindrical",
    boundaries={1: Axis(), 2: Reflecting()},
    equilibrium=Primitive(**column),
)

figure = Figure(figsize=(14, 4.2), layout="constrained")
for thirds, ax in zip((1, 2, 3), figure.subplots(1, 3), strict=True):
    solver.run(options.t_end * thirds / 3, progress=True)
    motion = assemble(solver.density * solver.velocity**2 / 2 * solver.dx)
    PETSc.Sys.Print(f"t = {solver.t:.3g}: the kinetic energy is {motion:.3g}")
    plot(solver, "density", log=True, limits=(3e-3, 1), ax=ax)
if mesh.comm.rank == 0:
    figure.savefig(options.output / "sausage.png", dpi=150)
PETSc.Sys.Print(f"Wrote sausage.png in {options.output}/")
