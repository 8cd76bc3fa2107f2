"""A magnetised wind at Mach 3 meets a cylinder, on curved triangles from Gmsh.

The mesh, the boundary conditions and the source are all made here, as for a problem of your own.
"""

from pathlib import Path

import gmsh
from firedrake import COMM_WORLD, Constant, PETSc, as_vector, exp, max_value
from options import parse_options
from ufl.core.expr import Expr

from firedrake_mhd import (
    Animation,
    Dirichlet,
    MHDSolver,
    Outflow,
    Primitive,
    Reflecting,
    overview,
    plot,
    read_gmsh,
)
from firedrake_mhd.physics.equations import State

options = parse_options(__doc__, quick={"cells": 48, "degree": 2, "t_end": 2.0})
INLET, OUTLET, WALLS, CYLINDER = 1, 2, 3, 4
GAMMA = 5 / 3


def write_mesh(path: Path, size: float) -> None:
    """The channel [−2, 4] × [−2, 2] around a cylinder of radius 0.5."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    corners = [occ.addPoint(x, y, 0) for x, y in ((-2, -2), (4, -2), (4, 2), (-2, 2))]
    bottom, right, top, left = sides = [
        occ.addLine(corners[i - 1], corners[i]) for i in (1, 2, 3, 0)
    ]
    circle = occ.addCircle(0, 0, 0, 0.5)
    gas = occ.addPlaneSurface([occ.addCurveLoop(sides), occ.addCurveLoop([circle])])
    occ.synchronize()
    groups = {INLET: [left], OUTLET: [right], WALLS: [bottom, top], CYLINDER: [circle]}
    for tag, curves in groups.items():
        gmsh.model.addPhysicalGroup(1, curves, tag)
    gmsh.model.addPhysicalGroup(2, [gas])
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 6 / size)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.model.mesh.generate(2)
    path.parent.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()


def wind(speed: float | Expr) -> Primitive:
    """Gas of sound speed 1. Its field is along the cylinder's axis, so it crosses no wall."""
    return Primitive(density=1, velocity=speed, magnetic_field=(0, 0, 0.5), pressure=1 / GAMMA)


def inflow(t: Expr) -> Primitive:
    """The wind picks up from Mach 2 to Mach 3."""
    return wind(3 - exp(-5 * t))


def cooling(state: State, t: Expr) -> Expr:
    """Shocked gas radiates its heat away, at a rate that grows as the density squared."""
    excess = max_value(state.pressure / state.density - 1 / GAMMA, 0)
    return as_vector([0, 0, 0, 0, 0, 0, 0, -Constant(0.2) * state.density**2 * excess])


if COMM_WORLD.rank == 0:
    write_mesh(options.output / "cylinder.msh", 6 / options.cells)
solver = MHDSolver(
    read_gmsh(options.output / "cylinder.msh"),
    wind(2),
    degree=options.degree,
    gamma=GAMMA,
    boundaries={INLET: Dirichlet(inflow), OUTLET: Outflow(), (WALLS, CYLINDER): Reflecting()},
    sources=[cooling],
)
film = Animation(options.output / "cylinder.gif", "density", every=0.1)
solver.run(options.t_end, outputs=[film], progress=True)

overview(solver, options.output / "cylinder.png")
plot(solver, "density", options.output / "cylinder_mesh.png", x=(-1.3, 1), y=(-1, 1), edges=True)
PETSc.Sys.Print(f"Wrote cylinder.gif, cylinder.png and cylinder_mesh.png in {options.output}/")
