"""With Clang, PyOP2 runs the linker by itself, which refuses a compiler's flags."""

import numpy as np
from mpi4py import MPI
from pyop2 import global_kernel

from firedrake_mhd.codegen.cpu.host import Host, vector_flags


def test_vector_flags_go_to_the_compiler_and_not_to_the_linker(monkeypatch):
    calls, load = [], global_kernel.load

    def spy(*arguments, **options):
        calls.append(options)
        return load(*arguments, **options)

    monkeypatch.setattr(global_kernel, "load", spy)
    device = Host(MPI.COMM_SELF)
    k = device.builder("doubled", 1)
    given, result = k.cell_argument("given", 1), k.cell_argument("result", 1, written=True)
    k.set(result[0], 2 * given[0])
    k.finish()
    buffers = {"given": device.array(np.ones(device.lanes)), "result": device.zeros(device.lanes)}
    device.bind(k, buffers, 1)()
    assert (buffers["result"] == 2).all()
    (options,), flags = calls, set(vector_flags(device.lanes))
    assert flags <= set(options["cppargs"])
    assert not flags & set(options["ldargs"])
