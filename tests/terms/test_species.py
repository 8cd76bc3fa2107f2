"""Any linear relation between tracers is kept, through the limiter and through stiff reactions."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.linalg import expm
from support import at_nodes, distance, explosion, orders, total

from firedrake_mhd import MHDSolver, Primitive, from_solution, load_checkpoint
from firedrake_mhd.cases.meshes import bent, box

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds", "ignore:the initial magnetic field")
LAYERS = (0.8, 0.1, 0.1), (0.1, 0.3, 0.6), (0.3, 0.7, 0.0)


def layered(mesh, layers=LAYERS):
    x = fd.SpatialCoordinate(mesh)[0]
    return {
        name: fd.conditional(x < 0.3, a, fd.conditional(x < 0.65, b, c))
        for name, (a, b, c) in zip("abc", map(fd.Constant, np.transpose(layers)), strict=True)
    }


def shocked(mesh, tracers, **options):
    return MHDSolver(mesh, Primitive(**vars(explosion(mesh)) | {"tracers": tracers}), **options)


def streaming(mesh, tracers, pressure=1, **options):
    gas = Primitive(density=1, pressure=pressure, velocity=1, tracers=tracers)
    return MHDSolver(mesh, gas, **options)


def fractions(solver):
    """``[tracer, node]``, on this rank and in the order of the names."""
    return np.array([at_nodes(solver, solver.tracers[name]) for name in sorted(solver.tracers)])


def assert_species(solver, tolerance=1e-10):
    assert np.abs(fractions(solver).sum(axis=0) - 1).max() < tolerance
    assert fractions(solver).min() > -1e-12


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from(["shocks", "stream", "hypersonic"]))
def test_any_linear_relation_and_each_range_are_kept(seed, flow):
    random, mesh = np.random.default_rng(seed), box("interval", 24)
    layers = random.uniform(0, 1, (3, 3)) * (random.uniform(size=(3, 3)) > 0.3)
    first, second, offset = random.uniform(-2, 2, 3)
    layers[:, 2] = offset + first * layers[:, 0] + second * layers[:, 1]
    if flow == "shocks":
        solver = shocked(mesh, layered(mesh, layers))
    else:
        solver = streaming(mesh, layered(mesh, layers), 1 if flow == "stream" else 1e-4)
    solver.run(0.05 if flow == "shocks" else 0.5, progress=False)
    a, b, c = found = fractions(solver)
    assert np.abs(offset + first * a + second * b - c).max() < 1e-10
    assert (found.min(axis=1) > layers.min(axis=0) - 1e-10).all()
    assert (found.max(axis=1) < layers.max(axis=0) + 1e-10).all()


def test_smooth_species_keep_their_order():
    errors = []
    for cells in 16, 32, 64:
        mesh = box("interval", cells)
        x = 2 * fd.pi * fd.SpatialCoordinate(mesh)[0]
        a, b = (1 + fd.sin(x)) / 4, (1 + fd.cos(x + 0.3)) / 4
        solver = streaming(mesh, {"a": a, "b": b, "c": 1 - a - b})
        solver.run(1, progress=False)
        errors.append(distance(solver, solver.tracers["a"], a))
    assert_species(solver)
    assert orders(errors).mean() > 3.4


def test_a_tracer_in_no_relation_is_not_limited_for_the_others():
    mesh, found = box("interval", 16), []
    x = fd.SpatialCoordinate(mesh)[0]
    edge = fd.conditional(x < 0.3, 1, 0)
    for others in (edge, 1 - edge), (0.5, 0.5):
        tracers = dict(zip("abc", (*others, fd.sin(2 * fd.pi * x)), strict=True))
        solver = streaming(mesh, tracers)
        solver.run(0.5, progress=False)
        found.append(fractions(solver)[2])
    np.testing.assert_allclose(*found, atol=1e-13)


def network(rate):
    rate = fd.Constant(rate)

    def reactions(state, t):
        a, b, c = (state.tracers[name] for name in "abc")
        first, second = (rate * state.density * net for net in (c - a / 2, (a * b - c / 10) / 10))
        return {"a": first - second, "b": -second, "c": 2 * second - first}

    return [reactions]


@pytest.mark.parametrize("rate", [1, 1e4, 1e8])
def test_reactions_keep_the_sum_through_shocks_in_any_order(rate):
    mesh, found = box("interval", 24), []
    for order in "abc", "cab":
        tracers = layered(mesh)
        solver = shocked(mesh, {name: tracers[name] for name in order}, sources=network(rate))
        solver.run(0.02, progress=False)
        assert_species(solver)
        found.append(fractions(solver))
    np.testing.assert_allclose(*found, atol=1e-7)


@pytest.mark.parametrize("backend", ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)])
def test_back_ends_agree(backend):
    mesh, found = box("interval", 12), []
    for name in backend, "cpu":
        solver = streaming(mesh, layered(mesh), sources=network(1e4), backend=name)
        solver.run(0.05, progress=False)
        assert_species(solver)
        found.append(fractions(solver))
    np.testing.assert_allclose(*found, atol=1e-7)


def test_a_stiff_chain_and_a_tiny_spark_follow_their_exact_solutions():
    def reactions(state, t):
        a, b, c = (state.tracers[name] for name in "abc")
        chain = fd.dot(matrix, fd.as_vector([a, b, c])) + ignition * a * b * fd.as_vector(
            [1, -1, 0]
        )
        return {name: state.density * chain[i] for i, name in enumerate("abc")}

    def run(start):
        tracers = dict(zip("abc", start, strict=True))
        solver = streaming(box("interval", 4), tracers, sources=[reactions])
        solver.run(0.01, 0.005, progress=False)
        return fractions(solver)[:, 0]

    rates = np.array([[-1e6, 3e5, 0], [1e6, -3e5 - 200, 50], [0, 200, -50]])
    matrix, ignition = fd.Constant(rates), fd.Constant(0)
    np.testing.assert_allclose(run((1, 0, 0)), expm(0.01 * rates)[:, 0], atol=1e-3)
    matrix.assign(0 * rates)
    ignition.assign(1e5)
    np.testing.assert_allclose(run((1e-9, 1 - 1e-9, 0)), (1, 0, 0), atol=1e-6)


def test_a_restart_and_a_transfer_keep_the_sum(tmp_path):
    mesh = box("interval", 24)
    whole = shocked(mesh, layered(mesh))
    whole.run(0.01, progress=False)
    whole.save_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(load_checkpoint(tmp_path / "run.h5"))
    finer = box("interval", 37)
    moved = MHDSolver(finer, from_solution(finer, whole))
    for solver in whole, resumed, moved:
        solver.run(0.03, progress=False)
        assert_species(solver)
    np.testing.assert_array_equal(*(np.sort(fractions(solver)) for solver in (resumed, whole)))


@pytest.mark.parallel(3)
def test_ranks_agree():
    masses = []
    for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
        mesh = box("interval", 24, comm=comm)
        solver = streaming(mesh, layered(mesh))
        solver.run(0.3, progress=False)
        assert_species(solver)
        masses.append([total(solver, c * c) for c in solver.tracers.values()])
    np.testing.assert_allclose(*masses, rtol=1e-9)


@slow
@pytest.mark.parametrize(
    ("cell", "degree", "cells"),
    [("quadrilateral", 3, 10), ("triangle", 2, 10), ("tetrahedron", 2, 4), ("hexahedron", 2, 5)],
)
def test_species_in_an_explosion_on_every_cell(cell, degree, cells):
    mesh = bent(box(cell, cells), 0.03)
    solver = shocked(mesh, layered(mesh), degree=degree)
    solver.run(0.03, progress=False)
    assert_species(solver)
