"""All that the package takes from PyOP2: its ``par_loop``, and its cache of generated code."""

from collections.abc import Callable, Mapping
from ctypes import addressof, c_char
from functools import partial

import loopy as lp
import numpy as np
from mpi4py import MPI

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.runtime.versions import private_imports

with private_imports():
    from pyop2 import op2
    from pyop2.caching import disk_only_cache, memory_cache
    from pyop2.datatypes import OpaqueType
    from pyop2.global_kernel import compile_global_kernel


@memory_cache(hashkey=lambda k, comm: k.fingerprint)
@disk_only_cache(hashkey=lambda k, comm: k.fingerprint, bcast=True)
def device_code(k: KernelBuilder, comm: MPI.Comm) -> str:
    """The code that loopy generates for a kernel, from PyOP2's cache if it is there."""
    return k.generate()


def sharing_code(k: KernelBuilder, comm: MPI.Comm) -> MPI.Comm:
    """The ranks that may take a kernel's code from the first of them.

    A user's expression need not be built alike on all, and another's code would misread its values.
    """
    return comm if len(set(comm.allgather(k.fingerprint))) == 1 else MPI.COMM_SELF


class BatchLoop:
    """A ``par_loop`` over batches of cells, which exchanges no halo itself.

    Parameters
    ----------
    flags
        For the C compiler.
    """

    def __init__(self, k: KernelBuilder, flags: tuple[str, ...], comm: MPI.Comm) -> None:
        comm = sharing_code(k, comm)
        iterset = op2.Set(0, name="batches", comm=comm)
        arguments = []
        for argument in k.arguments:
            if argument.rows is None:
                arguments.append(op2.PassthroughArg(OpaqueType("void *"), 0))
            else:
                dat = op2.Dat(iterset ** (argument.rows * k.lanes), dtype=argument.dtype)
                arguments.append(dat(op2.RW if argument.written else op2.READ))
        # PyOP2's own pass over loopy kernels rejects indirect subscripts, so loopy runs first.
        kernel = op2.Kernel(device_code(k, comm=comm), k.program.name)
        loop = op2.ParLoop(kernel, iterset, *arguments)
        # A kernel takes only ldargs, which with Clang go to the linker and not to the compiler.
        loop.global_kernel._cppargs += flags  # noqa: SLF001
        # Loopy's cache cannot tell apart wrappers that differ only in their kernel, and warns.
        with lp.CacheMode(False):
            self._function = compile_global_kernel(loop.global_kernel, loop.comm)
        self._arguments = k.arguments
        self._sizes = [k.lanes * (argument.rows or 0) for argument in k.arguments]

    def on(self, buffers: Mapping[str, np.ndarray], batches: int) -> Callable[[int, int], None]:
        """What runs some batches. PyOP2's bookkeeping costs as much as a small mesh's stage."""
        arrays = [buffers[argument.name] for argument in self._arguments]
        assert all(a.size >= batches * n for a, n in zip(arrays, self._sizes, strict=True))
        return partial(_run, self._function, list(map(_address, arrays)), arrays)


def _address(array: np.ndarray) -> int:
    """NumPy's own ``ctypes.data`` takes four times as long. An empty array is never read."""
    return addressof(c_char.from_buffer(array.data)) if array.size else 0


def _run(function: Callable, pointers: list[int], _owners: list, first: int, stop: int) -> None:
    function(first, stop, *pointers)
