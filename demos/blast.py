"""A blast at β = 2.5e-6 on unstructured periodic triangles. It needs the gmsh package."""

import gmsh
from firedrake import COMM_WORLD, PETSc, SpatialCoordinate, conditional, pi, sqrt
from matplotlib.figure import Figure
from options import parse_options

from firedrake_mhd import MHDSolver, Primitive, overview, plot, read_gmsh


def write_periodic_square(path, cells):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.Algorithm", 5)  # Delaunay: the default gives a near lattice.
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / cells)
    geo = gmsh.model.geo
    corners = [(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)]
    a, b, c, d = (geo.addPoint(x, y, 0, 1 / cells) for x, y in corners)
    bottom, right, top, left = (geo.addLine(*ends) for ends in ((a, b), (b, c), (d, c), (a, d)))
    geo.addPlaneSurface([geo.addCurveLoop([bottom, right, -top, -left])])
    for side in bottom, right, top, left:
        geo.mesh.setTransfiniteCurve(side, cells + 1)
    geo.synchronize()
    for side, image, (x, y) in (right, left, (1, 0)), (top, bottom, (0, 1)):
        translation = [1, 0, 0, x, 0, 1, 0, y, 0, 0, 1, 0, 0, 0, 0, 1]
        gmsh.model.mesh.setPeriodic(1, [side], [image], translation)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


options = parse_options(
    __doc__, quick={"cells": [50], "degree": 4, "t_end": 0.001}, paper={"cells": [200, 400]}
)
fronts = Figure(figsize=(5.6 * len(options.cells), 4.6), layout="constrained")

for number, cells in enumerate(options.cells, start=1):
    if COMM_WORLD.rank == 0:
        write_periodic_square(options.output / "blast.msh", cells)
    mesh = read_gmsh(options.output / "blast.msh")
    x, y = SpatialCoordinate(mesh)
    initial = Primitive(
        density=1,
        magnetic_field=1000 / sqrt(4 * pi),  # A number is the x component.
        pressure=conditional(x * x + y * y <= 0.1**2, 1e4, 0.1),
    )
    solver = MHDSolver(mesh, initial, degree=options.degree, gamma=5 / 3)
    solver.run(options.t_end, progress=True)

    overview(solver, options.output / f"blast_{cells}.png")
    ax = fronts.add_subplot(1, len(options.cells), number)
    plot(solver, "pressure", x=(0.1, 0.25), y=(0, 0.15), edges=True, ax=ax)

if COMM_WORLD.rank == 0:
    fronts.savefig(options.output / "blast_front.png", dpi=150)
PETSc.Sys.Print(f"Wrote blast_*.png in {options.output}/")
