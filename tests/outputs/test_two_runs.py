"""Two runs that meet at one path, and a checkpoint that is open elsewhere."""

import errno
import fcntl
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import h5py
import pytest
from mpi4py import MPI
from test_earlier_results import TIMES, contents, outputs, resumed, times
from test_outputs import vortex

from firedrake_mhd import HistoryOutput, cli, load_checkpoint

WORLD = MPI.COMM_WORLD
#: Claims paths as a run does, without the seconds that Firedrake takes to load.
HOLDER = """
import sys, mpi4py
mpi4py.rc.initialize = False
from pathlib import Path
from firedrake_mhd.runtime.locks import _locked
with _locked(Path(sys.argv[1]), None):
    print("held", flush=True)
    sys.stdin.read()
"""


@contextmanager
def live_run_at(path):
    """Another process, which is killed in the end."""
    if WORLD.rank:
        yield
        return
    command = [sys.executable, "-c", HOLDER, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        assert other.stdout.readline() == b"held\n"
        try:
            yield
        finally:
            other.kill()


def results(folder):
    return {name: data for name, data in contents(folder).items() if not name.endswith(".lock")}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["run.csv", "run.h5"])
def test_a_second_run_is_refused_until_the_first_is_killed(tmp_path, name):
    folder = Path(WORLD.bcast(tmp_path))
    vortex().run(0.001, outputs=outputs(folder))
    WORLD.Barrier()
    before = contents(folder)
    assert before == results(folder)
    with live_run_at(folder / name):
        for write in (
            lambda solver: solver.run(0.002, outputs=outputs(folder, overwrite=True)),
            lambda solver: solver.save_checkpoint(folder / name),
        ):
            with pytest.raises(ValueError, match=rf"{name} is in use: another run .*process \d+"):
                write(vortex())
        assert results(folder) == before
        vortex().run(0.001, outputs=[HistoryOutput(folder / "other.csv")])
    resumed(folder / "run.h5").run(0.003, outputs=outputs(folder))
    WORLD.Barrier()
    assert times(folder / "run.pvd") == TIMES
    assert not list(folder.glob(".*"))


def test_a_run_holds_its_paths_against_other_processes_and_solvers(tmp_path):
    def intrude(solver):
        command = [sys.executable, "-c", HOLDER, tmp_path / "run.pvd"]
        other = subprocess.run(command, input=b"", capture_output=True)
        assert f"another run is writing to it (process {os.getpid()}".encode() in other.stderr
        with pytest.raises(ValueError, match="another solver of this process"):
            vortex().run(0.001, outputs=outputs(tmp_path))
        solver.save_checkpoint(tmp_path / "run.h5")
        visits.append(solver.t)

    visits = []
    vortex().run(1e-4, outputs=[*outputs(tmp_path), intrude])
    assert visits == [1e-4]


def test_the_command_deletes_nothing_of_a_live_run(tmp_path, capsys):
    arguments = ["orszag-tang", "--cells=6", "--degree=2", "--t-end=0", f"--output={tmp_path}"]
    (tmp_path / "checkpoint.h5").write_text("precious")
    with live_run_at(tmp_path / "checkpoint.h5"):
        assert cli.main([*arguments, "--overwrite"]) == cli.MISTAKE
    assert "another run is writing" in capsys.readouterr().err
    assert results(tmp_path) == {"checkpoint.h5": b"precious"}


@pytest.mark.parametrize("kind", range(3))
def test_two_loops_of_short_runs_cannot_take_turns(tmp_path, kind):
    first, second = vortex(), vortex()
    first.run(0.001, outputs=[outputs(tmp_path)[kind]])
    second.run(0.002, outputs=[outputs(tmp_path)[kind]])
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=r"another run has since taken it to t = 0\.002"):
        first.run(0.003, outputs=[outputs(tmp_path)[kind]])
    assert contents(tmp_path) == before


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL])
def test_a_file_system_without_locks_or_reservations_works(tmp_path, monkeypatch, number):
    def unsupported(*_):
        raise OSError(number, os.strerror(number))

    for module, name in (fcntl, "lockf"), (fcntl, "flock"), (os, "posix_fallocate"):
        monkeypatch.setattr(module, name, unsupported, raising=False)
    vortex().run(0.001, outputs=outputs(tmp_path))
    assert load_checkpoint(tmp_path / "run.h5").t == 0.001
    assert not list(tmp_path.glob(".*"))


def test_a_checkpoint_that_is_open_elsewhere_is_not_called_damaged(tmp_path):
    path = tmp_path / "run.h5"
    vortex().save_checkpoint(path)
    for mode in "r", "r+":
        with h5py.File(path, mode):
            assert load_checkpoint(path).t == 0
    with path.open("r+b") as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)
        writer.truncate(10_000)
        with pytest.raises(ValueError, match="open for writing in another program"):
            load_checkpoint(path)
    with pytest.raises(ValueError, match="truncated or damaged"):
        load_checkpoint(path)
