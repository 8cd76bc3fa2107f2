"""Where the kernels keep values that belong to one side of a face."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_mhd.codegen.batches import interleave, padded
from firedrake_mhd.meshes.layout import Layout, star_forest
from firedrake_mhd.runtime.parallel import raise_anywhere


class FaceLayout:
    """The addresses within a flat array that has some `columns` at every face point.

    As in a register, the cells' batches come first, in the order of a `Layout`. Batches of single
    faces follow: those of other ranks, and then the far side of each boundary.

    Attributes
    ----------
    across
        ``[batch, face point, lane]``: the address of the other side.
    halo, star_forest, boundary_starts
        As in `Layout`.
    """

    def __init__(self, layout: Layout, columns: int) -> None:
        d, lanes, count = layout.discretisation, layout.lanes, layout.count
        cell, connectivity = d.cell, d.connectivity
        self._layout, self._columns, self._stride = layout, columns, columns * lanes
        self._starts = np.empty(count, dtype=np.int64)
        self._starts[layout.cells[:count]] = self._addresses(0, count, cell.face_point_count)
        self.size = len(layout.cells) * cell.face_point_count * columns

        places = np.zeros((cell.face_count, cell.node_count), dtype=np.int64)
        places[np.arange(cell.face_count)[:, None], cell.face_nodes] = self._points(
            np.arange(cell.face_count)
        )
        behind = places[connectivity.neighbour_face[:, :, None], connectivity.neighbour_nodes]
        remote = connectivity.neighbour >= count
        local = np.where(remote | connectivity.on_boundary, 0, connectivity.neighbour)
        across = self._starts[local][:, :, None] + behind * self._stride

        def append(faces: np.ndarray) -> None:
            starts = self._addresses(self.size, len(faces), cell.points_per_face)
            across[tuple(faces.T)] = starts[:, None] + self._points(0) * self._stride
            self.size += len(padded(starts, lanes)) * cell.points_per_face * columns

        first = self.size
        append(np.argwhere(remote))
        self.halo, self.boundary_starts = slice(first, self.size), []
        for faces in layout.boundary_faces:
            self.boundary_starts.append(self.size)
            append(faces)
        message = "a rank holds more than 2³¹ values on faces: use more ranks"
        raise_anywhere(d.comm, message if self.size >= 2**31 else None)
        self.across = interleave(across[layout.cells].astype(np.int32), lanes)
        self.star_forest = None
        if d.comm.size > 1:
            owners = connectivity.neighbour[remote]
            self.star_forest = self._connect_ranks(owners, behind[remote], across[remote])

    def addresses(self, faces: np.ndarray) -> np.ndarray:
        """``[face, point]``: those of the first column, on some ``(cell, face)`` pairs."""
        found = self._starts[faces[:, :1]] + self._points(faces[:, 1]) * self._stride
        return found.astype(np.int32)

    def _points(self, sides: np.ndarray | int) -> np.ndarray:
        count = self._layout.discretisation.cell.points_per_face
        return np.asarray(sides)[..., None] * count + np.arange(count)

    def _addresses(self, first: int, count: int, points: int) -> np.ndarray:
        return self._layout.addresses(first, count, points * self._columns)

    def _connect_ranks(self, cells: np.ndarray, points: np.ndarray, own: np.ndarray) -> PETSc.SF:
        """The graph from some face `points` of the halo's `cells` to addresses of this rank."""
        layout = self._layout
        found, columns = layout.find_remote(self._starts, cells), np.arange(self._columns)
        roots = (found[:, 1:] + points * self._stride)[:, :, None] + columns * layout.lanes
        leaves, comm = own[:, :, None] + columns * layout.lanes, layout.discretisation.comm
        return star_forest(comm, self.size, leaves, found[:, :1, None], roots)
