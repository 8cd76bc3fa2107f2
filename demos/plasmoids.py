"""Two flux tubes merge, and the current sheet between them thins until it breaks into plasmoids.

The set-up is that of Huang and Bhattacharjee (2010). The Lundquist number is 2e5.
"""

from firedrake import PETSc, SpatialCoordinate, UnitSquareMesh, cos, exp, pi, sin, tanh
from matplotlib.figure import Figure
from options import parse_options

from firedrake_mhd import MHDSolver, Primitive, Refinement, Reflecting, Resistivity, plot

options = parse_options(__doc__, quick={"cells": 16, "degree": 3, "t_end": 1.0})

mesh = UnitSquareMesh(options.cells, options.cells, quadrilateral=True)
mesh.coordinates.dat.data_with_halos[:] -= 0.5
x, y = SpatialCoordinate(mesh)
potential = tanh(y / 0.01) * cos(pi * x) * sin(2 * pi * y) / (2 * pi)
ripple = 1e-2 * sum(sin(k * x + k * k) for k in (50, 70, 110, 130)) * exp(-((y / 0.02) ** 2))
solver = MHDSolver(
    mesh,
    Primitive(
        density=1,
        pressure=1 + 2.5 * (pi * potential) ** 2,
        velocity=(0, ripple * y / 0.02),
        vector_potential=potential,
    ),
    degree=options.degree,
    boundaries={"on_boundary": Reflecting()},
    diffusion=[Resistivity(5e-6)],
    # Waves cross the whole box, but only the field's own roughness is to count.
    refinement=Refinement(5, indicator=lambda state: state.magnetic_field, max_cells=6000),
)
solver.run(options.t_end)

figure = Figure(figsize=(12, 4.4), layout="constrained")
whole, sheet = figure.subplots(1, 2, width_ratios=(1, 2))
plot(solver, "pressure", edges=True, ax=whole)
plot(solver, "current_density", x=(-0.3, 0.3), y=(-0.04, 0.04), points=1600, ax=sheet)
sheet.set_aspect("auto")
if mesh.comm.rank == 0:
    figure.savefig(options.output / "plasmoids.png", dpi=150)
PETSc.Sys.Print(f"Wrote plasmoids.png in {options.output}/")
