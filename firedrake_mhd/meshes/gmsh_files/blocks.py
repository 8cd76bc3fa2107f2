"""The cells of a Gmsh model, in a block for each type."""

from typing import Any

import numpy as np

from firedrake_mhd.meshes.gmsh_files.nodes import Nodes
from firedrake_mhd.meshes.gmsh_files.whole_mesh import NOISE, VERTEX_ORDER, lattice_points, row_keys


class Block:
    """The cells of the type that Gmsh numbers ``kind``."""

    def __init__(self, gmsh: Any, kind: int, nodes: Nodes) -> None:
        self._mesh, self._points, self.kind = gmsh.model.mesh, nodes.points, kind
        name, self.dimension, self.order, size, local, count = self._mesh.getElementProperties(kind)
        self.shape = name.split()[0]
        self.simplex = self.shape in ("Triangle", "Tetrahedron")
        local = local.reshape(size, -1)[:count, : self.dimension]
        #: ``[corner, axis]``: where the corners are in the unit cell.
        self.corners = local if self.simplex else (local + 1) / 2

        # Format 2.2 repeats a cell for each physical group that it is in.
        listed = nodes.numbers(self._mesh.getElementsByType(kind)[1]).reshape(-1, size)
        first = np.unique(row_keys(listed[:, :count]), return_index=True)[1]
        #: ``[cell, node]`` and ``[cell, corner]``, numbered as in `Nodes`.
        self.nodes = listed[np.sort(first)]
        self.corner_nodes = self.nodes[:, :count]

    def positions(self, local: np.ndarray, curved: bool = True) -> np.ndarray:
        """``[cell, point, axis]`` of points in the unit cell, in the true or the straight cells."""
        local = np.pad(local if self.simplex else 2 * local - 1, ((0, 0), (0, 3 - self.dimension)))
        basis, nodes = ("Lagrange", self.nodes) if curved else ("Lagrange1", self.corner_nodes)
        weights = self._mesh.getBasisFunctions(self.kind, local.ravel(), basis)[1]
        return weights.reshape(len(local), -1) @ self._points[nodes, : self.dimension]

    def bulge(self, local: np.ndarray) -> np.ndarray:
        """How far the true `positions` are from the straight ones."""
        return self.positions(local) - self.positions(local, curved=False)

    def is_straight(self) -> bool:
        if self.order == 1:
            return True
        bulges = np.abs(self.bulge(lattice_points(self.dimension, self.order))).max(axis=(1, 2))
        sizes = np.ptp(self._points[self.corner_nodes], axis=1).max(axis=1)
        return bool((bulges < NOISE * sizes).all())


def cell_blocks(gmsh: Any, nodes: Nodes) -> list[Block]:
    """The current model's cells, which have one shape unless they are 2D. Triangles come first."""
    mesh = gmsh.model.mesh
    kinds = next((found for dim in (3, 2, 1) if len(found := mesh.getElementTypes(dim))), None)
    if kinds is None:
        raise ValueError("it has no cells")
    names, dimensions, orders, *_ = zip(*map(mesh.getElementProperties, kinds), strict=True)
    shapes, listed = {name.split()[0] for name in names}, ", ".join(names)
    if len(shapes) > 1 and dimensions[0] == 3:
        raise ValueError(
            f"it mixes cell types ({listed}), but a 3D mesh must have one. To get only hexahedra, "
            "set Gmsh's Mesh.SubdivisionAlgorithm to 2"
        )
    if not shapes <= set(VERTEX_ORDER):
        raise ValueError(
            f"its cells ({listed}) are not supported: use lines, triangles, quadrilaterals, "
            "tetrahedra or hexahedra"
        )
    if len(set(orders)) > 1:
        raise ValueError(
            f"it mixes cells of different orders ({listed}): give them one with Gmsh's SetOrder"
        )
    return sorted((Block(gmsh, kind, nodes) for kind in kinds), key=lambda block: not block.simplex)
