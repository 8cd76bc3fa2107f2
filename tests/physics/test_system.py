"""An auxiliary field, which no kernel, boundary condition or source has heard of."""

import firedrake as fd
import numpy as np
import pytest
from support import by_position, code_of_everything, difference, distance, everything

import firedrake_mhd.problem
from firedrake_mhd import MHDSolver, Operators, Primitive, load_checkpoint
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.physics.system import IdealMHD, joined

pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds")

BACKENDS = ["cpu", "assemble", pytest.param("opencl", marks=pytest.mark.opencl)]


class Clocked(IdealMHD):
    """Adds a field that stays in place and counts the time."""

    auxiliary = ("clock/τ",)

    def flux(self, state, direction):
        return joined(state.flux(direction), [0])

    def face_flux(self, riemann, left, right, normal):
        return joined(super().face_flux(riemann, left, right, normal), [0])

    def cleaning_source(self, state, div_b, inverse_size):
        # An equilibrium's own rate is taken off, so the clock only runs where the gas moves.
        rate = fd.conditional(state.momentum**2 > 0, 1.0, 0.0)
        return self.rate(joined([0] * 8, [rate]))


def choose(monkeypatch, system):
    monkeypatch.setattr(firedrake_mhd.problem, "choose_system", lambda *_: system)


def clock(solver):
    return solver.model.auxiliary["clock/τ"].dat.data_ro


@pytest.mark.slow
def test_tracers_follow_the_auxiliary_fields(monkeypatch):
    choose(monkeypatch, Clocked)
    mesh = box("interval", 8)
    (x,) = fd.SpatialCoordinate(mesh)
    dye = {"dye": fd.sin(2 * fd.pi * x)}
    solver = MHDSolver(mesh, Primitive(density=2, pressure=1, velocity=1, tracers=dye), degree=1)
    solver.run(0.25)
    np.testing.assert_allclose(clock(solver), 0.25, rtol=1e-13)
    assert distance(solver, solver.tracers["dye"], -fd.cos(2 * fd.pi * x)) < 0.1


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_auxiliary_field_lives_beside_the_state(backend, monkeypatch, tmp_path):
    def resume(name):
        saved = load_checkpoint(tmp_path / name)
        return MHDSolver.from_checkpoint(saved, backend=backend, **code_of_everything(saved.mesh))

    choose(monkeypatch, IdealMHD)
    plain = everything(backend=backend)
    plain.run(0.02)
    plain.save_checkpoint(tmp_path / "plain.h5")
    choose(monkeypatch, Clocked)
    solver = everything(backend=backend)
    assert not clock(solver).any()
    solver.run(0.02)
    assert solver.state.ufl_shape == (8,)
    assert difference(solver, plain) < 1e-10
    np.testing.assert_allclose(clock(solver), 0.02, rtol=1e-3)

    solver.save_checkpoint(tmp_path / "clocked.h5")
    resumed = resume("clocked.h5")
    for each in solver, resumed:
        each.run(0.03)
    np.testing.assert_array_equal(by_position(resumed)[1], by_position(solver)[1])
    np.testing.assert_array_equal(np.sort(clock(resumed)), np.sort(clock(solver)))
    assert not clock(resume("plain.h5")).any()
    choose(monkeypatch, IdealMHD)
    assert not resume("clocked.h5").model.auxiliary


@pytest.mark.slow
def test_operators_act_on_the_gas_alone(monkeypatch):
    rates = []
    for system in IdealMHD, Clocked:
        choose(monkeypatch, system)
        operators = Operators(everything())
        operators.filter(operators.entropy_bound(0))
        rates.append(operators.l1(0).dat.data_ro + operators.l2(0).dat.data_ro)
    np.testing.assert_allclose(*rates, rtol=0, atol=1e-11)
