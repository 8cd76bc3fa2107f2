"""Properties of the fluxes of the partial energies, under every Riemann solver."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from mpi4py import MPI
from test_riemann import GAMMA, compiled, problems

from firedrake_mhd.codegen.cpu.host import Host
from firedrake_mhd.physics import dual_energy
from firedrake_mhd.physics.eos import IdealGas
from firedrake_mhd.physics.riemann import RIEMANN_SOLVERS
from firedrake_mhd.physics.system import IdealMHD

pytestmark = pytest.mark.parametrize("name", RIEMANN_SOLVERS)
VOLUME, HEAT, GAS = 6, 7, 8


@cache
def columns(name):
    device, equations, width = Host(MPI.COMM_SELF), IdealMHD(IdealGas(GAMMA)), dual_energy.WIDTH
    k = device.builder("columns", 1)
    inputs = k.cell_argument("inputs", 19).view(0, 19)
    sides = (equations.state(inputs[0, first : first + 8]) for first in (0, 8))
    found = dual_energy.face_flux(equations, RIEMANN_SOLVERS[name], *sides, inputs[0, 16:])
    k.set(k.cell_argument("result", width, written=True).view(0, width)[0], found)
    k.finish()
    buffers = {"inputs": device.zeros(19 * k.lanes), "result": device.zeros(width * k.lanes)}
    launch = device.bind(k, buffers, 1)

    def flux(a, b, n):
        buffers["inputs"][:] = np.repeat(np.concatenate([a, b, n]), k.lanes)
        launch()
        return buffers["result"][:: k.lanes].copy()

    return flux


def heat_of(u):
    return u[7] - u[1:4] @ u[1:4] / u[0] / 2 - u[4:7] @ u[4:7] / 2


@given(problem=problems())
def test_they_are_consistent(name, problem):
    u, _, n, _ = problem
    v, b, heat = u[1:4] / u[0], u[4:7], heat_of(u)
    enthalpy = GAMMA * heat + u[0] * v @ v / 2
    exact = [
        *(b @ b / 2 * n - (b @ n) * b),
        *np.cross(n, b),
        *np.dot(v, n) * np.r_[1, heat, enthalpy],
    ]
    np.testing.assert_allclose(columns(name)(u, u, n), exact, rtol=1e-7, atol=1e-9 * (1 + u[7]))


@given(problem=problems())
def test_both_sides_find_the_same(name, problem):
    left, right, n, _ = problem
    forth, back = columns(name)(left, right, n), columns(name)(right, left, -n)
    np.testing.assert_allclose(forth, -back, rtol=0, atol=1e-9 * abs(forth).max())


@given(problem=problems())
def test_heat_crosses_with_the_mass_so_a_uniform_temperature_stays(name, problem):
    left, right, n, _ = problem
    right = right.copy()
    right[7] += heat_of(left) * right[0] / left[0] - heat_of(right)
    found, mass = columns(name)(left, right, n), compiled(name)(left, right, n)[0]
    scale = max(left[0], right[0]) * (1 + abs(found[VOLUME]))
    assert found[HEAT] * left[0] / heat_of(left) == pytest.approx(mass, rel=1e-4, abs=1e-4 * scale)
