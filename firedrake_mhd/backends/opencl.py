"""Choose an OpenCL device, and work-groups that fit it."""

from collections.abc import Sequence

from mpi4py import MPI

from firedrake_mhd.codegen.device import Device
from firedrake_mhd.codegen.kernel import Kernel, built
from firedrake_mhd.codegen.opencl.choice import choose_device
from firedrake_mhd.codegen.opencl.group_size import plan_groups


def opencl_device(comm: MPI.Comm, fragment: str | None, largest: Sequence[Kernel]) -> Device:
    """The best device that has `fragment` in its name, with room for the `largest` kernels."""
    choice = choose_device(comm, fragment)
    # Ranks share their kernels and their layout of a batch, so the smallest device decides.
    device = choice.device
    work_items = min(device.max_work_group_size, device.max_work_item_sizes[0])
    limits = [comm.allreduce(most, op=MPI.MIN) for most in (device.local_mem_size, work_items)]
    plans = (plan_groups(kernel.emit, kernel.points, *limits) for kernel in largest)
    plan = min(plans, key=lambda plan: (plan.caches, plan.lanes))
    # pyopencl is optional, and is known to be there only now.
    from firedrake_mhd.codegen.opencl.device import KernelTooLargeError, OpenCLDevice

    # Only a GPU's driver knows what fits, and the layout cannot change later: so try it now.
    while not comm.allreduce(choice.is_cpu, op=MPI.LAND):
        try:
            for kernel in largest:
                OpenCLDevice(comm, choice, plan).build(built(kernel, plan))
            break
        except KernelTooLargeError:
            if (smaller := plan.smaller()) is None:
                raise
            plan = smaller
    return OpenCLDevice(comm, choice, plan)
