"""Unstructured meshes, made by Gmsh."""

from typing import Any

from mpi4py import MPI

from firedrake_mhd.meshes.gmsh_files import generate

#: Gmsh's default algorithm fills a square with a nearly regular lattice, and Delaunay's does not.
_DELAUNAY = 5


def periodic_square(cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """Unstructured triangles of edge length ``1 / cells`` on the periodic ``[−0.5, 0.5]²``."""
    if cells < 3:
        raise ValueError(f"cells must be at least 3 on this mesh, not {cells}")

    def build(gmsh: Any) -> None:
        geometry = gmsh.model.geo
        corners = [(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)]
        a, b, c, d = (geometry.addPoint(x, y, 0, 1 / cells) for x, y in corners)
        bottom, right, top, left = sides = [
            geometry.addLine(*ends) for ends in ((a, b), (b, c), (d, c), (a, d))
        ]
        geometry.addPlaneSurface([geometry.addCurveLoop([bottom, right, -top, -left])])
        for side in sides:
            geometry.mesh.setTransfiniteCurve(side, cells + 1)
        geometry.synchronize()
        for side, image, (x, y) in ((right, left, (1, 0)), (top, bottom, (0, 1))):
            shift = [1, 0, 0, x, 0, 1, 0, y, 0, 0, 1, 0, 0, 0, 0, 1]
            gmsh.model.mesh.setPeriodic(1, [side], [image], shift)
        gmsh.model.mesh.generate(2)

    # These may have other values in a Gmsh session that the user has open.
    options = {
        "Mesh.Algorithm": _DELAUNAY,
        "Mesh.ElementOrder": 1,
        "Mesh.MeshSizeFactor": 1,
        "Mesh.MeshSizeMin": 0,
        "Mesh.MeshSizeMax": 1 / cells,
        "Mesh.RecombineAll": 0,
        "Mesh.SubdivisionAlgorithm": 0,
    }
    return generate(build, options, comm)
