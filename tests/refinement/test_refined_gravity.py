"""Self-gravity on hanging faces and through regrids. Its quick runs are on triangles."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from problems import self_gravity as problems
from problems.self_gravity import WALLS, energies, term_of
from refined import GRAVITY, ball, clump, leaves, totals, whole
from support import mach_number, orders

from firedrake_mhd import (
    Axis,
    HistoryOutput,
    MHDSolver,
    Primitive,
    Refinement,
    Reflecting,
    SelfGravity,
    load_checkpoint,
    sample_grid,
    sample_points,
)
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.meshes.forest.formulas import Formulas
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.meshes.forest.patch import Patch
from firedrake_mhd.meshes.forest.roots import Roots
from firedrake_mhd.meshes.forest.trees import Forest
from firedrake_mhd.terms.self_gravity import multigrid

POINTS = [[0.5, 0.5], [0.6, 0.45], [0.1, 0.3]]


def potential_error(mesh, density, exact, *arguments, centre=0.3, reach=0.4):
    """With the cells round a point halved twice: the largest at a node, over the range."""
    term, _ = term_of(mesh, density, *arguments)
    forest = Forest.uniform(roots := Roots(term._d), 0)
    for size in reach, reach / 2:
        is_near = np.linalg.norm(Patch(roots, forest.keys).geometry.centres - centre, axis=1) < size
        forest = forest.adapted(forest.balanced(forest.levels + is_near))
    poisson = term.poisson.on(cells := Leaves(forest, Formulas(roots)))
    given, wanted = cells.evaluate(fd.as_vector([density, exact]), cells.degree, None).T
    found = poisson.nodes.in_cells(poisson.of_density(given.T))
    assert np.ptp(forest.levels) == 2
    return np.abs(found - wanted.T).max() / np.ptp(wanted)


@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        ("quadrilateral", 2),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in (("interval", 3), ("triangle", 3), ("hexahedron", 2), ("tetrahedron", 2))
        ),
    ],
)
def test_a_periodic_potential_keeps_its_order(cell, degree, monkeypatch):
    monkeypatch.setattr(multigrid, "DIRECT", dict.fromkeys((1, 2, 3), 0))
    errors = []
    for cells in (8, 16) if cell != "hexahedron" else (6, 12):
        x = fd.SpatialCoordinate(mesh := bent(box(cell, cells), 0.03, 2))
        wave = fd.cos(2 * fd.pi * sum(x))
        errors.append(potential_error(mesh, 2 + wave, -wave / (fd.pi * len(x)), {}, degree))
    # A hanging node has the error of interpolation in a coarse cell, which the phase's step bounds.
    step = 2 * np.pi * len(x) / (cells * degree)
    assert errors[1] < step ** (degree + 1) / (8 * (degree + 1)) and orders(errors) > degree + 0.5


def test_an_isolated_body_has_its_potential():
    mesh = box("quadrilateral", (16, 32), (0, -2), 2, periodic="")
    density, exact = problems.gaussian_ball(mesh, (0, 0.3), 0.2)
    sides = {1: Axis(), (2, 3, 4): Reflecting()}
    uniform = problems.error_of(mesh, density, exact, sides, 2, "cylindrical")
    own = potential_error(mesh, density, exact, sides, 2, "cylindrical", centre=(0, 0.3), reach=0.8)
    assert own < min(uniform / 4, 1e-3)


def test_a_collapse_keeps_its_energy_and_its_potential_follows_the_cells(tmp_path):
    solver = clump()
    first, before, mass = solver.gravitational_potential, energies(solver), totals(solver)[0]
    column = {"binding": solver.density * first / 2 * solver.dx}
    solver.run(0.2, outputs=[HistoryOutput(tmp_path / "run.csv", every=0.05, columns=column)])
    after, history = (
        energies(solver),
        np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True),
    )
    assert abs(after.sum() - before.sum()) < 2e-3 * abs(after[1] - before[1])
    assert history["binding"][[0, -1]] == pytest.approx([before[1], after[1]], rel=1e-12)
    assert totals(solver)[0] == pytest.approx(mass, abs=1e-13)
    with pytest.raises(ValueError, match="outdated"):
        fd.assemble(first * fd.dx)


def test_a_restart_repeats_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(multigrid, "DIRECT", dict.fromkeys((1, 2, 3), 0))
    (solver := clump()).run(0.1)
    solver.save_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(load_checkpoint(tmp_path / "run.h5"), **GRAVITY)
    cells = solver.mesh.num_cells()
    for each in solver, resumed:
        each.run(0.2)
    assert solver.mesh.num_cells() != cells
    assert all(map(np.array_equal, whole(solver), whole(resumed)))


@pytest.mark.opencl
@pytest.mark.filterwarnings("ignore:OpenCL finds no GPU")
def test_opencl_gives_the_same_cells_and_state():
    solvers = [clump(backend=backend) for backend in ("cpu", "opencl")]
    for solver in solvers:
        solver.run(0.08)
    (keys, values), (their_keys, their_values) = map(whole, solvers)
    assert np.array_equal(keys, their_keys) and np.abs(values - their_values).max() < 1e-11


@pytest.mark.parametrize(("length", "level"), [(0.9, 0), (0.6, 1), (0.3, 2), (0.01, 3)])
def test_eight_nodes_span_the_jeans_length(length, level):
    """The mesh has twelve along a side."""
    gas, sources = Primitive(density=1, pressure=0.6), [SelfGravity(np.pi / length**2)]
    solver = MHDSolver(box("triangle", 4), gas, degree=2, sources=sources, refinement=Refinement(3))
    assert set(leaves(solver).forest.levels) == {level}


def test_an_equilibrium_stays_at_rest_and_is_resumed_with_its_gravity(tmp_path):
    """Spitzer's sheet."""
    mesh, centre = box("interval", 24, -4, 4, periodic=""), fd.Constant(0.5)
    (x,) = fd.SpatialCoordinate(mesh)
    gas = Primitive(density=1 / fd.cosh(x) ** 2, pressure=1 / fd.cosh(x) ** 2)
    code = {"boundaries": WALLS, "sources": [SelfGravity(0.5 / np.pi)]}
    refinement = Refinement(2, indicator=False, region=abs(x - centre) < 0.4)
    solver = MHDSolver(mesh, gas, degree=2, equilibrium=gas, refinement=refinement, **code)
    solver.run(0.5)
    solver.save_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(saved := load_checkpoint(tmp_path / "run.h5"), **code)
    resumed.run(1)
    assert mach_number(resumed) < 1e-13
    centre.assign(-1)
    solver.run(1)
    assert 1e-13 < mach_number(solver) < 1e-4  # regrids disturb it by its quadrature error
    with pytest.raises(ValueError, match=r"an equilibrium that SelfGravity\(0.159"):
        MHDSolver.from_checkpoint(saved, **code | {"sources": [SelfGravity(1)]})


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle", "hexahedron", "tetrahedron"])
def test_a_jeans_wave_grows_across_hanging_faces(cell):
    refinement = Refinement(1, indicator=False, region=ball(mesh := box(cell, 12), 0.2))
    wave = problems.Jeans(mesh, 2, degree=2, refinement=refinement)
    wave.phase = 2 * fd.pi * sum(fd.SpatialCoordinate(wave.solver.mesh))
    assert abs(wave.rate_error()) < 0.005


@pytest.mark.slow
def test_a_cold_sphere_bounces_as_on_the_uniform_mesh():
    fields = []
    for cells, refinement in (12, Refinement(2)), (24, None), (48, None):
        solver = problems.quadrant(cells, 2, problems.evrard, degree=2, refinement=refinement)
        solver.run(1.2, progress=False)
        fields.append(sample_grid(solver, "density", 200)[-1])
    own, of_half = (np.abs(each - fields[2]).mean() for each in fields[:2])
    assert own < of_half / 4


def test_a_file_of_format_9_opens_with_its_potentials():
    """It has the `clump` at t = 0.05, with at most 120 cells."""
    saved = load_checkpoint(Path(__file__).parents[1] / "data" / "checkpoint_v9.h5")
    solver = MHDSolver.from_checkpoint(saved, **GRAVITY)
    assert (solver.t, solver.mesh.num_cells()) == (0.05, 92)
    assert sample_points(solver, "density", POINTS) == pytest.approx(
        [10.404428787, 6.4248465065, 0.97249088702], rel=1e-9
    )
    last = saved.forest.kept["potentials"][:, :, 0] * GRAVITY["sources"][0].G
    exact = leaves(solver).nodal_values(solver.gravitational_potential)
    assert np.abs(last - exact).max() < 0.05 * np.ptp(exact)  # it is half a step behind


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:refinement has reached max_cells")
def test_an_isothermal_cloud_runs_away_as_larson_and_penston_found():
    found = problems.runaway_collapse([1e3, 1e5, 1e7], 1500)
    assert problems.larson_penston_numbers(found) == pytest.approx(1.667, rel=0.1)
