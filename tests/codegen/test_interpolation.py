"""Algebra on the nodes needs no kernel, and gives what Firedrake's interpolation does."""

import firedrake as fd
import numpy as np
import pytest

from firedrake_mhd.cases.meshes import box
from firedrake_mhd.codegen import array_evaluation
from firedrake_mhd.meshes import spaces
from firedrake_mhd.meshes.spaces import interpolated, nodal_space


def random_function(space):
    function = fd.Function(space)
    function.dat.data_wo[:] = np.random.default_rng(0).uniform(-1, 1, function.dat.data_ro.shape)
    return function


def assert_agrees(expression, space):
    expected = fd.Function(space).interpolate(expression).dat.data_ro_with_halos
    found = interpolated(expression, space).dat.data_ro_with_halos
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-14)


@pytest.mark.parallel([1, 2])
def test_algebra_on_the_same_nodes_needs_no_kernel(monkeypatch):
    mesh = box("quadrilateral", 5)
    u, s = random_function(nodal_space(mesh, 2, 3)), random_function(nodal_space(mesh, 2))
    c = fd.Constant([[2.0, 0.0], [-3.0, 2.0]])
    test = fd.Or(fd.And(u[0] > 0, fd.Not(u[1] >= s)), fd.eq(c[0, 1], 1))
    parts = [f(u[0]) for f in (abs, fd.exp, fd.sin, fd.cos, fd.tan, fd.sinh, fd.cosh, fd.tanh)]
    parts += [fd.conditional(test, fd.sqrt(u[0]), fd.dot(u, u) / c[1, 0]), fd.ln(2 + s), 0, c[1, 1]]
    parts += [fd.min_value(s, u[1]), fd.max_value(s, 0), abs(s) ** c[0, 0], u.sub(2) ** 3]
    monkeypatch.setattr(array_evaluation, "CHUNK", 7)
    monkeypatch.delattr(spaces, "assemble")
    assert_agrees(fd.as_vector(parts), nodal_space(mesh, 2, len(parts)))


@pytest.mark.parametrize("kind", ["other nodes", "derivative", "position", "rare function"])
def test_anything_else_is_left_to_firedrake(kind):
    mesh = box("interval", 4)
    space = nodal_space(mesh, 3)
    own = random_function(space)
    expression = {
        "other nodes": own + random_function(fd.FunctionSpace(mesh, "DG", 3, variant="equispaced")),
        "derivative": own.dx(0),
        "position": own * fd.SpatialCoordinate(mesh)[0],
        "rare function": fd.erf(own),
    }[kind]
    assert_agrees(expression, space)
