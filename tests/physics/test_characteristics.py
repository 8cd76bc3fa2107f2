"""The split of an offset into waves, against the eigenvectors that NumPy finds."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import GAMMA

from firedrake_mhd.physics.characteristics import Waves
from firedrake_mhd.physics.equations import State

COMPONENT = st.one_of(st.just(0.0), st.floats(0.01, 3), st.floats(-3, -0.01))
VECTOR = st.tuples(COMPONENT, COMPONENT, COMPONENT).map(np.array)
POSITIVE = st.floats(-3, 3, allow_subnormal=False).map(np.exp)


@pytest.fixture(scope="module")
def entering():
    """The matrix that takes an offset to its entering part."""
    mesh = fd.UnitIntervalMesh(1)
    result = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=8))
    q, n, offset = (fd.Constant(np.ones(size)) for size in (8, 3, 8))
    v, field = (fd.as_vector([q[i + axis] for axis in range(3)]) for i in (1, 4))
    state = State.from_primitive(q[0], v, field, q[7], GAMMA)
    interpolator = fd.get_interpolator(
        fd.interpolate(Waves(state, n).entering(offset, state), result.ufl_function_space())
    )

    def matrix(density, velocity, field, pressure, normal):
        q.assign([density, *velocity, *field, pressure])
        n.assign(normal)
        columns = []
        for unit in np.eye(8):
            offset.assign(unit)
            columns.append(interpolator.assemble(tensor=result).dat.data_ro.ravel().copy())
        return np.array(columns).T

    return matrix


def wave_matrix(density, velocity, field, pressure, n):
    """Of Powell's equations along n, for (ln ρ, v, B, ln P)."""
    a = velocity @ n * np.eye(8)
    a[0, 1:4], a[7, 1:4], a[1:4, 7] = n, GAMMA * n, pressure / density * n
    a[1:4, 4:7] = (np.outer(n, field) - field @ n * np.eye(3)) / density
    a[4:7, 1:4] = np.outer(field, n) - field @ n * np.eye(3)
    return a


def entering_part(density, velocity, field, pressure, n):
    sound = np.sqrt(GAMMA * pressure / density)
    symmetric = np.diag([1.0, 1, 1, 1, *[density**-0.5] * 3, sound / GAMMA])
    symmetric[0, 7] = -1 / GAMMA
    inverse = np.linalg.inv(symmetric)
    matrix = symmetric @ wave_matrix(density, velocity, field, pressure, n) @ inverse
    assert np.allclose(matrix, matrix.T)
    speeds, waves = np.linalg.eigh(matrix)
    speeds /= np.ptp(speeds) / 2
    assume(not ((speeds > 1e-12) & (speeds < 1.1e-3)).any())
    return inverse @ (waves * (speeds < 1e-3)) @ waves.T @ symmetric


@given(POSITIVE, VECTOR, VECTOR, POSITIVE, VECTOR.filter(np.any))
def test_only_the_waves_that_enter_are_kept(entering, density, velocity, field, pressure, normal):
    state = density, velocity, field, pressure, normal / np.linalg.norm(normal)
    expected = entering_part(*state)
    assert np.abs(entering(*state) - expected).max() < 1e-8 * max(1, np.abs(expected).max())


@pytest.mark.parametrize("across", [0, 1e-14, 1e-9, 1e-5])
def test_three_speeds_may_meet(entering, across):
    normal = np.array([0.6, 0.8, 0])
    state = 1.0, 0.5 * normal, normal + np.array([0, 0, across]), 1 / GAMMA, normal
    symmetric = np.diag([1, 1, 1, 1, 1, 1, 1, 1 / GAMMA])
    found, a = entering(*state), wave_matrix(*state)
    assert np.trace(found) == pytest.approx(3, abs=1e-4)
    assert np.abs(symmetric @ (a @ found + 0.5 * found)).max() < 1e-4  # all enter at 0.5 − 1
