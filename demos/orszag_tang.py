"""The Orszag–Tang vortex: smooth data in a periodic square steepen into interacting shocks."""

from firedrake import PeriodicUnitSquareMesh, PETSc, SpatialCoordinate, pi, sin, sqrt
from matplotlib.figure import Figure
from options import parse_options

from firedrake_mhd import MHDSolver, Primitive, overview, plot

options = parse_options(
    __doc__, quick={"cells": [64], "degree": 3, "t_end": 0.5}, paper={"cells": [64, 128, 256]}
)
cuts = Figure(figsize=(9, 3.6), layout="constrained").add_subplot()

for cells in options.cells:
    mesh = PeriodicUnitSquareMesh(cells, cells, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    b0 = 1 / sqrt(4 * pi)
    initial = Primitive(
        density=25 / (36 * pi),
        velocity=(-sin(2 * pi * y), sin(2 * pi * x)),
        magnetic_field=(b0 * sin(2 * pi * y), -b0 * sin(4 * pi * x)),
        pressure=5 / (12 * pi),
    )
    solver = MHDSolver(mesh, initial, degree=options.degree, gamma=5 / 3)

    # Codes are compared by this cut at t = 0.48. A second run continues from the first.
    solver.run(min(0.48, options.t_end), progress=True)
    plot(solver, "pressure", y=0.3125, ax=cuts)
    solver.run(options.t_end, progress=True)

    suffix = "" if cells == options.cells[-1] else f"_{cells}"
    overview(solver, options.output / f"orszag_tang{suffix}.png")

cuts.legend([f"{cells}² cells" for cells in options.cells])
if mesh.comm.rank == 0:
    cuts.figure.savefig(options.output / "orszag_tang_cut.png", dpi=150)
PETSc.Sys.Print(f"Wrote orszag_tang.png and orszag_tang_cut.png in {options.output}/")
