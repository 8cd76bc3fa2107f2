"""Each source's energy, against exact values and the change in the total."""

import firedrake as fd
import numpy as np
import pytest
from support import smooth_flow, total

from firedrake_mhd import Gravity, MHDSolver, Primitive, load_checkpoint
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.terms.sources.sub_cycling import TOLERANCE

pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds", "ignore:.*∇·B")


def sources(rate):
    def heating(state, t):
        return [0] * 7 + [fd.Constant(3) * t**2]

    def cooling(state, t):
        return [0] * 7 + [fd.Constant(rate) * (state.density - state.pressure)]

    return [Gravity((0.5,)), heating, cooling]


def budget(solver, t_end=0.1, dt=None):
    before = total(solver, solver.state[7])
    solver.run(t_end, dt, progress=False)
    gained, found = total(solver, solver.state[7]) - before, solver.statistics
    assert sum(found.source_energy) + found.dual_energy_error == pytest.approx(gained, abs=1e-12)
    return found.source_energy


def check_budget(rate, dt=None, **options):
    mesh = box("interval", 8)
    solver = MHDSolver(mesh, smooth_flow(mesh), sources=sources(rate), **options)
    momentum = total(solver, solver.state[1])
    assert solver.statistics.source_energy == (0, 0, 0)
    work, heat, _ = budget(solver, dt=dt)
    tolerance = TOLERANCE if rate > 1e3 else 1e-12
    assert work == pytest.approx(0.5 * (momentum * 0.1 + 0.25 * 0.1**2), rel=tolerance)
    assert heat == pytest.approx(0.1**3, rel=2e-3 if rate > 1e3 else 1e-12)


@pytest.mark.parametrize("rate", [2, 1e6], ids=["explicit", "sub-cycled"])
@pytest.mark.parametrize(
    "backend", ["cpu", "assemble", pytest.param("opencl", marks=pytest.mark.opencl)]
)
def test_the_budget_closes(backend, rate):
    check_budget(rate, backend=backend)


@pytest.mark.parallel(3)
def test_the_budget_closes_on_three_ranks():
    check_budget(2)


def test_a_rejected_step_does_not_count():
    mesh = box("interval", 8)
    solver = MHDSolver(mesh, smooth_flow(mesh), sources=sources(2))
    with pytest.warns(UserWarning, match="stability limit"):
        budget(solver, 0.2, 0.2)
    assert solver.statistics.rejected_steps > 0


@pytest.mark.parametrize("rate", [0.01, 1e6], ids=["explicit", "sub-cycled"])
def test_the_budget_of_a_cold_gas_closes_with_its_error(rate):
    mesh = box("interval", 8)
    s = fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[0])
    gas = Primitive(density=1 + 0.2 * s, pressure=1, velocity=(1, s), magnetic_field=(30, s))
    solver = MHDSolver(mesh, gas, sources=sources(rate))
    before = total(solver, solver.state[7])
    solver.run(0.02)
    found = solver.statistics
    assert found.dual_energy_share > 0.9
    gained = total(solver, solver.state[7]) - before - found.dual_energy_error
    assert sum(found.source_energy) == pytest.approx(gained, abs=1e-13 * before)


def test_a_restart_keeps_each_sources_own(tmp_path):
    mesh, (gravity, heating, cooling) = box("interval", 8), sources(2)
    solver = MHDSolver(mesh, smooth_flow(mesh), sources=[gravity, heating, cooling])
    before = budget(solver)
    solver.save_checkpoint(tmp_path / "run.h5")
    checkpoint = load_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(checkpoint, sources=[cooling, gravity, heating, Gravity(1)])
    assert resumed.statistics.source_energy == (before[2], before[0], before[1], 0)
    assert MHDSolver.from_checkpoint(checkpoint, sources=[]).statistics.source_energy == ()
    assert np.all(before)
