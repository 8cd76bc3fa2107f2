"""What a back end needs from the hardware that runs its kernels."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from firedrake_mhd.codegen.batches import interleave
from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.kernel import Schedule
from firedrake_mhd.codegen.parameters import Parameter

#: A flat array on a device, which can be sliced without a copy.
Buffer = Any


class Exchange(Protocol):
    """A halo exchange, in two halves so that work can overlap it."""

    def begin(self) -> None: ...

    def end(self) -> None: ...


class Parameters:
    """The current values of a kernel's parameters, in one array. `given` has them by name."""

    def __init__(self, k: KernelBuilder, given: Mapping[str, Any]) -> None:
        constants = (given[c.name] if isinstance(c, Parameter) else c for c in k.constants)
        self._views = [constant.dat.data_ro.reshape(-1) for constant in constants] + [np.zeros(1)]
        self.values = np.concatenate(self._views)

    def refresh(self) -> np.ndarray:
        """Read the ``Constant``s again."""
        return np.concatenate(self._views, out=self.values)


class Device(ABC):
    """Holds arrays and runs kernels, collectively over a communicator.

    Attributes
    ----------
    lanes
        The number of cells in a batch.
    name
        A description for the user.
    """

    lanes: int
    name: str
    schedule: Schedule

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm

    def builder(self, name: str, nodes: int) -> KernelBuilder:
        """An empty kernel with this device's schedule."""
        return self.schedule.builder(name, nodes)

    @abstractmethod
    def bind(
        self,
        k: KernelBuilder,
        buffers: dict[str, Buffer],
        batches: int,
        overlap: tuple[int, Exchange] | None = None,
    ) -> Callable[[], None]:
        """A function that runs a finished kernel over batches.

        `buffers` has each argument, and a ``Constant`` for each `Parameter`. `overlap` gives the
        number of batches that can run while a halo exchange is under way, and that exchange.
        """

    @abstractmethod
    def zeros(self, size: int, dtype: type = np.float64) -> Buffer:
        """A new buffer."""

    @abstractmethod
    def write(self, buffer: Buffer, values: np.ndarray) -> None:
        """Copy values from the host."""

    @abstractmethod
    def read(self, buffer: Buffer) -> np.ndarray:
        """A buffer's values on the host. Changing them may or may not change the buffer."""

    @abstractmethod
    def exchange(self, forest: Any, halo: slice, register: Buffer) -> Exchange:
        """The exchange that fills a slice of a register, by a PETSc star forest on whole ones."""

    @abstractmethod
    def reducer(self, buffer: Buffer, rows: int, first_sum: int) -> Callable[[], np.ndarray]:
        """A function that combines batches of rows: by their maximum, and from one on by sum."""

    def release(self) -> None:  # noqa: B027
        """All buffers and exchanges so far are about to be dropped."""

    def refill(self, buffers: dict[str, Buffer], name: str, rows: np.ndarray) -> None:
        """Write ``[item, ...]`` to a named buffer, which the first call makes.

        That happens in place, since launches hold on to it.
        """
        if name not in buffers:
            buffers[name] = self.zeros(rows.size)
        self.write(buffers[name], interleave(rows, self.lanes).ravel())

    def addresses(self, values: np.ndarray) -> Buffer:
        """A buffer of integers that nothing will change, and which may share their memory."""
        return self.array(values.astype(np.int32, copy=False))

    def array(self, values: np.ndarray) -> Buffer:
        """A new buffer with the given values."""
        buffer = self.zeros(values.size, values.dtype.type)
        self.write(buffer, values.ravel())
        return buffer
