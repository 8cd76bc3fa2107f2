"""The fused back end on an OpenCL device."""

import numpy as np
from firedrake import Constant
from mpi4py import MPI

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.stage import fused_stage
from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.opencl.choice import choose_device
from firedrake_mhd.codegen.opencl.group_size import plan_groups
from firedrake_mhd.kernels.diffusion import Diffuse, first_pass, second_pass
from firedrake_mhd.kernels.records import Evaluation, Stage
from firedrake_mhd.physics.riemann import RiemannSolver, flux_fallback
from firedrake_mhd.problem import Problem


def opencl_backend(problem: Problem, fragment: str | None) -> FusedBackend:
    """The back end on the best device that has `fragment` in its name."""
    comm = problem.discretisation.comm
    choice = choose_device(comm, fragment)
    # Ranks share their kernels and their layout of a batch, so the smallest device decides.
    device = choice.device
    work_items = min(device.max_work_group_size, device.max_work_item_sizes[0])
    nodes = problem.discretisation.cell.node_count
    limits = [comm.allreduce(most, op=MPI.MIN) for most in (device.local_mem_size, work_items)]
    largest = {"stage": lambda k: describe_stage(k, problem)}
    if problem.diffusion:
        largest["first_pass"] = lambda k: first_pass(
            k, problem, Constant(np.zeros(len(Evaluation)))
        )
    plans = (plan_groups(describe, nodes, *limits) for describe in largest.values())
    plan = min(plans, key=lambda plan: (plan.caches, plan.lanes))
    # pyopencl is optional, and is known to be there only now.
    from firedrake_mhd.codegen.opencl.device import KernelTooLargeError, OpenCLDevice

    # Only a GPU's driver knows what fits, and the layout cannot change later: so try it now.
    while not comm.allreduce(choice.is_cpu, op=MPI.LAND):
        try:
            for name, describe in largest.items():
                describe(k := plan.builder(name, nodes))
                k.finish()
                OpenCLDevice(comm, choice, plan).build(k)
            break
        except KernelTooLargeError:
            if (smaller := plan.smaller()) is None:
                raise
            plan = smaller
    return FusedBackend(problem, OpenCLDevice(comm, choice, plan))


def describe_stage(k: KernelBuilder, problem: Problem, flux: RiemannSolver = flux_fallback) -> None:
    """The kernel that needs most local memory, and the same amount with any flux."""
    diffuse = Diffuse(second_pass) if problem.diffusion else None
    fused_stage(k, problem, Constant(np.zeros(len(Stage))), flux, diffuse=diffuse)
