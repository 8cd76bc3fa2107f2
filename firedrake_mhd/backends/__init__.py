"""The ways to run a stage: arrays, halos and launches. They are handed their kernels."""

from collections.abc import Sequence

from firedrake_mhd.backends.assembled import AssembledBackend
from firedrake_mhd.backends.fused import FusedBackend, Stages
from firedrake_mhd.backends.opencl import opencl_device
from firedrake_mhd.codegen.cpu.host import Host
from firedrake_mhd.codegen.kernel import Kernel
from firedrake_mhd.problem import Problem

BACKENDS = ("cpu", "assemble", "opencl")


def create_backend(
    name: str, device: str | None, problem: Problem, stages: Stages, largest: Sequence[Kernel]
) -> FusedBackend:
    """The back end of a name in `BACKENDS`.

    Parameters
    ----------
    device
        Part of an OpenCL device's name.
    largest
        The kernels that need most local memory.
    """
    comm = problem.discretisation.comm
    if name == "opencl":
        return FusedBackend(problem, stages, opencl_device(comm, device, largest))
    if device is not None:
        raise ValueError(f'device={device!r} needs backend="opencl", not {name!r}')
    kind = AssembledBackend if name == "assemble" else FusedBackend
    return kind(problem, stages, Host(comm))
