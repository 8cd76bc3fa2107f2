"""A cloud of ten times the density flies into a strong shock, between an inflow and an outflow."""

from firedrake import PeriodicRectangleMesh, PETSc, SpatialCoordinate, conditional
from matplotlib.figure import Figure
from options import parse_options

from firedrake_mhd import Dirichlet, MHDSolver, Outflow, Primitive, plot

options = parse_options(
    __doc__, quick={"cells": 100, "degree": 2, "t_end": 0.06}, paper={"cells": 400}
)

# [0, 1] × [−0.5, 1.5], periodic in y, and tall enough to keep the cloud's images out of view.
cells = options.cells
mesh = PeriodicRectangleMesh(cells, 2 * cells, 1, 2, direction="y", quadrilateral=True)
mesh.coordinates.dat.data_with_halos[:, 1] -= 0.5
x, y = SpatialCoordinate(mesh)

shocked = Primitive(density=3.86859, magnetic_field=(0, 2.1826182, -2.1826182), pressure=167.345)
wind = Primitive(
    density=1, velocity=-11.2536, magnetic_field=(0, 0.56418958, 0.56418958), pressure=1
)
is_shocked, in_cloud = x < 0.6, (x - 0.8) ** 2 + (y - 0.5) ** 2 <= 0.15**2
initial = Primitive(
    density=conditional(is_shocked, shocked.density, conditional(in_cloud, 10, wind.density)),
    velocity=conditional(is_shocked, shocked.velocity, wind.velocity),
    magnetic_field=conditional(is_shocked, shocked.magnetic_field, wind.magnetic_field),
    pressure=conditional(is_shocked, shocked.pressure, wind.pressure),
)
sides = {1: Outflow(), 2: Dirichlet(wind)}
solver = MHDSolver(mesh, initial, degree=options.degree, gamma=5 / 3, boundaries=sides)
solver.run(options.t_end, progress=True)

figure = Figure(figsize=(14, 8), layout="constrained")
fields = ["density", "pressure", "magnetic_pressure", "div_b", "limiting"]
for number, field in enumerate(fields, start=1):
    ax = figure.add_subplot(2, 3, number)
    plot(solver, field, y=(0, 1), log=field in ("div_b", "limiting"), ax=ax)
if mesh.comm.rank == 0:
    figure.savefig(options.output / "shock_cloud.png", dpi=150)
PETSc.Sys.Print(f"Wrote shock_cloud.png in {options.output}/")
