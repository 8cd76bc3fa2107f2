"""Run kernels on an OpenCL device, which keeps their arrays in its own memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pyopencl as cl
from mpi4py import MPI

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.device import Buffer, Device, Exchange, Parameters
from firedrake_mhd.codegen.opencl.choice import Choice
from firedrake_mhd.codegen.opencl.group_size import ADVICE, GroupPlan
from firedrake_mhd.codegen.opencl.halo import PackedHalo
from firedrake_mhd.codegen.opencl.reduction import tree_reducer
from firedrake_mhd.codegen.opencl.work_group import BY_VALUE
from firedrake_mhd.codegen.par_loop import device_code, sharing_code
from firedrake_mhd.runtime.parallel import raise_anywhere


@dataclass(frozen=True)
class DeviceArray:
    """Consecutive entries of an OpenCL buffer. Sub-buffers would have to be aligned."""

    memory: Any
    dtype: np.dtype
    start: int
    size: int

    def __getitem__(self, part: slice) -> "DeviceArray":
        entries = range(self.start, self.start + self.size)[part]
        return replace(self, start=entries.start, size=len(entries))


class KernelTooLargeError(ValueError):
    """A driver cannot build a kernel, or cannot run it in work-groups of the planned size."""


class OpenCLDevice(Device):
    """One OpenCL device on each rank. Launches are queued, and only copies wait for them."""

    def __init__(self, comm: MPI.Comm, choice: Choice, plan: GroupPlan) -> None:
        super().__init__(comm)
        self.name, self.lanes = choice.name, plan.lanes
        self._choice = choice
        self._queue = cl.CommandQueue(_context(choice.device))
        self._allocated = 0
        self._tables: dict[KernelBuilder, dict[str, Buffer]] = {}
        self._programs: dict[KernelBuilder, Any] = {}
        self._halos: dict[int, PackedHalo] = {}
        self.schedule = plan

    def build(self, k: KernelBuilder) -> Any:
        """A kernel's ``pyopencl.Program``, checked against the limits that its driver finds.

        Raises
        ------
        KernelTooLargeError
            On every rank, if it does not suit the device of any.
        """
        code, program = device_code(k, comm=sharing_code(k, self.comm)), None
        try:
            program = _program(self._queue.context, code)
            trouble = self._excess(k, cl.Kernel(program, k.program.name))
        except cl.Error as error:
            # NVIDIA's compiler refuses a kernel that needs too much local memory.
            trouble = f"cannot be built ({' '.join(str(error).split())})"
        message = trouble and f"on {self.name}, the kernel {k.program.name} {trouble}: {ADVICE}"
        raise_anywhere(self.comm, message, KernelTooLargeError)
        return program

    def bind(
        self,
        k: KernelBuilder,
        buffers: dict[str, Buffer],
        batches: int,
        overlap: tuple[int, Exchange] | None = None,
    ) -> Callable[[], None]:
        parameters = Parameters(k, buffers)
        if k not in self._tables:
            tables = k.tables() | {"parameters": parameters.values}
            self._tables[k] = {name: self.array(values) for name, values in tables.items()}
        buffers = buffers | self._tables[k]
        if k not in self._programs:
            self._programs[k] = self.build(k)
        program = self._programs[k]
        core, exchange = overlap or (batches, None)
        inner, outer = (
            self._launcher(k, program, buffers, part)
            for part in (range(core), range(core, batches))
        )

        def launch() -> None:
            values = parameters.refresh()[:-1]
            if len(values) > BY_VALUE:
                self.write(buffers["parameters"], parameters.values)
            if exchange:
                exchange.begin()
            inner(values[:BY_VALUE])
            if exchange:
                self._queue.flush()
                exchange.end()
                outer(values[:BY_VALUE])

        return launch

    def zeros(self, size: int, dtype: type = np.float64) -> Buffer:
        # OpenCL has no empty buffers.
        length = max(size, 1) * np.dtype(dtype).itemsize
        memory, shortage = None, self._shortage(size, length)
        if shortage is None:
            try:
                memory = cl.Buffer(self._queue.context, cl.mem_flags.READ_WRITE, length)
                # Drivers allocate on first use, so this is where they find that they cannot.
                cl.enqueue_fill_buffer(self._queue, memory, dtype(0), 0, length).wait()
            except (cl.MemoryError, cl.RuntimeError) as error:
                shortage = (
                    f"it refused {_size(length)} on top of {_size(self._allocated)} ({error})"
                )
        raise_anywhere(
            self.comm,
            shortage
            and f"{self.name} has too little memory: {shortage}. Use a coarser mesh, a lower "
            'degree, more ranks with a device each, or backend="cpu"',
        )
        self._allocated += length
        return DeviceArray(memory, np.dtype(dtype), 0, size)

    def release(self) -> None:
        self._allocated = 0
        self._halos.clear()

    def write(self, buffer: Buffer, values: np.ndarray) -> None:
        if buffer.size:
            values = np.ascontiguousarray(values, buffer.dtype).reshape(buffer.size)
            offset = buffer.start * values.itemsize
            cl.enqueue_copy(self._queue, buffer.memory, values, dst_offset=offset)

    def read(self, buffer: Buffer) -> np.ndarray:
        values = np.empty(buffer.size, buffer.dtype)
        if buffer.size:
            offset = buffer.start * values.itemsize
            cl.enqueue_copy(self._queue, values, buffer.memory, src_offset=offset)
        return values

    def exchange(self, forest: Any, halo: slice, register: Buffer) -> Exchange:
        if forest.handle not in self._halos:
            self._halos[forest.handle] = PackedHalo(self, forest, halo)
        return self._halos[forest.handle].exchange(register)

    def reducer(self, buffer: Buffer, rows: int, first_sum: int) -> Callable[[], np.ndarray]:
        return tree_reducer(self, buffer, rows, first_sum)

    def _excess(self, k: KernelBuilder, kernel: Any) -> str | None:
        """A driver may add local memory of its own, and registers may limit a group's size."""
        device, query, size = self._choice.device, cl.kernel_work_group_info, k.lanes * k.nodes
        if size > (most := kernel.get_work_group_info(query.WORK_GROUP_SIZE, device)):
            return f"needs {size} work-items in a group, and may have {most}"
        needed = kernel.get_work_group_info(query.LOCAL_MEM_SIZE, device)
        if needed > device.local_mem_size:
            return f"needs {needed} bytes of local memory, and may have {device.local_mem_size}"
        return None

    def _shortage(self, size: int, length: int) -> str | None:
        device, ranks = self._choice.device, self._choice.ranks
        if size > np.iinfo(np.int32).max:
            return f"an array of {size} values is beyond the kernels' 32-bit addresses"
        if length > device.max_mem_alloc_size:
            return (
                f"an array needs {_size(length)}, and may have {_size(device.max_mem_alloc_size)}"
            )
        if self._allocated + length > (share := device.global_mem_size // ranks):
            return f"a rank needs {_size(self._allocated + length)} or more, and has {_size(share)}"
        return None

    def _launcher(
        self, k: KernelBuilder, program: Any, buffers: dict[str, Buffer], batches: range
    ) -> Callable[[np.ndarray], None]:
        """A function that queues a kernel over some batches, given its parameters."""
        if not batches:
            return lambda _: None
        kernel = cl.Kernel(program, k.program.name)
        types = k.program.value_arguments.values()
        kernel.set_scalar_arg_dtypes([*(None for _ in k.arguments), *types])
        arrays, starts = [buffers[argument.name].memory for argument in k.arguments], []
        for argument in k.arguments:
            start = buffers[argument.name].start
            if argument.rows is not None:
                starts.append(start + batches.start * argument.rows * k.lanes)
            elif start:
                raise ValueError(f"the whole argument {argument.name} cannot be a slice")
        queue, size = self._queue, k.lanes * k.nodes
        grid, group = (len(batches) * size,), (size,)

        def enqueue(parameters: np.ndarray) -> None:
            kernel(queue, grid, group, *arrays, *starts, *parameters.tolist(), len(batches))

        return enqueue


@cache
def _context(device: Any) -> Any:
    return cl.Context([device])


@cache
def _program(context: Any, code: str) -> Any:
    # No fast-math option: a step is rejected by the NaN in its checksum.
    return cl.Program(context, code).build()


def _size(length: int) -> str:
    return f"{length / 2**20:.4g} MiB" if length < 2**30 else f"{length / 2**30:.4g} GiB"
