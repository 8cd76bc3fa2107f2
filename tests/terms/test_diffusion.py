"""Resistivity, viscosity and conduction against exact solutions, and on every back end.

The quick tests share a few kernels: they all use `all_terms` at P3 on intervals.
"""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from problems.damped_waves import DampedAlfvenWave, DampedSoundWave, ForceFreeDecay
from support import (
    GAMMA,
    by_position,
    difference,
    explosion,
    is_positive,
    orders,
    pressure_of,
    smooth_flow,
    total,
)

from firedrake_mhd import (
    BoundaryCondition,
    Conduction,
    Dirichlet,
    Gravity,
    MHDSolver,
    Operators,
    Outflow,
    Primitive,
    Reflecting,
    Resistivity,
    Viscosity,
    Wall,
    load_checkpoint,
)
from firedrake_mhd.cases.diffusive import ConductionRing, Hartmann
from firedrake_mhd.cases.meshes import DIMENSIONS, bent, box
from firedrake_mhd.cases.waves import mean_length
from firedrake_mhd.meshes.stability import DECAY_LIMIT
from firedrake_mhd.physics.equations import conserved
from firedrake_mhd.terms.diffusion.launcher import DiffusionLauncher
from firedrake_mhd.time_stepping.rkl2 import decay_limit, rkl2, stage_count
from firedrake_mhd.time_stepping.super_steps import LONGEST

pytestmark = pytest.mark.filterwarnings(
    "ignore:the initial magnetic field", "ignore:.*crosses boundary", "ignore:OpenCL finds"
)
slow = pytest.mark.slow


def all_terms(eta=0.0, mu=0.0, kappa=0.0):
    eta, mu, kappa = (c if isinstance(c, fd.Constant) else fd.Constant(c) for c in (eta, mu, kappa))
    return [Resistivity(eta), Viscosity(mu), Conduction(kappa)]


def wave(case, cells, **coefficients):
    mesh = case.mesh(cells)
    return MHDSolver(mesh, case.initial(mesh), diffusion=all_terms(**coefficients))


def temperatures(solver):
    u = solver.state.dat.data_ro
    return pressure_of(u) / u[:, 0]


def stiffness(solver):
    """How many explicit steps the last one spanned."""
    return solver.dt * solver._stepper.controller.control.decay_rate / DECAY_LIMIT


@pytest.mark.parametrize(
    ("kind", "coefficients"),
    [
        (ForceFreeDecay, {"eta": 0.01}),
        (DampedAlfvenWave, {"eta": 0.01, "mu": 0.01}),
        (DampedSoundWave, {"mu": 0.01, "kappa": 0.01 / (GAMMA - 1)}),
    ],
)
def test_exact_solutions_at_full_order(kind, coefficients):
    case, errors = kind((1,)), []
    for cells in 8, 16:
        solver = wave(case, cells, **coefficients)
        solver.run(0.3, progress=False)
        miss = fd.Function(solver.state.function_space()).interpolate(case.miss(solver))
        errors.append(np.abs(miss.dat.data_ro[:, 1:]).mean())
    assert orders(errors)[0] > 3.5


def test_super_steps_follow_a_stiff_decay():
    case = ForceFreeDecay((1,), diffusivity=1.0)
    solver = wave(case, 32, eta=1.0)
    solver.run(0.02, progress=False)
    solver.step()
    assert stiffness(solver) > 50
    left = np.exp(-(case.wave_number**2) * solver.t)
    u = solver.state.dat.data_ro
    assert np.linalg.norm(u[:, 4:7], axis=1) == pytest.approx(left, rel=2e-3)
    assert pressure_of(u) == pytest.approx(1 + (GAMMA - 1) * (1 - left**2) / 2, rel=1e-3)


def test_super_steps_are_of_second_order_with_waves():
    case, errors = DampedAlfvenWave((1,), diffusivity=0.3), []
    for dt in 2e-3, 1e-3:
        solver = wave(case, 32, eta=0.3, mu=0.3)
        solver.run(0.1, dt, progress=False)
        miss = fd.Function(solver.state.function_space()).interpolate(case.miss(solver))
        errors.append(np.abs(miss.dat.data_ro).max())
    assert orders(errors)[0] > 1.8


def test_a_fixed_step_is_subdivided_if_diffusion_is_far_too_fast():
    solver = wave(ForceFreeDecay((1,)), 32, eta=1e3)
    solver.step(1e-4)
    assert solver.statistics.steps > 1
    assert solver.t == 1e-4
    assert stiffness(solver) <= LONGEST


@pytest.mark.parametrize("stages", [3, 7, 41])
def test_rkl2_is_stable_and_of_second_order(stages):
    z = -np.concatenate([[1e-3], np.linspace(0, decay_limit(stages), 2000)])
    last = earlier = np.zeros_like(z)
    for _, (_, mu, nu, of_rate, of_first, _) in rkl2(stages):
        last, earlier = mu * last + nu * earlier + of_rate * z * (1 + last) + of_first * z, last
    assert np.abs(1 + last).max() <= 1 + 1e-12
    assert abs(last[0] - np.expm1(z[0])) < 1e-9
    assert stage_count(decay_limit(stages)) == stages


@pytest.mark.parametrize("size", [0.01, 10.0])
def test_a_strong_front_stays_positive_and_conserves(size):
    mesh = box("interval", 32)
    inside = abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < 0.11
    start = Primitive(
        density=1,
        pressure=fd.conditional(inside, 100, 1e-6),
        magnetic_field=(0, fd.conditional(inside, -1, 1)),
    )
    solver = MHDSolver(mesh, start, diffusion=all_terms(size, size, size))
    before = [total(solver, u) for u in solver.state]
    for _ in range(60):
        solver.step()
        assert is_positive(solver)
    error = solver.statistics.dual_energy_error  # made in the cold gas ahead of the front
    assert abs(error) < 1e-6 * before[7]
    before[7] += error
    assert [total(solver, u) for u in solver.state] == pytest.approx(before, rel=1e-13, abs=1e-13)
    assert solver.statistics.rejected_steps < 10


def test_conduction_makes_nothing_colder():
    mesh = box("interval", 16)
    hot = abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < 0.11
    start = Primitive(density=1, pressure=1e-14 * fd.conditional(hot, 2, 1))
    solver = MHDSolver(mesh, start, diffusion=all_terms(kappa=1.0))
    for _ in range(25):
        solver.step()
        assert temperatures(solver).min() > 0.999e-14
    assert stiffness(solver) > 9


def stepped_both_ways(mesh, backend, terms=None, **options):
    """Two explicit steps, then a super-step after the coefficients have grown."""
    size = fd.Constant(0.003)
    diffusion = terms(size) if terms else all_terms(size, size, size)
    solver = MHDSolver(mesh, smooth_flow(mesh), diffusion=diffusion, backend=backend, **options)
    for _ in range(2):
        solver.step()
    size.assign(0.5 if solver.degree > 1 else 3.0)
    solver.step(solver.dt)
    assert stiffness(solver) > 2
    return solver


@pytest.mark.parametrize("backend", ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)])
def test_back_ends_agree(backend):
    mesh = box("interval", 7)
    assert difference(*(stepped_both_ways(mesh, name) for name in (backend, "cpu"))) < 1e-12


def varying_terms(mesh):
    x = fd.SpatialCoordinate(mesh)[0]
    return lambda size: [
        Resistivity(size * (1 + x)),
        Viscosity(lambda state, t: size * state.density * (1 + t)),
        Conduction(
            lambda state, t: size * (state.pressure / state.density) ** 2.5, along_field=True
        ),
        Conduction(size / 10),
    ]


def every_side(mesh, cell):
    sides = {1: Wall((0, 0.1, 0.2), temperature=lambda t: 1 + t), 2: Outflow()}
    if DIMENSIONS[cell] > 1:
        sides |= {3: Reflecting(), 4: Dirichlet(lambda t: smooth_flow(mesh, t))}
    if DIMENSIONS[cell] > 2:
        sides |= {("bottom", "top") if cell == "hexahedron" else (5, 6): Wall()}
    return sides


@slow
@pytest.mark.parametrize("backend", ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)])
@pytest.mark.parametrize(
    ("cell", "degree", "order"),
    [
        ("interval", 0, 1),
        ("triangle", 2, 2),
        ("quadrilateral", 2, 3),
        ("hexahedron", 1, 1),
        ("tetrahedron", 1, 1),
    ],
)
def test_back_ends_agree_on_bent_cells_with_every_boundary(cell, degree, order, backend):
    mesh = bent(box(cell, 3, periodic=""), 0.02, order)
    options = {"degree": degree, "boundaries": every_side(mesh, cell), "terms": varying_terms(mesh)}
    assert (
        difference(*(stepped_both_ways(mesh, name, **options) for name in (backend, "cpu"))) < 1e-11
    )


def assert_matches_serial(cell, cells, backend="cpu"):
    def run(comm):
        if cell == "interval":
            return stepped_both_ways(box(cell, cells, comm=comm), backend)
        mesh = box(cell, cells, periodic="" if DIMENSIONS[cell] == 2 else "xyz", comm=comm)
        sides = every_side(mesh, cell) if DIMENSIONS[cell] == 2 else None
        return stepped_both_ways(mesh, backend, varying_terms(mesh), degree=2, boundaries=sides)

    comm = MPI.COMM_WORLD
    states, miss = by_position(run(comm))[1], None
    if comm.rank == 0:
        miss = np.abs(states - by_position(run(MPI.COMM_SELF))[1]).max()
    assert comm.bcast(miss) < 1e-11


@pytest.mark.parallel(3)
def test_ranks_agree():
    assert_matches_serial("interval", 29)
    mesh = box("interval", 29)
    with pytest.raises(ValueError, match="mu is negative"):
        MHDSolver(mesh, smooth_flow(mesh), diffusion=all_terms(mu=-1.0))


@slow
@pytest.mark.parallel(3)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron", "tetrahedron"])
def test_ranks_agree_on_every_cell(cell):
    assert_matches_serial(cell, 7 if DIMENSIONS[cell] == 2 else 3)


@pytest.mark.opencl
@pytest.mark.parallel(3)
def test_ranks_agree_on_a_device():
    assert_matches_serial("interval", 29, "opencl")


@pytest.mark.parametrize("size", [0.01, 3.0])
def test_restart_is_bit_for_bit(size, tmp_path):
    mesh, terms = box("interval", 16), all_terms(size, size, size)
    solver = MHDSolver(mesh, smooth_flow(mesh), diffusion=terms)
    solver.run(0.005, progress=False)
    solver.save_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(load_checkpoint(tmp_path / "run.h5"), diffusion=terms)
    for each in solver, resumed:
        each.run(0.03, progress=False)
    assert resumed.statistics == solver.statistics
    assert np.array_equal(by_position(resumed)[1], by_position(solver)[1])


def test_bad_input_is_named():
    for make, message in (
        (lambda: Resistivity(-1), "Resistivity's eta must be finite and not negative"),
        (lambda: Viscosity(float("nan")), "Viscosity's mu must be finite"),
        (lambda: Conduction("high"), "Conduction's kappa must be a number"),
        (lambda: Conduction(1, along_field="yes"), "along_field must be True or False"),
        (lambda: Wall(temperature=0), "temperature must be positive"),
    ):
        with pytest.raises(ValueError, match=message):
            make()
    mesh, kappa = box("interval", 8), fd.Constant(0.01)
    for diffusion, message in (
        (Resistivity(1), "diffusion must be a list"),
        ([Viscosity(lambda state, t: state.velocity)], "Viscosity's mu must be a number"),
        (all_terms(eta=-0.1), "Resistivity's eta is negative"),
        (all_terms(eta=np.inf), "not finite"),
    ):
        with pytest.raises(ValueError, match=message):
            MHDSolver(mesh, smooth_flow(mesh), diffusion=diffusion)
    solver = MHDSolver(mesh, smooth_flow(mesh), diffusion=all_terms(kappa=kappa))
    solver.run(0.01, progress=False)
    kappa.assign(-0.01)
    with pytest.raises(ValueError, match=r"at t = 0\.01, Conduction's kappa is negative near"):
        solver.step()
    assert solver.t == 0.01


def test_an_ideal_run_holds_nothing_of_diffusion():
    mesh = box("interval", 8)
    backend = MHDSolver(mesh, smooth_flow(mesh))._backend
    assert not backend.launcher(DiffusionLauncher)
    assert not {"face_values", "inner_rates", "diffusion_report"} & set(backend.buffers)


def test_couette_flow_between_a_cold_wall_and_an_adiabatic_one():
    mesh, mu, kappa = box("interval", 4, periodic=""), 0.5, 1.0
    walls = {1: Wall(temperature=1), 2: Wall((0, 1))}
    solver = MHDSolver(
        mesh, Primitive(density=1, pressure=1), boundaries=walls, diffusion=all_terms(0, mu, kappa)
    )
    solver.run(20, progress=False)
    x = by_position(solver)[0][:, 1]
    u = by_position(solver)[1]
    assert u[:, 2] / u[:, 0] == pytest.approx(x, abs=1e-5)
    assert pressure_of(u) / u[:, 0] == pytest.approx(1 + mu / kappa * (x - x * x / 2), abs=1e-5)


def test_operators_include_diffusion():
    case = ForceFreeDecay((1,))
    solver = wave(case, 32, eta=0.01)
    rates, u = Operators(solver).l2(0.0).dat.data_ro, solver.state.dat.data_ro
    assert rates[:, 4:7] == pytest.approx(-0.01 * case.wave_number**2 * u[:, 4:7], abs=2e-3)


@slow
def test_an_atmosphere_stays_at_rest_and_keeps_its_dye():
    mesh = box("interval", 12, periodic="")
    x = fd.SpatialCoordinate(mesh)[0]
    gas = {"density": fd.exp(-x), "pressure": fd.exp(-x), "magnetic_field": 0.5}
    solver = MHDSolver(
        mesh,
        Primitive(**gas, tracers={"dye": fd.conditional(x < 0.5, 1, 0)}),
        equilibrium=Primitive(**gas),
        sources=[Gravity(-1)],
        boundaries={1: Wall(temperature=1), 2: Outflow()},
        diffusion=all_terms(1.0, 1.0, 1.0),
    )
    dye = total(solver, solver.density * solver.tracers["dye"])
    solver.run(0.3, progress=False)
    assert np.abs(solver.state.dat.data_ro[:, 1:4]).max() < 1e-12
    assert total(solver, solver.density * solver.tracers["dye"]) == pytest.approx(dye, rel=1e-6)


@slow
def test_a_wall_must_be_warm():
    mesh = box("interval", 4, periodic="")
    sides = {(1, 2): Wall(temperature=fd.SpatialCoordinate(mesh)[0] - 0.5)}
    with pytest.raises(ValueError, match=r"temperature of the Wall at boundary \(1, 2\)"):
        MHDSolver(mesh, smooth_flow(mesh), boundaries=sides, diffusion=[Conduction(1)])


@slow
def test_hartmann_flow():
    solver = Hartmann().solver()
    solver.run(Hartmann.t_end, progress=False)
    assert Hartmann().errors(solver).max() < 5e-3


@slow
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_the_ring_of_parrish_and_stone(cell):
    case = ConductionRing()
    solver = case.solver(mesh=box(cell, 24, -1, 1, periodic=""))
    while solver.t < case.t_end:
        solver.step()
        assert temperatures(solver).min() / case.unit > 10 - 0.02
    excess = solver.pressure / case.unit - 10
    assert total(solver, fd.conditional(case.ring(solver.mesh), excess, 0)) > 0.8 * total(
        solver, excess
    )


class NoSlip(BoundaryCondition):
    prescribed = False  # like a Wall, for the filter

    def ghost(self, inner, normal, t):
        return conserved(inner.density, -inner.momentum, inner.magnetic_field, inner.energy)


@slow
def test_a_condition_of_ones_own_gets_its_meaning_from_its_ghost():
    mesh = box("interval", 7, periodic="")
    solvers = [
        stepped_both_ways(mesh, "cpu", boundaries={(1, 2): side}) for side in (NoSlip(), Wall())
    ]
    assert difference(*solvers) < 1e-12


@slow
def test_reflecting_is_a_mirror():
    def run(lower, sides):
        mesh = box("quadrilateral", (6 - 6 * lower, 4), (lower, 0), 1, periodic=sides)
        x, y = (fd.pi * c for c in fd.SpatialCoordinate(mesh))
        odd, even = 0.2 * fd.sin(x) * fd.cos(2 * y), 0.2 * fd.cos(x) * fd.sin(2 * y)
        start = Primitive(
            density=1 + even,
            pressure=1 - even,
            velocity=(odd, even, even),
            magnetic_field=(odd, 1 - even / 2, even),
        )
        boundaries = None if lower else {(1, 2): Reflecting()}
        solver = MHDSolver(
            mesh, start, degree=2, boundaries=boundaries, diffusion=all_terms(0.01, 0.01, 0.01)
        )
        solver.run(0.05, 2e-3, progress=False)
        places, states = by_position(solver)
        return states[places[:, 0] > 0]

    assert np.abs(run(0, "y") - run(-1, "xy")).max() < 1e-11


@slow
def test_a_sheet_that_crosses_open_sides_stays_plane():
    mesh = box("quadrilateral", (4, 16), -1, 1, periodic="")
    sheet = fd.tanh(4 * fd.SpatialCoordinate(mesh)[1])
    start = Primitive(
        density=1, pressure=1.5 - sheet**2 / 2, velocity=0.2 * sheet, magnetic_field=sheet
    )
    sides = {(1, 2): Outflow(), (3, 4): Reflecting()}
    solver = MHDSolver(
        mesh, start, degree=2, boundaries=sides, diffusion=all_terms(0.02, 0.02, 0.02)
    )
    solver.run(0.3, progress=False)
    states = by_position(solver)[1].reshape(4, -1, 8)
    assert np.abs(states - states[1]).max() < 1e-10


@slow
def test_conduction_keeps_the_order_on_triangles():
    case, errors = DampedSoundWave((1, 1)), []
    for cells in 6, 12:
        solver = case.solver(degree=4, mesh=bent(box("triangle", cells), 0.04, 2))
        solver.run(0.1, progress=False)
        errors.append(mean_length(case.miss(solver)[1], 4))
    assert orders(errors)[0] > 4.5


@slow
def test_dirichlet_data_keep_the_order():
    case, errors = DampedAlfvenWave((1, 1)), []
    for cells in 6, 12:
        mesh = bent(box("triangle", cells, periodic=""), 0.03)
        sides = {"on_boundary": Dirichlet(lambda t, mesh=mesh: case.exact(mesh, t))}
        solver = MHDSolver(
            mesh, case.initial(mesh), boundaries=sides, diffusion=all_terms(0.01, 0.01, 0.01)
        )
        solver.run(0.1, progress=False)
        errors.append(case.error(solver))
    assert orders(errors)[0] > 3.5


@slow
@pytest.mark.parametrize("size", [0.01, 3.0])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_closed_box_keeps_its_mass_and_energy(cell, size):
    mesh = bent(box(cell, 6, periodic=""), 0.03, 2)
    start = explosion(mesh, field=0)
    start.magnetic_field = fd.as_vector([0, 0, 1 + fd.SpatialCoordinate(mesh)[0]])
    sides = {(1, 3): Wall(), (2, 4): Reflecting()}
    terms = all_terms(size, size, size)
    # The far gas is cold, and would keep its heat rather than its energy.
    solver = MHDSolver(mesh, start, degree=2, boundaries=sides, diffusion=terms, dual_energy=False)
    before = [total(solver, solver.state[c]) for c in (0, 6, 7)]
    solver.run(0.05, progress=False)
    assert is_positive(solver)
    assert [total(solver, solver.state[c]) for c in (0, 6, 7)] == pytest.approx(before, rel=1e-12)
