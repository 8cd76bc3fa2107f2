"""The gas's velocity at moving points, found where the state is."""

import numpy as np

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.discretisation.points import velocity_at_points


class PointVelocities:
    """For up to so many points on each rank. All ranks make it together."""

    def __init__(self, backend: FusedBackend, most: int) -> None:
        self._backend, device = backend, backend.device
        self._size, batches = backend.scheme.shape.cell.dimension, -(-most // device.lanes)
        self._rows = np.zeros((1 + self._size, batches * device.lanes))
        self._places = device.zeros(self._rows.size)
        self._velocities = device.zeros(self._rows[1:].size)
        buffers = {"places": self._places, "velocities": self._velocities}
        # A rank without cells has no register to read.
        batches *= backend.layout.count > 0
        self._launch = backend.bind_accepted(
            backend.scheme.over_cells(velocity_at_points), buffers, batches
        )

    def __call__(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """``[axis, point]``, given owned cells and the reference coordinates in the same form."""
        device, rows, count = self._backend.device, self._rows, len(cells)
        rows[0, :count] = self._backend.layout.node_addresses(cells, np.array(0))
        rows[1:, :count] = local
        device.write(self._places, rows.reshape(len(rows), -1, device.lanes).swapaxes(0, 1).ravel())
        self._launch()
        found = device.read(self._velocities).reshape(-1, self._size, device.lanes)
        return found.swapaxes(0, 1).reshape(self._size, -1)[:, :count].copy()
