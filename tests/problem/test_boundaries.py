"""Open boundaries and walls, against what the gas would do in an endless or a rigid box."""

import random
import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import sweep
from support import GAMMA, distance, mach_number, orders, total

from firedrake_mhd import (
    BoundaryCondition,
    Dirichlet,
    Gravity,
    MHDSolver,
    Outflow,
    Primitive,
    Reflecting,
    Wall,
)
from firedrake_mhd.cases.meshes import box

OPEN = {"on_boundary": Outflow()}
SOUND = GAMMA**0.5


def open_box(cell, cells, initial, **options):
    mesh = box(cell, cells, periodic="")
    return MHDSolver(mesh, initial(*fd.SpatialCoordinate(mesh)), boundaries=OPEN, **options)


def channel(cell, cells=16):
    return box(cell, (cells, 3)[: 1 + (cell != "interval")], periodic="y")


# Outflow


@pytest.mark.parametrize("field", [0, (0.5, 0.2)])
def test_gas_at_rest_in_an_open_box_stays_so(field):
    at_rest = Primitive(density=0.5313, pressure=0.4, magnetic_field=field)
    solver = open_box("quadrilateral", 32, lambda *_: at_rest, gamma=1.4)
    start = solver.state.dat.data_ro.copy()
    solver.run(6.5, progress=False)
    assert np.abs(solver.state.dat.data_ro - start).max() < 1e-11


@pytest.mark.parametrize("field", [0, (1, 0.5)])
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "triangle"])
def test_a_sound_pulse_leaves_the_gas_at_rest(cell, field):
    def pulse(*x):
        pressure = 1 + 0.1 * fd.exp(-sum((xi - 0.5) ** 2 for xi in x) / 0.1**2)
        return Primitive(density=pressure ** (1 / GAMMA), pressure=pressure, magnetic_field=field)

    solver = open_box(cell, 16, pulse)
    solver.run(8, progress=False)
    assert np.linalg.norm(solver.state.dat.data_ro[:, 1:4], axis=1).max() < 1e-3
    assert total(solver, solver.density) == pytest.approx(1, abs=2e-3)
    assert solver.state.dat.data_ro[:, 4:7].any() == bool(field)


def bump(x):
    return fd.exp(-(((x - 0.5) / 0.1) ** 2))


def test_a_blast_leaves_the_pressure_of_the_medium_around_it():
    def blast(x, y):
        pressure = fd.conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.02, 10, 0.1)
        return Primitive(density=1, pressure=pressure, magnetic_field=(0.7, 0.7))

    solver = open_box("quadrilateral", 12, blast)
    solver.run(8, progress=False)
    assert total(solver, solver.pressure) == pytest.approx(0.1, rel=0.01)


@pytest.mark.parametrize("has_inlet", [False, True], ids=["held", "continued"])
@pytest.mark.parametrize("mach", [0, 0.3, 2])
def test_a_wave_keeps_its_order_on_the_way_out(mach, has_inlet):
    """Measured when its crest is on the boundary."""
    errors, speed, size = [], (1 + mach) * SOUND, 1e-8
    for cells in 8, 16, 32:

        def wave(x):
            height = size * bump(x)
            velocity = SOUND * (mach + height)
            return Primitive(density=1 + height, pressure=1 + GAMMA * height, velocity=velocity)

        mesh = channel("interval", cells)
        start = wave(*fd.SpatialCoordinate(mesh))
        boundaries = {1: Dirichlet(start), 2: Outflow()} if has_inlet else OPEN
        solver = MHDSolver(mesh, start, boundaries=boundaries)
        solver.run(0.5 / speed, dt=0.02 / cells / speed)
        (x,) = fd.SpatialCoordinate(solver.mesh)
        errors.append(distance(solver, solver.density, 1 + size * bump(x - 0.5)))
    assert orders(errors).min() > 3.7


@pytest.mark.parametrize("riemann", ["hll", "hlld"])
def test_an_alfven_wave_leaves_along_an_oblique_field(riemann):
    def wave(x):
        twist = 1e-6 * bump(x)
        return Primitive(
            density=1, pressure=1, velocity=(0, 0, -twist), magnetic_field=(0.5, 1, twist)
        )

    solver = open_box("interval", 32, wave, riemann=riemann)
    solver.run(2.2)
    assert np.abs(solver.state.dat.data_ro[:, [3, 6]]).max() < 1e-10


@pytest.mark.parametrize("cell", ["interval", "triangle"])
@pytest.mark.parametrize("ratio", [1.5, 5, 100])
def test_a_shock_leaves_the_state_behind_it(ratio, cell):
    """Behind the weaker two, the flow is subsonic."""
    mu = (GAMMA - 1) / (GAMMA + 1)
    density = (ratio + mu) / (mu * ratio + 1)
    velocity = ((ratio - 1) * (1 - 1 / density)) ** 0.5

    mesh = channel(cell, 32)
    is_behind = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    jumps = fd.Constant([density - 1, velocity, ratio - 1])
    start, behind = (
        Primitive(density=1 + w * jumps[0], velocity=w * jumps[1], pressure=1 + w * jumps[2])
        for w in (is_behind, 1)
    )
    solver = MHDSolver(mesh, start, boundaries={1: Dirichlet(behind), 2: Outflow()})
    solver.run(4 / ratio**0.5)
    assert total(solver, solver.pressure) == pytest.approx(ratio, rel=0.01)


def test_a_thin_gas_outside_does_not_set_the_step():
    """Dense gas leaves along its field, by sides that hold a gas with a millionth of its ρ."""

    def first_step(sides):
        thin = Primitive(density=1e-6, pressure=1e-6, magnetic_field=(1e-3, 0))
        solver = MHDSolver(
            box("triangle", 4, periodic="" if sides else "xy"), thin, boundaries=sides
        )
        solver.step()
        solver.state.interpolate(fd.Constant([1, 0.1, 0, 0, 1, 0, 0, 2]))
        return solver.step()

    assert first_step(OPEN) > first_step({}) / 5


def tube(x, y):
    left = fd.conditional(x < 0.5, 1, 0)
    return Primitive(
        density=0.125 + 0.875 * left, pressure=0.1 + 0.9 * left, magnetic_field=(0.75, 2 * left - 1)
    )


def test_an_open_side_that_will_bend_a_plane_flow_says_so():
    with pytest.warns(UserWarning, match=r"open side with the normal \(0, -?1\)"):
        open_box("triangle", 4, tube)


def test_a_plane_flow_does_not_feel_the_open_sides_that_it_runs_along():
    solver = open_box("quadrilateral", (32, 3), tube)
    solver.run(0.1)
    assert mach_number(solver) > 0.5
    assert fd.assemble(solver.state.dx(1) ** 2 * fd.dx) < 1e-16


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_gas_falls_freely_through_an_open_box(cell):
    at_rest = Primitive(density=1, pressure=1)
    solver = open_box(cell, 4, lambda *_: at_rest, sources=[Gravity((0, -1))])
    solver.run(2)
    assert np.abs(solver.state.dat.data_ro[:, :4] - [1, 0, -2, 0]).max() < 1e-6


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "triangle"])
def test_an_atmosphere_with_an_open_top_stays_at_rest(cell):
    """Without an equilibrium, to the scheme's error."""
    mesh = box(cell, (20, 3)[: 1 + (cell != "interval")], 0, 10, periodic="")
    profile = fd.exp(-fd.SpatialCoordinate(mesh)[0])
    solver = MHDSolver(
        mesh,
        Primitive(density=profile, pressure=profile),
        boundaries={1: Reflecting(), (2, 3, 4) if cell != "interval" else 2: Outflow()},
        sources=[Gravity(-1)],
    )
    solver.run(100, progress=False)
    assert mach_number(solver) < 1e-3


def test_a_state_written_before_the_first_step_is_what_lies_outside():
    mesh = box("interval", 20, 0, 10, periodic="")
    profile = fd.exp(-fd.SpatialCoordinate(mesh)[0])
    given, written = (
        MHDSolver(
            mesh,
            Primitive(density=value, pressure=value),
            boundaries={1: Reflecting(), 2: Outflow()},
            sources=[Gravity(-1)],
        )
        for value in (profile, 1e-3)
    )
    written.state.assign(given.state)
    written.run(30)
    assert mach_number(written) < 1e-3


# Walls


def test_a_line_tied_alfven_wave_returns_after_its_period():
    mesh = box("interval", 16, periodic="")
    (x,) = fd.SpatialCoordinate(mesh)
    size = 1e-3
    wave = Primitive(
        density=1, pressure=1, magnetic_field=1, velocity=(0, size * fd.sin(fd.pi * x))
    )
    solver = MHDSolver(mesh, wave, boundaries={"on_boundary": Wall()})
    energy = total(solver, solver.state[7])
    for t in 0.5, 1, 2:
        solver.run(t)
        motion = size * np.cos(np.pi * t) * fd.sin(fd.pi * x)
        bending = size * np.sin(np.pi * t) * fd.cos(fd.pi * x)
        assert distance(solver, solver.velocity[1], motion) < 1e-4 * size
        assert distance(solver, solver.magnetic_field[1], bending) < 1e-4 * size
    assert total(solver, solver.density) == pytest.approx(1, abs=1e-14)
    assert total(solver, solver.state[7]) == pytest.approx(energy, abs=1e-13)


def test_a_sliding_wall_sends_its_motion_along_the_field():
    def shaking(t):
        return 1e-5 * fd.conditional(t > 0, fd.sin(4 * t) ** 4, 0)

    mesh = box("interval", 32, periodic="")
    (x,) = fd.SpatialCoordinate(mesh)
    boundaries = {1: Wall(lambda t: (0, shaking(t))), 2: Outflow()}
    solver = MHDSolver(
        mesh, Primitive(density=1, pressure=1, magnetic_field=1), boundaries=boundaries
    )
    solver.run(1.5)
    assert distance(solver, solver.velocity[1], shaking(1.5 - x)) < 1e-9


@pytest.mark.parametrize("velocity", [0.1, lambda t: (t, t)])
def test_a_wall_cannot_move_through_itself(velocity):
    with pytest.raises(ValueError, match="can only slide along itself"):
        MHDSolver(
            box("interval", 4, periodic=""),
            Primitive(density=1, pressure=1),
            boundaries={"on_boundary": Wall(velocity)},
        )


def test_a_field_through_a_mirror_is_pointed_to_the_wall():
    with pytest.warns(UserWarning, match=r"crosses boundary \(2,\).*Use Wall\(\)"):
        MHDSolver(
            box("interval", 4, periodic=""),
            Primitive(density=1, pressure=1, magnetic_field=(0.1, 1)),
            boundaries={1: Wall(), 2: Reflecting()},
        )


# Conditions of the user's own


@pytest.fixture(scope="module")
def manual():
    """The classes that the manual defines."""
    page = (Path(__file__).parents[2] / "docs" / "boundaries.md").read_text("utf-8")
    names = vars(fd) | {"Outflow": Outflow, "Primitive": Primitive, "Wall": Wall}
    for definition in re.findall(r"^class .*\n(?:(?:    .*)?\n)+", page, re.M):
        exec(definition, names)
    return names


@pytest.mark.parametrize(
    ("cell", "pressure", "bound"),
    [("interval", 0.8, 1e-6), ("triangle", 0.8, 1e-5), ("triangle", 0.95, 1e-6)],
)
def test_an_outlet_holds_its_pressure(cell, pressure, bound, manual):
    """The inlet holds the entropy and the wave that enters, ``v + 2c/(γ−1)``.

    Outside triangles lies the initial state. `Outflow` splits the offset to it into linear waves,
    which leaves about 1e-3 of the cube of the drop in pressure, however fine the mesh.
    """
    start, mesh = Primitive(density=1, pressure=1, velocity=0.2), channel(cell)
    outlet = manual["Outlet"](fd.Constant(pressure))
    solver = MHDSolver(mesh, start, boundaries={1: Dirichlet(start), 2: outlet})
    solver.run(20, progress=False)
    speed = 0.2 + 2 * SOUND / (GAMMA - 1) * (1 - pressure ** ((GAMMA - 1) / 2 / GAMMA))
    x = fd.SpatialCoordinate(mesh)[0]
    assert distance(solver, fd.conditional(x > 0.5, solver.pressure, pressure), pressure) < bound
    assert distance(solver, solver.velocity[0], speed) < 1e-2


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_a_diode_lets_gas_out_but_not_in(cell, manual):
    start = Primitive(density=1, pressure=1, velocity=0.2)
    solver = MHDSolver(channel(cell), start, boundaries={(1, 2): manual["Diode"]()})
    solver.run(0.5)
    assert total(solver, solver.density) == pytest.approx(1 - 0.2 * 0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("ghost", "message"),
    [
        (lambda inner: inner.velocity, "must return a Primitive, or the eight components"),
        (lambda inner: Primitive(density=1, pressure=-inner.pressure), "pressure is not positive"),
    ],
)
def test_a_bad_ghost_is_named(ghost, message):
    class Own(BoundaryCondition):
        def ghost(self, inner, normal, t):
            return ghost(inner)

    mesh = box("interval", 4, periodic="")
    with pytest.raises(ValueError, match=message):
        MHDSolver(mesh, Primitive(density=1, pressure=1), boundaries={"on_boundary": Own()})


# Stability

#: Those at degree 3 in 1D and 2D share their kernels with the tests above.
SAMPLE = random.Random(0).sample(
    [s for s in sweep.SET_UPS if s[0] in ("interval", "triangle", "quadrilateral") and s[1] == 3], 8
)


@pytest.mark.parametrize(
    "set_up",
    [pytest.param(s, marks=[pytest.mark.slow] * (s not in SAMPLE)) for s in sweep.SET_UPS],
    ids=lambda set_up: "-".join(map(str, set_up)),
)
def test_a_perturbed_uniform_flow_does_not_grow(set_up):
    """Closed walls can only take energy. An open side keeps feeding in what lay on it at first."""
    halfway, at_end = sweep.growth(*set_up)
    if not sweep.is_open(*set_up):
        assert at_end <= halfway + 1e-13 / sweep.AMPLITUDE < 1  # round-off is all that stays
    elif not at_end < min(1.5, max(1.05, 1.1 * halfway)):
        # The level depends on the noise that lay on the side, and may come late. It must stay.
        later, last = sweep.growth(*set_up, times=(40, 80))
        assert last < min(2, 1.01 * later)
