"""A flux and constraints from a user's script."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from support import at_nodes, difference, explosion, is_positive, pressure_of, smooth_flow, total

from firedrake_mhd import EntropyFilter, MHDSolver, Operators, Primitive, load_checkpoint
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.physics.riemann import flux_hllc

pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds", "ignore:.*∇·B")
BACKENDS = ["cpu", "assemble", pytest.param("opencl", marks=pytest.mark.opencl)]


def rusanov(weight):
    def flux(left, right, normal):
        speed = fd.max_value(left.signal_speed(normal), right.signal_speed(normal))
        return (left.flux(normal) + right.flux(normal)) / 2 - weight * speed * (right - left)

    return flux


def stepped(initial=smooth_flow, mesh=None, steps=5, **options):
    mesh = mesh or box("quadrilateral", 4)
    solver = MHDSolver(mesh, initial(mesh), **options)
    for _ in range(steps):
        solver.step()
    return solver


def cold_flow(mesh):
    s, c = (f(2 * fd.pi * fd.SpatialCoordinate(mesh)[0]) for f in (fd.sin, fd.cos))
    return Primitive(
        density=1 + 0.1 * s,
        pressure=1e-4,
        velocity=(1, 0.1 * s, 0.1 * c),
        magnetic_field=(1, 0.1 * s, 0.1 * c),
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_rusanovs_flux_is_the_built_in_one(backend):
    own = stepped(riemann=rusanov(fd.Constant(0.5)), backend=backend)
    assert difference(own, stepped(riemann="rusanov")) < 1e-12
    assert difference(own, stepped()) > 1e-6


def test_it_carries_a_cold_gas_s_heat():
    def from_components(left, right, normal):
        return rusanov(0.5)(*(type(s)(s.vector, s.gamma) for s in (left, right)), normal)

    built_in, own, other = (
        stepped(cold_flow, box("interval", 12), 40, riemann=flux)
        for flux in ("rusanov", rusanov(0.5), from_components)
    )
    assert own.statistics.dual_energy_share > 0.99
    assert difference(own, built_in) < 1e-12
    np.testing.assert_allclose(*(at_nodes(s, s.pressure) for s in (other, built_in)), rtol=1e-3)


def test_a_flux_s_constant_is_read_at_each_step():
    weight, other = fd.Constant(0.7), fd.Constant(0.6)
    first, second = (stepped(riemann=rusanov(c), steps=0) for c in (weight, other))
    weight.assign(0.5)
    built_in = stepped(riemann="rusanov", steps=0)
    rates = (Operators(solver).l1(0).dat.data_ro for solver in (first, built_in))
    np.testing.assert_allclose(*rates, atol=1e-11)
    for solver in first, second, built_in:
        solver.run(0.05)
    assert difference(first, built_in) < 1e-12
    assert difference(second, built_in) > 1e-6


def test_a_flux_that_resolves_contacts_is_damped_as_such():
    mesh = box("interval", 12)
    own, built_in = (stepped(explosion, mesh, riemann=each) for each in (flux_hllc, "hllc"))
    assert difference(own, built_in) < 1e-11


@pytest.mark.parametrize(
    ("flux", "message"),
    [
        (lambda a, b, n: a.flux(n) + b.flux(n), "not consistent"),
        (lambda a, b, n: a.flux(n), "not the same from both sides"),
        (lambda a, b, n: rusanov(n[0])(a, b, n), "not the same from both sides"),
        (lambda a, b, n: rusanov(fd.sqrt(a.velocity[0]))(a, b, n), "not finite"),
        (lambda a, b, n: a.momentum, "eight components"),
        (lambda a, b: a, r"\(left, right, normal\)"),
        (lambda a, b, n: rusanov(max(a.density, b.density))(a, b, n), "max_value"),
        (lambda a, b, n: rusanov(fd.SpatialCoordinate(box("interval", 3))[0])(a, b, n), "position"),
        (3, "or a function"),
    ],
)
def test_a_bad_flux_is_refused(flux, message):
    with pytest.raises(ValueError, match=message):
        stepped(riemann=flux, steps=0)


def slab(mesh):
    x = fd.SpatialCoordinate(mesh)
    density = fd.conditional(sum((a - 0.5) ** 2 for a in x) < 0.3**2, 2, 1)
    return Primitive(density=density, pressure=1, velocity=(1, 0.5), magnetic_field=(0.3, 0.2))


def capped(cap):
    return EntropyFilter(constraints=[lambda state: cap - state.density])


def excess(solver, g):
    """The most by which a node breaks a constraint, among the cells whose means keep it."""
    d = solver.problem.discretisation
    u, masses = d.nodal_values(solver.state), d.masses()[:, :, None]
    means = (masses * u).sum(axis=1) / masses.sum(axis=1)
    worst = -g(u).min(axis=1)[g(means) >= 0].min(initial=np.inf)
    return solver.mesh.comm.allreduce(worst, MPI.MAX)


def check_cap(cell, **options):
    cap, mesh = fd.Constant(2.01), box(cell, 8)
    solver = stepped(slab, mesh, 0, entropy_filter=capped(cap), **options)
    mass = total(solver, solver.density)
    for limit in 2.01, 2.005:
        cap.assign(limit)
        found = []
        for _ in range(10):
            solver.step()
            found.append(excess(solver, lambda u, limit=limit: limit - u[..., 0]))
        assert -1e-7 < max(found) <= 0
    assert total(solver, solver.density) == pytest.approx(mass, rel=1e-13)
    assert solver.statistics.rejected_steps == 0


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_cap_on_the_density_holds(backend):
    check_cap("quadrilateral", backend=backend)


@pytest.mark.parallel(2)
def test_a_cap_on_the_density_holds_on_two_ranks():
    check_cap("quadrilateral")


def test_the_published_filter_takes_a_least_density_on_triangles():
    """It has a bound of its own from above."""
    limit = replace(EntropyFilter.paper(), constraints=[lambda q: q.density - 0.99])
    solver = stepped(slab, box("triangle", 8), degree=2, entropy_filter=limit)
    assert -1e-7 < excess(solver, lambda u: u[..., 0] - 0.99) <= 0


def test_a_constraint_that_never_binds_changes_nothing():
    loose = stepped(explosion, entropy_filter=capped(fd.Constant(1e3)))
    assert loose.statistics.filtered_share > 0
    assert difference(loose, stepped(explosion)) < 1e-9


def test_a_mean_that_breaks_a_constraint_keeps_its_order():
    broken = stepped(entropy_filter=capped(fd.Constant(0.1)))
    assert difference(broken, stepped()) < 1e-13


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_several_constraints_hold_on_rough_states(seed):
    random, mesh = np.random.default_rng(seed), box("interval", 16)
    top_speed, least_sound = random.uniform(0.5, 2), random.uniform(0.3, 1.5)
    a, b = fd.Constant(top_speed), fd.Constant(least_sound)
    constraints = [
        lambda q: a * q.density - fd.sqrt(fd.dot(q.momentum, q.momentum)),
        lambda q: q.sound_speed - b,
    ]
    gas = Primitive(density=1, pressure=1)
    solver = MHDSolver(mesh, gas, entropy_filter=EntropyFilter(constraints=constraints))
    u = solver.state.dat.data
    u[:, 1:7], u[:, 0] = 0.5 * random.normal(size=(64, 6)), random.uniform(0.5, 2, 64)
    u[:, 7] = 1.5 + 0.5 * (u[:, 1:7] ** 2).sum(axis=1) + random.normal(size=64)
    before = [total(solver, component) for component in solver.state]
    Operators(solver).filter()

    def speed(u):
        return top_speed * u[..., 0] - np.linalg.norm(u[..., 1:4], axis=-1)

    def sound(u):
        return 5 / 3 * pressure_of(u) / u[..., 0] - least_sound**2

    assert is_positive(solver)
    assert max(excess(solver, speed), excess(solver, sound)) <= 1e-14
    assert [total(solver, component) for component in solver.state] == pytest.approx(before)


def test_a_constraint_sees_the_whole_field_of_a_cold_gas():
    mesh = box("interval", 12)
    x = fd.SpatialCoordinate(mesh)[0]
    background = fd.as_vector([1, 0, 0.1 * fd.sin(2 * fd.pi * x)])
    field = background + fd.as_vector([0, 0, 0.3 * fd.sin(12 * fd.pi * x)])
    gas = Primitive(density=1, pressure=1e-3, magnetic_field=field)
    limit = EntropyFilter(constraints=[lambda q: 0.31 - q.magnetic_field[2]])
    solver = MHDSolver(mesh, gas, background_field=background, entropy_filter=limit)
    assert solver.state.dat.data_ro[:, 6].max() > 0.32
    solver.step(1e-4)
    assert solver.statistics.dual_energy_share > 0
    assert 0.3099 < solver.state.dat.data_ro[:, 6].max() <= 0.31


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda q: q.density, "must be a list"),
        ([lambda q: q.density < 2], "UFL scalar that is to stay"),
        ([lambda q: q.velocity], "UFL scalar that is to stay"),
        ([lambda q, t: q.density], r"\(state\)"),
        ([lambda q: q.density, lambda q: q.tracers["dye"]], r"constraints\[1\].*gas alone"),
    ],
)
def test_a_bad_constraint_is_refused(constraints, message):
    with pytest.raises(ValueError, match=message):
        stepped(entropy_filter=EntropyFilter(constraints=constraints), steps=0)


def test_a_restart_must_be_given_them_again(tmp_path):
    flux, limit = rusanov(fd.Constant(0.5)), capped(fd.Constant(2.01))
    runs = [
        (stepped(riemann=flux), {"riemann": flux}, "its own flux, flux.*riemann=function"),
        (stepped(slab, entropy_filter=limit), {"constraints": limit.constraints}, "constraints="),
    ]
    for solver, code, message in runs:
        solver.save_checkpoint(tmp_path / "run.h5")
        checkpoint = load_checkpoint(tmp_path / "run.h5")
        with pytest.raises(ValueError, match=message):
            MHDSolver.from_checkpoint(checkpoint)
        resumed = MHDSolver.from_checkpoint(checkpoint, **code)
        for each in solver, resumed:
            each.run(0.1)
        assert total(resumed, resumed.density**2) == pytest.approx(
            total(solver, solver.density**2), rel=1e-12
        )
        assert MHDSolver.from_checkpoint(checkpoint, riemann="hll", constraints=[]).step() > 0
