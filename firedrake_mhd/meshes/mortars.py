"""Mortars, which join a coarse face to the finer ones behind it, as in Kopriva (1996)."""

from typing import NamedTuple

import numpy as np

from firedrake_mhd.meshes.reference import ReferenceCell


class Mortars(NamedTuple):
    """Those that touch a rank's cells. Side 0 is the coarse one, and orders all sides' points."""

    cells: np.ndarray  #: ``[mortar, side]``, of which some may be in the halo
    faces: np.ndarray  #: likewise
    points: np.ndarray  #: ``[mortar, side, point]``: which of its own face's points that is

    @property
    def sides(self) -> int:
        """How many faces meet at each."""
        return self.cells.shape[1]

    def rows(self) -> np.ndarray:
        """``[mortar, side, point]``: where each face's own points are among all of a mortar's."""
        return np.argsort(self.points) + np.arange(self.sides)[:, None] * self.points.shape[2]

    def place(self, table: np.ndarray, values: np.ndarray | int) -> None:
        """Write ``[mortar, side, ...]`` into ``[owned cell, face, ...]``."""
        is_own = self.cells < len(table)
        own = values[is_own] if isinstance(values, np.ndarray) else values
        table[self.cells[is_own], self.faces[is_own]] = own

    def nodes(self, cell: ReferenceCell) -> np.ndarray:
        """``[mortar, side, point]``."""
        return cell.face_nodes[self.faces[:, :, None], self.points]
