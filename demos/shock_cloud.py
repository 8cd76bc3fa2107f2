"""A strong shock hits a cloud of ten times the density."""

from firedrake import PETSc
from options import parse_options

from firedrake_mhd.cases import figures
from firedrake_mhd.cases.paper import ShockCloud

case = ShockCloud()
options = parse_options(
    __doc__,
    quick={"cells": case.cells, "degree": case.degree, "t_end": case.t_end},
    paper={"cells": case.paper_cells},
)
solver = case.solver(options.cells, degree=options.degree)
solver.run(options.t_end, progress=True)

figures.save(figures.shock_cloud(solver), options.output / "shock_cloud.png")
PETSc.Sys.Print(f"Wrote shock_cloud.png in {options.output}/")
