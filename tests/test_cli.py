"""The command line, as a user types it."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from firedrake_mhd import load_checkpoint
from firedrake_mhd.cases import CASES
from firedrake_mhd.cli import FILES, main
from firedrake_mhd.time_stepping import controller

COMMAND = [sys.executable, "-m", "firedrake_mhd"]
TINY = ["orszag-tang", "--cells", "6", "--degree", "2"]


def start(*words, launcher=()):
    # MPI has added to this process's environment, but not to the copy in os.environ.
    return subprocess.Popen(
        [*launcher, *COMMAND, *map(str, words)],
        env=dict(os.environ),
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def outcome(process):
    try:
        return process.communicate(timeout=200)
    finally:
        process.terminate()


def times(directory):
    return np.genfromtxt(directory / "history.csv", delimiter=",", names=True)["time"].tolist()


def contents(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    directory = tmp_path_factory.mktemp("finished")
    assert main([*TINY, "--t-end=0.01", "--every=0.01", f"--output={directory}"]) == 0
    return directory


def test_help_lists_the_cases_without_importing_firedrake():
    code = (
        "import sys; from firedrake_mhd.cli import main; status = main(['--help']); "
        "sys.exit(status or 'firedrake' in sys.modules)"
    )
    shown = subprocess.run(
        [sys.executable, "-c", code], env=dict(os.environ), capture_output=True, text=True
    )
    assert (shown.returncode, shown.stderr) == (0, "")
    assert all(f"\n  {name} " in shown.stdout for name in CASES)


def test_a_run_leaves_its_results_and_what_made_them(finished):
    assert {path.name for path in finished.iterdir()} == {*FILES, "solution"}
    assert (finished / "overview.png").read_bytes().startswith(b"\x89PNG")
    assert times(finished) == [k / 1000 for k in range(11)]
    assert load_checkpoint(finished / "checkpoint.h5").t == 0.01
    settings = json.loads((finished / "settings.json").read_text())
    assert (settings["cells"], settings["degree"], settings["riemann"]) == (6, 2, "hll")
    assert settings["versions"]["numpy"] == np.__version__


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "name a CASE"),
        (["orszag_tang"], "did you mean orszag-tang"),
        ([*TINY, "--cells", "0"], "--cells: must be a positive whole number"),
        ([*TINY, "--t-end", "nan"], "--t-end"),
        ([*TINY, "--colls", "3"], "unrecognized"),
        (TINY, "holds an earlier run"),
        ([*TINY, "--overwrite", "--degree", "40"], "degree must be from 0 to"),
        ([*TINY, "--overwrite", "--riemann", "roe"], "hllc"),
        ([*TINY, "--overwrite", "--backend", "gpu"], "assemble"),
        ([*TINY, "--overwrite", "--every", "1e-300"], "too short"),
        ([*TINY, "--overwrite", "--cells", "100000"], "10,000,000,000 cells of degree 2 needs"),
        (["rayleigh-taylor", "--overwrite", "--cells", "9" * 400], "GB of memory, but"),
        ([*TINY, "--overwrite", "--resume"], "not allowed with"),
        ([*TINY, "--resume", "--cells", "8"], "cannot change cells"),
        (["rotor", "--resume"], "cannot change case"),
        ([*TINY, "--resume", "--t-end", "0.001"], "already reached"),
        ([*TINY, "--resume", "--output", "nowhere"], "no run to --resume"),
        ([*TINY, "--output", __file__], "is a file"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(finished, capsys, words, message):
    before = contents(finished)
    assert main(["--output", str(finished), *words]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("firedrake-mhd: error: ")
    assert message in line
    assert contents(finished) == before


def test_overwrite_replaces_only_the_run_and_a_failure_is_reported(tmp_path, capsys, monkeypatch):
    for name in (*FILES, "notes.txt"):
        (tmp_path / name).write_text("old")
    monkeypatch.setattr(controller, "HOPELESS", 2.0)  # no step is small enough
    assert main([*TINY, "--overwrite", "--quiet", f"--output={tmp_path}"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "at t = 0" in line
    assert [path.name for path, data in contents(tmp_path).items() if data == b"old"] == [
        "notes.txt"
    ]


@pytest.mark.parametrize(
    ("name", "words", "message"),
    [
        ("solution", ["--overwrite"], "is a file, not a directory"),
        ("overview.png/mine", ["--overwrite"], "it is a directory"),
        ("history.csv", ["--resume", "--t-end=0.02"], "cannot be continued"),
        ("solution.pvd", ["--resume", "--t-end=0.02"], "cannot be continued"),
    ],
)
def test_a_file_in_the_way_is_found_before_any_is_changed(
    finished, tmp_path, capsys, name, words, message
):
    shutil.copytree(finished, tmp_path / "run", ignore=lambda *_: [name.split("/")[0]])
    (tmp_path / "run" / name).parent.mkdir(exist_ok=True)
    (tmp_path / "run" / name).write_text("mine\n")
    before = contents(tmp_path)
    assert main([*TINY, *words, f"--output={tmp_path / 'run'}"]) == 2
    assert message in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_further_fields_are_written_drawn_and_resumed(finished, tmp_path, capsys):
    shutil.copytree(finished, out := tmp_path / "out")
    settings = json.loads((out / "settings.json").read_text())
    del settings["fields"]  # as an earlier release wrote it
    (out / "settings.json").write_text(json.dumps(settings))
    words, before = ["orszag-tang", "--resume", f"--output={out}"], contents(out)
    assert main([*words, "--fields=beta,heat"]) == 2
    assert "'heat'" in capsys.readouterr().err
    assert contents(out) == before
    assert main([*words, "--t-end=0.02", "--fields=beta,vorticity,density"]) == 0
    assert main([*words, "--t-end=0.03"]) == 0
    assert b'Name="vorticity"' in (out / "solution" / "solution_3.vtu").read_bytes()
    assert {"beta", "vorticity", "density"} < {path.stem for path in out.glob("*.png")}


def test_frames_alone_are_an_earlier_run(finished, tmp_path, capsys):
    shutil.copytree(finished / "solution", tmp_path / "solution")
    before = contents(tmp_path)
    assert main([*TINY, f"--output={tmp_path}"]) == 2
    assert "holds an earlier run" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_overwrite_leaves_nothing_of_the_run_before_and_says_what_it_does(
    finished, tmp_path, capsys
):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    assert main([*TINY, "--overwrite", "--t-end=0", f"--output={tmp_path}"]) == 0
    assert {path.name for path in contents(tmp_path)} == {*FILES, "solution_0.vtu"}
    assert times(tmp_path) == load_checkpoint(tmp_path / "checkpoint.h5").t == 0
    building, setting_up, *_ = capsys.readouterr().out.splitlines()
    assert building.startswith("Building a mesh of about 36 cells")
    assert setting_up.startswith("Setting up the solver")


def test_a_terminated_run_resumes_under_mpiexec(tmp_path):
    first = start(*TINY, "--t-end", 1000, "--every", 0.1, "--output", tmp_path)
    try:
        while first.poll() is None and not (tmp_path / "checkpoint.h5").exists():
            time.sleep(0.01)
    finally:
        first.send_signal(signal.SIGTERM)
    assert "Stopped by SIGTERM" in outcome(first)[1]
    assert first.returncode == 143

    rows = int(load_checkpoint(tmp_path / "checkpoint.h5").t * 100) + 3
    words = "orszag-tang", "--resume", "--t-end", rows / 100, "--output", tmp_path
    second = start(*words, launcher=("mpiexec", "-n", "2"))
    out, err = outcome(second)
    assert second.returncode == 0, err
    assert (out.count("orszag-tang"), err.count("Reached")) == (1, 1)
    assert times(tmp_path) == [k / 100 for k in range(rows + 1)]
