"""Convergence on a smooth vortex with near-vacuum pressure, under the published filter."""

from firedrake import Constant, PeriodicSquareMesh, PETSc, SpatialCoordinate, assemble, dx
from matplotlib.figure import Figure
from options import parse_options
from ufl import exp, pi, sqrt

from firedrake_mhd import EntropyFilter, MHDSolver, Primitive


def exact(mesh, t):
    """A vortex carried along (1, 1). Its strength leaves a pressure of 5e-12 at the centre."""
    x, y = SpatialCoordinate(mesh) - Constant((t, t))
    r2 = x * x + y * y
    k = 5.38948938512 / (2 * pi) * exp((1 - r2) / 2)
    return Primitive(
        density=1,
        velocity=(1 - sqrt(2) * k * y, 1 + sqrt(2) * k * x),
        magnetic_field=(-k * y, k * x),
        pressure=1 - (1 + r2) * k * k / 2,
    )


options = parse_options(
    __doc__,
    quick={"cells": [20, 25, 33, 40], "degree": [2, 3], "t_end": 0.05},
    paper={"cells": [20, 25, 33, 40, 50, 67], "degree": [2, 3, 4, 5]},
)
figure = Figure(figsize=(6.5, 4.8), layout="constrained")
ax = figure.add_subplot(xlabel="Cells along a side", ylabel="Mean |ΔBx| + |ΔBy|")
published = EntropyFilter.paper()

for degree in options.degree:
    errors = []
    for cells in options.cells:
        mesh = PeriodicSquareMesh(cells, cells, 20, quadrilateral=True)
        mesh.coordinates.dat.data_with_halos[:] -= 10
        initial = exact(mesh, 0)
        solver = MHDSolver(mesh, initial, degree=degree, riemann="hllc", entropy_filter=published)
        solver.run(options.t_end, dt=1e-4, progress=False)

        miss = solver.magnetic_field - exact(mesh, solver.t).magnetic_field
        error = assemble((abs(miss[0]) + abs(miss[1])) * dx(degree=19)) / 20**2
        limiting = solver.statistics.max_limiting
        PETSc.Sys.Print(f"P{degree}, {cells}²: error {error:.2e}, largest 1 − f {limiting:.2e}")
        errors.append(error)
    ax.loglog(options.cells, errors, "o-", label=f"P{degree}")

ax.set_xticks(options.cells, map(str, options.cells))
ax.set_xticks([], minor=True)
ax.legend()
if mesh.comm.rank == 0:
    figure.savefig(options.output / "vortex.png", dpi=150)
PETSc.Sys.Print(f"Wrote vortex.png in {options.output}/")
