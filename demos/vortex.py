"""Convergence on a smooth vortex with near-vacuum pressure, under the published filter."""

from firedrake import PETSc
from options import parse_options

from firedrake_mhd.cases import errors, figures
from firedrake_mhd.cases.paper import Vortex

options = parse_options(
    __doc__,
    quick={"cells": [20, 25, 33, 40], "degree": [2, 3], "t_end": Vortex.t_end},
    paper={"cells": [20, 25, 33, 40, 50, 67], "degree": [2, 3, 4, 5]},
)
entries: dict[int, dict[int, tuple[float, float]]] = {}
for degree in options.degree:
    PETSc.Sys.Print(f"Running degree {degree}")
    entries[degree] = {n: errors.vortex_entries(n, degree, options.t_end) for n in options.cells}

error_table, limiting_table = figures.vortex_tables(entries)
PETSc.Sys.Print(f"\nMean of |ΔBx| + |ΔBy| at t = {options.t_end}\n\n{error_table}")
PETSc.Sys.Print(f"\nLargest 1 − f\n\n{limiting_table}\n")
figures.save(figures.vortex_convergence(entries), options.output / "vortex.png")
PETSc.Sys.Print(f"Wrote vortex.png in {options.output}/")
