"""The 3D Rayleigh–Taylor instability with no field, a weak field and a strong field along x."""

from firedrake import ExtrudedMesh, PeriodicUnitSquareMesh, PETSc, SpatialCoordinate
from matplotlib.figure import Figure
from options import parse_options
from ufl import conditional, cos, pi, sin, sqrt

from firedrake_mhd import Gravity, MHDSolver, Primitive, Reflecting, plot

options = parse_options(
    __doc__, quick={"cells": 8, "degree": 2, "t_end": 5.0}, paper={"cells": 64, "degree": 3}
)
GAMMA = 5 / 3
CRITICAL_FIELD = sqrt(2)  # It stabilises every mode along it.

# Hexahedra on [−0.5, 0.5]² × [−1, 1], periodic in x and y.
base = PeriodicUnitSquareMesh(options.cells, options.cells, quadrilateral=True)
mesh = ExtrudedMesh(base, 2 * options.cells, layer_height=1 / options.cells)
mesh.coordinates.dat.data_with_halos[:] -= (0.5, 0.5, 1)
x, y, z = SpatialCoordinate(mesh)
density = conditional(z < 0, 1, 3)

figure = Figure(figsize=(14, 12), layout="constrained")
for strength, row in zip((0, 0.1, 0.5), figure.subplots(3, 4), strict=True):
    PETSc.Sys.Print(f"Bx is {strength} of the critical field")
    initial = Primitive(
        density=density,
        velocity=(0, 0, 0.05 * cos(pi * z / 2) * sin(4 * pi * x) * sin(4 * pi * y)),
        magnetic_field=(strength * CRITICAL_FIELD, 0, 0),
        pressure=10 / GAMMA - density * z,
    )
    solver = MHDSolver(
        mesh,
        initial,
        degree=options.degree,
        gamma=GAMMA,
        boundaries={"on_boundary": Reflecting()},
        sources=[Gravity((0, 0, -1))],
    )
    for fifths, ax in zip((2, 3, 4, 5), row, strict=True):
        solver.run(options.t_end * fifths / 5, progress=True)
        title = f"Bx = {strength} Bc, t = {solver.t:.3g}"
        # The slice is along the field, through the crests of the perturbation.
        plot(solver, "density", y=0.125, limits=(1, 3), cmap="RdYlBu_r", title=title, ax=ax)

if mesh.comm.rank == 0:
    figure.savefig(options.output / "rayleigh_taylor.png")
PETSc.Sys.Print(f"Wrote rayleigh_taylor.png in {options.output}/")
