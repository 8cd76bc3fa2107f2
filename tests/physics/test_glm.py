"""Cleaning of div B, and Powell's term where it is needed."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems.drifting_loop import DriftingLoop
from support import GAMMA, NO_ENTROPY_BOUND, explosion, is_positive, smooth_flow, total

from firedrake_mhd import EntropyFilter, MHDSolver, Outflow, Primitive, Reflecting, Wall
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.cases.waves import FastWave, mean_length

pytestmark = pytest.mark.filterwarnings("ignore:the initial magnetic field")


def test_div_b_obeys_the_telegraph_equation():
    mesh, wave = box("quadrilateral", 16), 2 * np.pi
    x = fd.SpatialCoordinate(mesh)[0]
    initial = Primitive(density=1, pressure=1 / GAMMA, magnetic_field=1e-6 * fd.sin(wave * x))
    solver = MHDSolver(mesh, initial, degree=2)
    solver.run(0.3)
    # The speed is that of sound, 1. A fifth of ψ decays in a step of 0.418 / (16 + 16).
    slow, fast = np.roots([1, 0.2 * 32 / 0.418, wave**2])
    exact = (fast * np.exp(slow * 0.3) - slow * np.exp(fast * 0.3)) / (fast - slow)
    found = 2e6 * total(solver, solver.state[4] * fd.sin(wave * x))
    assert found == pytest.approx(exact, rel=2e-3)


def totals(solver):
    return np.array([total(solver, solver.state[i]) for i in range(8)])


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.sampled_from(["quadrilateral", "triangle"]), st.floats(0, 3), st.floats(-3, 3))
def test_all_is_conserved_where_the_field_has_a_divergence(cell, phase, speed):
    mesh = box(cell, 5)
    flow = smooth_flow(mesh, fd.Constant(phase))
    initial = Primitive(
        density=explosion(mesh).density,
        velocity=fd.Constant(speed) * flow.velocity,
        magnetic_field=flow.magnetic_field,
        pressure=flow.pressure,
    )
    solver = MHDSolver(mesh, initial, degree=2)
    before = totals(solver)
    assert abs(solver.div_b.dat.data_ro).max() > 0.02
    solver.run(0.1)
    assert solver.statistics.powell_share == 0
    assert totals(solver) == pytest.approx(before, abs=1e-13)


def test_powells_term_keeps_a_cold_stream_warm_where_the_field_has_a_divergence():
    """Without the term, (v·B) ∇·B would take the heat within a hundredth of this time."""
    mesh = box("quadrilateral", 16)
    x = fd.SpatialCoordinate(mesh)[0]
    field = 1 + 0.1 * fd.sin(2 * fd.pi * x)
    initial = Primitive(density=1, velocity=10, magnetic_field=field, pressure=1e-3)
    for dual_energy in False, True:
        solver = MHDSolver(mesh, initial, degree=2, dual_energy=dual_energy)
        solver.run(0.02)
        assert is_positive(solver)
        share = solver.statistics.powell_share
        assert share == 0 if dual_energy else 0.05 < share < 0.9
        assert solver.statistics.rejected_steps == 0

    published = MHDSolver(mesh, initial, degree=2, entropy_filter=EntropyFilter.paper())
    published.step()
    assert published.statistics.powell_share == 1


@pytest.mark.filterwarnings("ignore:.*crosses boundary")
@pytest.mark.parametrize("side", [Wall(), Reflecting(), Outflow()], ids=lambda c: type(c).__name__)
def test_div_b_dies_away_in_a_box(side):
    mesh = box("quadrilateral", 8, periodic="")
    x, y = fd.SpatialCoordinate(mesh)
    bump = 0.1 * fd.exp(-((x - 0.4) ** 2 + (y - 0.5) ** 2) / 0.02)
    initial = Primitive(density=1, pressure=1, magnetic_field=(bump, bump / 2))
    solver = MHDSolver(mesh, initial, degree=2, boundaries={"on_boundary": side})
    before, energy = fd.norm(solver.div_b), total(solver, solver.state[7])
    solver.run(4)
    assert fd.norm(solver.div_b) < 0.01 * before
    if not isinstance(side, Outflow):
        assert total(solver, solver.state[7]) == pytest.approx(energy, rel=1e-13)


def test_a_drifting_loop_makes_no_spurious_field():
    solver = DriftingLoop().solver(12)
    solver.run(1)
    assert abs(solver.state.dat.data_ro[:, 6]).max() < 1e-15


def test_the_field_in_the_plane_converges_at_full_order():
    """At rest, nothing else removes the divergence that truncation makes."""
    case, errors = FastWave(), []
    for count in 24, 48:
        solver = case.solver(mesh=bent(box("quadrilateral", count), 0.03), degree=2)
        solver.run(0.25)
        miss = case.miss(solver)
        errors.append(mean_length(fd.as_vector([miss[4], miss[5]]), 2))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_the_automatic_step_stays_stable_on_skewed_cells(cell):
    mesh = box(cell, 4)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[1, 0], [3, 0.5]]
    still = Primitive(density=1, pressure=1)
    solver = MHDSolver(mesh, still, degree=2, entropy_filter=NO_ENTROPY_BOUND)
    field = solver.state.dat.data[:, 4:6]
    field[:] = 1e-10 * np.random.default_rng(0).normal(size=field.shape)
    before = np.linalg.norm(field)
    solver.run(300 * solver.step())
    assert np.linalg.norm(field) < before
