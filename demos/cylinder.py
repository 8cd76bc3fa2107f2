"""A wind at Mach 3 meets a cylinder and cools, on curved triangles. It needs the gmsh package."""

import gmsh
from firedrake import COMM_WORLD, PETSc, exp, max_value
from options import parse_options

import firedrake_mhd as mhd

options = parse_options(__doc__, quick={"cells": 48, "degree": 2, "t_end": 2.0})
INLET, OUTLET, WALLS = 1, 2, 3

if COMM_WORLD.rank == 0:  # The channel [−2, 4] × [−2, 2], around a cylinder of radius 0.5.
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    corners = [occ.addPoint(x, y, 0) for x, y in ((-2, -2), (4, -2), (4, 2), (-2, 2))]
    bottom, right, top, left = (occ.addLine(corners[i - 1], corners[i]) for i in (1, 2, 3, 0))
    rim = occ.addCircle(0, 0, 0, 0.5)
    loops = [occ.addCurveLoop([bottom, right, top, left]), occ.addCurveLoop([rim])]
    gas = occ.addPlaneSurface(loops)
    occ.synchronize()
    for tag, curves in (INLET, [left]), (OUTLET, [right]), (WALLS, [bottom, top, rim]):
        gmsh.model.addPhysicalGroup(1, curves, tag)
    gmsh.model.addPhysicalGroup(2, [gas])
    gmsh.option.setNumber("Mesh.MeshSizeMax", 6 / options.cells)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", options.cells)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(options.output / "cylinder.msh"))
    gmsh.finalize()
mesh = mhd.read_gmsh(options.output / "cylinder.msh")


def wind(speed):
    """Gas of sound speed 1. Its field is along the cylinder's axis, so it crosses no wall."""
    return mhd.Primitive(density=1, velocity=speed, magnetic_field=(0, 0, 0.5), pressure=0.6)


def cooling(state, t):
    """Shocked gas radiates its heat away, at a rate that grows as the density squared."""
    excess = max_value(state.pressure / state.density - 0.6, 0)
    return [0, 0, 0, 0, 0, 0, 0, -0.2 * state.density**2 * excess]


sides = {
    INLET: mhd.Dirichlet(lambda t: wind(3 - exp(-5 * t))),  # It picks up from Mach 2 to Mach 3.
    OUTLET: mhd.Outflow(),
    WALLS: mhd.Reflecting(),
}
solver = mhd.MHDSolver(mesh, wind(2), degree=options.degree, boundaries=sides, sources=[cooling])
film = mhd.Animation(options.output / "cylinder.gif", "density", every=0.1)
solver.run(options.t_end, outputs=[film], progress=True)

mhd.overview(solver, options.output / "cylinder.png")
close_up = options.output / "cylinder_mesh.png"
mhd.plot(solver, "density", close_up, x=(-1.3, 1), y=(-1, 1), edges=True)
PETSc.Sys.Print(f"Wrote cylinder.gif, cylinder.png and cylinder_mesh.png in {options.output}/")
