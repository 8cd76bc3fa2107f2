"""The Orszag–Tang vortex: density, pressure, |∇·B|, 1 − f, and the pressure along y = 0.3125."""

from firedrake import PETSc
from options import parse_options

from firedrake_mhd import CallbackOutput, MHDSolver
from firedrake_mhd.cases import errors, figures
from firedrake_mhd.cases.paper import OrszagTang

case = OrszagTang()
options = parse_options(
    __doc__,
    quick={"cells": [case.cells], "degree": case.degree, "t_end": case.t_end},
    paper={"cells": [64, 128, 256]},
)
cut_time = min(0.48, options.t_end)
solvers = []
cuts: dict[str, tuple] = {}


def take_cut(solver: MHDSolver) -> None:
    if solver.t == cut_time:
        cuts[f"{cells}² cells"] = figures.pressure_cut(solver)


for cells in options.cells:
    solver = case.solver(cells, degree=options.degree)
    solver.run(options.t_end, outputs=[CallbackOutput(take_cut, every=cut_time)], progress=True)
    solvers.append(solver)
    if solver.t == case.t_end:
        PETSc.Sys.Print(f"Density error against Athena++: {errors.orszag_tang_error(solver):.2e}")

figures.save(figures.orszag_tang(solvers), options.output / "orszag_tang.png")
figures.save(figures.pressure_cuts(cuts, cut_time), options.output / "orszag_tang_cut.png")
PETSc.Sys.Print(f"Wrote orszag_tang.png and orszag_tang_cut.png in {options.output}/")
