"""The ways to compute a Runge–Kutta stage."""

from firedrake_mhd.backends.assembled import AssembledBackend
from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.codegen.host import Host
from firedrake_mhd.problem import Problem

BACKENDS = ("cpu", "assemble")


def create_backend(name: str, problem: Problem, device: str | None) -> FusedBackend:
    """The back end of a name in `BACKENDS`."""
    kind = AssembledBackend if name == "assemble" else FusedBackend
    return kind(problem, Host(problem.discretisation.comm))
