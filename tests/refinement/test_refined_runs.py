"""Runs on hanging faces, and on cells that follow the flow."""

import firedrake as fd
import numpy as np
import pytest
from problems.localised import alfven_wave
from refined import ball, blast, blast_solver, leaves, radius, scrambled, totals, whole
from soak import soak
from support import distance, is_positive, orders

from firedrake_mhd import (
    CallbackOutput,
    Dirichlet,
    EntropyFilter,
    MHDSolver,
    Operators,
    Primitive,
    Refinement,
    from_grid,
    sample_grid,
    sample_points,
)
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.meshes import bent, box

STREAM = Primitive(density=1, pressure=1, velocity=(0.3, 0.2, 0.1), magnetic_field=(0.5, -0.2, 0.3))
CURVED = {
    "curved squares": lambda: bent(box("quadrilateral", 4), 0.05, 3),
    "turned squares": lambda: scrambled(2, 2),
    "curved cubes": lambda: bent(box("hexahedron", 3), 0.03, 2),
    "turned cubes": lambda: scrambled(3, 1),
    "curved triangles": lambda: bent(box("triangle", 4), 0.03, 4),
    "curved tetrahedra": lambda: bent(box("tetrahedron", 3), 0.02, 2),
}
SLOW_SIMPLICES = [pytest.param(name, marks=pytest.mark.slow) for name in list(CURVED)[4:]]


def static(mesh, initial, levels, region, degree=2, **settings):
    refinement = Refinement(levels, indicator=False, region=region)
    return MHDSolver(mesh, initial, degree=degree, refinement=refinement, **settings)


def density(solver, points=48):
    return sample_grid(solver, "density", points)[-1]


@pytest.mark.parametrize("name", [*list(CURVED)[:4], *SLOW_SIMPLICES])
def test_a_uniform_flow_stays_uniform(name):
    mesh = CURVED[name]()
    sides = {"on_boundary": Dirichlet(STREAM)} if "turned" in name else {}
    solver = static(mesh, STREAM, 2, ball(mesh, 0.15), boundaries=sides)
    before = solver.state.dat.data_ro.copy()
    solver.run(0.03)
    assert len(leaves(solver).connectivity.mortars.cells) > 10
    assert np.abs(solver.state.dat.data_ro - before).max() < (1e-13 if "tetra" in name else 2e-14)


@pytest.mark.parametrize("name", ["curved squares", "curved cubes", *SLOW_SIMPLICES])
def test_a_blast_on_curved_cells_conserves_everything(name):
    mesh = CURVED[name]()
    solver = MHDSolver(mesh, blast(mesh, size=0.15), degree=2, refinement=Refinement(2))
    before, cells = totals(solver), solver.mesh.num_cells()
    solver.run(0.06)
    assert solver.mesh.num_cells() > cells
    assert np.abs(totals(solver) - before).max() < 1e-13


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_a_wave_keeps_its_order_across_hanging_faces(cell):
    errors = []
    for cells in 8, 16:
        mesh = box(cell, cells)
        solver = static(mesh, alfven_wave(mesh, 0), 1, ball(mesh, 0.25))
        solver.run(0.5)
        wanted = alfven_wave(solver.mesh, 0.5).magnetic_field
        errors.append(distance(solver, solver.magnetic_field, wanted))
    assert orders(errors) > 2.5


@pytest.fixture(scope="module")
def uniform():
    """The blast at 16² and 32²."""
    solvers = [MHDSolver(m := box("quadrilateral", n), blast(m), degree=2) for n in (16, 32)]
    for solver in solvers:
        solver.run(0.06)
    return solvers


def test_refining_everywhere_gives_the_uniform_run(uniform):
    mesh = box("quadrilateral", 8)
    solver = static(mesh, blast(mesh), 2, radius(mesh) < 2)
    solver.run(0.06)
    assert np.abs(density(solver) - density(uniform[1])).max() < 1e-11


def test_the_default_indicator_gives_its_answer_on_fewer_cells(uniform):
    solver = blast_solver()
    before = totals(solver)
    solver.run(0.06)
    own, of_half = (
        np.abs(density(each) - density(uniform[1])).mean() for each in (solver, uniform[0])
    )
    divergence = [fd.assemble(abs(each.div_b) * each.dx) for each in (solver, uniform[1])]
    assert own < of_half / 20
    assert solver.mesh.num_cells() < 32**2 / 2
    assert divergence[0] < 2 * divergence[1]
    assert np.abs(totals(solver) - before).max() < 1e-13


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_a_symmetric_problem_keeps_a_symmetric_mesh(cell):
    solver = blast_solver(cell=cell)
    before = totals(solver)
    for t in 0.05, 0.1, 0.15:
        solver.run(t)
        centres = {tuple(point) for point in (leaves(solver).geometry.centres - 0.5).round(9)}
        assert centres == {(y, x) for x, y in centres} == {(-x, -y) for x, y in centres}
    assert np.abs(totals(solver) - before).max() < 1e-13


def test_a_jump_inside_a_triangle_starts_as_on_the_uniform_mesh():
    def start(cells, refinement=None):
        inside = fd.conditional(radius(mesh := box("triangle", cells)) > 0.27, 1, 1e-3)
        gas = Primitive(density=inside, pressure=inside)
        return density(MHDSolver(mesh, gas, degree=2, refinement=refinement), 47)

    assert np.abs(start(4, Refinement(2)) - start(16)).max() < 1e-12


def test_cells_are_joined_behind_a_feature_that_moves():
    mesh = box("quadrilateral", 8)
    lump = fd.conditional(radius(mesh, 0.25) < 0.06, 2, 1)
    gas = Primitive(density=lump, pressure=1, velocity=(1, 1))
    solver = MHDSolver(mesh, gas, degree=2, refinement=Refinement(2))

    def levels_at_both_ends():
        centres, levels = leaves(solver).geometry.centres, leaves(solver).forest.levels
        return [levels[np.linalg.norm(centres - end, axis=1).argmin()] for end in (0.25, 0.75)]

    assert levels_at_both_ends() == [2, 0]
    solver.run(0.5)
    assert levels_at_both_ends() == [0, 2]


def test_a_feature_between_the_nodes_of_the_mesh_is_found():
    grid = np.linspace(0, 1, 129)
    table = 1 + np.exp(-((grid - 0.44) ** 2 + (grid[:, None] - 0.44) ** 2) / 0.02**2)

    def peak(given, cells, refinement=None):
        gas = Primitive(density=given(mesh := box("quadrilateral", cells)), pressure=1)
        solver = MHDSolver(mesh, gas, degree=2, refinement=refinement)
        assert not refinement or solver.mesh.num_cells() < 400
        return sample_points(solver, "density", [[0.44, 0.44]])

    for given in (
        lambda mesh: 1 + fd.exp(-((radius(mesh, 0.44) / 0.01) ** 2)),
        lambda mesh: from_grid(mesh, table, grid, grid),
    ):
        assert peak(given, 4) < 1.01 < 1.8 < (finest := peak(given, 64))
        assert peak(given, 4, Refinement(4)) == pytest.approx(finest, abs=1e-9)


def test_a_potential_gives_a_field_without_divergence_in_every_leaf():
    mesh = box("quadrilateral", 4)
    x, y = fd.SpatialCoordinate(mesh)
    potential = fd.sin(2 * fd.pi * x) * fd.cos(4 * fd.pi * y) / 10
    solver = static(
        mesh, Primitive(density=1, pressure=1, vector_potential=potential), 2, ball(mesh)
    )
    field = solver.magnetic_field
    assert fd.assemble(abs(field[0].dx(0) + field[1].dx(1)) * fd.dx(degree=4)) < 1e-12
    assert fd.assemble(field**2 * fd.dx(degree=4)) == pytest.approx(np.pi**2 / 20, rel=0.1)


def test_an_indicator_of_ones_own_sees_only_its_own_roughness():
    mesh = box("quadrilateral", 8)
    x = fd.SpatialCoordinate(mesh)[0]
    gas = Primitive(
        density=fd.conditional(abs(x - 0.25) < 0.03, 2, 1),
        pressure=1,
        magnetic_field=(0, fd.conditional(abs(x - 0.75) < 0.03, 1e-7, 0)),
    )
    refinement = Refinement(2, indicator=lambda state: (1 + x) * state.magnetic_field)
    solver = MHDSolver(mesh, gas, degree=2, refinement=refinement)
    finest = leaves(solver).geometry.centres[leaves(solver).forest.levels == 2, 0]
    assert len(finest) and np.abs(finest - 0.75).max() < 0.13


def test_a_region_follows_its_constants_between_the_nodes_of_the_mesh():
    mesh, centre = box("quadrilateral", 4), fd.Constant(0.28)
    solver = static(mesh, STREAM, 3, abs(fd.SpatialCoordinate(mesh)[0] - centre) < 0.01)
    centre.assign(0.78)
    solver.run(0.03)
    finest = leaves(solver).geometry.centres[leaves(solver).forest.levels == 3, 0]
    assert len(finest) == 64 and np.abs(finest - 0.78).max() < 0.02


def test_max_cells_holds_and_warns_once():
    counts = []
    with pytest.warns(UserWarning, match="max_cells = 220") as caught:
        solver = blast_solver(max_cells=220)
        before = totals(solver)
        solver.run(0.15, outputs=[CallbackOutput(lambda s: counts.append(len(leaves(s).forest)))])
    centres = {tuple(point) for point in leaves(solver).geometry.centres.round(9)}
    assert len(caught) == 1 and 180 < max(counts) <= 220
    assert centres == {(y, x) for x, y in centres}
    assert np.abs(totals(solver) - before).max() < 1e-13


def test_a_region_that_does_not_fit_max_cells_is_cut_short():
    mesh = box("quadrilateral", 4)
    with pytest.warns(UserWarning, match="max_cells = 100"):
        refinement = Refinement(3, region=radius(mesh) < 2, max_cells=100)
        assert MHDSolver(mesh, STREAM, degree=2, refinement=refinement).mesh.num_cells() == 64


def test_what_user_code_writes_is_refined_and_stepped():
    mesh = box("quadrilateral", 8)
    solver = MHDSolver(mesh, STREAM, degree=2, refinement=Refinement(2))
    heat = fd.as_vector([0] * 7 + [fd.conditional(ball(solver.mesh, 0.1), 5, 0)])
    solver.state.interpolate(solver.state + heat)
    energy = totals(solver)[7]
    solver.step()
    assert leaves(solver).forest.levels.max() == 2
    assert totals(solver)[7] == pytest.approx(energy, abs=1e-13)


def test_a_shock_tube_on_intervals():
    case = get_case("brio-wu")
    refined, fine, half = solvers = [
        case.solver(cells, degree=2, refinement=refinement)
        for cells, refinement in ((25, Refinement(3)), (200, None), (100, None))
    ]
    for solver in solvers:
        solver.run(case.t_end)
    own, of_half = (
        np.abs(density(each, 400) - density(fine, 400)).mean() for each in (refined, half)
    )
    assert own < of_half / 3 and refined.mesh.num_cells() < 120


@pytest.mark.opencl
@pytest.mark.filterwarnings("ignore:OpenCL finds no GPU")
def test_opencl_gives_the_same_cells_and_state():
    solvers = [blast_solver(backend=backend) for backend in ("cpu", "opencl")]
    for solver in solvers:
        solver.run(0.03)
    (keys, values), (their_keys, their_values) = map(whole, solvers)
    assert np.array_equal(keys, their_keys) and np.abs(values - their_values).max() < 1e-11


@pytest.mark.slow
def test_the_published_scheme_runs_on_hanging_faces():
    mesh, paper = box("quadrilateral", 8), EntropyFilter.paper()
    solver = MHDSolver(mesh, blast(mesh), degree=2, entropy_filter=paper, refinement=Refinement(2))
    mass = totals(solver)[0]
    solver.run(0.1)
    assert is_positive(solver) and totals(solver)[0] == pytest.approx(mass, abs=1e-13)


def test_random_riemann_problems():
    assert [each for each in soak((1, 23, 29), refined=True) if each.error] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"levels": 13}, "levels must be an integer from 0 to 12"),
        ({"levels": 1.0}, "levels must be an integer"),
        ({"levels": 1, "max_cells": 0}, "max_cells must be a positive integer"),
        ({"levels": 1, "region": True}, "region must be a UFL condition"),
        ({"levels": 1, "indicator": "density"}, "indicator must be a function of the state"),
        ({"levels": 1, "indicator": lambda state, t: t}, "indicator"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Refinement(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"degree": 0}, "does not work with degree 0"),
        ({"backend": "assemble"}, 'does not work with backend="assemble"'),
        ({"refinement": 2}, r"must be Refinement\(levels\)"),
        ({"refinement": Refinement(1, max_cells=8)}, "the mesh has 9 already"),
        (
            {"refinement": Refinement(1, indicator=lambda s: None)},
            "value of indicator",
        ),
        (
            {"refinement": Refinement(1, indicator=lambda s: fd.ln(-s.density))},
            "indicator of refinement is not finite",
        ),
    ],
)
def test_what_does_not_work_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        MHDSolver(
            box("quadrilateral", 3),
            STREAM,
            **{"degree": 2, "refinement": Refinement(1)} | arguments,
        )


def test_data_that_are_bad_only_on_finer_cells_are_refused():
    mesh = box("quadrilateral", 4)
    gas = Primitive(density=fd.conditional(radius(mesh, 0.44) < 0.02, -1, 1), pressure=1)
    with pytest.raises(ValueError, match=r"density of the initial state is -1.* at \(0.4"):
        MHDSolver(mesh, gas, degree=2, refinement=Refinement(3))


def test_operators_are_refused():
    with pytest.raises(ValueError, match="Operators do not work with refinement"):
        Operators(blast_solver())
