"""Take the cells and the physical groups out of a Gmsh model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from firedrake_mhd.gmsh_files.periodicity import periodic_images, require_wide, saved_pairs
from firedrake_mhd.gmsh_files.whole_mesh import (
    NOISE,
    VERTEX_ORDER,
    WholeMesh,
    find_rows,
    lattice_points,
    row_keys,
)

#: The entities of each physical group, by its dimension and tag.
Groups = dict[tuple[int, int], list[int]]


def physical_groups(gmsh: Any) -> Groups:
    """Those of the current model."""
    model = gmsh.model
    return {group: model.getEntitiesForPhysicalGroup(*group) for group in model.getPhysicalGroups()}


def entity_groups(gmsh: Any) -> Groups:
    """`physical_groups` of a file whose physical tags were read as those of entities."""
    groups: Groups = {}
    for entity in gmsh.model.getEntities():
        # In a partitioned file, the elements belong to parts of those entities.
        parent = gmsh.model.getParent(*entity)
        dimension, tag = entity if parent[0] < 0 else parent
        if dimension == entity[0] and tag > 0:
            groups.setdefault((dimension, tag), []).append(entity[1])
    return groups


def extract_mesh(gmsh: Any, links: list[np.ndarray], groups: Groups) -> WholeMesh:
    """The current model's mesh, checked."""
    mesh = gmsh.model.mesh
    kind = _cell_type(mesh)
    name, dimension, order, size, corners, corner_count = mesh.getElementProperties(kind)
    simplex = name.startswith(("Triangle", "Tetrahedron"))
    corners = corners.reshape(size, -1)[:corner_count, :dimension]
    corners = corners if simplex else (corners + 1) / 2

    tags, points, _ = mesh.getNodes(returnParametricCoord=False)
    by_tag = np.argsort(tags)
    tags, points = tags[by_tag].astype(int), points.reshape(-1, 3)[by_tag]

    def numbers(wanted: np.ndarray) -> np.ndarray:
        return np.searchsorted(tags, wanted.astype(int))

    # Format 2.2 repeats a cell for each physical group that it is in.
    nodes = numbers(mesh.getElementsByType(kind)[1]).reshape(-1, size)
    nodes = nodes[np.sort(np.unique(row_keys(nodes[:, :corner_count]), return_index=True)[1])]
    _require_flat(points[np.unique(nodes)], dimension)
    points, own = points[:, :dimension], nodes[:, :corner_count]

    pairs = [numbers(saved_pairs(link, tags)) for link in links]
    image = periodic_images(points, [pair for pair in pairs if len(pair)])
    used = np.unique(image[own])
    vertex_of = np.where(np.isin(image, used), np.searchsorted(used, image), -1)
    periodic = (image[own] != own).any()
    if periodic:
        require_wide(vertex_of[own], points[own], corners, simplex)

    def at_lattice(order: int) -> tuple[np.ndarray, np.ndarray]:
        lattice = lattice_points(dimension, order)
        local = np.pad(lattice if simplex else 2 * lattice - 1, ((0, 0), (0, 3 - dimension)))
        curved, straight = (
            mesh.getBasisFunctions(kind, local.ravel(), basis)[1].reshape(len(lattice), -1)
            for basis in ("Lagrange", "Lagrange1")
        )
        return curved @ points[nodes], straight @ points[own]

    positions, straight = at_lattice(order)
    sizes = np.ptp(points[own], axis=1).max(axis=1)
    if order > 1 and (np.abs(positions - straight).max(axis=(1, 2)) < NOISE * sizes).all():
        order, positions = 1, at_lattice(1)[1]
    cells = WholeMesh(name.split()[0], vertex_of[own], points[used], corners, order)
    if periodic or order > 1:
        cells.positions = positions

    _add_groups(cells, mesh, groups, lambda node_tags: vertex_of[numbers(node_tags)])
    return cells


def _add_groups(
    cells: WholeMesh, mesh: Any, groups: Groups, vertices_of: Callable[[np.ndarray], np.ndarray]
) -> None:
    """Record the cells and the faces of each physical group."""
    dimension = cells.corners.shape[1]
    for (group_dimension, tag), entities in groups.items():
        if group_dimension not in (dimension, dimension - 1):
            continue
        members = []
        for entity in entities:
            kinds, _, listed = mesh.getElements(group_dimension, entity)
            for member_kind, member_nodes in zip(kinds, listed, strict=True):
                *_, width, _, count = mesh.getElementProperties(member_kind)
                members.append(vertices_of(member_nodes.reshape(-1, width)[:, :count]))
        if members and group_dimension == dimension:
            cells.cell_groups[tag] = find_rows(np.vstack(members), cells.vertices)
        elif members:
            faces = np.vstack(members)
            cells.face_groups[tag] = faces[(faces >= 0).all(axis=1)]


def _cell_type(mesh: Any) -> int:
    """Gmsh's number for the one type of cell."""
    kinds = next((found for dim in (3, 2, 1) if len(found := mesh.getElementTypes(dim))), None)
    if kinds is None:
        raise ValueError("it has no cells")
    names = [mesh.getElementProperties(kind)[0] for kind in kinds]
    if len(names) > 1:
        raise ValueError(
            f"it mixes cell types ({', '.join(names)}), but a mesh must have one. To get only "
            "quadrilaterals or hexahedra, set Gmsh's Mesh.SubdivisionAlgorithm to 1 or 2"
        )
    if names[0].split()[0] not in VERTEX_ORDER:
        raise ValueError(
            f"its cells ({names[0]}) are not supported: use lines, triangles, quadrilaterals, "
            "tetrahedra or hexahedra"
        )
    return kinds[0]


def _require_flat(points: np.ndarray, dimension: int) -> None:
    if not np.isfinite(points).all():
        raise ValueError("it has coordinates that are not finite")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > NOISE * extent.max()).any():
        where = "along the x axis" if dimension == 1 else "in a plane of constant z"
        missing = "Surface" if dimension == 1 else "Volume"
        raise ValueError(
            f"its cells are {dimension}D but do not lie {where}. If they are only the boundary, "
            f"mesh with gmsh -{dimension + 1} and add a Physical {missing}: once there are "
            "physical groups, Gmsh saves nothing else"
        )
