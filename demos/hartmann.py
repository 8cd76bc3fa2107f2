"""Hartmann flow: a force drives gas along a channel, and a field across it brakes the flow."""

import numpy as np
from firedrake import IntervalMesh, PETSc
from matplotlib.figure import Figure
from options import parse_options

from firedrake_mhd import Gravity, MHDSolver, Primitive, Resistivity, Viscosity, Wall, sample_grid

options = parse_options(__doc__, quick={"cells": 12, "degree": 3, "t_end": 20.0})
HARTMANN, FORCE = 5, 1e-3

# The mesh runs across the channel, and the gas flows along y.
mesh = IntervalMesh(options.cells, -1, 1)
solver = MHDSolver(
    mesh,
    Primitive(density=1, pressure=1, magnetic_field=1),
    degree=options.degree,
    boundaries={(1, 2): Wall()},
    sources=[Gravity((0, FORCE))],
    diffusion=[Resistivity(1 / HARTMANN), Viscosity(1 / HARTMANN)],
)
solver.run(options.t_end, progress=True)

# The steady flow between perfectly conducting walls.
x = np.linspace(-1, 1, 81)
velocity = FORCE / HARTMANN * (1 - np.cosh(HARTMANN * x) / np.cosh(HARTMANN))
field = FORCE * (np.sinh(HARTMANN * x) / (HARTMANN * np.cosh(HARTMANN)) - x)

figure = Figure(figsize=(9, 3.4), layout="constrained")
profiles = ("vy", solver.velocity[1], velocity), ("By", solver.magnetic_field[1], field)
for ax, (name, computed, exact) in zip(figure.subplots(1, 2), profiles, strict=True):
    values = sample_grid(solver, computed, x=x)[-1]
    ax.plot(x, exact, "k", label="steady")
    ax.plot(x, values, ".", label=f"t = {solver.t:g}")
    ax.set(xlabel="x", title=name)
    ax.legend()
    PETSc.Sys.Print(
        f"{name} is within {abs(values - exact).max() / abs(exact).max():.3%} of steady"
    )
if mesh.comm.rank == 0:
    figure.savefig(options.output / "hartmann.png", dpi=150)
PETSc.Sys.Print(f"Wrote hartmann.png in {options.output}/")
