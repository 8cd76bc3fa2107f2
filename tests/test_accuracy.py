"""Errors against exact solutions, the reference solutions and the C baseline."""

import subprocess
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from problems.manufactured import Manufactured
from support import NO_ENTROPY_BOUND, by_position, total

from firedrake_mhd import EntropyFilter
from firedrake_mhd.cases.errors import (
    mean_density,
    orszag_tang_error,
    vortex_entries,
)
from firedrake_mhd.cases.meshes import DIMENSIONS, bent, box
from firedrake_mhd.cases.paper import OrszagTang
from firedrake_mhd.cases.waves import (
    AlfvenWave,
    DensityWave,
    FastWave,
    LinearAlfvenWave,
    SlowWave,
    mean_length,
)

BASELINE = Path(__file__).parents[1] / "benchmarks" / "baseline" / "run"


@pytest.mark.parametrize(
    ("cell", "order", "counts"),
    [
        pytest.param("interval", 1, (16, 32), marks=pytest.mark.slow),
        ("quadrilateral", 1, (16, 32)),
        pytest.param("triangle", 2, (12, 24), marks=pytest.mark.slow),
        pytest.param("hexahedron", 1, (8, 16), marks=pytest.mark.slow),
        ("tetrahedron", 1, (6, 12)),
    ],
)
def test_third_order_at_degree_two_on_bent_meshes(cell, order, counts):
    case, errors = AlfvenWave((1, 1, 1)[: DIMENSIONS[cell]]), []
    for count in counts:
        mesh = bent(box(cell, count), 0.03, order)
        solver = case.solver(degree=2, mesh=mesh, entropy_filter=NO_ENTROPY_BOUND)
        solver.run(0.1)
        errors.append(case.error(solver))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_the_default_filter_leaves_a_density_wave_alone(cell):
    case, mesh, errors = DensityWave((1, 1)), bent(box(cell, 16), 0.03), []
    for entropy_filter in NO_ENTROPY_BOUND, None:
        solver = case.solver(mesh=mesh, degree=2, entropy_filter=entropy_filter)
        solver.run(0.1)
        errors.append(case.error(solver))
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


@pytest.mark.parametrize(("degree", "count"), [(2, 16), (3, 8)])
def test_the_default_filter_leaves_a_wave_of_uniform_entropy_alone(degree, count):
    case, errors = AlfvenWave(), []
    for entropy_filter in NO_ENTROPY_BOUND, None, EntropyFilter.paper():
        solver = case.solver(count, degree=degree, entropy_filter=entropy_filter)
        solver.run(0.5)
        errors.append(case.error(solver))
    free, default, published = errors
    assert default == pytest.approx(free, rel=0.1)
    assert published > 10 * free


@pytest.mark.parametrize("kind", [FastWave, SlowWave, LinearAlfvenWave])
def test_linear_waves_travel_at_their_speeds(kind):
    case = kind((1,))
    solver = case.solver(64, degree=2)
    solver.run(0.3)
    assert case.error(solver) < 1e-3 * case.amplitude


@pytest.mark.slow
def test_a_manufactured_solution_converges_in_space_and_time():
    case, errors = Manufactured(), []
    for count in 16, 32:
        solver = case.solver(count, entropy_filter=NO_ENTROPY_BOUND)
        solver.run(0.1, 4e-4)
        exact = case.exact(solver.mesh, fd.Constant(0.1))
        errors.append(mean_length(solver.velocity - exact.velocity, 3))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.5)

    states = []
    for dt in 2e-3, 1e-3, 5e-4:
        solver = case.solver(3, entropy_filter=NO_ENTROPY_BOUND)
        solver.run(0.1, dt)
        states.append(solver.state.dat.data_ro)
    coarse, fine = (np.linalg.norm(change) for change in np.diff(states, axis=0))
    assert np.log2(coarse / fine) == pytest.approx(3, abs=0.2)


def test_the_vortex_matches_the_published_scheme():
    error, limiting = vortex_entries(20, 3)
    assert error == pytest.approx(1.03e-4, rel=0.05)
    assert limiting == pytest.approx(1.64e-5, rel=0.05)


def test_orszag_tang_follows_the_baseline_node_by_node(tmp_path):
    path = tmp_path / "baseline.csv"
    arguments = ["3", "orszag-tang", "8", "1e-3", "0.05", "hll", path]
    subprocess.run([BASELINE, *arguments], check=True, capture_output=True)
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    centres = np.repeat(table[:, :2].reshape(-1, 16, 2).mean(axis=1), 16, axis=0)
    order = np.lexsort((np.hstack([centres, table[:, :2]]) + 1e-11).round(8).T[::-1])

    solver = OrszagTang().solver(8, entropy_filter=EntropyFilter.paper())
    solver.run(0.05, 1e-3)
    assert solver.statistics.filtered_share > 0.2
    assert np.abs(by_position(solver)[1] - table[order, 2:]).max() < 1e-5


def test_orszag_tang_with_the_defaults():
    solver = OrszagTang().solver()
    solver.run(0.5)
    assert orszag_tang_error(solver) < 2.3e-3
    assert solver.state.dat.data_ro[:, 0].min() > 0.07
    assert solver.statistics.powell_share == 0
    assert total(solver, solver.density) == pytest.approx(25 / (36 * np.pi), rel=1e-12)
    # A half turn maps the flow to itself. Round-off grows, to 6.9e-4 in the baseline.
    density = mean_density(solver, (64, 64))
    assert np.abs(density - density[::-1, ::-1]).mean() < 6.9e-4
