"""Properties of He and Hp on random cells, checked with NumPy."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import GAMMA, pressure_of

from firedrake_mhd import EntropyFilter, MHDSolver, Operators, PositivityError, Primitive
from firedrake_mhd.cases.meshes import bent, box

FLOOR = 1e-8
GRIDS = {
    "interval": (lambda: box("interval", 9), 4),
    "bent quadrilateral": (lambda: bent(box("quadrilateral", 3), 0.08), 3),
    "triangle": (lambda: box("triangle", 3), 2),
    "hexahedron": (lambda: box("hexahedron", 3), 2),
    "tetrahedron": (lambda: box("tetrahedron", 3), 2),
}


class Cells:
    """A solver's state as ``[cell, node, component]``, through Firedrake's own maps."""

    def __init__(self, mesh, degree, entropy_filter):
        uniform = Primitive(density=1, pressure=1)
        self.solver = MHDSolver(mesh, uniform, degree=degree, entropy_filter=entropy_filter)
        self.operators = Operators(self.solver)
        nodes = self.solver.state.function_space().sub(0).collapse()
        self.bound = fd.Function(self.solver.limiting.function_space())
        self.bound.dat.data[:] = np.arange(len(self.bound.dat.data))
        owner = fd.Function(nodes).interpolate(self.bound).dat.data_ro.round()
        self.dofs = np.argsort(owner, kind="stable").reshape(len(self.bound.dat.data), -1)
        masses = fd.assemble(fd.TestFunction(nodes) * self.solver.dx).dat.data_ro[self.dofs]
        self.weights = masses / masses.sum(axis=1, keepdims=True)

    def mean(self, u):
        return np.einsum("cn,cnv->cv", self.weights, u)

    def filtered(self, u, bound=None):
        self.solver.state.dat.data[self.dofs] = u
        if bound is not None:
            self.bound.dat.data[:] = bound
        self.operators.filter(None if bound is None else self.bound)
        return self.solver.state.dat.data_ro[self.dofs]


@cache
def cells_of(name, kernel="2k"):
    build, degree = GRIDS[name]
    floors = EntropyFilter(
        density_floor=FLOOR, pressure_floor=FLOOR, kernel=kernel, limit_density_contrast=False
    )
    return Cells(build(), degree, floors)


def random_cells(cells, seed, beta, spread):
    """Cells whose means are admissible, and whose nodes stray from them by about `spread`."""
    random, count = np.random.default_rng(seed), len(cells.dofs)
    density, v, b = 10 ** random.uniform(-2, 2, count), *random.normal(size=(2, count, 3))
    pressure = np.maximum(beta * (b**2).sum(axis=1), 10 * FLOOR)
    energy = pressure / (GAMMA - 1) + (density * (v**2).sum(axis=1) + (b**2).sum(axis=1)) / 2
    mean = np.column_stack([density, density[:, None] * v, b, energy])
    noise = random.normal(size=(*cells.dofs.shape, 8))
    noise -= cells.mean(noise)[:, None]
    return mean[:, None] * (1 + spread * noise), pressure * density**-GAMMA


@pytest.mark.parametrize("name", GRIDS)
@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32),
    beta=st.sampled_from([1e-7, 1e-3, 1, 100]),
    spread=st.sampled_from([1e-6, 1e-2, 0.3, 30]),
    share=st.sampled_from([0, 0.5, 0.999]),
)
def test_the_result_is_admissible_and_keeps_the_mean(name, seed, beta, spread, share):
    cells = cells_of(name)
    u, entropy = random_cells(cells, seed, beta, spread)
    bound = share * entropy
    result = cells.filtered(u, bound if share else None)
    density, pressure = result[..., 0], pressure_of(result)
    assert density.min() >= FLOOR
    assert pressure.min() >= FLOOR
    assert (pressure + 1e-14 * result[..., 7] >= bound[:, None] * density**GAMMA).all()
    assert (np.abs(cells.mean(result) - cells.mean(u)) <= 1e-13 * np.abs(u).max(axis=1)).all()
    assert np.array_equal(cells.filtered(result, bound if share else None), result)


@pytest.mark.parametrize("name", GRIDS)
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_admissible_cells_are_untouched_beside_others(name, seed):
    cells = cells_of(name)
    calm, entropy = random_cells(cells, seed, 1000, 1e-3)
    wild, _ = random_cells(cells, seed, 1000, 30)
    is_calm = np.arange(len(calm)) % 3 > 0
    result = cells.filtered(np.where(is_calm[:, None, None], calm, wild), 0.5 * entropy)
    assert np.array_equal(result[is_calm], calm[is_calm])
    assert np.array_equal(cells.operators.limiting.dat.data_ro == 0, is_calm)


@pytest.mark.parametrize(("kernel", "exponent"), [("2k", 6), ("k^2", 9)])
def test_the_factor_is_the_largest_that_works(kernel, exponent):
    """The density 1 + 2 P₃(ξ) is least at ξ = −1, so that 1 − 2 f^exponent is the floor."""
    cells = cells_of("interval", kernel)
    x = fd.SpatialCoordinate(cells.solver.mesh)[0]
    nodes = fd.Function(cells.solver.state.function_space().sub(0).collapse()).interpolate(x)
    positions = nodes.dat.data_ro[cells.dofs]
    xi = (positions - positions.mean(axis=1, keepdims=True)) * 18
    u = np.zeros((*xi.shape, 8))
    u[..., 0], u[..., 7] = 1 + 2 * np.polynomial.Legendre.basis(3)(xi), 1
    cells.filtered(u)
    f = 1 - cells.operators.limiting.dat.data_ro
    assert f == pytest.approx(((1 - FLOOR) / 2) ** (1 / exponent), abs=1e-8)


def test_an_inadmissible_mean_is_flattened_by_he_and_refused_by_hp():
    cells = cells_of("interval")
    u, entropy = random_cells(cells, 1, 1, 0.1)
    u[3, :, 7] *= -1
    with pytest.raises(PositivityError, match="mean pressure"):
        cells.filtered(u)
    assert np.array_equal(cells.solver.state.dat.data_ro[cells.dofs], u)
    flattened = cells.filtered(u, 0.5 * entropy)[3]
    assert flattened == pytest.approx(np.broadcast_to(cells.mean(u)[3], flattened.shape), rel=1e-13)


@pytest.mark.parametrize("excess", [1e-13, 1e-11, 1e-9, 1e-7])
def test_a_tiny_violation_gets_a_tiny_correction(excess):
    cells = cells_of("interval")
    u, _ = random_cells(cells, 2, 1, 1e-2)
    least = (pressure_of(u) * u[..., 0] ** -GAMMA).min(axis=1)
    cells.filtered(u, (1 + excess) * least)
    limiting = cells.operators.limiting.dat.data_ro
    assert 0 < limiting.max() < 1e3 * excess + 1e-9
