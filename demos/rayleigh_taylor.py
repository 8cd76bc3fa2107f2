"""The 3D Rayleigh–Taylor instability with no field, a weak field and a strong field along x."""

from firedrake import PETSc
from options import parse_options

from firedrake_mhd.cases import figures
from firedrake_mhd.cases.paper import RayleighTaylor

options = parse_options(
    __doc__,
    quick={"cells": RayleighTaylor.cells, "degree": 2, "t_end": RayleighTaylor.t_end},
    paper={"cells": RayleighTaylor.paper_cells, "degree": RayleighTaylor.degree},
)
images: dict[float, dict] = {}
for field in (0, 0.1, 0.5):
    PETSc.Sys.Print(f"Bx is {field} of the critical field")
    solver = RayleighTaylor(field).solver(options.cells, degree=options.degree)
    images[field] = {}
    for fifths in (2, 3, 4, 5):
        solver.run(options.t_end * fifths / 5, progress=True)
        images[field][solver.t] = figures.volume_rendering(solver)

figures.save(figures.rayleigh_taylor(images), options.output / "rayleigh_taylor.png")
PETSc.Sys.Print(f"Wrote rayleigh_taylor.png in {options.output}/")
