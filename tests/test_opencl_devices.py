"""Which OpenCL device the solver takes, and what it says when none will do."""

import sys
from dataclasses import dataclass, replace
from types import SimpleNamespace

import pyopencl as cl
import pytest
from mpi4py import MPI
from support import explosion

from firedrake_mhd import MHDSolver
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.codegen.opencl_choice import choose_device


@dataclass
class Fake:
    name: str
    type: int = cl.device_type.GPU
    extensions: str = "cl_khr_icd cl_khr_fp64"
    host_unified_memory: bool = False
    platform: object = None


PROCESSOR = Fake("Processor", cl.device_type.CPU, host_unified_memory=True)


def install(monkeypatch, **platforms):
    found = []
    for name, devices in platforms.items():
        platform = SimpleNamespace(name=name)
        platform.get_devices = [replace(d, platform=platform) for d in devices].copy
        found.append(platform)
    monkeypatch.setattr(cl, "get_platforms", lambda: found)


def solve(backend="opencl", **options):
    mesh = box("quadrilateral", 5)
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
        (dict(device="abacus"), r"no OpenCL device has 'abacus'.*Portable Computing Language"),
        (dict(device=0), "part of a device's name"),
        (dict(device="GPU", backend="cpu"), 'needs backend="opencl"'),
    ],
)
def test_bad_device(options, message):
    with pytest.raises(ValueError, match=message):
        solve(**options)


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


def test_an_allocation_that_the_driver_refuses(monkeypatch):
    def refuse(*_):
        raise cl.MemoryError("MEM_OBJECT_ALLOCATION_FAILURE")

    monkeypatch.setattr(cl, "enqueue_fill_buffer", refuse)
    with pytest.raises(ValueError, match="too little memory: it refused"):
        solve(device="CPU")
