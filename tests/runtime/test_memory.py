"""A run that cannot fit in memory is refused, from an estimate that is near the truth."""

import os
import resource
import subprocess
import sys

import numpy as np
import pytest
from mpi4py import MPI

from firedrake_mhd import cli
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.footprint import footprint
from firedrake_mhd.runtime import memory

WORLD, GB = MPI.COMM_WORLD, 10**9
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.mark.parametrize(
    ("name", "count"), [("brio-wu", 100), ("jet", 30_000), ("rayleigh-taylor", 2_000_000)]
)
def test_cells_are_counted_without_building_them(name, count):
    assert footprint(get_case(name), 100, 1, "cpu", WORLD).cells == count


@on_linux
def test_a_limit_on_the_process_is_heeded(tmp_path, capsys):
    before = resource.getrlimit(resource.RLIMIT_AS)
    used = memory._sizes(memory.PROC / "self" / "status")["VmSize"]
    resource.setrlimit(resource.RLIMIT_AS, (used + GB, before[1]))
    try:
        memory.require_memory(GB // 2, "this", WORLD)
        status = cli.main(["orszag-tang", "--cells=400", f"--output={tmp_path / 'run'}"])
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    (line,) = capsys.readouterr().err.splitlines()
    assert (status, "ulimit -v" in line, list(tmp_path.iterdir())) == (2, True, [])


@pytest.mark.parallel([1, 2])
def test_the_ranks_of_a_job_share_its_limit(tmp_path, monkeypatch):
    root = WORLD.bcast(tmp_path)
    monkeypatch.setattr(memory, "PROC", root)
    monkeypatch.setattr(memory, "CONTROL_GROUPS", root)
    for groups, limit in [
        ("0::/job/task", "job/memory.max"),
        ("5:cpu:/other\n4:memory:/slurm/task", "memory/slurm/memory.limit_in_bytes"),
    ]:
        if WORLD.rank == 0:
            for name, text in {"self/cgroup": groups, "memory.max": "max", limit: GB}.items():
                (root / name).parent.mkdir(parents=True, exist_ok=True)
                (root / name).write_text(f"{text}\n")
        WORLD.Barrier()
        memory.require_memory(GB // WORLD.size, "this", WORLD)
        with pytest.raises(ValueError, match=r"about 1\.2 GB .* job or container may use 1\.0 GB"):
            memory.require_memory(12 * GB // 10 // WORLD.size, "this", WORLD)


@pytest.mark.parametrize(
    "files",
    [
        {"smaps_rollup": "Rss: 900000 kB\nPss: 300000 kB\nPss_Anon: 1000 kB"},
        {"smaps": "Rss: 800000 kB\nPss: 200000 kB\nRss: 100000 kB\nPss: 100000 kB"},
        {"status": "VmRSS: 900000 kB\nRssAnon: 300000 kB"},
    ],
)
def test_a_rank_counts_only_its_share_of_shared_pages(files, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "PROC", tmp_path)
    monkeypatch.setattr(memory, "CONTROL_GROUPS", tmp_path)
    (tmp_path / "memory.max").write_text(f"{GB}\n")
    (tmp_path / "self").mkdir()
    for name, text in ({"cgroup": "0::/", "status": "VmRSS: 900000 kB"} | files).items():
        (tmp_path / "self" / name).write_text(f"{text}\n")
    memory.require_memory(6 * GB // 10, "this", WORLD)
    with pytest.raises(ValueError, match=r"about 1\.1 GB"):
        memory.require_memory(8 * GB // 10, "this", WORLD)


@on_linux
@pytest.mark.parallel(2)
def test_pages_that_all_ranks_hold_are_counted_once():
    def counted():
        WORLD.Barrier()
        return WORLD.allreduce(next(memory._limits(WORLD.rank)).used)

    size, before = GB // 5, counted()
    window = MPI.Win.Allocate_shared(size if WORLD.rank == 0 else 0, comm=WORLD)
    np.frombuffer(window.Shared_query(0)[0], np.uint8)[:] = 1
    more = counted() - before
    window.Free()
    assert more == pytest.approx(size, rel=0.3)


def test_running_out_all_the_same_gets_one_line(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cli, "_build", lambda *_: bytearray(2**60))
    assert cli.main(["orszag-tang", f"--output={tmp_path}"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "the memory ran out" in line


MEASURED_RUN = """
import sys
from firedrake_mhd import cli
from firedrake_mhd.runtime import memory
cli.main(["orszag-tang", "--t-end=1e-6", "--every=1e-6", "--quiet", *sys.argv[1:]])
print(memory._sizes(memory.PROC / "self" / "status")["VmHWM"])
"""


@on_linux
@pytest.mark.slow
def test_the_estimate_is_near_the_peak_of_a_run(tmp_path):
    def peak(cells):
        words = [f"--cells={cells}", f"--output={tmp_path / str(cells)}"]
        command = [sys.executable, "-c", MEASURED_RUN, *words]
        return int(subprocess.check_output(command, env=dict(os.environ)))

    estimate = footprint(get_case("orszag-tang"), 250, 3, "cpu", WORLD).total
    assert estimate == pytest.approx(-peak(6) + peak(250), rel=0.2)
