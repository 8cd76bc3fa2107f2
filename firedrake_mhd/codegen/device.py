"""What a back end needs from the hardware that runs its kernels."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from firedrake_mhd.codegen.builder import KernelBuilder

#: A flat array on a device, which can be sliced without a copy.
Buffer = Any


class Exchange(Protocol):
    """A halo exchange, in two halves so that work can overlap it."""

    def begin(self) -> None: ...

    def end(self) -> None: ...


class Parameters:
    """The current values of a kernel's ``Constant``s, in one array."""

    def __init__(self, k: KernelBuilder) -> None:
        self._views = [constant.dat.data_ro.reshape(-1) for constant in k.constants] + [np.zeros(1)]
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

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm

    @property
    @abstractmethod
    def schedule_key(self) -> Any:
        """Equal for devices that make the same kernels."""

    @abstractmethod
    def builder(self, name: str, nodes: int) -> KernelBuilder:
        """An empty kernel with this device's schedule."""

    @abstractmethod
    def bind(
        self,
        k: KernelBuilder,
        buffers: dict[str, Buffer],
        batches: int,
        overlap: tuple[int, Exchange] | None = None,
    ) -> Callable[[], None]:
        """A function that runs a finished kernel over batches.

        `buffers` may have more entries than the kernel has arguments. `overlap` gives the number
        of batches that can run while a halo exchange is under way, and that exchange.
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
    def exchange(self, forest: Any, halo: slice, level: Buffer) -> Exchange:
        """The exchange that fills a slice of a level, by a PETSc star forest on whole levels."""

    @abstractmethod
    def reducer(self, buffer: Buffer, rows: int, first_sum: int) -> Callable[[], np.ndarray]:
        """A function that combines batches of rows: by their maximum, and from one on by sum."""

    def refill(self, buffers: dict[str, Buffer], name: str, values: np.ndarray) -> None:
        """Write a named buffer in place, since launches hold on to it. The first call makes it."""
        if name not in buffers:
            buffers[name] = self.zeros(values.size)
        self.write(buffers[name], values.ravel())

    def array(self, values: np.ndarray) -> Buffer:
        """A new buffer with the given values."""
        buffer = self.zeros(values.size, values.dtype.type)
        self.write(buffer, values.ravel())
        return buffer
