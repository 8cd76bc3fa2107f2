"""Writes that really fail, under a limit on the size of files."""

import errno
import os
import resource
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from mpi4py import MPI

from firedrake_mhd import Animation, HistoryOutput, VTKOutput, load_checkpoint, plot
from firedrake_mhd.cases import get_case
from firedrake_mhd.outputs import checkpoint_file as checkpoint
from firedrake_mhd.runtime.files import require_room

WORLD = MPI.COMM_WORLD


@contextmanager
def files_limited_to(size, *, is_active=True):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    if is_active:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def solver():
    return get_case("orszag-tang").solver(6, degree=2)


@pytest.fixture
def folder(tmp_path):
    return Path(WORLD.bcast(tmp_path))


def contents(directory):
    WORLD.Barrier()
    found = {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}
    WORLD.Barrier()
    return found


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_without_room_is_an_error_on_every_rank_and_keeps_the_old_one(solver, folder):
    path = folder / "run.h5"
    solver.save_checkpoint(path)
    before = contents(folder)
    solver.step()
    for is_active in (True, WORLD.rank == WORLD.size - 1):
        with (
            files_limited_to(len(before[path]) // 2, is_active=is_active),
            pytest.raises(OSError, match=r"run\.h5 cannot be written: the disk is full") as failure,
        ):
            solver.save_checkpoint(path)
        assert failure.value.errno == errno.EFBIG
        assert contents(folder) == before
    solver.save_checkpoint(path)
    assert load_checkpoint(path).t == solver.t


# A real failure on one rank can deadlock inside Open MPI's own I/O, where no code of ours runs.
FILLS_AFTER_THE_CHECK = """
import errno, sys
from mpi4py import MPI
from firedrake_mhd import cli
from firedrake_mhd.outputs import checkpoint_file as checkpoint
from firedrake_mhd.runtime import parallel

def fill_up(file, *arguments, save=checkpoint._save_function):
    if MPI.COMM_WORLD.rank and checkpoint.Path(sys.argv[1], "checkpoint.h5").exists():
        raise OSError(errno.ENOSPC, "No space left on device")
    save(file, *arguments)
checkpoint._save_function, parallel.PATIENCE = fill_up, 3
sys.exit(cli.main(["orszag-tang", "--cells=6", "--degree=2", "--output", sys.argv[1]]))
"""


@pytest.mark.slow
def test_a_disk_that_fills_during_a_checkpoint_ends_the_job(tmp_path):
    command = ["mpiexec", "-n", "2", sys.executable, "-c", FILLS_AFTER_THE_CHECK, tmp_path]
    job = subprocess.run(command, env=dict(os.environ), capture_output=True, text=True, timeout=120)
    assert job.returncode == 1
    assert "checkpoint.h5 cannot be written: the disk is full" in job.stderr
    assert "Traceback" not in job.stderr
    assert load_checkpoint(tmp_path / "checkpoint.h5").t == 0


def test_the_room_that_is_asked_for_is_enough_and_not_far_more(folder, monkeypatch):
    solver, asked = get_case("orszag-tang").solver(48, degree=2), []
    monkeypatch.setattr(checkpoint, "require_room", lambda _, size, __: asked.append(size))
    solver.save_checkpoint(folder / "run.h5")
    assert 1 < asked[0] / (folder / "run.h5").stat().st_size < 1.6


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("a.pvd", VTKOutput),
        ("a.csv", HistoryOutput),
        ("a.gif", lambda path: Animation(path, every=1, points=16)),
    ],
)
def test_a_series_without_room_stays_whole_and_can_go_on(solver, folder, name, make):
    solver.run(0.001, outputs=[make(folder / name)])
    before = contents(folder)
    with (
        files_limited_to(len(before[folder / name]) + 50),
        pytest.raises(OSError, match=f"{name} cannot be written: the disk is full"),
    ):
        solver.run(0.002, outputs=[make(folder / name)])
    assert contents(folder) == before
    solver.run(0.003, outputs=[make(folder / name)])
    assert len(contents(folder)[folder / name]) > len(before[folder / name])


def test_a_picture_without_room_keeps_the_old_one(solver, folder):
    plot(solver, "density", folder / "a.png", points=16)
    before = contents(folder)
    with files_limited_to(100), pytest.raises(OSError, match="the disk is full"):
        plot(solver, "density", folder / "a.png", points=16, cmap="Greys")
    assert contents(folder) == before


def test_a_file_system_that_cannot_reserve_room_is_asked_how_much_it_has(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.EOPNOTSUPP, "unsupported")

    monkeypatch.setattr(os, "posix_fallocate", unsupported, raising=False)
    with pytest.raises(OSError, match="the disk is full"):
        require_room(tmp_path / "run.h5", 2**60, WORLD)
    monkeypatch.setattr(shutil, "disk_usage", unsupported)
    require_room(tmp_path / "run.h5", 2**60, WORLD)
