"""States that are to stay as they are, and small waves on them."""

import firedrake as fd
import numpy as np
import pytest
from support import GAMMA, difference, distance, is_positive, mach_number, orders, pressure_of

from firedrake_mhd import (
    Dirichlet,
    EntropyFilter,
    Gravity,
    MHDSolver,
    Operators,
    Outflow,
    Primitive,
    Reflecting,
    Wall,
    load_checkpoint,
)
from firedrake_mhd.cases.meshes import box

WALLS = {"on_boundary": Reflecting()}


def atmosphere(mesh, **changes):
    profile = fd.exp(-fd.SpatialCoordinate(mesh)[0])
    return Primitive(**{"density": profile, "pressure": profile} | changes)


def column(cells, height, boundaries=WALLS, sources=None, initial=atmosphere, **options):
    mesh = box("interval", cells, 0, height, periodic="")
    sources = [Gravity(-1)] if sources is None else sources
    steady = atmosphere(mesh)
    return MHDSolver(
        mesh, initial(mesh), boundaries=boundaries, sources=sources, equilibrium=steady, **options
    )


def stir(solver, mach):
    """An exact balance would hide an instability, which noise sets off."""
    u = solver.state.dat.data
    noise = np.random.default_rng(0).uniform(-mach, mach, (len(u), 3))
    u[:, 1:4] += noise * np.sqrt(u[:, 0] * pressure_of(u))[:, None]


@pytest.mark.parametrize("cells", [10, 20, 40])
def test_an_atmosphere_of_twenty_scale_heights_stays_at_rest(cells):
    solver = column(cells, 20)
    solver.run(10)
    assert mach_number(solver) < 1e-13
    stir(solver, 1e-12)
    solver.run(300, progress=False)
    assert mach_number(solver) < 1e-9


def test_an_atmosphere_with_an_open_top_stays_at_rest():
    solver = column(10, 10, {1: Wall(), 2: Outflow()})
    stir(solver, 1e-12)
    solver.run(300, progress=False)
    assert mach_number(solver) < 1e-9


def test_a_force_free_field_at_low_pressure_stays_at_rest():
    mesh = box("quadrilateral", 16)
    x, y = 2 * fd.pi * fd.SpatialCoordinate(mesh)
    field = -fd.sin(y), fd.sin(x), fd.cos(x) + fd.cos(y)
    steady = Primitive(density=1, pressure=5e-4, magnetic_field=field)
    solver = MHDSolver(mesh, steady, equilibrium=steady)
    stir(solver, 1e-11)
    solver.run(10, progress=False)
    assert mach_number(solver) < 1e-9


def test_a_pinch_from_its_vector_potential_stays_at_rest():
    mesh = box("quadrilateral", 8, -2, 2, periodic="")
    r2 = fd.SpatialCoordinate(mesh) ** 2
    bennett = Primitive(
        density=1, pressure=0.1 + 0.5 / (1 + r2) ** 2, vector_potential=-fd.ln(1 + r2) / 2
    )
    boundaries = {1: Dirichlet(bennett), 2: Wall(), (3, 4): Outflow()}
    solver = MHDSolver(mesh, bennett, boundaries=boundaries, equilibrium=bennett)
    solver.run(10)
    assert mach_number(solver) < 1e-12


def standing_wave(mesh, height, size, t):
    """The velocity of the lowest sound wave of an isothermal atmosphere between walls."""
    (x,), k = fd.SpatialCoordinate(mesh), np.pi / height
    return size * fd.exp(x / 2) * fd.sin(k * x) * np.cos(np.sqrt(GAMMA * (k**2 + 1 / 4)) * t)


def test_a_wave_far_below_the_error_of_the_background_converges_at_full_order():
    errors, size = [], 1e-8
    for cells in 4, 8, 16:
        solver = column(
            cells, 4, initial=lambda m: atmosphere(m, velocity=standing_wave(m, 4, size, 0))
        )
        solver.run(3, dt=0.1 / cells)
        errors.append(distance(solver, solver.velocity[0], standing_wave(solver.mesh, 4, size, 3)))
    assert orders(errors).min() > 3.7
    assert errors[0] < 1e-2 * size


def test_a_blast_on_an_equilibrium_is_the_blast_without_it():
    def blast(mesh):
        (x,) = fd.SpatialCoordinate(mesh)
        return atmosphere(mesh, pressure=fd.exp(-x) * fd.conditional(abs(x - 5) < 0.5, 1e4, 1))

    kept = column(100, 10, initial=blast)
    plain = MHDSolver(kept.mesh, blast(kept.mesh), boundaries=WALLS, sources=[Gravity(-1)])
    for solver in kept, plain:
        solver.run(0.05)
    assert is_positive(kept)
    assert kept.statistics.max_limiting > 0.1
    assert distance(kept, kept.density, plain.density) < 1e-3


def test_a_weak_source_is_not_cancelled_with_the_error():
    def heating(state, t):
        return [0] * 7 + [1e-6 * state.pressure / (GAMMA - 1)]

    solver = column(20, 4, sources=[heating, Gravity(-1)])
    energy = fd.assemble(solver.state[7] * solver.dx)
    solver.run(0.1)
    assert fd.assemble(solver.state[7] * solver.dx) / energy - 1 == pytest.approx(1e-7, rel=0.01)


@pytest.mark.parametrize("kind", ["wall", "inflow"])
def test_a_driven_boundary_is_not_cancelled_with_the_error(kind):
    mesh = box("interval", 16, periodic="")
    steady = Primitive(density=1, pressure=1, magnetic_field=1)
    moving = Primitive(density=1, pressure=1, magnetic_field=(1, -1e-6), velocity=(0, 1e-6))
    driver = Wall((0, 1e-6)) if kind == "wall" else Dirichlet(moving)
    solver = MHDSolver(mesh, steady, boundaries={1: driver, 2: Outflow()}, equilibrium=steady)
    solver.run(3)
    assert distance(solver, solver.velocity[1], 1e-6) < 1e-8


def jump(mesh, left, right):
    return fd.conditional(fd.SpatialCoordinate(mesh)[0] < 2, left, right)


@pytest.mark.parametrize(
    ("state", "gravity"),
    [
        (atmosphere, 0),
        (atmosphere, 1),
        (atmosphere, -1.25),
        (lambda mesh: Primitive(density=1, pressure=1), -1),
        (lambda mesh: Primitive(density=1, pressure=jump(mesh, 1, 0.9)), 0),
        (lambda mesh: Primitive(density=1, pressure=1, velocity=0.1), 0),
    ],
)
def test_a_state_that_is_not_steady_is_refused(state, gravity):
    mesh = box("interval", 9, 0, 4, periodic="")
    sources = [Gravity(fd.Constant(gravity))]
    with pytest.raises(ValueError, match=r"equilibrium is not steady .* near \("):
        MHDSolver(mesh, state(mesh), boundaries=WALLS, sources=sources, equilibrium=state(mesh))


def test_a_state_that_is_nearly_steady_gets_a_warning():
    with pytest.warns(UserWarning, match="only roughly steady.* 3% of its forces"):
        column(8, 4, sources=[Gravity(-1.03)])


def test_an_equilibrium_under_a_given_floor_is_refused():
    floor = EntropyFilter(density_floor=np.exp(-19.5))
    with pytest.raises(ValueError, match=r"equilibrium cannot be kept.* floor"):
        column(10, 20, entropy_filter=floor)


def test_heavy_gas_may_rest_on_light_gas():
    mesh = box("interval", 8, 0, 4, periodic="")
    density, (x,) = jump(mesh, 1, 2), fd.SpatialCoordinate(mesh)
    layers = Primitive(density=density, pressure=5 - density * (x - 2))
    solver = MHDSolver(mesh, layers, boundaries=WALLS, sources=[Gravity(-1)], equilibrium=layers)
    solver.run(10)
    assert mach_number(solver) < 1e-13


def test_the_operators_leave_an_equilibrium_alone():
    operators = Operators(column(10, 20))
    assert np.abs(operators.l1(0).dat.data_ro).max() < 1e-15
    assert np.abs(operators.l2(0).dat.data_ro).max() < 1e-15


def wavy(mesh):
    return atmosphere(mesh, velocity=standing_wave(mesh, 10, 1e-4, 0))


def test_an_equilibrium_and_an_open_top_survive_a_restart(tmp_path):
    boundaries = {1: Wall(), 2: Outflow()}
    whole = column(10, 10, boundaries, initial=wavy)
    whole.run(5)
    whole.save_checkpoint(tmp_path / "run.h5")
    saved = load_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(saved, boundaries=boundaries, sources=[Gravity(-1)])
    for solver in whole, resumed:
        solver.run(10)
    assert difference(whole, resumed) == 0

    with pytest.warns(UserWarning, match=r"without \['Gravity'\]\. Give"):
        released = MHDSolver.from_checkpoint(saved, boundaries=boundaries)
    released.run(5.5)
    assert mach_number(released) > 0.1
