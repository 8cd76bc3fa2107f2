"""The GPU schedule: no races, no dependence on the work-group, and a CUDA form that fits."""

import math
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from pymbolic.primitives import Comparison
from support import explosion, slow_sources
from test_opencl import walls
from ufl import as_vector

from firedrake_mhd import MHDSolver
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.codegen.batches import interleave
from firedrake_mhd.codegen.builder import MIN, SUM
from firedrake_mhd.codegen.cpu.host import Host
from firedrake_mhd.codegen.opencl import group_size
from firedrake_mhd.codegen.opencl.choice import choose_device
from firedrake_mhd.codegen.opencl.device import OpenCLDevice
from firedrake_mhd.codegen.opencl.group_size import GroupPlan
from firedrake_mhd.codegen.par_loop import device_code
from firedrake_mhd.codegen.program import Program

pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds")


def open_device(lanes):
    return OpenCLDevice(MPI.COMM_SELF, choose_device(MPI.COMM_SELF, None), GroupPlan(lanes, True))


@pytest.mark.opencl
def test_results_do_not_depend_on_the_cells_in_a_work_group(monkeypatch):
    mesh, solvers = box("quadrilateral", 7), {}
    for lanes in 8, 1:
        monkeypatch.setattr(group_size, "MOST_LANES", lanes)
        solvers[lanes] = solver = MHDSolver(mesh, explosion(mesh), degree=2, backend="opencl")
        assert solver._backend.device.lanes == lanes
        solver.run(0.01)
    assert 0 < solvers[1].statistics.filtered_share < 1
    assert solvers[1].statistics == solvers[8].statistics
    assert np.array_equal(solvers[1].state.dat.data_ro, solvers[8].state.dat.data_ro)


def reduce_twice(nodes, extent):
    """A sum and a minimum over two loops, the second of which reads what the first shared."""
    device = open_device(2)
    k = device.builder("twice", nodes)
    given, result = k.cell_argument("given", extent), k.cell_argument("result", 2, written=True)
    total, least, shared = k.reduction(SUM), k.reduction(MIN), k.shared(extent)
    with k.each(extent) as i:
        k.accumulate({total: given[i]}, also={shared[i]: given[i]})
    with k.each(extent) as i:
        k.accumulate({total: given[i] * shared[extent - 1 - i], least: given[i] - total})
    k.set(result.view(0, 2)[0], as_vector([total, least]))
    k.finish()
    values = np.random.default_rng(0).integers(-99, 99, (4, extent)).astype(float)
    buffers = {"given": device.array(interleave(values, 2)), "result": device.zeros(8)}
    device.bind(k, buffers, 2)()
    return values, device.read(buffers["result"]).reshape(2, 2, 2).transpose(1, 0, 2).reshape(2, 4)


@pytest.mark.opencl
@pytest.mark.parametrize(("nodes", "extent"), [(1, 3), (35, 11), (35, 60), (125, 150)])
def test_reductions_over_a_cell(nodes, extent):
    values, (total, least) = reduce_twice(nodes, extent)
    assert np.array_equal(total, (values + values * values[:, ::-1]).sum(axis=1))
    assert np.array_equal(least, values.min(axis=1) - values.sum(axis=1))


@pytest.mark.opencl
@pytest.mark.parametrize("target", ["opencl", "cpu"])
def test_every_function_that_a_source_may_use(target):
    device = open_device(2) if target == "opencl" else Host(MPI.COMM_SELF)
    k = device.builder("functions", 1)
    x, y = k.cell_argument("given", 2).view(0, 2)[0]
    names = "sqrt", "exp", "ln", "erf", "sin", "cos", "tan", "asin", "acos", "atan"
    parts = [getattr(ufl, name)(x) for name in (*names, "sinh", "cosh", "tanh")]
    parts += [abs(y), x**y, x**3, ufl.atan2(x, y), ufl.min_value(x, y), ufl.max_value(y, 0)]
    result = k.cell_argument("result", len(parts), written=True)
    k.set(result.view(0, len(parts))[0], as_vector(parts))
    k.finish()
    given = device.array(np.repeat([0.3, -0.7], device.lanes))
    buffers = {"given": given, "result": device.zeros(len(parts) * device.lanes)}
    device.bind(k, buffers, 1)()
    x, y = 0.3, -0.7
    expected = [getattr(math, name.replace("ln", "log"))(x) for name in names]
    expected += [math.sinh(x), math.cosh(x), math.tanh(x), 0.7, x**y, x**3, math.atan2(x, y), y, 0]
    assert device.read(buffers["result"])[:: device.lanes] == pytest.approx(expected, rel=1e-14)


@pytest.mark.opencl
def test_a_break_leaves_only_its_own_loop():
    device = open_device(2)
    k = device.builder("breaks", 3)
    trips = k.reduction(SUM)
    with k.repeat(9) as outer:
        with k.each(3), k.repeat(1) as inner:
            k.break_if(Comparison(inner, "==", 0))
        with k.only_if(Comparison(outer, ">", 1)):
            k.break_if(Comparison(outer, "==", 4))
        with k.each(3):
            k.accumulate({trips: 1.0})
    k.set(k.cell_argument("result", 1, written=True)[0], trips)
    k.finish()
    result = device.zeros(2)
    device.bind(k, {"result": result}, 1)()
    assert device.read(result).tolist() == [3 * 4, 3 * 4]


@pytest.mark.opencl
@pytest.mark.parametrize("batches", [1, 300, 70000])
def test_reports_are_combined_on_the_device(batches):
    device = open_device(4)
    records = np.random.default_rng(0).integers(-(10**6), 0, (batches, 3, 4)).astype(float)
    records[-1, 2, -1] = np.nan
    largest, total, checksum = device.reducer(device.array(records), 3, 1)()
    assert (largest, total) == (records[:, 0].max(), records[:, 1].sum())
    assert np.isnan(checksum)


def under_oclgrind(job, log):
    """What Oclgrind has to say about a function of this file."""
    checks = ["--data-races", "--uniform-writes", "--check-api", "--max-errors", "5"]
    sizes = ["--local-mem-size", str(group_size.LOCAL_BYTES), "--num-threads", "1"]
    # Open MPI would take the child for a part of this process's job.
    job_variables = "PMIX_", "OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix"
    environment = {k: v for k, v in os.environ.items() if not k.startswith(job_variables)}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    done = subprocess.run(
        ["oclgrind", *checks, *sizes, "--log", log, sys.executable, __file__, job.__name__],
        env=environment | {"PYOPENCL_NO_CACHE": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return Path(log).read_text()


def filtered_steps():
    curved = bent(box("triangle", 3, periodic=""), 0.02, order=2)
    for mesh, options in (
        (curved, dict(boundaries=walls(curved), sources=slow_sources(curved))),
        (box("quadrilateral", 3), {}),
    ):
        options |= dict(degree=2, backend="opencl", device="Oclgrind")
        solver = MHDSolver(mesh, explosion(mesh), **options)
        solver.step()
        assert solver.statistics.max_limiting > 0.01


def without_barriers():
    Program.barrier = lambda self, position: None
    reduce_twice(35, 11)


@pytest.mark.oclgrind
def test_kernels_run_clean_under_oclgrind(tmp_path):
    assert under_oclgrind(filtered_steps, tmp_path / "log") == ""


@pytest.mark.oclgrind
def test_oclgrind_would_notice_a_race(tmp_path):
    assert "data race" in under_oclgrind(without_barriers, tmp_path / "log")


@pytest.mark.skipif(not shutil.which("nvcc"), reason="there is no nvcc")
def test_cuda_form_of_the_largest_kernel_fits_a_block_without_spills():
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "gpu_resources.py"))
    k = script["stage_kernel"]("hexahedron", 4)
    found = script["resources"](k)
    assert set(found) == {"sm_80", "sm_90"}
    for resources in found.values():
        assert resources.spills == 0
        assert resources.shared == k.local_bytes <= 48 * 1024


@pytest.mark.opencl
def test_no_literal_is_in_single_precision():
    mesh = box("quadrilateral", 5)
    solver = MHDSolver(mesh, explosion(mesh), degree=2, backend="opencl")
    solver.step()
    kernels = solver._backend.device._tables
    assert len(kernels) > 1
    for k in kernels:
        assert not re.search(r"\bfloat\b|\d\.?f\b", device_code(k, comm=mesh.comm))


if __name__ == "__main__":
    globals()[sys.argv[1]]()
