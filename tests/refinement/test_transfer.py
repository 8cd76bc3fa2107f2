"""Between a cell and its children, any admissible state stays so, and keeps its content."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import pressure_of

from firedrake_mhd import Axis, EntropyFilter, Primitive, Reflecting
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.meshes.cores import core_weights
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.forest.formulas import Formulas
from firedrake_mhd.meshes.forest.patch import Patch
from firedrake_mhd.meshes.forest.roots import Roots
from firedrake_mhd.meshes.forest.trees import Forest
from firedrake_mhd.problem import choose_equations
from firedrake_mhd.refinement.transfer import Transfer
from firedrake_mhd.terms.model import build_model, initial_start

KINDS = {
    "curved": (lambda: bent(box("quadrilateral", 3), 0.05, 2), "cartesian"),
    "cubes": (lambda: box("hexahedron", 3), "cartesian"),
    "rings": (lambda: box("quadrilateral", 3, periodic="y"), "cylindrical"),
    "triangles": (lambda: bent(box("triangle", 3), 0.03, 2), "cartesian"),
    "tetrahedra": (lambda: box("tetrahedron", 1, periodic=""), "cartesian"),
}


@cache
def set_up(kind):
    """The transfer, and the cells of two levels."""
    mesh, coordinates = KINDS[kind][0](), KINDS[kind][1]
    d, settings = (
        Discretisation(mesh, 2 if kind == "tetrahedra" else 3, coordinates, is_base=True),
        EntropyFilter(),
    )
    dye = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    gas = Primitive(density=1, pressure=1, tracers={"dye": dye})
    equations = choose_equations(d, 5 / 3, settings)
    sides = {1: Axis(), 2: Reflecting()} if kind == "rings" else {}
    sides = {"on_boundary": Reflecting()} if kind == "tetrahedra" else sides
    start = initial_start(d, equations, settings, gas, None)
    model = build_model(d, equations, settings, start, boundaries=sides, sources=(), diffusion=())
    roots = Roots(d)
    return Transfer(model, Formulas(roots)), [
        Patch(roots, Forest.uniform(roots, n).keys) for n in (0, 1)
    ]


def rough_state(patch, seed, decades):
    """ρ, P, v and B differ from node to node by so many decades."""
    random, shape = np.random.default_rng(seed), (len(patch), patch.roots.cell.node_count, 1)

    def sizes():
        return 10 ** random.uniform(-decades, 0, shape)

    density, velocity, field = (
        sizes(),
        *(sizes() * random.normal(size=(*shape[:2], 3)) for _ in "vB"),
    )
    motion = (density * velocity**2 + field**2).sum(axis=2, keepdims=True) / 2
    dye = density * random.integers(2, size=shape)
    state = np.dstack([density, density * velocity, field, 1.5 * sizes() + motion, sizes(), dye])
    if patch.roots.base.surface_share:  # as the filter leaves it
        mean = state.mean(axis=1, keepdims=True)
        for _ in range(60):
            hollow = ~is_admissible(cores(patch, state))
            state[hollow] = (state[hollow] + mean[hollow]) / 2
    return state


def cores(patch, state):
    d = patch.roots.base
    return np.einsum("cn,cnv->cv", core_weights(d.cell, patch.masses(), d.surface_share), state)


def is_admissible(u, noise=0):
    return (u[:, 0] > 0) & (pressure_of(u) > 0) & (np.abs(u[:, 9] / u[:, 0] - 0.5) <= 0.5 + noise)


def contents(patch, values, families):
    weights = patch.masses(int(patch.roots.base.coordinates == "cylindrical"))
    return (weights[:, :, None] * values).reshape(families, -1, values.shape[2]).sum(axis=1)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), decades=st.floats(0, 6), joins=st.booleans(), cold=st.booleans())
def test_rough_states_stay_admissible_and_keep_their_content(kind, seed, decades, joins, cold):
    transfer, patches = set_up(kind)
    (old, new), families = patches[:: -1 if joins else 1], len(patches[0])
    before = rough_state(old, seed, decades)
    after, gains = transfer(before, old, new, has_cold_cell=cold)

    for quantity in (lambda u: u[..., 0]), pressure_of:
        least = [quantity(u).reshape(families, -1).min(axis=1) for u in (before, after)]
        assert (least[1] > 0.499 * least[0]).all()
    assert not new.roots.base.surface_share or is_admissible(cores(new, after), 1e-9).all()
    dye = after[..., 9] / after[..., 0]
    round_off = 1e-12 + 1e-15 / after[..., 0]  # the densest nodes' is in the lightest's mass
    assert (np.abs(dye - 0.5) < 0.5 + round_off).all()
    change = contents(new, after, families) - contents(old, before, families)
    change[:, 7] -= gains / (2 * np.pi if kind == "rings" else 1)
    assert cold or not gains.any()
    kept = [c for c in range(10) if c != 3 or kind != "rings"]
    assert np.abs(change[:, kept]).max() < 1e-15


def smooth_state(patch, pressure):
    x, y = np.moveaxis(patch.geometry.positions(patch.roots.cell.nodes)[..., :2], 2, 0)[..., None]
    one = np.ones_like(x)
    density, momentum, field = one, np.dstack([y, 0 * x, x * y * y]), np.dstack([x**3, y, one])
    energy = 1.5 * pressure * (1 + x) + (momentum**2 + field**2).sum(axis=2, keepdims=True) / 2
    return np.dstack([density, momentum, field, energy, x, x * y])


@pytest.mark.parametrize("joins", [False, True])
def test_a_cold_gas_keeps_its_heat_to_round_off(joins):
    transfer, patches = set_up("cubes")
    old, new = patches[:: -1 if joins else 1]
    after, _ = transfer(smooth_state(old, 1e-6), old, new, has_cold_cell=True)
    assert np.abs(pressure_of(after) / pressure_of(smooth_state(new, 1e-6)) - 1).max() < 1e-7


@pytest.mark.parametrize("joins", [False, True])
def test_rings_keep_their_angular_momentum(joins):
    transfer, patches = set_up("rings")
    old, new = patches[:: -1 if joins else 1]
    before = rough_state(old, 0, 0.1)
    before[..., 7] += 10
    after, _ = transfer(before, old, new, has_cold_cell=False)
    spins = [(patch.masses(2) * u[..., 3]).sum() for patch, u in ((old, before), (new, after))]
    assert spins[1] == pytest.approx(spins[0], abs=1e-15)
