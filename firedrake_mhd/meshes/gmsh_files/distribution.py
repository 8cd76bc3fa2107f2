"""Make a distributed Firedrake mesh of a whole one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import Function, Mesh, VectorFunctionSpace
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_mhd.meshes.gmsh_files.session import import_gmsh
from firedrake_mhd.meshes.gmsh_files.whole_mesh import (
    NOISE,
    VERTEX_ORDER,
    WholeMesh,
    find_rows,
    lattice_points,
)
from firedrake_mhd.meshes.reference import reference_cell
from firedrake_mhd.meshes.spaces import dofs_at


def distribute(load: Callable[[Any], WholeMesh], comm: MPI.Comm) -> Any:
    """The Firedrake mesh of what ``load(gmsh)`` returns on the first rank."""
    cells: Any = None
    summary: Any = None
    if comm.rank == 0:
        try:
            cells = load(import_gmsh())
            summary = cells.corners.shape[1], cells.order, cells.positions is not None
        except Exception as error:  # The other ranks must hear of anything, or they would hang.
            summary = error
    summary = comm.bcast(summary)
    if isinstance(summary, Exception):
        raise summary
    dimension, order, own_coordinates = summary

    vertices = coordinates = None
    if comm.rank == 0:
        vertices, coordinates = (
            cells.vertices[:, VERTEX_ORDER[cells.name]],
            cells.coordinates.copy(),
        )
        if own_coordinates:
            # Each vertex carries its number through Firedrake's distribution and reordering.
            coordinates[:, 0] = np.arange(len(coordinates))
    plex = plex_from_cell_list(dimension, vertices, coordinates, comm, "firedrake_default_topology")
    plex.createLabel(CELL_SETS_LABEL)
    plex.createLabel(FACE_SETS_LABEL)
    if comm.rank == 0:
        _label(plex, cells)
    mesh = Mesh(plex, comm=comm)
    return _with_own_coordinates(mesh, cells, order) if own_coordinates else mesh


def _label(plex: Any, cells: WholeMesh) -> None:
    for tag, members in cells.cell_groups.items():
        points = PETSc.IS().createGeneral(np.unique(members).astype(PETSc.IntType), MPI.COMM_SELF)
        plex.getLabel(CELL_SETS_LABEL).setStratumIS(tag, points)
    first_vertex, (first_face, end) = plex.getDepthStratum(0)[0], plex.getHeightStratum(1)
    for tag, members in cells.face_groups.items():
        for corners in (members + first_vertex).astype(PETSc.IntType):
            for face in plex.getFullJoin(corners) if len(corners) > 1 else corners:
                if first_face <= face < end:
                    plex.setLabelValue(FACE_SETS_LABEL, face, tag)


def _with_own_coordinates(numbered: Any, cells: WholeMesh, order: int) -> Any:
    """Give each cell its true position, on a mesh whose x coordinates are vertex numbers."""
    comm, dimension = numbered.comm, numbered.geometric_dimension
    simplex = numbered.ufl_cell().is_simplex
    reference = reference_cell(dimension, simplex, 1)
    nodes = lattice_points(dimension, order)
    nodes = nodes[nodes.sum(axis=1) < 1 + NOISE] if simplex else nodes
    numbers = numbered.coordinates.dat.data_ro_with_halos.reshape(-1, dimension)[:, 0].astype(int)
    vertices = numbers[dofs_at(numbered.coordinates.function_space(), reference.vertices)]
    in_plex = numbered.topology_dm.getCoordinatesLocal().array.reshape(-1, dimension)

    requests, replies = comm.gather((vertices, in_plex[:, 0].astype(int))), None
    if comm.rank == 0:
        assert cells.positions is not None
        wanted = np.vstack([request[0] for request in requests])
        found = find_rows(wanted, cells.vertices)
        turn = (wanted[:, :, None] == cells.vertices[found, None]).argmax(axis=2)
        local = reference.vertex_weights(nodes) @ cells.corners[turn]
        points = np.rint(order * local).astype(int) @ (order + 1) ** np.arange(dimension)[::-1]
        ends = np.cumsum([len(request[0]) for request in requests])[:-1]
        shares = np.split(cells.positions[found[:, None], points], ends)
        replies = [(s, cells.coordinates[r[1]]) for s, r in zip(shares, requests, strict=True)]
    positions, in_plex[...] = comm.scatter(replies)

    space = VectorFunctionSpace(numbered, "DG" if simplex else "DQ", order, variant="equispaced")
    coordinates = Function(space, name="firedrake_default_coordinates")
    coordinates.dat.data_wo_with_halos.reshape(-1, dimension)[dofs_at(space, nodes)] = positions
    return Mesh(coordinates)
