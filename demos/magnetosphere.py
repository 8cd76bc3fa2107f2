"""A wind at Mach 5 meets a planet's dipole, whose β is 1e-4 at the surface."""

import firedrake as fd
from matplotlib.figure import Figure
from options import parse_options
from ufl import as_vector, cos, pi, sin, sqrt, tanh

from firedrake_mhd import Dirichlet, MHDSolver, Primitive, Reflecting, Wall, plot

options = parse_options(__doc__, quick={"cells": 24, "degree": 2, "t_end": 24.0})

# Half a ring of curved cells, from the planet at r = 1 outwards. Its cut is the dipole's equator.
OUTER, MOMENT = 30, 110
flat = fd.RectangleMesh(options.cells, options.cells, 1, pi, quadrilateral=True)
depth, angle = fd.SpatialCoordinate(flat)
position = OUTER**depth * as_vector([cos(angle), sin(angle)])
mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "Q", 2)).interpolate(position))
x, y = fd.SpatialCoordinate(mesh)
r = sqrt(x**2 + y**2)

# The wind has no field, so at the start a uniform one keeps the dipole's lines within the ring.
dipole = MOMENT * as_vector([2 * x * y, y**2 - x**2]) / r**4
initial = Primitive(
    density=1 + 100 / r**4,
    pressure=0.6,
    velocity=2.5 * (1 + tanh(r / 2 - 7)),
    magnetic_field=dipole - as_vector([0, MOMENT / OUTER**2]),
)
wind = Dirichlet(Primitive(density=1, pressure=0.6, velocity=5))
solver = MHDSolver(
    mesh,
    initial,
    degree=options.degree,
    boundaries={1: Wall(), 2: wind, (3, 4): Reflecting(field="normal")},
    background_field=dipole,
)
solver.run(options.t_end, progress=True)

figure = Figure(figsize=(13, 3.6), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=(3, 2))
plot(solver, "density", x=(-20, 25), y=(0, 20), limits=(0, 5), ax=left)
total = solver.pressure + solver.magnetic_field**2 / 2
plot(solver, total, x=(-16, -4), y=0, limits=(0, 45), title="P + B²/2 towards the nose", ax=right)
right.axhline(22.3, color="grey", linestyle=":")  # the wind's stagnation pressure
if mesh.comm.rank == 0:
    figure.savefig(options.output / "magnetosphere.png", dpi=150)
fd.PETSc.Sys.Print(f"Wrote magnetosphere.png in {options.output}/")
