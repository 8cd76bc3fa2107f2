"""Where the kernels keep values that belong to one side of a face."""

import numpy as np

from firedrake_mhd.codegen.batches import interleave
from firedrake_mhd.meshes.batched_array import BatchedArray
from firedrake_mhd.meshes.layout import Layout


class FaceLayout(BatchedArray):
    """An array that has some `columns` at every face point, in the order of a `Layout`.

    As in a register, the far sides of each boundary and of the mortars follow the halo.

    Attributes
    ----------
    across
        ``[batch, face point, lane]``: the address of the other side.
    boundary_starts
        As in `Layout`.
    """

    def __init__(self, layout: Layout, columns: int) -> None:
        d, lanes = layout.discretisation, layout.lanes
        cell, connectivity, points = d.cell, d.connectivity, d.cell.points_per_face
        super().__init__(d, lanes, layout.cells, cell.face_point_count * columns)
        self._stride, widths = columns * lanes, [columns] * points

        rows = np.zeros((cell.face_count, cell.node_count), dtype=np.int32)
        faces = np.arange(cell.face_count)
        rows[faces[:, None], cell.face_nodes] = self._points(faces) * columns
        behind = connectivity.neighbour_face[:, :, None].astype(np.int16) * cell.node_count
        behind = rows.take(behind + connectivity.neighbour_nodes, mode="clip")
        across = self.reach(layout.matching_neighbours, behind, widths)
        if mortars := connectivity.mortars:
            sides = rows[mortars.faces[:, :, None], mortars.nodes(cell)]
            self.mortar_sources = self.reach(mortars.cells, sides, widths)

        self.boundary_starts = []
        for pairs in layout.boundary_faces:
            self.boundary_starts.append(self.size)
            starts = self.append(len(pairs), points * columns)
            across[tuple(pairs.T)] = starts[:, None] + self._points(0) * self._stride
        if mortars:
            self.mortar_start = self.size
            starts = self.append(len(mortars.cells), mortars.sides * points * columns)
            mortars.place(across, starts[:, None, None] + mortars.rows() * self._stride)
        self.across = interleave(across[layout.cells], lanes)
        self.close()

    def addresses(self, faces: np.ndarray) -> np.ndarray:
        """``[face, point]``: those of the first column, on some ``(cell, face)`` pairs."""
        found = self.starts[faces[:, :1]] + self._points(faces[:, 1]) * self._stride
        return found.astype(np.int32)

    def _points(self, sides: np.ndarray | int) -> np.ndarray:
        count = self.discretisation.cell.points_per_face
        return np.asarray(sides)[..., None] * count + np.arange(count)
