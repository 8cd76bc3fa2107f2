"""A Firedrake mesh of cells that share no vertex, since Firedrake has no hanging nodes."""

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake import CoordinatelessFunction, DistributedMeshOverlapType, Mesh, VectorFunctionSpace
from firedrake.mesh import MeshTopology
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_mhd.meshes.reference import SAME_POINT, ReferenceCell
from firedrake_mhd.meshes.spaces import dofs_at

#: PETSc's order of a cube's vertices, in each dimension.
PLEX_VERTICES = {1: [0, 1], 2: [0, 2, 3, 1], 3: [0, 2, 6, 4, 1, 5, 7, 3]}
AS_GIVEN = {"partition": False, "overlap_type": (DistributedMeshOverlapType.NONE, 0)}


def broken_mesh(
    comm: MPI.Comm,
    shape: ReferenceCell,
    positions: np.ndarray,
    on_boundary: np.ndarray,
    labels: Mapping[int, np.ndarray],
) -> Any:
    """Of each rank's cells, in their order and with their axes. ``dx`` and ``ds`` work on it.

    Parameters
    ----------
    positions
        ``[cell, node, axis]``, for the nodes of the `shape`.
    on_boundary, labels
        ``[cell, face]`` masks, as in `Connectivity`.
    """
    dimension, plex = shape.dimension, _unit_cells(comm, shape, len(positions))
    topology = MeshTopology(plex, "leaves", False, distribution_parameters=AS_GIVEN, comm=comm)

    faces, plex = topology.cell_closure[:, -1 - shape.face_count : -1], topology.topology_dm
    plex.removeLabel("exterior_facets")
    _label(plex, "exterior_facets", {1: faces[on_boundary]})
    _label(plex, "Face Sets", {label: faces[mask] for label, mask in labels.items()})
    measure_set = topology.measure_set

    def checked_measure_set(integral_type: str, *arguments: Any, **options: Any) -> Any:
        if integral_type.startswith("interior"):
            raise ValueError(
                "dS cannot be used with refinement, since the cells of its mesh share no faces"
            )
        return measure_set(integral_type, *arguments, **options)

    topology.measure_set = checked_measure_set

    family = "DG" if shape.simplex or dimension == 1 else "DQ"
    space = VectorFunctionSpace(topology, family, shape.degree, dim=dimension, variant="equispaced")
    even = np.linspace(0, 1, shape.degree + 1)
    points = np.stack(np.meshgrid(*[even] * dimension, indexing="ij"), -1).reshape(-1, dimension)
    if shape.simplex:
        points = points[points.sum(axis=1) < 1 + SAME_POINT]
    coordinates = CoordinatelessFunction(space, name="coordinates")
    values = coordinates.dat.data_wo.reshape(-1, dimension)
    values[dofs_at(space, points)] = shape.lagrange(points) @ positions
    return Mesh(coordinates, comm=comm)


def _unit_cells(comm: MPI.Comm, shape: ReferenceCell, count: int) -> PETSc.DMPlex:
    """So many on this rank, all alike: each takes its place and its axes from its coordinates."""
    corners = shape.vertices if shape.simplex else shape.vertices[PLEX_VERTICES[shape.dimension]]
    plex = PETSc.DMPlex().create(comm)
    plex.setDimension(shape.dimension)
    points = [count * len(corners), count]
    cones = np.arange(count, sum(points))
    integers = points, np.repeat([len(corners), 0], points[::-1]), cones, 0 * cones
    arrays = [np.asarray(each, dtype=PETSc.IntType) for each in integers]
    arrays.append(np.tile(corners, (count, 1)).astype(PETSc.ScalarType))
    # petsc4py wraps only the constructors that take all cells from rank 0.
    create = ctypes.CDLL(PETSc.__file__).DMPlexCreateFromDAG
    depth = np.ctypeslib.as_ctypes_type(PETSc.IntType)(1)
    if code := create(ctypes.c_void_p(plex.handle), depth, *(each.ctypes for each in arrays)):
        raise PETSc.Error(code)
    plex.interpolate()
    nothing = np.zeros(0, dtype=PETSc.IntType)  # is shared between ranks
    plex.getPointSF().setGraph(plex.getChart()[1], nothing, nothing)
    return plex


def _label(plex: PETSc.DMPlex, name: str, strata: Mapping[int, np.ndarray]) -> None:
    plex.createLabel(name)
    for value, points in strata.items():
        members = PETSc.IS().createGeneral(np.sort(points), comm=MPI.COMM_SELF)
        plex.getLabel(name).setStratumIS(value, members)
