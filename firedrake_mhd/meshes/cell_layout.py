"""Where the kernels keep a few values of each cell, for its face neighbours to read."""

import numpy as np

from firedrake_mhd.codegen.batches import interleave
from firedrake_mhd.meshes.batched_array import BatchedArray
from firedrake_mhd.meshes.layout import Layout


class CellLayout(BatchedArray):
    """An array that has some `rows` for each cell, in the order of a `Layout`.

    Each mortar has such rows too, which stand for all its fine cells.

    Attributes
    ----------
    neighbours
        ``[batch, face, lane]``: the address of the cell behind. At a boundary it is the cell's own.
    """

    def __init__(self, layout: Layout, rows: int) -> None:
        super().__init__(d := layout.discretisation, layout.lanes, layout.cells, rows)
        first, mortars = np.zeros(1, dtype=np.int32), d.connectivity.mortars
        addresses = self.reach(layout.matching_neighbours, first, [rows])[..., 0]
        if mortars:
            self.mortar_sources = self.reach(mortars.cells, first, [rows])[..., 0]
            self.mortar_start, seen = self.size, self.mortar_sources[:, :1].repeat(mortars.sides, 1)
            seen[:, 0] = self.append(len(seen), rows)
            mortars.place(addresses, seen)
        self.neighbours = interleave(addresses[layout.cells], self.lanes)
        self.close()
