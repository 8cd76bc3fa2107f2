"""Tiny waves climb a stratified, magnetised atmosphere from a shaken floor."""

from firedrake import PeriodicRectangleMesh, PETSc, SpatialCoordinate, exp, sin, sqrt
from matplotlib.figure import Figure
from options import parse_options

from firedrake_mhd import Gravity, MHDSolver, Outflow, Primitive, Wall, plot

options = parse_options(__doc__, quick={"cells": 48, "degree": 3, "t_end": 5.0})
AMPLITUDE = 1e-6
FLOOR, TOP = 3, 4

# Twelve scale heights wide and periodic, and six high.
cells = options.cells
mesh = PeriodicRectangleMesh(cells, cells // 2, 12, 6, direction="x", quadrilateral=True)
x, y = SpatialCoordinate(mesh)

# Isothermal gas in a vertical field. The Alfvén speed overtakes the sound speed near y = 2.
atmosphere = Primitive(density=exp(-y), pressure=exp(-y), magnetic_field=(0, 0.5))


def shaking(t):
    """A patch of the floor slides along x, and drags the field's footpoints with it."""
    return (AMPLITUDE * exp(-((x - 6) ** 2)) * sin(2 * t) ** 3, 0, 0)


solver = MHDSolver(
    mesh,
    atmosphere,
    degree=options.degree,
    boundaries={FLOOR: Wall(shaking), TOP: Outflow()},
    sources=[Gravity((0, -1))],
    equilibrium=atmosphere,  # Without this, the scheme's own error is as large as the waves.
)
solver.run(options.t_end, progress=True)

# A wave speeds up as the gas thins, and √ρ v does not.
waves = sqrt(solver.density) * solver.velocity / AMPLITUDE
figure = Figure(figsize=(13, 3.4), layout="constrained")
for axis, ax in enumerate(figure.subplots(1, 2)):
    title = f"√ρ v{'xy'[axis]} over the amplitude, t = {solver.t:g}"
    limit = (0.6, 0.25)[axis]
    plot(solver, waves[axis], limits=(-limit, limit), cmap="RdBu_r", title=title, ax=ax)
if mesh.comm.rank == 0:
    figure.savefig(options.output / "atmosphere.png", dpi=150)
PETSc.Sys.Print(f"Wrote atmosphere.png in {options.output}/")
