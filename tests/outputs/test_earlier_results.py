"""A run loses no result that it did not make, whatever state the files are in."""

import os
import re
import signal
from pathlib import Path

import pytest
from mpi4py import MPI
from test_outputs import frames, history, read_frame, vortex

from firedrake_mhd import (
    Animation,
    CheckpointOutput,
    HistoryOutput,
    MHDSolver,
    VTKOutput,
    load_checkpoint,
)

WORLD = MPI.COMM_WORLD
TIMES = [0, 0.001, 0.002, 0.003]


def outputs(folder, **options):
    return [
        VTKOutput(folder / "run.pvd", every=0.001, **options),
        HistoryOutput(folder / "run.csv", every=0.001, **options),
        Animation(folder / "run.gif", every=0.002, points=8, **options),
        CheckpointOutput(folder / "run.h5", **options),
    ]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def shelves(folder):
    return sorted(path.name for path in folder.glob("earlier*"))


def times(path):
    assert all(file.exists() for _, file in frames(path))
    return [time for time, _ in frames(path)]


def resumed(path):
    return MHDSolver.from_checkpoint(load_checkpoint(path))


@pytest.mark.parallel([1, 2])
def test_a_finished_run_survives_being_started_again_and_stopped_twice(tmp_path, capsys):
    folder = Path(WORLD.bcast(tmp_path))
    vortex().run(0.003, outputs=outputs(folder))
    finished = contents(folder)
    for _ in range(2):
        with pytest.raises(SystemExit):
            stop = [lambda _: signal.raise_signal(signal.SIGTERM)]
            vortex().run(0.003, outputs=outputs(folder) + stop)
    assert contents(folder / "earlier-1") == finished
    assert shelves(folder) == ["earlier-1", "earlier-2"]
    assert load_checkpoint(folder / "run.h5").t == 0.002
    assert times(folder / "run.pvd") == TIMES[:3]
    assert (f"kept in {folder / 'earlier-1'}" in capsys.readouterr().err) == (WORLD.rank == 0)


def test_results_are_kept_where_there_are_no_hard_links(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    vortex().run(0.001, outputs=outputs(tmp_path))
    finished = contents(tmp_path)
    monkeypatch.setattr(os, "link", refuse)
    vortex().run(0.002, outputs=outputs(tmp_path))
    assert contents(tmp_path / "earlier-1") == finished


def test_files_that_are_no_results_at_all_are_kept_too(tmp_path):
    (tmp_path / "run").mkdir()
    for name in ("run.pvd", "run.csv", "run.gif", "run.h5", "run/run_0.vtu"):
        (tmp_path / name).write_text(f"my own {name}")
    before = contents(tmp_path)
    (tmp_path / "run" / "notes.txt").write_text("stays")
    vortex().run(0.001, outputs=outputs(tmp_path))
    assert contents(tmp_path / "earlier-1") == before
    assert set(contents(tmp_path / "run")) == {"notes.txt", "run_0.vtu", "run_1.vtu"}


def test_a_restart_from_an_early_checkpoint_keeps_what_came_later(tmp_path):
    solver = vortex()
    solver.run(0.001, outputs=outputs(tmp_path))
    solver.save_checkpoint(tmp_path / "early.h5")
    solver.run(0.003, outputs=outputs(tmp_path))
    before = contents(tmp_path)
    resumed(tmp_path / "early.h5").run(0.0015, outputs=outputs(tmp_path))
    assert times(tmp_path / "run.pvd") == [0, 0.001, 0.0015]
    assert times(tmp_path / "earlier-1" / "run.pvd") == [0.002, 0.003]
    kept = contents(tmp_path / "earlier-1")
    for name in ("run.h5", "run.csv", "run.gif", "run/run_2.vtu", "run/run_3.vtu"):
        assert kept[name] == before[name]


def test_a_run_replaces_its_own_files_and_what_it_is_told_to(tmp_path):
    solver = vortex()
    for t_end in (0, 0.001):
        solver.run(t_end, outputs=outputs(tmp_path))
    solver.step(0.001)
    solver.save_checkpoint(tmp_path / "run.h5")
    solver.run(0.003, outputs=outputs(tmp_path))
    resumed(tmp_path / "run.h5").run(0.004, outputs=outputs(tmp_path))
    assert times(tmp_path / "run.pvd") == [*TIMES, 0.004]
    vortex().run(0.001, outputs=outputs(tmp_path, overwrite=True))
    assert shelves(tmp_path) == []
    assert set(contents(tmp_path / "run")) == {"run_0.vtu", "run_1.vtu"}


def test_outputs_that_are_driven_by_hand_keep_earlier_results_too(tmp_path):
    vortex().run(0.002, outputs=outputs(tmp_path))
    finished, solver = contents(tmp_path), vortex()
    for output in outputs(tmp_path):
        for method in (output.start, output.write, output.finish):
            method(solver)
    assert times(tmp_path / "run.pvd") == history(tmp_path / "run.csv")["time"].tolist() == [0]
    assert {k: v for n in shelves(tmp_path) for k, v in contents(tmp_path / n).items()} == finished


def test_a_refusal_comes_before_any_file_is_touched(tmp_path):
    vortex().run(0.001, outputs=outputs(tmp_path))
    before = contents(tmp_path)
    clash = [VTKOutput(tmp_path / "new.pvd"), CheckpointOutput(tmp_path / "new")]
    with pytest.raises(ValueError, match="it is a directory"):
        vortex().run(0.001, outputs=outputs(tmp_path, overwrite=True) + clash)
    assert contents(tmp_path) == before


def reverse_rows(text, first, last=None):
    lines = text.splitlines(keepends=True)
    lines[first:last] = lines[first:last][::-1]
    return "".join(lines)


def continue_after(edit, path, output):
    """Write three entries, save the file anew, and add a fourth."""
    solver = vortex()
    solver.run(0.002, outputs=[output(path, every=0.001)])
    edited = edit(path.read_text())
    path.write_bytes(edited if isinstance(edited, bytes) else edited.encode())
    before = contents(path.parent)
    try:
        solver.run(0.003, outputs=[output(path, every=0.001)])
    except ValueError:
        assert contents(path.parent) == before
        raise
    assert shelves(path.parent) == []
    return before


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace(" />", "/>").replace('"', "'").replace("\n", "\r\n"),
        lambda text: text.replace(" file=", ' group="" part="0"\n file='),
        lambda text: re.sub(r'(timestep=".*?") (file=".*?") />', r"\2 \1></DataSet>", text),
        lambda text: text.replace("utf-8", "utf-16").encode("utf-16"),
        lambda text: text.replace("</Coll", '<!-- <DataSet timestep="0" file="x" /> --></Coll'),
        lambda text: reverse_rows(text.replace('file="', 'file="./'), 3, 6),
    ],
)
def test_a_collection_is_continued_in_any_form_of_xml(tmp_path, edit):
    before = continue_after(edit, tmp_path / "run.pvd", VTKOutput)
    del before["run.pvd"]
    assert before.items() < contents(tmp_path).items()
    assert sorted(times(tmp_path / "run.pvd")) == TIMES


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:-30], "not a ParaView collection"),
        (lambda text: text.replace("0.001", "0,001"), "'0,001', which is not a number"),
        (lambda _: "<html/>", "<Collection>"),
    ],
)
def test_a_damaged_collection_is_refused(tmp_path, edit, message):
    with pytest.raises(ValueError, match=f"cannot be continued.*{message}"):
        continue_after(edit, tmp_path / "run.pvd", VTKOutput)


def test_frames_that_no_collection_lists_are_left_alone(tmp_path):
    path, solver = tmp_path / "run.pvd", vortex()
    solver.run(0.001, outputs=[VTKOutput(path)])
    path.unlink()
    before = contents(tmp_path)
    with pytest.warns(match="run.pvd is missing"):
        solver.run(0.002, outputs=[VTKOutput(path, overwrite=True)])
    assert before.items() < contents(tmp_path).items()
    assert times(path) == [0.001, 0.002]


@pytest.mark.parametrize(
    "edit",
    [
        str.rstrip,
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
        lambda text: text.replace("\n", ",,\r") + ",,,\r",
        lambda text: reverse_rows(text, 1),
        lambda text: "sep=,\n" + re.sub(r"(?m)^(.*?),(.*)$", r"\2,,\1", text.upper()),
    ],
)
def test_a_history_is_continued_as_spreadsheets_save_it(tmp_path, edit):
    continue_after(edit, tmp_path / "run.csv", HistoryOutput)
    rows = history(tmp_path / "run.csv")
    assert rows["time"].tolist() == TIMES
    assert rows["mass"] == pytest.approx([rows["mass"][-1]] * 4, rel=1e-14)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace("\n", ",note\n"), "further column 'note'"),
        (lambda text: text + "total,3\n", "line 5"),
        (lambda text: text.replace(",1,", ",#REF!,"), "line 3 has '#REF!'"),
        (lambda text: text.replace(",1,", ',"1,000",'), "'1,000', which is ambiguous"),
    ],
)
def test_a_history_with_other_contents_is_refused(tmp_path, edit, message):
    with pytest.raises(ValueError, match=f"cannot be continued.*{message}"):
        continue_after(edit, tmp_path / "run.csv", HistoryOutput)


@pytest.mark.parallel([1, 2])
def test_a_collection_may_have_any_name(tmp_path):
    path = Path(WORLD.bcast(tmp_path)) / "波" / "Alfvén & [co]_0 v1.2.pvd"
    solver = vortex()
    for t_end in (0.001, 0.002):
        solver.run(t_end, outputs=[VTKOutput(path)])
    assert times(path) == [0, 0.001, 0.002]
    assert read_frame(frames(path)[-1][1])[0].GetNumberOfCells() == 36
