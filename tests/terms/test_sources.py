"""Sources that are faster than the waves, against the exact solutions of their equations."""

import firedrake as fd
import numpy as np
import pytest
from support import GAMMA, distance, is_positive, pressure_of, total

from firedrake_mhd import Dirichlet, Gravity, MHDSolver, Outflow, Primitive, Reflecting
from firedrake_mhd.cases.meshes import box

COLD = 0.01
#: ``τ dT/dt``, and T after so many τ.
LAWS = {
    "relaxation": (lambda T: COLD - T, lambda t: COLD + (1 - COLD) * np.exp(-t)),
    "cut off": (
        lambda T: fd.conditional(T > COLD, -fd.sqrt(T), 0),
        lambda t: max(1 - t / 2, COLD**0.5) ** 2,
    ),
}


def cooling(law, tau):
    tau = fd.Constant(tau)

    def source(state, t):
        rate = law(state.pressure / state.density) / tau
        return [0] * 7 + [state.density * rate / (GAMMA - 1)]

    return source


def drag(tau, power=0):
    tau = fd.Constant(tau)

    def source(state, t):
        force = -state.momentum / tau * (fd.sqrt(state.velocity**2) if power else 1)
        return [0, *force, 0, 0, 0, fd.dot(force, state.velocity)]

    return source


def ring(sources, cells=32, **state):
    mesh = box("interval", cells)
    return MHDSolver(mesh, Primitive(**{"density": 1, "pressure": 1} | state), sources=sources)


@pytest.mark.parametrize("tau", [1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("name", LAWS)
def test_cooling_is_followed_at_the_pace_of_the_waves(name, tau):
    law, exact = LAWS[name]
    solver = ring([cooling(law, tau)])
    for t in sorted({tau, 3 * tau, 0.05, 1}):
        solver.run(t)
        assert pressure_of(solver.state.dat.data_ro) == pytest.approx(exact(t / tau), rel=0.01)
    assert solver.statistics.steps < 100
    assert solver.statistics.rejected_steps < 5


def test_a_fixed_step_may_be_far_longer_than_the_cooling_time():
    solver = ring([cooling(LAWS["relaxation"][0], 1e-5)])
    solver.run(0.01, dt=1e-3)
    assert solver.statistics.steps == 10
    assert pressure_of(solver.state.dat.data_ro) == pytest.approx(COLD, rel=1e-6)


@pytest.mark.parametrize("tau", [1e-2, 1e-4, 1e-6])
def test_drag_against_pressure_diffuses_at_its_own_rate(tau):
    """``ρ'' + ρ'/τ + c²k² ρ = 0``. Splitting the drag off would put the step in the place of τ."""
    mesh, size = box("interval", 16), 1e-5
    mode = fd.cos(2 * fd.pi * fd.SpatialCoordinate(mesh)[0])
    start = Primitive(density=1 + size * mode, pressure=1 + GAMMA * size * mode)
    solver = MHDSolver(mesh, start, sources=[drag(tau)])
    solver.run(0.5)
    fast, slow = np.sort(np.roots([1, 1 / tau, GAMMA * 4 * np.pi**2]))
    lost = 1 - 2 * total(solver, (solver.density - 1) * mode) / size
    assert lost == pytest.approx(1 - fast / (fast - slow) * np.exp(slow * 0.5), rel=0.02)


def test_quadratic_drag_from_rest_reaches_its_terminal_speed():
    solver = ring([Gravity(1), drag(1e-8, power=1)])
    for t in 1e-4, 0.1:
        solver.run(t)
        speed = 1e-4 * np.tanh(t / 1e-4)
        assert solver.state.dat.data_ro[:, 1] == pytest.approx(speed, rel=0.01)


@pytest.mark.parametrize("name", LAWS)
def test_a_shock_that_cools_at_once_is_isothermal(name):
    """Gas at Mach 2 hits a wall. P rises by the square of the shock's Mach number, 1 + √2."""
    mesh = box("interval", 32, periodic="")
    stream = Primitive(density=1, pressure=COLD, velocity=-2 * COLD**0.5)
    boundaries = {1: Reflecting(), 2: Dirichlet(stream)}
    solver = MHDSolver(mesh, stream, boundaries=boundaries, sources=[cooling(LAWS[name][0], 1e-6)])
    solver.run(15, progress=False)
    (x,) = fd.SpatialCoordinate(mesh)
    behind = fd.conditional(abs(x - 0.3) < 0.15, 1, 0)
    mean = total(solver, behind * solver.pressure) / total(solver, behind)
    assert mean == pytest.approx(COLD * (1 + 2**0.5) ** 2, rel=0.01)
    u = solver.state.dat.data_ro
    assert (pressure_of(u) / u[:, 0]).max() < 1.01 * COLD
    assert solver.statistics.steps < 2000


def test_a_burst_of_heat_into_cold_gas_is_no_failure():
    """The step shrinks a millionfold, for good reason."""
    mesh = box("interval", 32, periodic="")
    (x,) = fd.SpatialCoordinate(mesh)
    shape = fd.exp(-(((x - 0.5) / 0.1) ** 2))

    def burst(state, t):
        return [0] * 7 + [fd.conditional(t > 1, 1e12, 0) * shape]

    cold = Primitive(density=1, pressure=1e-12)
    solver = MHDSolver(mesh, cold, boundaries={"on_boundary": Outflow()}, sources=[burst])
    solver.run(1)
    energy = total(solver, 1e12 * 2e-5 * shape)
    solver.run(1 + 2e-5)
    assert is_positive(solver)
    assert total(solver, solver.state[7]) == pytest.approx(energy, rel=0.01)
    assert distance(solver, solver.density, 1) > 0.01
