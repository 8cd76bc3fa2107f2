"""The arrays and launches of a back end's mortars."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from firedrake_mhd.backends.launcher import Launch
from firedrake_mhd.codegen.batches import interleave, padded
from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.device import Buffer, Device
from firedrake_mhd.codegen.kernel import Kernel
from firedrake_mhd.discretisation import mortars
from firedrake_mhd.discretisation.mortars import MortarFluxes
from firedrake_mhd.meshes.batched_array import batch_addresses
from firedrake_mhd.meshes.cell_layout import CellLayout
from firedrake_mhd.meshes.face_layout import FaceLayout
from firedrake_mhd.meshes.layout import Layout
from firedrake_mhd.problem import Problem


class MortarLauncher:
    """A mortar between ranks is computed on each of them, so one exchange is enough.

    Parameters
    ----------
    buffers
        The back end's own, to which it adds.
    """

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        device: Device,
        buffers: dict[str, Any],
        built: Callable[[Kernel], KernelBuilder],
    ) -> None:
        self._layout, self._device, self._buffers, self._built = layout, device, buffers, built
        self._tables, cell = problem.discretisation.connectivity.mortars, layout.discretisation.cell
        assert self._tables is not None
        self._count, sources = len(self._tables.cells), layout.mortar_sources
        self._batches = -(-self._count // device.lanes)
        points = sources[:, :, :-1].reshape(self._count, self._tables.sides * cell.points_per_face)
        buffers[mortars.SOURCES] = self._addresses(np.hstack([points, sources[:, :, -1]]))
        device.refill(buffers, mortars.RECORD, padded(mortars.mortar_rows(problem), device.lanes))
        device.refill(buffers, mortars.IS_COARSE, self._on_coarse_sides(np.ones(self._count)))

    def add_fluxes(self, fluxes: MortarFluxes) -> None:
        """Make their array, unless it is there already."""
        if fluxes.name not in self._buffers:
            device, lanes = self._device, self._device.lanes
            rows = self._layout.discretisation.cell.points_per_face * fluxes.width
            values = device.zeros(self._batches * lanes * rows)
            addresses = self._on_coarse_sides(batch_addresses(self._count, rows, lanes))
            self._buffers |= {fluxes.name: values, f"all_{fluxes.name}": values}
            self._buffers[f"{fluxes.name}_addresses"] = self._addresses(addresses)

    def buffers_of(self, layout: CellLayout | FaceLayout, array: Buffer) -> dict[str, Buffer]:
        """What a kernel needs to read the mortars' sides in an array, and to answer them there."""
        is_cells = isinstance(layout, CellLayout)
        sources, whole = (
            (mortars.CELL_SOURCES, "all_cells") if is_cells else (mortars.FACE_SOURCES, "all_faces")
        )
        addresses = self._addresses(layout.mortar_sources)
        return {sources: addresses, whole: array, mortars.ANSWERS: array[layout.mortar_start :]}

    def bind(self, kernel: Kernel, register: Buffer, buffers: Mapping[str, Any]) -> Launch:
        """A launch over the mortars of a register."""
        own = {"whole_register": register, mortars.GHOSTS: register[self._layout.mortar_start :]}
        given = {**self._buffers, **own, **buffers}
        return self._device.bind(self._built(kernel), given, self._batches)

    def _addresses(self, rows: np.ndarray) -> Buffer:
        lanes = self._device.lanes
        return self._device.addresses(interleave(padded(rows, lanes), lanes))

    def _on_coarse_sides(self, values: np.ndarray) -> np.ndarray:
        """``[cell, face]`` in the layout's order, from one value for each mortar."""
        layout, tables = self._layout, self._tables
        assert tables is not None
        found = np.zeros((layout.count, layout.discretisation.cell.face_count), values.dtype)
        tables._replace(cells=tables.cells[:, 0], faces=tables.faces[:, 0]).place(found, values)
        return found[layout.cells]
