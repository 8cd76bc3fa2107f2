"""Every demo runs at a tiny size and draws its pictures."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from firedrake_mhd.cases.paper import OrszagTang

FOLDER = Path(__file__).parents[1] / "demos"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(FOLDER)

    def run_demo(name, arguments):
        monkeypatch.setattr(sys, "argv", [name, "--degree", "2", *arguments.split()])
        return runpy.run_path(str(FOLDER / f"{name}.py"))

    return run_demo


@pytest.mark.parametrize(
    ("name", "cells", "t_end", "pictures"),
    [
        ("orszag_tang", "4", 0.5, "orszag_tang.png orszag_tang_cut.png"),
        ("brio_wu", "10 20", 0.1, "brio_wu.png"),
        ("shock_cloud", "5", 0.001, "shock_cloud.png"),
        ("blast", "6", 1e-5, "blast_6.png blast_front.png"),
        ("rayleigh_taylor", "3", 0.01, "rayleigh_taylor.png"),
        ("cylinder", "8", 0.01, "cylinder.gif cylinder.png cylinder_mesh.png"),
    ],
)
def test_demo(run, name, cells, t_end, pictures):
    solver = run(name, f"--cells {cells} --t-end {t_end}")["solver"]
    assert solver.t == pytest.approx(t_end, rel=1e-14)
    for picture in pictures.split():
        with Image.open(Path("output", picture)) as image:
            assert np.ptp(np.asarray(image.convert("RGB")), axis=2).max() > 50  # It has colour.


def test_the_vortex_table_has_our_error_beside_the_papers(run, capfd):
    run("vortex", "--paper --cells 20")
    assert "| 20²   | 8.19e-04 (2.29e-04) |" in capfd.readouterr().out
    assert Path("output/vortex.png").exists()


def test_a_time_loop_of_ones_own_follows_the_solver(run):
    own = run("own_time_loop", "--cells 24 --t-end 0.02")["solver"]
    solver = OrszagTang().solver(mesh=own.mesh, degree=2)
    start = solver.state.dat.data_ro.copy()
    solver.run(0.02)
    change = np.linalg.norm(solver.state.dat.data_ro - start)
    assert np.linalg.norm(own.state.dat.data_ro - solver.state.dat.data_ro) < 0.2 * change
    assert Path("output/own_time_loop.png").exists()


def test_demos_are_short():
    lengths = {path.name: len(path.read_text("utf-8").splitlines()) for path in FOLDER.glob("*.py")}
    assert max(lengths.values()) < 100, lengths
