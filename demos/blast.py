"""A blast at β = 2.5e-6 on unstructured periodic triangles. It needs the gmsh package."""

from firedrake import PETSc
from options import parse_options

from firedrake_mhd.cases import figures
from firedrake_mhd.cases.paper import Blast

case = Blast()
options = parse_options(
    __doc__,
    quick={"cells": [case.cells], "degree": case.degree, "t_end": case.t_end},
    paper={"cells": [200, 400]},
)
solvers = []
for cells in options.cells:
    solver = case.solver(cells, degree=options.degree)
    solver.run(options.t_end, progress=True)
    figures.save(figures.blast(solver), options.output / f"blast_{cells}.png")
    solvers.append(solver)

figures.save(figures.blast_front(solvers), options.output / "blast_front.png")
PETSc.Sys.Print(f"Wrote blast_*.png in {options.output}/")
