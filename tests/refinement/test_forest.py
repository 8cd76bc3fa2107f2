"""The forest's tables, against the positions of its cells. No kernel runs here."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from refined import scrambled
from scipy.special import j1

from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.forest.formulas import Formula, Formulas
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.meshes.forest.roots import Roots
from firedrake_mhd.meshes.forest.trees import Forest
from firedrake_mhd.meshes.reference import reference_cell
from firedrake_mhd.meshes.spaces import nodal_space
from firedrake_mhd.meshes.subdivision import face_of, interpolation, projection
from firedrake_mhd.outputs.plain_data import packed, unpacked
from firedrake_mhd.terms.self_gravity.leaf_nodes import LeafNodes
from firedrake_mhd.terms.self_gravity.nodes import product, stiffness_form

MESHES = {
    "interval": lambda: box("interval", 3),
    "periodic": lambda: box("quadrilateral", 3),
    "curved": lambda: bent(box("quadrilateral", 3, periodic="x"), 0.05, 3),
    "turned squares": lambda: scrambled(2, 1),
    "turned cubes": lambda: scrambled(3, 1),
    "extruded": lambda: bent(box("hexahedron", 3, periodic="xz"), 0.03, 2),
    "triangles": lambda: box("triangle", 3),
    "curved triangles": lambda: bent(box("triangle", 3, periodic="x"), 0.03, 4),
    "tetrahedra": lambda: box("tetrahedron", 3),
    "curved tetrahedra": lambda: bent(box("tetrahedron", 3, periodic=""), 0.02, 3),
}


@cache
def roots_of(name):
    return Roots(Discretisation(MESHES[name](), 2, is_base=True))


def random_leaves(name, seed):
    roots, random = roots_of(name), np.random.default_rng(seed)
    forest = Forest.uniform(roots, 0)
    for _ in range(4):
        wishes = random.choice([-1, 0, 1], len(forest), p=[0.8, 0.1, 0.1])
        wishes[random.integers(len(forest))] = 1
        levels = forest.balanced(forest.levels + wishes)
        assert (levels >= forest.levels + wishes).all()
        count, forest = forest.count_at(levels), forest.adapted(levels)
        assert len(forest) == count
    return Leaves(forest, Formulas(roots))


def assert_same_place(first, second):
    """But for whole periods."""
    assert np.abs((first - second + 0.5) % 1 - 0.5).max(initial=0) < 1e-12


@pytest.mark.parametrize("name", MESHES)
@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_the_leaves_fill_the_mesh_and_their_faces_meet(name, seed):
    leaves = random_leaves(name, seed)
    cell, around, levels = leaves.cell, leaves.connectivity, leaves.forest.levels
    positions, every = leaves.geometry.positions(cell.nodes), np.arange(leaves.cell_count)
    assert (0.5 ** (cell.dimension * levels)).sum() == leaves.forest.roots.count
    steps = np.where(around.on_boundary, 0, levels[around.neighbour] - levels[:, None])
    assert np.abs(steps).max() == 1

    matches = ~around.on_boundary & ((steps == 0) | (cell.dimension == 1))
    behind = positions[around.neighbour[:, :, None], around.neighbour_nodes]
    assert_same_place(behind[matches], positions[:, cell.face_nodes][matches])
    on_sides = np.minimum(np.abs(positions), np.abs(1 - positions))[:, cell.face_nodes].max(axis=2)
    assert on_sides.min(axis=2)[around.on_boundary].max(initial=0) < 1e-12
    if cell.dimension == 1:
        return

    mortars, covered = around.mortars, np.zeros_like(matches)
    mortars.place(covered, True)
    assert np.array_equal(covered, steps != 0)
    sides = mortars.cells[:, :, None], mortars.faces[:, :, None], mortars.points
    vectors = leaves.geometry.face_vectors(every)
    vectors = np.broadcast_to(vectors, (*positions[:, cell.face_nodes].shape,))[sides]
    to_fine, parts = interpolation(face_of(cell)), mortars.sides - 1
    fine = vectors[:, 1:].reshape(len(vectors), -1, cell.dimension)
    assert np.abs(parts * fine + to_fine @ vectors[:, 0]).max() < 1e-13
    if "curved" not in name:  # whose faces are of a higher degree than the nodes
        points = positions[:, cell.face_nodes][sides]
        assert_same_place(points[:, 1:].reshape(fine.shape), to_fine @ points[:, 0])


@pytest.mark.parametrize(
    "name", ["curved", "turned cubes", "extruded", "curved triangles", "curved tetrahedra"]
)
def test_the_metric_terms_of_every_leaf_have_no_divergence(name):
    leaves = random_leaves(name, 1)
    divergence = np.einsum("rnm,cmrx->cnx", leaves.cell.derivatives, leaves.geometry.metric)
    assert np.abs(divergence).max() < 1e-13


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize(("dimension", "degree"), [(1, 1), (1, 8), (2, 3), (3, 2)])
def test_projection_undoes_interpolation(dimension, simplex, degree):
    cell = reference_cell(dimension, simplex, degree)
    assert np.abs(projection(cell) @ interpolation(cell) - np.eye(cell.node_count)).max() < 1e-13


@pytest.mark.parametrize(
    "name", ["interval", "turned squares", "turned cubes", "curved tetrahedra"]
)
def test_the_mesh_of_the_leaves_has_the_true_volume_and_boundary(name):
    leaves = random_leaves(name, 2)
    leaves.make_mesh()
    x, surface = fd.SpatialCoordinate(leaves.mesh), 2 * leaves.cell.dimension * (name != "interval")
    assert fd.assemble(x[0] * fd.dx) == pytest.approx(0.5, abs=1e-13)
    assert fd.assemble(x[0] * fd.ds) == pytest.approx(surface / 2, abs=1e-13)
    with pytest.raises(ValueError, match="dS cannot be used with refinement"):
        fd.assemble(x[0]("+") * fd.dS)


def test_a_cubes_tetrahedra_keep_their_shape():
    leaves = random_leaves("tetrahedra", 5)
    areas = np.linalg.norm(leaves.geometry.face_vectors(np.arange(leaves.cell_count)), axis=3)
    totals = areas.sum(axis=(1, 2)) * 4.0**leaves.forest.levels
    assert totals.max() == pytest.approx(totals[leaves.forest.levels == 0].max(), rel=1e-12)


@pytest.mark.parametrize("name", MESHES)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_a_potential_is_continuous(name, seed):
    leaves = random_leaves(name, seed)
    cell, around, levels = leaves.cell, leaves.connectivity, leaves.forest.levels
    nodes = LeafNodes(leaves, 2)
    values = nodes.in_cells(given := np.random.default_rng(seed).normal(size=nodes.count))
    assert np.array_equal(nodes.from_cells(values), given)
    jumps = (
        values[around.neighbour[:, :, None], around.neighbour_nodes] - values[:, cell.face_nodes]
    )
    matches = (levels[around.neighbour] == levels[:, None]) | (cell.dimension == 1)
    assert np.abs(jumps[matches & ~around.on_boundary]).max() < 1e-14
    if mortars := around.mortars:
        sides = values[mortars.cells[:, :, None], mortars.nodes(cell)]
        fine = sides[:, 1:].reshape(len(sides), -1)
        assert np.abs(fine - sides[:, 0] @ interpolation(face_of(cell)).T).max() < 1e-14


@pytest.mark.parametrize("name", ["periodic", "turned cubes", "curved triangles"])
def test_its_stiffness_is_that_of_the_weak_form(name):
    (leaves := random_leaves(name, 6)).make_mesh()
    nodes = LeafNodes(leaves, 2)
    vectors = np.random.default_rng(0).normal(size=(2, nodes.count))
    first, second = (leaves.function(nodes.in_cells(each)) for each in vectors)
    wanted = fd.assemble(stiffness_form(leaves, first.function_space())(first, second))
    assert vectors[0] @ product(nodes.stiffness(), vectors[1]) == pytest.approx(wanted, rel=1e-11)


def test_that_mesh_keeps_the_boundary_ids():
    leaves = random_leaves("curved", 3)
    leaves.make_mesh()
    y = fd.SpatialCoordinate(leaves.mesh)[1]
    assert [fd.assemble((1 + y) * fd.ds(i)) for i in (3, 4)] == pytest.approx([1, 2], abs=1e-12)


def test_a_formula_is_evaluated_anew_in_each_leaf_and_survives_a_file():
    leaves = random_leaves("turned squares", 4)
    base, scale = leaves.forest.roots.base, fd.Constant(2.0)
    x, y = fd.SpatialCoordinate(base.mesh)
    data = fd.Function(nodal_space(base.mesh, 2)).interpolate(x * y)
    potential = base.interpolate(fd.exp(x) * y, data.function_space())
    parts = fd.conditional(fd.And(x < 0.5, y > 0.1), scale * fd.sin(9 * y), fd.bessel_J(1, x))
    formula = leaves.evaluator.of(
        fd.as_vector([parts, data, data.dx(0), potential, potential.dx(1)])
    )
    scale.assign(5)

    x, y = np.moveaxis(leaves.geometry.positions(leaves.cell.nodes), 2, 0)
    first = np.where((x < 0.5) & (y > 0.1), 2 * np.sin(9 * y), j1(x))
    expected = np.dstack([first, x * y, y, np.exp(x) * y, np.exp(x)])
    for each in formula, Formula.restored(unpacked(packed(formula.saved(), "formula"))):
        errors = np.abs(each(leaves.patch, 2) - expected).max(axis=(0, 1))
        assert errors[:4].max() < 1e-13
        assert 1e-9 < errors[4] < 0.1  # that of the leaf's own interpolant


def test_saved_frames_give_the_same_roots_on_a_mesh_in_another_order():
    ours = roots_of("periodic")
    other = Discretisation(fd.PeriodicUnitSquareMesh(3, 3, quadrilateral=True, reorder=False), 2)
    mirrored = ours.frames[::-1] * np.array([1, -1, 1])[:, None]
    assert np.abs(Roots(other, mirrored).frames - mirrored).max() < 1e-14
