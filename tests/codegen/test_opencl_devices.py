"""Which OpenCL device the solver takes, and what it says when none will do."""

import sys
from dataclasses import dataclass, replace
from types import SimpleNamespace

import pyopencl as cl
import pytest
from mpi4py import MPI
from support import difference, explosion

from firedrake_mhd import MHDSolver
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.codegen.opencl import device as opencl
from firedrake_mhd.codegen.opencl import group_size
from firedrake_mhd.codegen.opencl.choice import choose_device
from firedrake_mhd.codegen.opencl.group_size import GroupPlan


@dataclass
class Fake:
    name: str
    type: int = cl.device_type.GPU
    extensions: str = "cl_khr_icd cl_khr_fp64"
    host_unified_memory: bool = False
    platform: object = None
    pci_domain_id_nv: int = 0
    pci_bus_id_nv: int = 0
    pci_slot_id_nv: int = 0
    topology_amd: object = None


PROCESSOR = Fake("Processor", cl.device_type.CPU, host_unified_memory=True)


def nvidia(bus):
    return Fake("Card", extensions="cl_khr_fp64 cl_nv_device_attribute_query", pci_bus_id_nv=bus)


def amd(bus):
    place = SimpleNamespace(bus=bus, device=0, function=0)
    return Fake("Card", extensions="cl_khr_fp64 cl_amd_device_attribute_query", topology_amd=place)


def install(monkeypatch, **platforms):
    found = []
    for name, devices in platforms.items():
        platform = SimpleNamespace(name=name)
        platform.get_devices = [replace(d, platform=platform) for d in devices].copy
        found.append(platform)
    monkeypatch.setattr(cl, "get_platforms", lambda: found)


def solve(backend="opencl", mesh=None, **options):
    mesh = mesh or box("quadrilateral", 5)
    return MHDSolver(mesh, explosion(mesh), degree=2, backend=backend, **options)


def chosen(fragment=None, comm=MPI.COMM_SELF):
    return choose_device(comm, fragment).device.name


def test_prefers_a_gpu_with_memory_of_its_own(monkeypatch):
    built_in = Fake("Built-in", host_unified_memory=True)
    install(monkeypatch, first=[PROCESSOR], second=[built_in], third=[Fake("Card")])
    assert chosen() == "Card"
    assert chosen("built") == chosen("second") == "Built-in"
    assert chosen("cpu") == "Processor"


def test_says_when_it_finds_no_gpu(monkeypatch):
    install(monkeypatch, only=[PROCESSOR])
    with pytest.warns(UserWarning, match="no GPU, so the solver runs on Processor"):
        assert chosen() == "Processor"


@pytest.mark.opencl
def test_reports_its_device():
    assert solve(device="portable").device.endswith("(CPU, Portable Computing Language)")


@pytest.mark.parallel(2)
def test_ranks_of_a_node_are_dealt_the_devices(monkeypatch):
    comm, cards = MPI.COMM_WORLD, [Fake("Card 0"), Fake("Card 1")]
    install(monkeypatch, first=[PROCESSOR, *cards], second=cards)
    assert comm.allgather(chosen(comm=comm)) == ["Card 0", "Card 1"]
    assert choose_device(comm, None).ranks == 1
    assert choose_device(comm, "Card 1").ranks == 2

    if comm.rank == 1:
        install(monkeypatch)
    with pytest.raises(ValueError, match="no OpenCL platform"):
        chosen(comm=comm)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("devices", "variable", "sharers"),
    [
        # Slurm's control groups hide the other GPUs, so each rank calls its own number 0.
        ([nvidia(1), nvidia(2)], None, 1),
        ([amd(1), amd(2)], None, 1),
        ([Fake("Card")] * 2, "ZE_AFFINITY_MASK", 1),
        ([amd(1)] * 2, "ROCR_VISIBLE_DEVICES", 1),  # in two PCI domains
        ([nvidia(1)] * 2, "CUDA_VISIBLE_DEVICES", 2),
        ([amd(1)] * 2, None, 2),
        ([Fake("Card")] * 2, None, 2),
        ([PROCESSOR] * 2, "CUDA_VISIBLE_DEVICES", 2),
    ],
)
def test_ranks_that_see_one_device_each_share_it_only_if_it_is_the_same(
    monkeypatch, devices, variable, sharers
):
    comm = MPI.COMM_WORLD
    install(monkeypatch, only=[devices[comm.rank]])
    if variable:
        monkeypatch.setenv(variable, str(comm.rank))
    assert choose_device(comm, "only").ranks == sharers


@pytest.mark.parallel(2)
def test_a_rank_leaves_alone_the_only_gpu_that_another_can_see(monkeypatch):
    comm = MPI.COMM_WORLD
    install(monkeypatch, only=[nvidia(1), nvidia(2)][: 2 - comm.rank])
    choice = choose_device(comm, None)
    assert comm.allgather((choice.device.pci_bus_id_nv, choice.ranks)) == [(2, 1), (1, 1)]


def test_no_pyopencl(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyopencl", None)
    with pytest.raises(ValueError, match="pip install pyopencl"):
        solve()


def test_no_platform(monkeypatch):
    def fail():
        raise cl.LogicError("clGetPlatformIDs failed: PLATFORM_NOT_FOUND_KHR")

    monkeypatch.setattr(cl, "get_platforms", fail)
    with pytest.raises(ValueError, match=r"no OpenCL platform.*install"):
        solve()


def test_a_cpu_does_not_stand_in_for_a_gpu_without_double_precision(monkeypatch):
    install(monkeypatch, first=[PROCESSOR], second=[Fake("Card", extensions="cl_khr_fp16")])
    with pytest.raises(ValueError, match=r"Card .* no double precision: name another.*Processor"):
        solve()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(device="abacus"), r"no OpenCL device has 'abacus'.*Processor \(CPU, only\)"),
        (dict(device=0), "part of a device's name"),
        (dict(device="GPU", backend="cpu"), 'needs backend="opencl"'),
    ],
)
def test_bad_device(monkeypatch, options, message):
    install(monkeypatch, only=[PROCESSOR])
    with pytest.raises(ValueError, match=message):
        solve(**options)


@pytest.mark.opencl
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("global_mem_size", 40_000, "too little memory: a rank needs.*coarser mesh"),
        ("max_mem_alloc_size", 10_000, "too little memory: an array needs.*coarser mesh"),
        ("local_mem_size", 2048, r"local memory, but the OpenCL device has 2\.0 KiB: use a lower"),
        ("max_work_group_size", 8, "9 nodes.*only 8 work-items.*lower degree"),
    ],
)
def test_too_small_a_device(monkeypatch, name, value, message):
    monkeypatch.setattr(cl.Device, name, value)
    with pytest.raises(ValueError, match=message):
        solve(device="CPU")


@pytest.mark.opencl
def test_an_allocation_that_the_driver_refuses(monkeypatch):
    def refuse(*_):
        raise cl.MemoryError("MEM_OBJECT_ALLOCATION_FAILURE")

    monkeypatch.setattr(cl, "enqueue_fill_buffer", refuse)
    with pytest.raises(ValueError, match="too little memory: it refused"):
        solve(device="CPU")


def report_for_kernels(monkeypatch, query, answer):
    """Have the driver give one answer to a query about any kernel."""
    ask = cl.Kernel.get_work_group_info

    def altered(kernel, asked, device):
        is_altered = asked == getattr(cl.kernel_work_group_info, query)
        return answer if is_altered else ask(kernel, asked, device)

    monkeypatch.setattr(cl.Kernel, "get_work_group_info", altered)


@pytest.mark.opencl
def test_groups_shrink_until_a_gpus_driver_takes_the_kernel(monkeypatch):
    mesh = box("quadrilateral", 5)
    roomy = solve(mesh=mesh, device="portable")
    monkeypatch.setattr(cl.Device, "type", cl.device_type.GPU)
    report_for_kernels(monkeypatch, "WORK_GROUP_SIZE", 64)
    tight = solve(mesh=mesh, device="portable")
    assert [solver._backend.device.lanes for solver in (roomy, tight)] == [8, 4]
    tight.step()
    monkeypatch.undo()
    roomy.step()
    assert difference(tight, roomy) == 0


def test_the_last_resort_is_one_cell_with_no_cache():
    assert GroupPlan(2, caches=True).smaller() == GroupPlan(1, caches=True)
    assert GroupPlan(1, caches=True).smaller() == GroupPlan(1, caches=False)
    assert GroupPlan(1, caches=False).smaller() is None


@pytest.mark.opencl
@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("query", "answer", "message"),
    [
        ("WORK_GROUP_SIZE", 8, "64 work-items in a group, and may have 8: use a lower degree"),
        ("LOCAL_MEM_SIZE", 2**40, f"needs {2**40} bytes of local memory.*use a lower degree"),
    ],
)
def test_a_kernel_beyond_the_limits_of_one_ranks_driver(monkeypatch, query, answer, message):
    if MPI.COMM_WORLD.rank == 1:
        report_for_kernels(monkeypatch, query, answer)
    with pytest.raises(ValueError, match=message):
        solve(device="CPU")


@pytest.mark.opencl
def test_a_gpus_driver_that_builds_no_stage(monkeypatch):
    def refuse(*_):
        raise cl.RuntimeError("ptxas error: uses too much\nshared data")

    monkeypatch.setattr(cl.Device, "type", cl.device_type.GPU)
    monkeypatch.setattr(group_size, "MOST_LANES", 1)
    monkeypatch.setattr(opencl, "device_code", lambda k, comm: "")
    monkeypatch.setattr(opencl, "_program", refuse)
    with pytest.raises(ValueError, match=r"stage cannot be built \(.*too much shared data\): use"):
        solve(device="portable")
