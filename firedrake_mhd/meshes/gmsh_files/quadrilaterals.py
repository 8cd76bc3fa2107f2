"""Split quadrilaterals into triangles, since a Firedrake mesh has cells of one shape."""

import numpy as np

from firedrake_mhd.meshes.gmsh_files.blocks import Block

#: ``[diagonal, half, corner]``: the corners of a quadrilateral that each triangle takes.
_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])


def split(block: Block, lattice: np.ndarray, curved: bool) -> tuple[np.ndarray, np.ndarray]:
    """The triangles' ``[cell, half, corner]`` nodes and ``[cell, half, point, axis]`` positions.

    ``lattice`` holds points of the unit triangle. Each triangle bulges as its quadrilateral does
    there. So the edges stay where they are, and a diagonal bends to follow a thin, curved cell.
    """
    corners = block.positions(block.corners, curved=False)
    diagonal = _better_diagonal(corners)
    cell, halves = np.arange(len(corners))[:, None, None], _HALVES[diagonal]
    weights = np.column_stack([1 - lattice.sum(axis=1), lattice])
    positions = weights @ corners[cell, halves]
    if curved:
        for choice, local in enumerate(weights @ block.corners[_HALVES]):
            bulges = block.bulge(local.reshape(-1, 2)).reshape(positions.shape)
            positions[diagonal == choice] += bulges[diagonal == choice]
    return block.corner_nodes[cell, halves], positions


def _better_diagonal(corners: np.ndarray) -> np.ndarray:
    """Delaunay's, which cuts the larger pair of opposite angles, and so any reflex one."""
    points = corners @ [1, 1j]
    edges = np.roll(points, -1, axis=1) - points
    turns = np.angle(edges * np.roll(edges, 1, axis=1).conj())
    turns *= np.sign(turns.sum(axis=1, keepdims=True))  # Cells may be clockwise.
    # In a rectangle both are as good, and round-off must not choose.
    return (turns[:, 1] + turns[:, 3] < np.pi - 1e-6).astype(int)
