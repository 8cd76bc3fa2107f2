"""Two flux tubes merge, and the current sheet between them thins until it breaks into plasmoids.

The set-up follows Huang and Bhattacharjee (2010), at a Lundquist number of 2e5. It takes two
minutes, on a fortieth of the cells of a uniform mesh.
"""

from firedrake import PETSc, SpatialCoordinate, UnitSquareMesh, cos, exp, pi, sin, tanh
from matplotlib.figure import Figure
from options import parse_options

from firedrake_mhd import MHDSolver, Primitive, Refinement, Reflecting, Resistivity, plot

options = parse_options(__doc__, quick={"cells": 16, "degree": 3, "t_end": 0.75})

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
view = {"x": (-0.35, 0.35), "y": (-0.025, 0.025), "points": 1600, "limits": (-600, 600)}
plot(solver, solver.current_density[2], title="Current density", cmap="RdBu", ax=sheet, **view)
sheet.set_aspect("auto")
if mesh.comm.rank == 0:
    figure.savefig(options.output / "plasmoids.png", dpi=150)
PETSc.Sys.Print(f"Wrote plasmoids.png in {options.output}/")
