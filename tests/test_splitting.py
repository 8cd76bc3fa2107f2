"""The automatic step, retries, and what happens when nothing helps."""

import warnings
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from support import NO_ENTROPY_BOUND, explosion, is_positive, total

from firedrake_mhd import Dirichlet, MHDSolver, Operators, Outflow, PositivityError, Primitive
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.meshes import box

STILL = Primitive(density=1, pressure=1)
THREE_STAGES = replace(NO_ENTROPY_BOUND, relax_resolved=False)


@pytest.mark.parametrize(
    ("cell", "counts", "margin", "settings"),
    [
        ("interval", 8, 1.2, THREE_STAGES),
        ("quadrilateral", (4, 40), 1.2, THREE_STAGES),
        ("triangle", 4, 1.3, THREE_STAGES),
        ("hexahedron", 4, 1.2, THREE_STAGES),
        ("tetrahedron", 3, 1.6, THREE_STAGES),
        # Four stages are limited by a fast flow, and bear up to 1.6 times as much in gas at rest.
        ("interval", 8, 1.35, NO_ENTROPY_BOUND),
        ("quadrilateral", (4, 40), 1.45, NO_ENTROPY_BOUND),
        ("triangle", 4, 2, NO_ENTROPY_BOUND),
        ("hexahedron", 4, 2, NO_ENTROPY_BOUND),
        ("tetrahedron", 3, 2.2, NO_ENTROPY_BOUND),
    ],
)
@pytest.mark.filterwarnings("ignore:dt = ")
def test_the_automatic_step_is_stable_and_near_the_limit(cell, counts, margin, settings):
    solver = MHDSolver(box(cell, counts), STILL, degree=2, entropy_filter=settings)
    still = solver.state.dat.data_ro.copy()
    noise = 1e-10 * np.random.default_rng(0).normal(size=still.shape)

    def growth(dt, steps):
        solver.state.dat.data[:] = still + noise
        solver.run(solver.t + steps * dt, dt)
        return np.linalg.norm(solver.state.dat.data_ro - still) / np.linalg.norm(noise)

    stable = solver.step()
    assert growth(stable, 200) < 1
    assert growth(margin * stable, 50) > 10


@pytest.mark.parametrize(
    ("cell", "cells", "limit", "settings"),
    [("quadrilateral", 4, 0.418 / 8, THREE_STAGES), ("interval", 32, 0.619 / 32, NO_ENTROPY_BOUND)],
)
def test_the_warning_starts_where_the_step_turns_unstable(cell, cells, limit, settings):
    solver = MHDSolver(box(cell, cells), STILL, degree=2, entropy_filter=settings)
    limit, still = limit / np.sqrt(5 / 3), solver.state.dat.data_ro.copy()
    noisy = still + 1e-10 * np.random.default_rng(0).normal(size=still.shape)
    solver.state.dat.data[:] = noisy
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "dt = ")
        solver.run(300 * 0.995 * limit, 0.995 * limit)
    assert np.abs(solver.state.dat.data_ro - still).max() < 1e-9
    solver.state.dat.data[:] = noisy  # the stable steps have damped the mode that is to grow
    with pytest.warns(UserWarning, match="stability limit"):
        solver.run(2 * solver.t, 1.02 * limit)
    assert np.abs(solver.state.dat.data_ro - still).max() > 1e-8


def test_run_ends_exactly_and_can_go_on():
    solver = MHDSolver(box("interval", 8), STILL, degree=2)
    solver.run(0.1, 1e-3)
    assert (solver.t, solver.statistics.steps) == (0.1, 100)
    solver.run(0.1)
    solver.run(0.3)
    assert solver.t == 0.3


def test_a_fixed_step_that_is_far_too_large_warns_once_and_is_subdivided():
    mesh = box("quadrilateral", 6)
    solver = MHDSolver(mesh, explosion(mesh, far_density=1), degree=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver.step(0.02)
        solver.step(0.02)
    assert sum("stability limit" in str(warning.message) for warning in caught) == 1
    assert solver.t == 0.04
    assert solver.statistics.rejected_steps > 0
    assert is_positive(solver)
    assert total(solver, solver.density) == pytest.approx(1, rel=1e-12)


def inflow(speed):
    return {
        1: Dirichlet(lambda t: Primitive(density=1, velocity=speed(t), pressure=1)),
        2: Outflow(),
    }


def test_an_inflow_that_starts_suddenly_is_not_overtaken():
    boundaries = inflow(lambda t: fd.conditional(t > 0.01, 300, 0))
    solver = MHDSolver(box("interval", 20, periodic=""), STILL, degree=2, boundaries=boundaries)
    solver.run(0.05)
    assert total(solver, solver.velocity[0]) == pytest.approx(300, rel=1e-3)


def heated(power):
    return MHDSolver(
        box("interval", 8), STILL, degree=2, sources=[lambda u, t: [0] * 7 + [power(t)]]
    )


def test_cooling_to_nothing_stops_with_the_last_good_state(tmp_path):
    solver = heated(lambda t: -3)
    with pytest.raises(PositivityError, match=r"t = 0\.(5|49999).*pressure.*near \(0\.\d+\)"):
        solver.run(1)
    assert solver.t == pytest.approx(0.5, abs=1e-6)
    assert is_positive(solver)
    assert total(solver, solver.state[7]) == pytest.approx(1.5 - 3 * solver.t, abs=1e-13)
    solver.save_checkpoint(tmp_path / "last.h5")


def test_a_value_that_is_not_finite_never_reaches_the_state():
    solver = heated(lambda t: fd.sqrt(0.1 - t))
    with pytest.raises(PositivityError, match="not finite"):
        solver.run(1)
    assert solver.t == pytest.approx(0.1, abs=1e-6)
    assert is_positive(solver)


def test_a_step_that_shrinks_without_end_is_an_error():
    boundaries = inflow(lambda t: fd.conditional(t > 0.1, 1e6, 0))
    solver = MHDSolver(box("interval", 20, periodic=""), STILL, degree=2, boundaries=boundaries)
    with pytest.raises(PositivityError, match="step has shrunk"):
        solver.run(1)


def test_the_state_may_be_written_between_steps():
    solver = MHDSolver(box("interval", 8), STILL, degree=2)
    data, slow = solver.state.dat.data, solver.step()
    data[:, 7] /= 100  # through an array that was taken earlier, and to a lower entropy
    assert solver.step() == pytest.approx(10 * slow)
    assert total(solver, solver.pressure) == pytest.approx(0.01)
    assert solver.statistics.filtered_share == 0
    data[3, 0] = -1
    for _ in range(2):
        with pytest.raises(ValueError, match=r"density of solver\.state is -1"):
            solver.step()


@pytest.mark.parametrize(
    ("name", "cells", "riemann"),
    [
        ("leblanc", 100, "hll"),
        ("vacuum", 100, "hll"),
        ("rotor", 24, "hll"),
        ("jet", 20, "hll"),
        *(("blast", 16, riemann) for riemann in ("rusanov", "hll", "hllc", "hlld")),
    ],
)
def test_hard_problems_finish_with_the_defaults(name, cells, riemann):
    case = get_case(name)
    mesh = box("quadrilateral", cells, -0.5, 0.5) if name == "blast" else case.mesh(cells)
    solver = case.solver(mesh=mesh, degree=2, riemann=riemann)
    mass = total(solver, solver.density)
    solver.run(case.t_end)
    assert is_positive(solver)
    if name == "jet":  # 1.4 × 800 × 0.05 enters in unit time, and the nozzle's lip leaks a little
        assert total(solver, solver.density) - mass == pytest.approx(56 * case.t_end, rel=0.05)
    else:
        assert total(solver, solver.density) == pytest.approx(mass, rel=1e-12)
    if name == "leblanc":
        assert solver.statistics.steps < 500


def test_a_blast_written_into_cold_gas_is_not_measured_by_the_steps_before_it():
    solver = MHDSolver(box("interval", 64), Primitive(density=1, pressure=1e-12), degree=2)
    solver.step()
    (x,) = fd.SpatialCoordinate(solver.mesh)
    blast = fd.as_vector([0] * 7 + [fd.exp(-(((x - 0.5) / 0.05) ** 2))])
    solver.state.interpolate(solver.state + blast)
    energy = total(solver, solver.state[7])
    solver.run(solver.t + 15)
    assert solver.statistics.steps > 1100
    assert total(solver, solver.state[7]) == pytest.approx(energy, rel=1e-12)


def test_a_run_that_keeps_rejecting_steps_says_so_once():
    mesh = box("quadrilateral", 6)
    solver = MHDSolver(mesh, explosion(mesh, far_density=1), degree=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver.run(10, dt=0.1, progress=False)
    assert sum("steps have been rejected" in str(warning.message) for warning in caught) == 1


def test_a_mesh_that_has_moved_is_refused_until_it_is_put_back():
    mesh = box("interval", 8)
    solver = MHDSolver(mesh, STILL, degree=2)
    mesh.coordinates.dat.data[:] *= 2
    for use in solver.step, lambda: solver.div_b, lambda: Operators(solver).l1(0):
        with pytest.raises(ValueError, match="coordinates have changed since the solver was made"):
            use()
    mesh.coordinates.dat.data[:] /= 2
    assert solver.step() > 0
