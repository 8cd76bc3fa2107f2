"""Choose an OpenCL device for each rank."""

import os
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from firedrake_mhd.runtime.parallel import raise_anywhere

#: Bits of ``cl_device_type``, from the kind that is most wanted.
KINDS = {"GPU": 4, "accelerator": 8, "CPU": 2}
#: With these, a launcher such as Slurm shows each rank its own GPUs.
VISIBILITY = (
    "CUDA_VISIBLE_DEVICES",
    "ROCR_VISIBLE_DEVICES",
    "GPU_DEVICE_ORDINAL",
    "ZE_AFFINITY_MASK",
)


@dataclass(frozen=True)
class Choice:
    """A ``pyopencl.Device``, its description, and how many ranks share its memory."""

    device: Any
    name: str
    ranks: int

    @property
    def is_cpu(self) -> bool:
        """Whether the device is the host's own processor."""
        return _kind(self.device) == "CPU"


def choose_device(comm: MPI.Comm, fragment: str | None) -> Choice:
    """Deal the best devices whose descriptions contain `fragment` to the ranks of each node.

    Raises
    ------
    ValueError
        On every rank, if any has no device that will do.
    """
    devices, message = [], None
    try:
        devices = _best(_installed(), fragment)
    except ValueError as error:
        message = str(error)
    raise_anywhere(comm, message)

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    identities = [_identity(device, number) for number, device in enumerate(devices)]
    dealt = _deal(node.allgather(identities))
    own = dealt[node.rank]
    node.Free()
    device = devices[identities.index(own)]
    choice = Choice(device, _describe(device), dealt.count(own))
    unasked = fragment is None and choice.is_cpu
    if (names := [name for name in comm.allgather(unasked and choice.name) if name]) and (
        comm.rank == 0
    ):
        warnings.warn(
            f'OpenCL finds no GPU, so the solver runs on {names[0]}, where backend="cpu" is '
            'faster. Install the GPU\'s OpenCL driver, or pass device="CPU" if this is intended',
            stacklevel=2,
        )
    return choice


def _deal(visible: list[list[tuple]]) -> list[tuple]:
    """For each rank, the least used of the devices that it sees. Those who see fewest go first."""
    users: Counter[tuple] = Counter()
    dealt = {}
    for rank in sorted(range(len(visible)), key=lambda rank: len(visible[rank])):
        dealt[rank] = min(visible[rank], key=users.__getitem__)
        users[dealt[rank]] += 1
    return [dealt[rank] for rank in range(len(visible))]


def _identity(device: Any, number: int) -> tuple:
    """Equal on the ranks of a node that mean the same device, whatever else each can see."""
    import pyopencl as cl

    if _kind(device) == "CPU":
        return _describe(device), number
    extensions, address = device.extensions.split(), None
    # Old drivers have these extensions, but not every query.
    with suppress(cl.Error):
        if "cl_nv_device_attribute_query" in extensions:
            return device.pci_domain_id_nv, device.pci_bus_id_nv, device.pci_slot_id_nv
        if "cl_amd_device_attribute_query" in extensions:
            place = device.topology_amd
            address = place.bus, place.device, place.function
    # AMD's address lacks the PCI domain, and PyOpenCL can ask other makers for none.
    return _describe(device), address, number, *map(os.environ.get, VISIBILITY)


def _installed() -> list:
    try:
        import pyopencl as cl
    except ImportError as error:
        raise ValueError(
            f'backend="opencl" needs pyopencl ({error}): run pip install pyopencl'
        ) from error

    def listed(query: Any) -> list:
        # OpenCL reports an empty list as an error.
        try:
            return query()
        except cl.Error:
            return []

    devices = [d for platform in listed(cl.get_platforms) for d in listed(platform.get_devices)]
    if not devices:
        raise ValueError(
            "no OpenCL platform with a device was found: install the GPU's OpenCL driver, or PoCL "
            "to run on the CPU (apt-get install pocl-opencl-icd), and check that clinfo lists it"
        )
    return devices


def _best(devices: list, fragment: str | None) -> list:
    """The devices that are as good as any, on one platform so that none is counted twice."""
    if not isinstance(fragment, str | None):
        raise ValueError(f"device must be part of a device's name, or None, not {fragment!r}")
    known = f"The devices are {[_describe(device) for device in devices]}"
    named = [d for d in devices if (fragment or "").lower() in _describe(d).lower()]
    if not named:
        raise ValueError(f"no OpenCL device has {fragment!r} in its name. {known}")
    # The kind is settled first, so that a CPU never stands in for a GPU that will not do.
    kind = min(map(_kind, named), key=list(KINDS).index)
    named = [device for device in named if _kind(device) == kind]
    able = [device for device in named if "cl_khr_fp64" in device.extensions.split()]
    if not able:
        raise ValueError(
            f"{_describe(named[0])} has no double precision: name another with device=..., or use "
            f'backend="cpu". {known}'
        )
    # A GPU with memory of its own is faster than one built into the processor.
    able = [device for device in able if not device.host_unified_memory] or able
    return [device for device in able if device.platform == able[0].platform]


def _kind(device: Any) -> str:
    return next((kind for kind, bit in KINDS.items() if device.type & bit), "accelerator")


def _describe(device: Any) -> str:
    return f"{device.name.strip()} ({_kind(device)}, {device.platform.name.strip()})"
