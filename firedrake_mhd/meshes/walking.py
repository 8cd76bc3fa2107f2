"""Follow moving points from cell to cell, across periodic sides and ranks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.location import TOLERANCE, Cells
from firedrake_mhd.meshes.search import holding_pairs

#: What stands for the cell of a point that is outside the mesh, and for a wall behind a face.
OUTSIDE, WALL = -1, -2
#: A point that has crossed so many faces in one move is going round a vertex of curved cells.
MOST_CROSSINGS = 32
#: Gives ``[component, point]``, from this rank's own cells and the reference coordinates in them.
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Places(NamedTuple):
    """Points, which every rank knows alike but for `local`."""

    cells: np.ndarray  #: by their numbers over all ranks
    positions: np.ndarray  #: ``[axis, point]``, or NaN outside
    local: np.ndarray  #: the reference coordinates, where this rank owns the cell


class Walker:
    """The neighbour walk of Löhner and Ambrosiano (1990). All ranks call each method together.

    Parameters
    ----------
    walls
        ``[cell, face]``: those that hold a point back, where others let it leave.

    Attributes
    ----------
    periods
        ``[period, axis]``: the shifts across periodic sides.
    """

    def __init__(self, d: Discretisation, cells: Cells, walls: np.ndarray | None = None) -> None:
        self._cells, self._comm, around = cells, d.comm, d.connectivity
        self._first, self._count = d.comm.scan(d.cell_count) - d.cell_count, d.cell_count
        self._behind = np.where(around.on_boundary, OUTSIDE, d.global_numbers()[around.neighbour])
        if walls is not None:
            self._behind[walls] = WALL
        self._shifts, sizes = d.periodic_shifts(), np.ptp(cells.bounds, axis=1)
        found = np.vstack(d.comm.allgather(self._shifts[self._shifts.any(axis=2)]))
        self.periods = found[np.unique((found / sizes).round(6), axis=0, return_index=True)[1]]

    def find(self, positions: np.ndarray) -> Places:
        """Of ``[axis, point]``. The choice between the cells at a face is the same on any ranks."""
        cells, count = self._cells, positions.shape[1]
        centres = cells.positions(cells.shape.vertices).mean(axis=1)
        scores = centres @ np.sqrt([2, 3, 5])[: len(positions)]
        best, owners = np.full(count, -np.inf), np.full(count, OUTSIDE)
        holders, points, _ = holding_pairs(cells, positions.T)
        np.maximum.at(best, points, scores[holders])
        self._comm.Allreduce(MPI.IN_PLACE, best, op=MPI.MAX)
        is_best = scores[holders] == best[points]
        owners[points[is_best]] = self._first + holders[is_best]
        self._comm.Allreduce(MPI.IN_PLACE, owners, op=MPI.MAX)
        return self.move(owners, positions)

    def move(self, near: np.ndarray, positions: np.ndarray) -> Places:
        """Of positions that are close to some cells."""
        places = Places(near.copy(), positions.copy(), np.empty_like(positions))
        moving = self._own(places.cells)
        for crossings in range(MOST_CROSSINGS + 1):
            found = self._cross_one_face(places, moving)
            ranks = self._comm.allgather(found) if self._comm.size > 1 else [found]
            moved, cells, arrivals = (np.hstack(part) for part in zip(*ranks, strict=True))
            if not len(moved) or crossings == MOST_CROSSINGS:
                break
            places.cells[moved], places.positions[:, moved] = cells, arrivals
            moving = moved[self._own(cells)]
        np.copyto(places.positions, np.nan, where=places.cells == OUTSIDE)
        return places

    def values(self, places: Places, evaluate: Evaluate) -> np.ndarray:
        """``[component, point]``, on all ranks."""
        own = self._own(places.cells)
        found = evaluate(places.cells[own] - self._first, places.local.take(own, axis=1))
        if len(own) == len(places.cells) and self._comm.size == 1:
            return found
        values = np.zeros((len(found), len(places.cells)))
        values[:, own] = found
        self._comm.Allreduce(MPI.IN_PLACE, values)
        values[:, places.cells == OUTSIDE] = np.nan
        return values

    def _own(self, cells: np.ndarray) -> np.ndarray:
        return np.flatnonzero((cells >= self._first) & (cells < self._first + self._count))

    def _cross_one_face(self, places: Places, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Fill in `local`. Returns the points that are beyond a face, and where they go."""
        geometry, cells = self._cells, places.cells[points] - self._first
        local, _ = geometry.reference_points(cells, places.positions.take(points, axis=1))
        for row, found in zip(places.local, local, strict=True):  # quicker than both at once
            row[points] = found
        excess = geometry.beyond_faces(local)
        out = np.flatnonzero(excess.max(axis=0) > TOLERANCE)
        points, cells, excess, local = points[out], cells[out], excess[:, out], local[:, out]
        # At a corner, a point that is beyond a boundary may yet be in a neighbour.
        has_neighbour = (self._behind[cells].T >= 0) & (excess > TOLERANCE)
        faces = np.where(has_neighbour, 1 + excess, np.minimum(excess, 1)).argmax(axis=0)
        behind = self._behind[cells, faces]
        arrivals = places.positions[:, points] + self._shifts[cells, faces].T
        if len(held := np.flatnonzero(behind == WALL)):
            normals = geometry.shape.face_normals[faces[held]].T
            back = excess[faces[held], held] * normals / (normals * normals).sum(axis=0)
            arrivals[:, held] = geometry.mapped(cells[held], local[:, held] - back)
            behind[held] = self._first + cells[held]
        return points, behind, arrivals
