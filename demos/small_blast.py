"""A small blast in a wide box, on cells that follow its shock and its contact."""

from firedrake import PeriodicUnitSquareMesh, PETSc, SpatialCoordinate, sqrt, tanh
from options import parse_options

from firedrake_mhd import MHDSolver, Primitive, Refinement, plot

options = parse_options(__doc__, quick={"cells": 16, "degree": 3, "t_end": 0.1})

mesh = PeriodicUnitSquareMesh(options.cells, options.cells, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
r = sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2)
initial = Primitive(
    density=1,
    pressure=0.1 + 49.95 * (1 - tanh(10 * (r / 0.025 - 1))),
    magnetic_field=(0.5**0.5, 0.5**0.5),
)
solver = MHDSolver(mesh, initial, degree=options.degree, refinement=Refinement(3))
solver.run(options.t_end)

plot(solver, "density", options.output / "small_blast.png", edges=True)
cells = solver.limiting.function_space().dim()
PETSc.Sys.Print(f"{cells} cells, where a uniform mesh has {(8 * options.cells) ** 2}")
PETSc.Sys.Print(f"Wrote small_blast.png in {options.output}/")
