"""Write small Gmsh files, and measure the meshes that are read from them."""

from contextlib import contextmanager

import numpy as np
import pytest
from mpi4py import MPI

from firedrake_mhd import read_gmsh
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.gmsh_files.session import import_gmsh

CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
FORMATS = [(4.1, False), (4.1, True), (2.2, False), (2.2, True)]
#: The physical tags of the sides x = 0, x = 1, and all others.
TAGS = (7, 1000003, 42)


@contextmanager
def session():
    gmsh = import_gmsh()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh
    finally:
        gmsh.finalize()


def write(path, *args, **options):
    if MPI.COMM_WORLD.rank == 0:
        with session() as gmsh:
            build(gmsh, path, *args, **options)
    MPI.COMM_WORLD.barrier()
    return path


def build(
    gmsh,
    path,
    cell="triangle",
    version=4.1,
    binary=False,
    *,
    order=1,
    ring=False,
    periodic="",
    groups="all",
    size=3,
    first=None,
    then=None,
    options=None,
):
    """The unit box, or a quarter of the ring 1 < r < 2 of height 1.

    ``first(gmsh)`` runs before the meshing, and ``then(gmsh)`` after it.
    """
    model, occ = gmsh.model, gmsh.model.occ
    dimension = 2 + (cell in CELLS[2:])
    if ring:
        line = occ.addLine(occ.addPoint(1, 0, 0), occ.addPoint(2, 0, 0))
        occ.revolve([(1, line)], 0, 0, 0, 0, 0, 1, np.pi / 2)
    else:
        occ.addRectangle(0, 0, 0, 1, 1)
    if dimension == 3:
        occ.extrude([(2, 1)], 0, 0, 1)
    occ.synchronize()
    sides = {tag: occ.getCenterOfMass(dim, tag) for dim, tag in model.getEntities(dimension - 1)}

    def at(axis, value):
        return [tag for tag, centre in sides.items() if abs(centre[axis] - value) < 1e-9]

    for axis in map("xyz".index, periodic):
        shift = np.eye(4)
        shift[axis, 3] = 1
        model.mesh.setPeriodic(dimension - 1, at(axis, 1), at(axis, 0), shift.ravel())
    if groups in ("all", "sides"):
        others = sorted(set(sides) - {*at(0, 0), *at(0, 1)})
        for tag, members in zip(TAGS, (at(0, 0), at(0, 1), others), strict=True):
            model.addPhysicalGroup(dimension - 1, members, tag, f"côté {tag}")
    if groups in ("all", "cells"):
        model.addPhysicalGroup(dimension, [1], 7)
    for _, tag in model.getEntities(1):
        model.mesh.setTransfiniteCurve(tag, size + 1)
    if cell in ("quadrilateral", "hexahedron"):
        for _, tag in model.getEntities(2):
            model.mesh.setTransfiniteSurface(tag)
            model.mesh.setRecombine(2, tag)
    if cell == "hexahedron":
        model.mesh.setTransfiniteVolume(1)
    settings = {"MshFileVersion": version, "Binary": binary, "ElementOrder": order}
    for name, value in (settings | (options or {})).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    if first:
        first(gmsh)
    model.mesh.generate(dimension)
    if then:
        then(gmsh)
    gmsh.write(str(path))


def describe(mesh):
    """The volume, the moments of all cells' nodes, and the area of each part of the boundary."""
    d = Discretisation(mesh, 4)
    own = np.arange(d.cell_count)
    x = d.geometry.positions(d.cell.nodes, own)
    middles = d.geometry.positions(d.cell.face_centres, own)
    parts = d.connectivity.labelled | {"on_boundary": d.connectivity.on_boundary}
    sums = {"volume": d.masses().sum(), "nodes": np.sin(3 * x + x[..., ::-1] ** 2).sum()}
    sums |= {label: (1 + middles[faces].sum(axis=1)).sum() for label, faces in parts.items()}
    return {name: mesh.comm.allreduce(value) for name, value in sums.items()}


def same(expected):
    return pytest.approx(expected, rel=1e-11)


def ring_volume(arcs):
    """Inside parabolas through three points of each arc."""
    half = np.pi / 4 / arcs
    return 3 * arcs * np.sin(half) * (np.cos(half) + 4 / 3 * (1 - np.cos(half)))


def check_shared(path, cell, **options):
    write(path, cell, size=4, **options)
    shared = describe(read_gmsh(path))
    assert shared == same(describe(read_gmsh(path, MPI.COMM_SELF)))
    MPI.COMM_WORLD.barrier()
