"""Exchange the halo of a register that lives on a device, moving only what other ranks need."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_mhd.codegen.device import Buffer, Device, Exchange
from firedrake_mhd.codegen.opencl.work_group import WorkGroupBuilder

LANES = 64


@dataclass(frozen=True)
class _Halves:
    begin: Callable[[], None]
    end: Callable[[], None]


class PackedHalo:
    """Gathers a star forest's roots on the device, and sends them from a small array on the host.

    Parameters
    ----------
    forest
        A PETSc star forest from whole registers to their slice `halo`.
    """

    def __init__(self, device: Device, forest: Any, halo: slice) -> None:
        self._device, self._halo = device, halo
        # Holding the forest keeps its handle from being reused.
        self._original = forest
        roots = np.flatnonzero(forest.computeDegree())
        self._forest = _renumbered(forest, roots, halo, device.comm)
        self._sent, self._received = np.zeros(len(roots)), np.zeros(halo.stop - halo.start)

        addresses = np.pad(roots, (0, -len(roots) % LANES)).astype(np.int32)
        self._buffers = {"roots": device.array(addresses), "packed": device.zeros(len(addresses))}
        self._batches = len(addresses) // LANES
        self._kernel = k = WorkGroupBuilder("pack", LANES, 1)
        register, root = (
            k.whole_argument("whole_register"),
            k.cell_argument("roots", 1, integer=True),
        )
        k.set(k.cell_argument("packed", 1, written=True)[0], register[root[0]])
        k.finish()

    def exchange(self, register: Buffer) -> Exchange:
        """The exchange for one register. Only one may be under way at a time."""
        device, packed = self._device, self._buffers["packed"][: len(self._sent)]
        pack = device.bind(
            self._kernel, self._buffers | {"whole_register": register}, self._batches
        )
        arguments = MPI.DOUBLE, self._sent, self._received, MPI.REPLACE

        def begin() -> None:
            pack()
            self._sent[:] = device.read(packed)
            self._forest.bcastBegin(*arguments)

        def end() -> None:
            self._forest.bcastEnd(*arguments)
            device.write(register[self._halo], self._received)

        return _Halves(begin, end)


def _renumbered(forest: Any, roots: np.ndarray, halo: slice, comm: MPI.Comm) -> Any:
    """The same graph, from the packed `roots` to an array that holds just the halo."""
    size, leaves, remote = forest.getGraph()
    numbers = np.zeros(size, np.int32)
    numbers[roots] = np.arange(len(roots))
    arguments = MPI.INT, numbers, numbers, MPI.REPLACE
    forest.bcastBegin(*arguments)
    forest.bcastEnd(*arguments)
    remote = np.stack([remote.reshape(-1, 2)[:, 0], numbers[leaves]], axis=1)
    packed = PETSc.SF().create(comm=comm)
    packed.setGraph(
        len(roots),
        (leaves - halo.start).astype(PETSc.IntType),
        remote.ravel().astype(PETSc.IntType),
    )
    packed.setUp()
    return packed
