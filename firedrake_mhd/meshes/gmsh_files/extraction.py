"""Take the cells and the physical groups out of a Gmsh model."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from firedrake_mhd.meshes.gmsh_files.blocks import Block, cell_blocks
from firedrake_mhd.meshes.gmsh_files.entities import Groups
from firedrake_mhd.meshes.gmsh_files.nodes import Nodes
from firedrake_mhd.meshes.gmsh_files.periodic_links import Link
from firedrake_mhd.meshes.gmsh_files.periodicity import (
    periodic_images,
    require_joined,
    require_wide,
)
from firedrake_mhd.meshes.gmsh_files.quadrilaterals import split
from firedrake_mhd.meshes.gmsh_files.whole_mesh import NOISE, WholeMesh, find_rows, lattice_points


def extract_mesh(gmsh: Any, links: list[Link], groups: Groups) -> WholeMesh:
    """The current model's mesh, checked."""
    nodes = Nodes(gmsh)
    blocks = cell_blocks(gmsh, nodes)
    first, dimension = blocks[0], blocks[0].dimension
    _require_flat(nodes.points[np.unique(np.hstack([b.nodes.ravel() for b in blocks]))], dimension)
    points = nodes.points[:, :dimension]
    order = 1 if all(block.is_straight() for block in blocks) else first.order
    own, positions, made_from = _cells_of_one_shape(blocks, order)

    image = periodic_images(points, links)
    require_joined(links, own, image, points, first.corners, first.simplex)
    used = np.unique(image[own])
    vertex_of = np.where(np.isin(image, used), np.searchsorted(used, image), -1)
    periodic = (image[own] != own).any()
    if periodic:
        require_wide(vertex_of[own], points[own], first.corners, first.simplex)

    cells = WholeMesh(first.shape, vertex_of[own], points[used], first.corners, order)
    cells.split_count = len(own) - sum(len(block.nodes) for block in blocks)
    if periodic or order > 1:
        cells.positions = positions

    corner_nodes = {block.kind: block.corner_nodes for block in blocks}
    for tag, members in _members(gmsh, nodes, groups, dimension):
        found = [made_from[k][find_rows(rows, corner_nodes[k])] for k, rows in members.items()]
        cells.cell_groups[tag] = np.concatenate(found, axis=None)
    for tag, members in _members(gmsh, nodes, groups, dimension - 1):
        faces = vertex_of[np.vstack(list(members.values()))]
        cells.face_groups[tag] = faces[(faces >= 0).all(axis=1)]
    return cells


def _cells_of_one_shape(
    blocks: list[Block], order: int
) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """The cells' corner nodes and positions, and by kind, the cells made from each of Gmsh's."""
    lattice = lattice_points(blocks[0].dimension, order)
    corner_nodes: list[np.ndarray] = []
    positions, made_from = [], {}
    for block in blocks:
        if block.shape == blocks[0].shape:
            own, at_lattice = block.corner_nodes, block.positions(lattice, curved=order > 1)
        else:
            own, at_lattice = map(np.concatenate, split(block, lattice, curved=order > 1))
        numbers = sum(map(len, corner_nodes)) + np.arange(len(own))
        made_from[block.kind] = numbers.reshape(len(block.nodes), -1)
        corner_nodes.append(own)
        positions.append(at_lattice)
    return np.vstack(corner_nodes), np.vstack(positions), made_from


def _members(
    gmsh: Any, nodes: Nodes, groups: Groups, dimension: int
) -> Iterator[tuple[int, dict[int, np.ndarray]]]:
    """The tag of each group of this dimension, and by kind, its elements' corner nodes."""
    mesh = gmsh.model.mesh
    for (group_dimension, tag), entities in groups.items():
        members: dict[int, list[np.ndarray]] = {}
        for entity in entities if group_dimension == dimension else ():
            kinds, _, listed = mesh.getElements(dimension, entity)
            for kind, tags in zip(kinds, listed, strict=True):
                *_, width, _, count = mesh.getElementProperties(kind)
                members.setdefault(kind, []).append(tags.reshape(-1, width)[:, :count])
        if members:
            yield tag, {kind: nodes.numbers(np.vstack(rows)) for kind, rows in members.items()}


def _require_flat(points: np.ndarray, dimension: int) -> None:
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > NOISE * extent.max()).any():
        where = "along the x axis" if dimension == 1 else "in a plane of constant z"
        missing = "Surface" if dimension == 1 else "Volume"
        raise ValueError(
            f"its cells are {dimension}D but do not lie {where}. If they are only the boundary, "
            f"mesh with gmsh -{dimension + 1} and add a Physical {missing}: once there are "
            "physical groups, Gmsh saves nothing else"
        )
