"""The Brio–Wu shock tube: two states meet in 1D, and are held at the ends."""

from firedrake import PETSc, SpatialCoordinate, UnitIntervalMesh, conditional
from matplotlib.figure import Figure
from options import parse_options

from firedrake_mhd import Dirichlet, MHDSolver, Primitive, plot

size = {"cells": [200, 400], "degree": 3, "t_end": 0.1}
options = parse_options(__doc__, quick=size, paper=size)
figure = Figure(figsize=(13, 4.2), layout="constrained")
axes = figure.subplots(1, 3)

left = Primitive(density=1, magnetic_field=(0.75, 1), pressure=1)
right = Primitive(density=0.125, magnetic_field=(0.75, -1), pressure=0.1)

for cells in options.cells:
    mesh = UnitIntervalMesh(cells)
    (x,) = SpatialCoordinate(mesh)
    initial = Primitive(
        density=conditional(x < 0.5, left.density, right.density),
        magnetic_field=conditional(x < 0.5, left.magnetic_field, right.magnetic_field),
        pressure=conditional(x < 0.5, left.pressure, right.pressure),
    )
    ends = {1: Dirichlet(left), 2: Dirichlet(right)}
    solver = MHDSolver(mesh, initial, degree=options.degree, gamma=2, boundaries=ends)
    solver.run(options.t_end, progress=True)

    plot(solver, "density", ax=axes[0])
    plot(solver, "pressure", ax=axes[1])
    plot(solver, solver.magnetic_field[1], title=f"By, t = {solver.t:g}", ax=axes[2])

axes[0].legend([f"{cells} cells" for cells in options.cells])
if mesh.comm.rank == 0:
    figure.savefig(options.output / "brio_wu.png", dpi=150)
PETSc.Sys.Print(f"Wrote brio_wu.png in {options.output}/")
