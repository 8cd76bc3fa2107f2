"""Choose how many cells a work-group holds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ufl import as_ufl

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.opencl.work_group import WorkGroupBuilder
from firedrake_mhd.codegen.pointwise import Scalar

#: The local memory that a CUDA block can declare.
LOCAL_BYTES = 48 * 1024
#: Enough to fill a few warps. More would make more cells wait for one that needs the filter.
WORK_ITEMS, MOST_LANES = 128, 32
ADVICE = 'use a lower degree, another device, or backend="cpu"'


@dataclass(frozen=True)
class GroupPlan:
    """The cells in a work-group, and whether it has room to cache its inputs."""

    lanes: int
    caches: bool

    def builder(self, name: str, nodes: int) -> WorkGroupBuilder:
        """An empty kernel for such groups."""
        return WorkGroupBuilder(name, self.lanes, nodes, self.caches)

    def smaller(self) -> "GroupPlan | None":
        """The next plan to try if a driver cannot run this one."""
        if self.lanes > 1:
            return GroupPlan(self.lanes // 2, self.caches)
        return GroupPlan(1, caches=False) if self.caches else None


def plan_groups(
    describe: Callable[[KernelBuilder], None],
    nodes: int,
    local_bytes: int = LOCAL_BYTES,
    work_items: int = 1024,
) -> GroupPlan:
    """The plan that suits the largest kernel, within a device's limits on a work-group.

    Raises
    ------
    ValueError
        If not even one cell fits.
    """
    if nodes > work_items:
        raise ValueError(
            f"a cell has {nodes} nodes, but the OpenCL device allows only {work_items} work-items "
            f"in a group: {ADVICE}"
        )
    for caches in (True, False):
        describe(k := _DryRun("dry_run", 1, nodes, caches))
        room = min(local_bytes, LOCAL_BYTES) // k.local_bytes
        if room:
            most = min(room, max(1, min(work_items, WORK_ITEMS) // nodes), MOST_LANES)
            # A power of two keeps the rows of a batch aligned with memory transactions.
            return GroupPlan(1 << (most.bit_length() - 1), caches)
    if k.local_bytes > local_bytes:
        raise ValueError(
            f"a cell needs {k.local_bytes / 1024:.1f} KiB of local memory, but the OpenCL device "
            f"has {local_bytes / 1024:.1f} KiB: {ADVICE}"
        )
    return GroupPlan(1, caches=False)


class _DryRun(WorkGroupBuilder):
    """Finds a kernel's need of local memory, without the cost of lowering its expressions."""

    def _lower(self, values: list[Any], targets: list[Scalar] | None = None) -> list[list[Scalar]]:
        return [[0.0] * (len(v) if v.ufl_shape else 1) for v in map(as_ufl, values)]
