"""The ways to compute a Runge–Kutta stage."""

from firedrake_mhd.backends.assembled import AssembledBackend
from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.opencl import opencl_backend
from firedrake_mhd.codegen.cpu.host import Host
from firedrake_mhd.problem import Problem

BACKENDS = ("cpu", "assemble", "opencl")


def create_backend(name: str, problem: Problem, device: str | None) -> FusedBackend:
    """The back end of a name in `BACKENDS`. `device` is part of an OpenCL device's name."""
    if name == "opencl":
        return opencl_backend(problem, device)
    if device is not None:
        raise ValueError(f'device={device!r} needs backend="opencl", not {name!r}')
    kind = AssembledBackend if name == "assemble" else FusedBackend
    return kind(problem, Host(problem.discretisation.comm))
