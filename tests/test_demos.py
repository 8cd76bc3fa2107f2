"""Every demo runs at a tiny size, draws its pictures, and solves the problem of its case."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import firedrake_mhd
from firedrake_mhd import EntropyFilter, MHDSolver
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.paper import RayleighTaylor

FOLDER = next(p / "demos" for p in Path(__file__).parents if (p / "pyproject.toml").exists())
DEMOS = sorted(set(FOLDER.glob("*.py")) - {FOLDER / "options.py"})


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a demo at degree 2, checks its pictures, and returns its variables and `solvers`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(FOLDER)
    solvers = []

    class RecordedSolver(MHDSolver):
        def __init__(self, *arguments, **settings):
            super().__init__(*arguments, **settings)
            self.start, self.given = values(self), settings
            solvers.append(self)

    monkeypatch.setattr(firedrake_mhd, "MHDSolver", RecordedSolver)

    def run_demo(name, arguments, pictures):
        words = ["--degree", "2", "--output", "new/folder", *arguments.split()]
        monkeypatch.setattr(sys, "argv", [name, *words])
        variables = runpy.run_path(str(FOLDER / f"{name}.py"))
        for picture in pictures.split():
            with Image.open(Path("new/folder", picture)) as image:
                assert np.ptp(np.asarray(image.convert("RGB")), axis=2).max() > 50  # It has colour.
        return variables | {"solvers": solvers}

    return run_demo


def values(solver):
    return solver.state.dat.data_ro.copy()


def assert_same(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11 * np.abs(theirs).max())


def twin(demo, case, cells, **settings):
    """The case's solver, which must be set up as the demo's was."""
    solver = case.solver(cells, degree=2, **settings)
    assert_same(demo.mesh.coordinates.dat.data_ro, solver.mesh.coordinates.dat.data_ro)
    assert_same(demo.start, values(solver))
    for name in "degree", "gamma", "riemann", "entropy_filter":
        assert getattr(demo, name) == getattr(solver, name)
    # A short run cannot tell conditions apart that agree with the initial state.
    ours, theirs = demo.given.get("boundaries", {}), case.boundaries(solver.mesh)
    assert {k: type(v) for k, v in ours.items()} == {k: type(v) for k, v in theirs.items()}
    return solver


@pytest.mark.parametrize(
    ("name", "sizes", "stops", "pictures"),
    [
        ("orszag_tang", [4], [0.48, 0.5], "orszag_tang.png orszag_tang_cut.png"),
        ("brio_wu", [10, 20], [0.1], "brio_wu.png"),
        ("shock_cloud", [5], [0.001], "shock_cloud.png"),
        ("blast", [6], [1e-5], "blast_6.png blast_front.png"),
    ],
)
def test_a_demo_solves_its_case(run, name, sizes, stops, pictures):
    arguments = f"--cells {' '.join(map(str, sizes))} --t-end {stops[-1]}"
    for demo, cells in zip(run(name, arguments, pictures)["solvers"], sizes, strict=True):
        solver = twin(demo, get_case(name.replace("_", "-")), cells)
        for t in stops:
            solver.run(t)
        assert_same(values(demo), values(solver))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["harris_sheet", "hartmann", "kelvin_helmholtz"])
def test_a_demo_with_diffusion_solves_its_case(run, name, monkeypatch):
    case, stops = get_case(name.replace("_", "-")), 21 if name == "harris_sheet" else 2
    (demo,) = run(name, "--cells 12 --t-end 0.2", f"{name}.png")["solvers"]
    solver = twin(demo, case, 12)
    for t in np.linspace(0, 0.2, stops):
        solver.run(t)
    assert_same(values(demo), values(solver))
    quick = sizes(name, [], monkeypatch)
    assert (quick.cells, quick.degree, quick.t_end) == (case.cells, case.degree, case.t_end)


def test_rayleigh_taylor_solves_its_case_in_each_field(run):
    demos = run("rayleigh_taylor", "--cells 3 --t-end 0.01", "rayleigh_taylor.png")["solvers"]
    for demo, field in zip(demos, (0, 0.1, 0.5), strict=True):
        solver = twin(demo, RayleighTaylor(field), 3)
        for fifths in 2, 3, 4, 5:
            solver.run(0.01 * fifths / 5)
        assert_same(values(demo), values(solver))


def test_the_vortex_has_the_error_of_the_validation(run, capfd):
    (demo,) = run("vortex", "--paper --cells 20", "vortex.png")["solvers"]
    twin(demo, get_case("vortex"), 20, entropy_filter=EntropyFilter.paper())
    assert "P2, 20²: error 8.19e-04" in capfd.readouterr().out


def test_a_time_loop_of_ones_own_follows_the_solver(run):
    (own,) = run("own_time_loop", "--cells 24 --t-end 0.02", "own_time_loop.png")["solvers"]
    solver = twin(own, get_case("orszag-tang"), 24)
    solver.run(0.02)
    change = np.linalg.norm(values(solver) - own.start)
    assert np.linalg.norm(values(own) - values(solver)) < 0.2 * change


def test_the_wind_piles_up_on_the_cylinder(run):
    pictures = "cylinder.gif cylinder.png cylinder_mesh.png"
    (solver,) = run("cylinder", "--cells 8 --t-end 0.1", pictures)["solvers"]
    _, (ahead, behind) = firedrake_mhd.sample_grid(solver, "density", x=[-0.51, 0.51], y=0)
    assert solver.t == 0.1
    assert ahead > 1.1 > 0.9 > behind


@pytest.mark.slow
def test_the_pinch_necks_where_it_is_pushed_in(run):
    (solver,) = run("sausage", "--cells 24 --t-end 6", "sausage.png")["solvers"]
    _, (bulge, neck, image) = firedrake_mhd.sample_grid(solver, "density", x=0.8, y=[2, 1, 3])
    assert bulge > 1.2 * neck
    assert neck == pytest.approx(image, rel=1e-6)


@pytest.mark.slow
def test_the_jet_advances_along_the_axis(run):
    (solver,) = run("jet", "--cells 16 --t-end 1", "jet.png")["solvers"]
    _, (beam, ahead) = firedrake_mhd.sample_grid(solver, "jet", x=0.2, y=[2, 9])
    assert beam > 0.9
    assert ahead < 1e-3


@pytest.mark.slow
def test_the_weak_field_makes_the_torus_accrete(run):
    (solver,) = run("torus", "--cells 24 --t-end 9", "torus.png")["solvers"]
    _, (stream, above, below) = firedrake_mhd.sample_grid(
        solver, "density", x=0.55, y=[0, 0.3, -0.3]
    )
    assert stream > 0.05  # The halo has 0.0025 there.
    assert above == pytest.approx(below, rel=1e-3)


@pytest.mark.slow
def test_the_flare_heats_its_own_loop_alone(run):
    demo = run("coronal_loop", "--cells 16 --t-end 1", "coronal_loop.png")
    _, (leg, beneath) = firedrake_mhd.sample_grid(
        demo["solver"], demo["change"], x=[1.1, 2], y=1.45
    )
    assert leg > 0.1 > 5 * abs(beneath)


@pytest.mark.slow
def test_the_arcade_swells_and_stays_symmetric(run):
    (solver,) = run("eruption", "--cells 16 --t-end 20", "eruption.png")["solvers"]
    _, (left, right) = firedrake_mhd.sample_grid(solver, solver.velocity[1], x=[-0.3, 0.3], y=1.5)
    assert left > 0.01
    assert left == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
def test_the_dipole_holds_off_the_wind(run):
    (solver,) = run("magnetosphere", "--cells 16 --t-end 8", "magnetosphere.png")["solvers"]
    _, flow = firedrake_mhd.sample_grid(solver, solver.velocity[0], x=[-15, -7.5, -2], y=0.1)
    assert flow == pytest.approx([5, 0.7, 0], abs=0.7)


@pytest.mark.slow
def test_a_prominence_condenses_in_the_dips(run):
    (solver,) = run("prominence", "--cells 24 --t-end 8", "prominence.png")["solvers"]
    _, (dip, left, right) = firedrake_mhd.sample_grid(solver, "temperature", x=[3, 1, 5], y=1.6)
    assert dip < 0.1 < 0.5 < left
    assert left == pytest.approx(right, rel=1e-3)


@pytest.mark.slow
def test_the_turbulence_becomes_supersonic(run):
    demo = run("turbulence", "--cells 6 --t-end 0.1", "turbulence.png")
    assert 7 < demo["machs"][-1] < 12


@pytest.mark.slow
def test_the_current_drives_the_pinch_inward(run):
    (solver,) = run("z_pinch", "--cells 20 --t-end 5e-7", "z_pinch.png")["solvers"]
    _, (sheath, behind) = firedrake_mhd.sample_grid(solver, "density", x=[0.022, 0.04], y=0.005)
    assert sheath > 2e-4 > 20 * behind


@pytest.mark.slow
def test_the_cloud_collapses(run):
    (solver,) = run("collapse", "--cells 16 --t-end 1", "collapse.png")["solvers"]
    assert values(solver)[:, 0].max() > 10


@pytest.mark.slow
def test_the_hall_term_opens_the_sheet(run):
    demo = run("hall_reconnection", "--cells 12 --t-end 26", "hall_reconnection.png")
    assert demo["fluxes"][-1] > 2


def test_the_small_blast_is_refined_only_near_its_shock(run):
    demo = run("small_blast", "--cells 8 --t-end 0.01", "small_blast.png")
    assert 8**2 < demo["cells"] < 64**2 / 5


@pytest.mark.slow
def test_the_sheet_between_the_tubes_thins(run):
    (solver,) = run("plasmoids", "--cells 8 --t-end 0.3", "plasmoids.png")["solvers"]
    current = firedrake_mhd.sample_points(solver, solver.current_density[2], [[0, 0]])
    assert current < -300  # It starts at -200.


def test_only_the_floor_stirs_the_atmosphere(run):
    demo = run("atmosphere", "--cells 8 --t-end 0.8", "atmosphere.png")
    state = values(demo["solver"])
    assert 0.1 < np.abs(state[:, 1:4] / state[:, :1]).max() / demo["AMPLITUDE"] < 2


@pytest.mark.parametrize(
    "name", ["orszag_tang", "brio_wu", "shock_cloud", "blast", "rayleigh_taylor", "vortex"]
)
def test_a_demos_sizes_are_its_cases(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    quick, paper = (sizes(name, flags, monkeypatch) for flags in ([], ["--paper"]))
    case = get_case(name.replace("_", "-"))
    assert (np.min(quick.cells), np.max(paper.cells)) == (case.cells, case.paper_cells)
    assert quick.t_end == paper.t_end == case.t_end
    assert case.degree in np.atleast_1d(paper.degree)


def sizes(name, flags, monkeypatch):
    """The options that a demo reads, found by stopping it there."""
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [name, *flags])
    import options

    parse = options.parse_options

    def stop(*arguments, **settings):
        raise SystemExit(parse(*arguments, **settings))

    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stopped:
        patch.setattr(options, "parse_options", stop)
        runpy.run_path(str(FOLDER / f"{name}.py"))
    return stopped.value.code


@pytest.mark.parametrize("path", DEMOS, ids=lambda path: path.stem)
def test_a_demo_is_short_public_and_in_the_index(path):
    source = path.read_text("utf-8")
    assert len(source.splitlines()) < 60
    assert "firedrake_mhd." not in source  # Without a module's name, only public names import.
    assert not re.search(r"\._\w", source)
    assert f"(pictures/{path.stem}.png)]({path.name})" in (FOLDER / "README.md").read_text("utf-8")
    assert (FOLDER / "pictures" / f"{path.stem}.png").stat().st_size < 60_000
