"""The Brio–Wu shock tube beside a converged solution. The default size is the paper's."""

from firedrake import PETSc
from options import parse_options

from firedrake_mhd.cases import errors, figures
from firedrake_mhd.cases.paper import BrioWu

case = BrioWu()
size = {"cells": [200, 400], "degree": case.degree, "t_end": case.t_end}
options = parse_options(__doc__, quick=size, paper=size)

solvers = [case.solver(cells, degree=options.degree) for cells in options.cells]
for solver in solvers:
    solver.run(options.t_end, progress=True)
    if solver.t == case.t_end:
        PETSc.Sys.Print(f"Density error against Athena++: {errors.brio_wu_error(solver):.2e}")

figures.save(figures.brio_wu(solvers), options.output / "brio_wu.png")
PETSc.Sys.Print(f"Wrote brio_wu.png in {options.output}/")
