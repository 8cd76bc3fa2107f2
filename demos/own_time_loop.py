"""Orszag–Tang in a time loop of one's own: Heun's method, from the public forms and filter."""

from firedrake import PeriodicUnitSquareMesh, PETSc, SpatialCoordinate, assemble, pi, sin, sqrt
from options import parse_options

from firedrake_mhd import MHDSolver, Operators, Primitive, plot

options = parse_options(__doc__, quick={"cells": 32, "degree": 2, "t_end": 0.25})

mesh = PeriodicUnitSquareMesh(options.cells, options.cells, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
b0 = 1 / sqrt(4 * pi)
initial = Primitive(
    density=25 / (36 * pi),
    velocity=(-sin(2 * pi * y), sin(2 * pi * x)),
    magnetic_field=(b0 * sin(2 * pi * y), -b0 * sin(4 * pi * x)),
    pressure=5 / (12 * pi),
)
solver = MHDSolver(mesh, initial, degree=options.degree, gamma=5 / 3)

operators, u = Operators(solver), solver.state
steps = round(options.t_end * options.cells * 4 * (options.degree + 1) ** 2) + 1
dt = options.t_end / steps

# The weak form is plain UFL. Against the test function 1, it gives the rate of change of mass.
form = operators.flux_form(0.0)
mass_rate = mesh.comm.allreduce(assemble(form).dat.data_ro[:, 0].sum())
PETSc.Sys.Print(f"The weak form changes the mass at the rate {mass_rate:.1e}")

bound = operators.entropy_bound(0.0, damped=True)
for step in range(steps):
    start = u.copy(deepcopy=True)
    for a, b, t in ((0.0, 1.0, step * dt), (0.5, 0.5, (step + 1) * dt)):
        l1, l2, damp = operators.l1(t), operators.l2(t), operators.damping(t)
        u.assign(a * start + b * u + b * dt * l1)
        damp(b * dt)
        operators.filter(bound)  # He
        # Before the Powell term, which does not keep entropy.
        bound = operators.entropy_bound(t, damped=True)
        u.assign(u + b * dt * l2)
        operators.filter()  # Hp

# The loop kept its own time: the solver's is still 0.
plot(solver, "density", options.output / "own_time_loop.png", title=f"Density, t = {steps * dt:g}")
PETSc.Sys.Print(f"Took {steps} steps, and wrote {options.output / 'own_time_loop.png'}")
