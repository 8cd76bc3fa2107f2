"""Self-gravity, against exact potentials, Jeans's rates and the conservation laws."""

import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from problems import self_gravity as problems
from problems.self_gravity import (
    WALLS,
    Jeans,
    energies,
    error_of,
    iterations,
    quadrant,
    term_of,
    total,
)
from scipy.special import i0, k1
from support import by_position, difference, mach_number, orders, smooth_flow
from ufl import cos, exp, pi, sin

from firedrake_mhd import (
    Axis,
    Gravity,
    Isothermal,
    MHDSolver,
    Operators,
    Outflow,
    Primitive,
    Reflecting,
    SelfGravity,
    load_checkpoint,
)
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.meshes.measures import RevolvedMeasure
from firedrake_mhd.meshes.spaces import interpolated
from firedrake_mhd.terms.self_gravity import green, multigrid, warm_start

QUADS = "quadrilateral"


@pytest.fixture
def iterating(monkeypatch):
    """Small meshes go through all levels of the multigrid too."""
    monkeypatch.setattr(multigrid, "DIRECT", dict.fromkeys((1, 2, 3), 0))


def cloud(comm=MPI.COMM_WORLD, outside=Reflecting):
    """Off the centre of a quadrant, so that its multipoles matter."""
    mesh = box(QUADS, 8, 0, 2, periodic="", comm=comm)
    density = 0.01 + exp(-3 * problems.distance_from(mesh, (0.3, 0.4)) ** 2)
    gas = Primitive(density=density, pressure=0.3 * density)
    return MHDSolver(mesh, gas, degree=2, coordinates="cylindrical", **code_of_cloud(outside))


def code_of_cloud(outside=Reflecting):
    sides = {1: Axis(), 3: Reflecting(), (2, 4): outside()}
    return {"boundaries": sides, "sources": [SelfGravity(1, mirrors=[3])]}


# The potential


@pytest.mark.usefixtures("iterating")
@pytest.mark.parametrize(
    ("cell", "degree", "is_bent"),
    [
        ("interval", 0, False),
        (QUADS, 2, True),
        pytest.param("triangle", 2, False, marks=pytest.mark.slow),
        *(
            pytest.param(cell, degree, is_bent, marks=pytest.mark.slow)
            for cell in (QUADS, "triangle", "hexahedron", "tetrahedron")
            for degree, is_bent in ((0, False), (1, True), (3, False), (3, True))
        ),
    ],
)
def test_a_periodic_potential_converges(cell, degree, is_bent):
    errors = []
    # The wave runs along the tetrahedra's longest edges.
    coarse = (6 if degree > 1 else 12) + 6 * (cell == "tetrahedron")
    for cells in coarse, 2 * coarse:
        mesh = bent(box(cell, cells), 0.03, min(degree, 2)) if is_bent else box(cell, cells)
        x = fd.SpatialCoordinate(mesh)
        wave = cos(2 * pi * sum(x))
        errors.append(error_of(mesh, 2 + wave, -wave / (pi * len(x)), {}, degree))
    assert errors[1] < 0.02 / 10 ** max(degree - 1, 0)
    order = orders(errors)[0]
    if (cell, degree, is_bent) == ("tetrahedron", 3, True) and 3.5 < order <= 3.6:
        pytest.xfail(f"on curved P3 tetrahedra the worst node converges only at order {order:.2f}")
    assert order > max(degree, 1) + 0.6


@pytest.mark.parametrize("mirrors", [[], [1], [1, 3]])
def test_rods_have_images_behind_flat_reflecting_sides(mirrors):
    mesh = box(QUADS, 24, 0, 2, periodic="")
    images = [(0.7, 0.9), (-0.7, 0.9), (0.7, -0.9), (-0.7, -0.9)][: 2 ** len(mirrors)]
    rods = [problems.soft_rod(mesh, centre, 0.6) for centre in images]
    sides = {side: Reflecting() if side in mirrors else Outflow() for side in range(1, 5)}
    exact = sum(potential for _, potential in rods)
    assert error_of(mesh, rods[0][0], exact, sides) < 1e-4
    assert error_of(mesh, rods[0][0], exact, WALLS, mirrors=mirrors) < 1e-4
    assert error_of(mesh, rods[0][0], rods[0][1], WALLS) < 1e-4


@pytest.mark.parametrize("share", [0, 1e-15, 0.5, 1])
def test_a_mass_inside_the_core_of_a_series_acts_from_where_it_is(share):
    def potential(series, source, target):
        directions = np.array([share * source, target])
        inner, outer = series(directions, np.array([0.1, 1]), 2.0, 16)
        return inner[0] @ outer[1], np.linalg.norm(0.1 * share * source - target)

    found, distance = potential(green.in_plane, *np.array([[0.6, 0.8], [-1, 0]]))
    assert found == pytest.approx(2 * np.log(distance), abs=1e-14)
    for points in [[0.6, 0.8], [0, 1]], [[0.6, 0, 0.8], [2 / 3, 2 / 3, 1 / 3]]:
        found, distance = potential(green.in_space, *np.array(points))
        assert found == pytest.approx(-1 / distance, abs=1e-14)


def test_gas_may_fill_the_corners():
    mesh = box(QUADS, (24, 12), 0, (2, 1), periodic="")
    assert error_of(mesh, 1, problems.uniform_box(mesh, (0, 0), (2, 1))) < 1e-3


def test_two_balls_on_the_axis():
    mesh = box(QUADS, (16, 32), (0, -2), 2, periodic="")
    (upper, first), (lower, second) = (
        problems.gaussian_ball(mesh, (0, z), 0.3) for z in (0.8, -0.5)
    )
    sides = {1: Axis(), (2, 3, 4): Reflecting()}
    assert error_of(mesh, upper + 2 * lower, first + 2 * second, sides, 2, "cylindrical") < 2e-3


@pytest.mark.parametrize("inner", [0, 0.5])
def test_a_slab_and_a_tube_in_one_dimension(inner):
    mesh = box("interval", 16, inner, 2, periodic="")
    (x,) = fd.SpatialCoordinate(mesh)
    assert error_of(mesh, 1, pi * ((x - inner) ** 2 + (2 - x) ** 2)) < 1e-12
    hole = 2 * inner**2 * fd.ln(x) if inner else 0
    tube = pi * (x**2 - 4 + 8 * np.log(2) - hole)
    sides = {1: Reflecting() if inner else Axis(), 2: Outflow()}
    assert error_of(mesh, 1, tube, sides, 2, "cylindrical") < 1e-5


def test_a_periodic_slab_and_a_periodic_filament():
    mesh = box(QUADS, 12, 0, 1, periodic="y")
    x, y = fd.SpatialCoordinate(mesh)
    k, wave = 2 * np.pi, sin(2 * pi * y + 1)
    ripple = 2 * pi / k**2 * (exp(-k * x) + exp(-k * (1 - x)) - 2)
    assert error_of(mesh, 1 + wave, pi * (x**2 + (1 - x) ** 2) + ripple * wave) < 1e-4

    term, state = term_of(mesh, 1 + wave, {1: Axis(), 2: Outflow()}, 2, "cylindrical")
    found, space = term.potential(state), term.poisson.nodes.space
    r, along = (fd.Function(space).interpolate(each).dat.data_ro for each in (x, wave))
    exact = np.pi * (r**2 - 1) + 4 * np.pi / k**2 * (k * k1(k) * i0(k * r) - 1) * along
    assert np.abs(found.dat.data_ro - exact).max() < 1e-4 * np.ptp(exact)


@pytest.mark.slow
def test_a_hole_is_empty_space():
    mesh = fd.AnnulusMesh(2, 0.1, nr=32, nt=96)
    density, exact = problems.soft_rod(mesh, (0.9, 0.3), 0.7)
    assert error_of(mesh, density, exact) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
def test_two_balls_in_space(cell):
    mesh = box(cell, 12, -2, 2, periodic="")
    (a, first), (b, second) = (
        problems.gaussian_ball(mesh, centre, 0.4)
        for centre in ((0.7, 0.3, -0.2), (-0.3, -0.2, 0.4))
    )
    assert error_of(mesh, a + b, first + second, WALLS, 3) < 3e-3


@pytest.mark.parametrize(
    ("cell", "coordinates"),
    [(QUADS, "cartesian"), (QUADS, "cylindrical"), ("triangle", "cartesian")],
)
def test_the_tables_are_the_weak_forms(cell, coordinates):
    mesh = bent(box(cell, 4, periodic=""))
    sides = {1: Axis() if coordinates == "cylindrical" else Reflecting(), (2, 3, 4): Outflow()}
    x = fd.SpatialCoordinate(mesh)
    term, state = term_of(mesh, 2 + sin(3 * x[0] + x[1]), sides, 2, coordinates)
    d, poisson = term._d, term.poisson
    dx = fd.dx(mesh, degree=4) if d.cell.simplex else fd.dx(mesh, scheme="lump", degree=2)
    load = state[0] * fd.TestFunction(poisson.nodes.space)
    wanted = fd.assemble(load * (RevolvedMeasure.of(dx) if d.axisymmetry else dx)).dat.data_ro
    masses = poisson.nodes.summed(poisson.transfer.masses(d.nodal_values(state)[:, :, 0]))
    np.testing.assert_allclose(masses, wanted, atol=1e-14)

    term.follow(state, 0)
    pull = interpolated(-fd.grad(term.potential(state)), term.acceleration.function_space())
    np.testing.assert_allclose(term.acceleration.dat.data_ro, pull.dat.data_ro, atol=1e-11)
    # A uniform flow along the second axis changes no mass, even where it enters and leaves.
    flow = np.tile([[0.0], [1.0]], (d.cell_count, 1, d.cell.node_count))
    assert np.abs(poisson.nodes.summed(poisson.transfer.inflow(flow))).max() < 1e-13


@pytest.mark.usefixtures("iterating")
@pytest.mark.parametrize("grading", [1e-3, 3])
def test_iterations_do_not_grow_with_the_mesh(grading):
    counts = []
    for cells in 16, 64:
        mesh = box(QUADS, cells, -1, 1, periodic="")
        points = mesh.coordinates.dat.data
        points[:] = np.sinh(grading * points) / np.sinh(grading)
        term, _ = term_of(mesh, problems.soft_rod(mesh, (0.2, 0.1), 0.6)[0])
        counts.append(term.poisson.system.solver.iterations)
    assert 3 < counts[1] <= counts[0] + 3 < 25


# The motion


@pytest.mark.parametrize("cell", ["interval", QUADS])
@pytest.mark.parametrize("ratio", [0.5, 2])
def test_jeans_rates(cell, ratio):
    assert abs(Jeans(box(cell, 8), ratio, degree=2).rate_error()) < 0.005


@pytest.mark.slow
def test_jeans_rate_in_isothermal_gas():
    mesh = box("interval", 8)
    phase = 2 * pi * fd.SpatialCoordinate(mesh)[0]
    gas = Primitive(density=1 + 1e-6 * cos(phase), velocity=-1e-6 * sin(phase))
    solver = MHDSolver(mesh, gas, degree=2, eos=Isothermal(1), sources=[SelfGravity(2 * np.pi)])
    solver.run(1 / np.pi)
    assert np.log(2e6 * total(solver, solver.density * cos(phase))) == pytest.approx(2, rel=0.005)


@pytest.mark.usefixtures("iterating")
def test_it_is_of_second_order_in_time():
    states = []
    for steps in 32, 64, 128, 256:
        solver = Jeans(box(QUADS, 8), 2, 0.01, degree=2).solver
        solver.run(0.2, 0.2 / steps)
        states.append(solver.state.dat.data_ro[:, :3])
    assert orders(np.linalg.norm(np.diff(states, axis=0), axis=(1, 2))).min() > 1.9


def test_the_warm_start_errs_less_than_the_step(iterating, monkeypatch):
    def density_after(steps):
        solver = cloud()
        solver.run(0.4, 0.4 / steps)
        return solver.state.dat.data_ro[:, 0], iterations(solver) / steps

    (usual, cost), (finer, _) = density_after(40), density_after(80)
    monkeypatch.setattr(warm_start, "SHARE", 1e-9)
    tight, full_cost = density_after(40)
    assert np.linalg.norm(usual - tight) < 0.2 * np.linalg.norm(usual - finer)
    assert cost < full_cost / 2


@pytest.mark.usefixtures("iterating")
def test_a_uniform_periodic_gas_feels_nothing():
    mesh, gas = box(QUADS, 8, 0, 0.7), Primitive(density=0.3, pressure=0.1)
    solver = MHDSolver(mesh, gas, degree=2, sources=[SelfGravity(1e3)])
    solver.step()
    assert not solver._backend.buffers["source_fields"].any()
    assert not solver.gravitational_potential.dat.data_ro.any()


def test_the_step_resolves_a_fall_that_is_faster_than_sound():
    assert abs(Jeans(box("interval", 8), 1e4, degree=2).rate_error()) < 0.005


@pytest.mark.slow
def test_cold_gas_at_rest_takes_steps_that_resolve_its_fall():
    # Without pressure, a small wave grows from rest as cosh(ωt), with ω² = 4πGρ.
    mesh = box("interval", 16)
    wave = cos(2 * pi * fd.SpatialCoordinate(mesh)[0])
    gas = Primitive(density=1 + 1e-3 * wave, pressure=1e-12)
    solver = MHDSolver(mesh, gas, degree=2, sources=[SelfGravity(1 / (4 * np.pi))])
    solver.run(3)
    assert 2e3 * total(solver, solver.density * wave) == pytest.approx(np.cosh(3), rel=0.005)


@pytest.mark.slow
def test_a_polytrope_stays_put():
    coarse, fine = (problems.drift_of_polytrope(cells, degree=2) for cells in (16, 32))
    assert fine < min(coarse / 2.5, 0.01)


@pytest.mark.slow
def test_a_moving_polytrope_keeps_its_momentum_and_its_entropy():
    coarse, fine = (np.abs(problems.errors_of_moving_polytrope(n, degree=2)) for n in (24, 48))
    assert (fine < np.minimum(coarse / 2, [1e-3, 0.01, 0.01])).all()


@pytest.mark.parametrize(
    ("gas", "width"),
    [(problems.evrard, 2), pytest.param(problems.soft_cloud, 1.5, marks=pytest.mark.slow)],
)
def test_a_collapse_keeps_its_energy(gas, width):
    solver = quadrant(32, width, gas, degree=2)
    before = energies(solver)
    solver.run(1)
    gained, released = energies(solver) - before
    assert gained > abs(before.sum())
    assert abs(gained + released) < 1e-3 * abs(before.sum())
    errors = solver.statistics.source_energy[0] + solver.statistics.dual_energy_error
    assert errors == pytest.approx(gained, rel=1e-3)


# With the rest of the solver


@pytest.mark.parametrize("backend", ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)])
def test_back_ends_agree(backend):
    mesh = box("interval", 9)
    solvers = [
        MHDSolver(mesh, smooth_flow(mesh), degree=2, sources=[SelfGravity(5)], backend=name)
        for name in ("cpu", backend)
    ]
    for solver in solvers:
        solver.run(0.3)
    assert difference(*solvers) < 1e-10


def test_operators_have_the_source_of_the_present_state():
    mesh = box("interval", 16)
    phase = 2 * pi * fd.SpatialCoordinate(mesh)[0]
    solver = MHDSolver(mesh, Primitive(density=1, pressure=1), degree=2, sources=[SelfGravity(3)])
    density = 1 + 0.5 * cos(phase)
    solver.state.interpolate(fd.as_vector([density, 0.2 * density, 0, 0, 0, 0, 0, 2]))
    force = -3 * density * sin(phase)
    exact = interpolated(
        fd.as_vector([0, force, *[0] * 5, 0.2 * force]), solver.problem.discretisation.space
    )
    np.testing.assert_allclose(Operators(solver).l2(0).dat.data_ro, exact.dat.data_ro, atol=0.06)


@pytest.mark.usefixtures("iterating")
def test_a_write_to_the_state_counts_at_once():
    fresh, written = (Jeans(box(QUADS, 8), 2, size, degree=2).solver for size in (1e-3, -0.1))
    written.run(0.02)
    written.state.dat.data_wo[:] = fresh.state.dat.data_ro
    potentials = (each.gravitational_potential.dat.data_ro for each in (fresh, written))
    np.testing.assert_allclose(*potentials, atol=1e-12)
    for solver in fresh, written:
        solver.step(0.005)
    momenta = (solver.state.dat.data_ro[:, 1] for solver in (fresh, written))
    np.testing.assert_allclose(*momenta, atol=2e-7)


@pytest.mark.usefixtures("iterating")
@pytest.mark.parametrize("outside", [Reflecting, pytest.param(Outflow, marks=pytest.mark.slow)])
def test_neither_reading_the_potential_nor_a_restart_changes_a_bit(tmp_path, outside):
    plain, read = cloud(outside=outside), cloud(outside=outside)
    potential = read.gravitational_potential
    first = potential.dat.data_ro.min()
    for solver in plain, read:
        solver.run(0.2)
    assert potential.dat.data_ro.min() < 1.01 * first
    read.save_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(
        load_checkpoint(tmp_path / "run.h5"), **code_of_cloud(outside)
    )
    for solver in plain, read, resumed:
        solver.run(0.4)
    assert difference(plain, read) == 0
    assert np.array_equal(by_position(plain)[1], by_position(resumed)[1])


def sheet(share=1.0):
    """Spitzer's isothermal one, above its midplane. Its pressure has that `share` of the need."""
    mesh = box("interval", 12, 0, 3, periodic="")
    density = fd.cosh(fd.SpatialCoordinate(mesh)[0]) ** -2
    gas = Primitive(density=density, pressure=fd.Constant(share) * 2 * pi * density)
    code = {"boundaries": WALLS, "sources": [SelfGravity(1, mirrors=[1])]}
    return MHDSolver(mesh, gas, degree=2, equilibrium=gas, **code)


def test_an_equilibrium_is_kept_and_an_imbalance_is_not():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        solver = sheet()
    solver.run(2)
    assert mach_number(solver) < 1e-13
    with pytest.warns(UserWarning, match="only roughly steady"):
        solver = sheet(0.97)
    solver.run(0.2)
    assert mach_number(solver) > 0.01
    with pytest.raises(ValueError, match="not steady"):
        sheet(0.5)


@pytest.mark.slow
def test_it_acts_beside_gravity_and_a_stiff_drag():
    # Under a drag ν, a wave grows at the root of s² + νs = 4πGρ − c²k².
    def drag(state, t):
        return [
            0,
            -300 * state.momentum[0],
            0,
            0,
            0,
            0,
            0,
            -300 * state.momentum[0] * state.velocity[0],
        ]

    wave = Jeans(box("interval", 8), 10, degree=2, sources=[Gravity((0, 0, 1)), drag])
    wave.solver.run(0.2, 0.004)
    before = wave.amplitude()
    wave.solver.run(0.7, 0.004)
    rate = np.roots([1, 300, -(wave.rate**2)]).max()
    assert np.log(abs(wave.amplitude() / before)) / 0.5 == pytest.approx(rate, rel=0.01)
    assert any(key[0].sub_cycles for key in wave.solver._backend._launches if len(key) == 5)
    assert total(wave.solver, wave.solver.state[3]) == pytest.approx(0.7)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_ranks_restart(tmp_path, iterating):
    path, solver = Path(MPI.COMM_WORLD.bcast(tmp_path)) / "run.h5", cloud(outside=Outflow)
    solver.run(0.2)
    solver.save_checkpoint(path)
    resumed = MHDSolver.from_checkpoint(load_checkpoint(path), **code_of_cloud(Outflow))
    for each in solver, resumed:
        each.run(0.4)
    np.testing.assert_allclose(by_position(resumed)[1], by_position(solver)[1], atol=1e-5)


@pytest.mark.parallel(2)
def test_ranks_agree(iterating, monkeypatch):
    monkeypatch.setattr(warm_start, "SHARE", 1e-9)  # each number of ranks has its own multigrid
    alone, shared = cloud(MPI.COMM_SELF), cloud()
    for solver in alone, shared:
        solver.run(0.4)
    np.testing.assert_allclose(by_position(alone)[1], by_position(shared)[1], atol=1e-9)
    np.testing.assert_allclose(energies(alone), energies(shared), rtol=1e-10)
    with pytest.raises(ValueError, match="same on every rank"):
        term_of(box(QUADS, 4), 1, {}, multipoles=MPI.COMM_WORLD.rank)


# What is refused


@pytest.mark.parametrize(
    "arguments",
    [
        *({"G": bad} for bad in (0, -1, np.nan, np.inf, "1", True, None)),
        *({"G": 1, "mirrors": bad} for bad in (1, "top", [1.5])),
        *({"G": 1, "multipoles": bad} for bad in (-1, 2.0, 65, True)),
    ],
    ids=str,
)
def test_bad_arguments(arguments):
    with pytest.raises(ValueError, match=f"SelfGravity's {list(arguments)[-1]} must"):
        SelfGravity(**arguments)


def test_what_has_no_greens_function_is_refused():
    mesh, rings = box(QUADS, 4, 1, 2, periodic=""), {"coordinates": "cylindrical"}
    skew = box(QUADS, 4, periodic="")
    skew.coordinates.dat.data[:, 0] += 0.5 * skew.coordinates.dat.data[:, 1]
    ring = fd.AnnulusMesh(1, 0.5, nr=2, nt=16)
    ring.coordinates.dat.data[:, 0] += 2
    for words, arguments, options in (
        ("unknown id 7", mesh, {"mirrors": [7]}),
        ("right angles", mesh, {"mirrors": [1, 2]}),
        ("right angles", skew, {"mirrors": [1, 3]}),
        ("normal to z", mesh, {"mirrors": [1], **rings}),
        ("must be flat", ring, {"mirrors": [1]}),
        ("hole to be on the axis", ring, rings),
        ("needs a slab", box("hexahedron", 3, periodic="z"), {"degree": 1}),
    ):
        with pytest.raises(ValueError, match=words):
            term_of(arguments, 1, **options)


def test_there_is_no_potential_without_self_gravity():
    solver = MHDSolver(box("interval", 4), Primitive(density=1, pressure=1), degree=2)
    with pytest.raises(ValueError, match="needs SelfGravity"):
        solver.gravitational_potential  # noqa: B018
