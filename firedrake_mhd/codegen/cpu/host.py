"""Run kernels on the CPU, in PyOP2 ``par_loop``s."""

import platform
import resource
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.cpu.simd import VectorSchedule
from firedrake_mhd.codegen.device import Buffer, Device, Exchange, Parameters
from firedrake_mhd.codegen.par_loop import BatchLoop
from firedrake_mhd.runtime.parallel import raise_anywhere

ALIGNMENT = 64
#: Bytes of stack for Python, and for a kernel's scalars.
STACK_RESERVE = 2**18
IS_X86 = platform.machine() == "x86_64"


@cache
def register_width() -> int:
    """How many doubles fill a vector register: 8 with AVX-512, 4 with AVX2, and 2 on ARM."""
    if not IS_X86:
        return 2
    features = Path("/proc/cpuinfo")
    return 8 if features.exists() and "avx512dq" in features.read_text() else 4


def vector_flags(lanes: int) -> tuple[str, ...]:
    """What the compiler needs to keep square roots and logarithms in whole vector registers."""
    whole_registers = ("-mprefer-vector-width=512",) if IS_X86 and lanes == 8 else ()
    return "-fopenmp-simd", *whole_registers


class Host(Device):
    """One CPU core on each rank. Buffers are NumPy arrays."""

    name = "CPU"

    def __init__(self, comm: MPI.Comm) -> None:
        super().__init__(comm)
        # Ranks share their kernels and address each other's batches, so they need one width.
        self.lanes = comm.allreduce(register_width(), MPI.MIN)
        self.schedule = VectorSchedule(self.lanes)
        self._loops: dict[KernelBuilder, tuple[BatchLoop, dict[str, np.ndarray]]] = {}

    def bind(
        self,
        k: KernelBuilder,
        buffers: dict[str, Buffer],
        batches: int,
        overlap: tuple[int, Exchange] | None = None,
    ) -> Callable[[], None]:
        if k not in self._loops:
            self._require_stack(k)
            self._loops[k] = BatchLoop(k, vector_flags(self.lanes), self.comm), k.tables()
        compiled, tables = self._loops[k]
        core, exchange = overlap or (batches, None)
        parameters = Parameters(k, buffers)
        loop = compiled.on(buffers | tables | {"parameters": parameters.values}, batches)

        def launch() -> None:
            parameters.refresh()
            if exchange:
                exchange.begin()
            if core:
                loop(0, core)
            if exchange:
                exchange.end()
                loop(core, batches)

        return launch

    def _require_stack(self, k: KernelBuilder) -> None:
        """A batch's arrays are on the stack, whose overflow would crash the process."""
        needed = 8 * self.lanes * k.program.array_entries + STACK_RESERVE
        limit, message = resource.getrlimit(resource.RLIMIT_STACK)[0], None
        if limit != resource.RLIM_INFINITY and needed > limit:
            message = (
                f"the kernel {k.program.name} needs a stack of {needed / 2**20:.1f} MiB, but this "
                f"process has {limit / 2**20:.1f}: run `ulimit -s unlimited` first, or use fewer "
                "tracers or a lower degree"
            )
        raise_anywhere(self.comm, message)

    def zeros(self, size: int, dtype: type = np.float64) -> Buffer:
        itemsize = np.dtype(dtype).itemsize
        storage: np.ndarray = np.zeros(size + ALIGNMENT // itemsize, dtype)
        skip = -storage.ctypes.data % ALIGNMENT // itemsize
        return storage[skip : skip + size]

    def addresses(self, values: np.ndarray) -> Buffer:
        # They are only read, and one at a time, so they need no aligned copy.
        return values.astype(np.int32, copy=False).ravel()

    def write(self, buffer: Buffer, values: np.ndarray) -> None:
        buffer[:] = values

    def read(self, buffer: Buffer) -> np.ndarray:
        return buffer

    def exchange(self, forest: Any, halo: slice, register: Buffer) -> Exchange:
        return ForestExchange(forest, register)

    def reducer(self, buffer: Buffer, rows: int, first_sum: int) -> Callable[[], np.ndarray]:
        # NumPy is quick only along long rows, so several batches make one. Some are left over.
        batches = buffer.reshape(-1, rows, self.lanes)
        together = min(max(len(batches) // 16, 1), 32)
        whole = len(batches) - len(batches) % together
        long_rows, rest = batches[:whole].reshape(-1, together, rows, self.lanes), batches[whole:]

        def combine() -> np.ndarray:
            with np.errstate(all="ignore"):
                largest = np.vstack([long_rows.max(axis=0, initial=-np.inf), rest]).max(axis=0)
                if first_sum == rows:
                    return largest.max(axis=1)
                sums = np.vstack([long_rows.sum(axis=0), rest]).sum(axis=0)
                return np.append(largest[:first_sum].max(axis=1), sums[first_sum:].sum(axis=1))

        return combine


class ForestExchange:
    """Fills the halo of a register in host memory, through PETSc."""

    def __init__(self, forest: Any, register: np.ndarray) -> None:
        self._forest, self._arguments = forest, (MPI.DOUBLE, register, register, MPI.REPLACE)

    def begin(self) -> None:
        self._forest.bcastBegin(*self._arguments)

    def end(self) -> None:
        self._forest.bcastEnd(*self._arguments)
