"""Where the kernels keep a few values of each cell, for its face neighbours to read."""

import numpy as np

from firedrake_mhd.codegen.batches import interleave, padded
from firedrake_mhd.meshes.layout import Layout, star_forest


class CellLayout:
    """The addresses within a flat array that has some `rows` for each cell.

    The cells' batches come first, in the order of a `Layout`, and then other ranks' cells.

    Attributes
    ----------
    neighbours
        ``[batch, face, lane]``: the address of the cell behind. At a boundary it is the cell's own.
    halo, star_forest
        As in `Layout`.
    """

    def __init__(self, layout: Layout, rows: int) -> None:
        d, lanes, count = layout.discretisation, layout.lanes, layout.count
        starts = np.empty(count, dtype=np.int64)
        starts[layout.cells[:count]] = layout.addresses(0, count, rows)
        behind = np.where(
            d.connectivity.on_boundary, np.arange(count)[:, None], d.connectivity.neighbour
        )
        remote = behind >= count
        addresses = starts[np.where(remote, 0, behind)]
        first = len(layout.cells) * rows
        addresses[remote] = leaves = layout.addresses(first, int(remote.sum()), rows)
        self.size = first + len(padded(leaves, lanes)) * rows
        self.halo = slice(first, self.size)
        self.neighbours = interleave(addresses[layout.cells].astype(np.int32), lanes)
        self.star_forest = None
        if d.comm.size > 1:
            ranks, roots = layout.find_remote(starts, behind[remote]).T[:, :, None]
            offsets = np.arange(rows) * lanes
            self.star_forest = star_forest(
                d.comm, self.size, leaves[:, None] + offsets, ranks, roots + offsets
            )
