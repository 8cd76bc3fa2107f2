"""Conduction makes no new extremum, enters cold gas, and takes its step along the field."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import GAMMA, by_position, density_and_temperature, difference, distance, orders, total

from firedrake_mhd import Axis, Conduction, MHDSolver, Primitive, Reflecting, Wall, load_checkpoint
from firedrake_mhd.cases.meshes import DIMENSIONS, box

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds")


def spitzer(kappa, **options):
    kappa = fd.Constant(kappa)
    return [Conduction(lambda q, t: kappa * (q.pressure / q.density) ** 2.5, **options)]


def extremes(solver, t_end):
    """``[step, end]``: the least and greatest temperature."""
    found = []

    def note(solver):
        temperatures = density_and_temperature(solver)[1]
        found.append((temperatures.min(), temperatures.max()))

    note(solver)
    solver.run(t_end, outputs=[note], progress=False)
    return np.array(found)


def hot_wall(cells=32, cold=1e-3, comm=MPI.COMM_WORLD, cell="interval", **options):
    counts = (cells, 2)[: DIMENSIONS[cell]]
    mesh = box(cell, counts, 0, np.divide(counts, cells), periodic="", comm=comm)
    walls = {1: Wall(temperature=1), (2, 3, 4)[: 2 * len(counts) - 1]: Wall()}
    gas = Primitive(density=1, pressure=cold)
    return MHDSolver(mesh, gas, boundaries=walls, diffusion=spitzer(1e6), **options)


@pytest.mark.parametrize(
    ("cold", "cell", "degree"),
    [
        (1e-3, "interval", 3),
        (1e-10, "interval", 3),
        *(pytest.param(1e-6, "interval", p, marks=slow) for p in (0, 1, 2, 5)),
        pytest.param(1e-6, "triangle", 2, marks=slow),
    ],
)
def test_cold_gas_takes_the_heat_of_a_marshak_wave(cold, cell, degree):
    """The similarity solution holds 0.439 at this time, before the gas can move."""
    solver = hot_wall(cold=cold, cell=cell, degree=degree)
    found = extremes(solver, 5.83e-7)
    share = (total(solver, solver.pressure) / total(solver, 1) - cold) / 0.439
    print(f"{cell} P{degree}, {cold}: {share:.4f}")
    assert share == pytest.approx(1, abs=0.05)
    assert 0.9 * cold < found.min() < found.max() < 1.01


@pytest.mark.parametrize(
    ("cells", "cold", "kappa"), [(32, 1e-4, 1), (128, 1e-4, 1), (32, 1e-2, 1), (32, 1e-4, 0.01)]
)
def test_a_moving_front_does_not_cool_the_gas_ahead(cells, cold, kappa):
    mesh = box("interval", cells, periodic="")
    gas = Primitive(
        density=1, pressure=fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.25, 1, cold)
    )
    solver = MHDSolver(
        mesh, gas, boundaries={"on_boundary": Reflecting()}, diffusion=spitzer(kappa)
    )
    energy = total(solver, solver.state[7])
    least = extremes(solver, 0.2).min() / cold
    print(f"{cells} cells, {cold}, {kappa}: {least:.4f}")
    assert least > 0.9
    assert total(solver, solver.state[7]) == pytest.approx(energy, rel=1e-12)


def hot_spot(cell, degree, cells, *, along_field=True, lift=0.0, **options):
    """Where the axis meets a wall. The field has a null there, unless it is given a `lift`."""
    mesh = box(cell, cells, periodic="", comm=options.pop("comm", MPI.COMM_WORLD))
    r, z = fd.SpatialCoordinate(mesh)
    spot = 1 + 10 * fd.exp(-(r**2 + (z - 0.067) ** 2) / 0.044**2)
    return MHDSolver(
        mesh,
        Primitive(density=1, pressure=spot, magnetic_field=(-r, 2 * z + fd.Constant(lift), r)),
        degree=degree,
        coordinates="cylindrical",
        boundaries={1: Axis(), (2, 4): Wall(), 3: Wall(temperature=1)},
        diffusion=spitzer(100, along_field=along_field),
        **options,
    )


@pytest.mark.parametrize(
    ("cell", "degree", "cells", "along_field"),
    [
        ("triangle", 2, 12, True),
        pytest.param("triangle", 2, 24, True, marks=slow),
        pytest.param("triangle", 2, 12, False, marks=slow),
        *(pytest.param("triangle", p, 12, True, marks=slow) for p in (0, 1, 3, 4)),
        *(pytest.param("quadrilateral", p, 12, True, marks=slow) for p in (1, 2, 3, 4)),
    ],
)
def test_a_hot_spot_at_the_axis_cools(cell, degree, cells, along_field):
    coldest, hottest = extremes(hot_spot(cell, degree, cells, along_field=along_field), 4e-4).T
    print(f"{cell} P{degree} {cells}²: {hottest[-1]:.3g}, least {coldest.min():.4f}")
    # At degree 0, nothing within a cell can undo the overshoot of a super-step.
    assert np.diff(hottest).max() < (1e-3 if degree else 1e-2)
    assert hottest[-1] < 2.5
    assert coldest.min() > 0.99


@pytest.mark.parametrize(
    ("cell", "degree", "along_field"),
    [
        ("triangle", 2, False),
        pytest.param("triangle", 3, True, marks=slow),
        pytest.param("quadrilateral", 3, True, marks=slow),
        pytest.param("tetrahedron", 2, False, marks=slow),
        pytest.param("hexahedron", 2, True, marks=slow),
    ],
)
def test_a_patch_in_still_gas_makes_no_new_extremum(cell, degree, along_field):
    solver = patch(cell, degree, along_field)
    found = extremes(solver, 0.02) / 1e-14
    # A jump inside a cell with negative weights starts its mean out of range.
    slack = 0.05 if cell == "tetrahedron" else 2e-3
    assert 1 - slack < found.min() < found.max() < 2 + slack
    assert found[-1, 1] - found[-1, 0] < 1


def patch(cell, degree, along_field, comm=MPI.COMM_WORLD, **options):
    mesh = box(cell, 8 if DIMENSIONS[cell] == 2 else 4, comm=comm)
    inside = sum((x - 0.5) ** 2 for x in fd.SpatialCoordinate(mesh)) < 0.3**2
    gas = Primitive(
        density=1, pressure=1e-14 * fd.conditional(inside, 2, 1), magnetic_field=(1e-7, 4e-8)
    )
    diffusion = [Conduction(1, along_field=along_field)]
    return MHDSolver(mesh, gas, degree=degree, diffusion=diffusion, **options)


def test_a_restart_on_triangles_is_bit_for_bit(tmp_path):
    whole = patch("triangle", 2, along_field=False)
    whole.run(1e-3, progress=False)
    whole.save_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(
        load_checkpoint(tmp_path / "run.h5"), diffusion=[Conduction(1)]
    )
    for solver in whole, resumed:
        solver.run(4e-3, progress=False)
    np.testing.assert_array_equal(by_position(resumed)[1], by_position(whole)[1])


@slow
def test_a_source_between_cold_walls_keeps_the_order_on_triangles():
    """Gas on the coldest wall must lose heat. It is too cold to move."""
    errors, unit = [], 1e-14
    for cells in 4, 8:
        mesh = box("triangle", cells, periodic="")
        x, y = fd.SpatialCoordinate(mesh)
        shape = fd.sin(fd.pi * x) * fd.sin(fd.pi * y) * fd.exp(x)
        heating = -unit * fd.div(fd.grad(shape))
        solver = MHDSolver(
            mesh,
            Primitive(density=1, pressure=unit * (10 + shape)),
            boundaries={"on_boundary": Wall(temperature=10 * unit)},
            sources=[lambda q, t, heating=heating: [0] * 7 + [heating]],
            diffusion=[Conduction(1)],
        )
        solver.run(0.1, 2e-3, progress=False)
        errors.append(distance(solver, solver.pressure / unit, 10 + shape))
    assert orders(errors)[0] > 3.5


def test_the_step_along_the_field_ignores_a_cells_width():
    rates = []
    for aspect in 1, 1000:
        mesh = box("quadrilateral", (8, 4), 0, (1, 0.5 / aspect))
        wave = fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[0])
        gas = Primitive(density=1, pressure=1e-14 * (2 + wave), magnetic_field=1e-7)
        solver = MHDSolver(mesh, gas, diffusion=[Conduction(1, along_field=True)])
        solver.run(0.02, progress=False)
        left = np.exp(-0.02 * (GAMMA - 1) * 4 * np.pi**2)
        assert density_and_temperature(solver)[1].max() / 1e-14 - 2 == pytest.approx(left, rel=5e-3)
        rates.append(solver._stepper.controller.control.decay_rate)
    assert rates[1] == pytest.approx(rates[0], rel=1e-6)


@pytest.mark.parametrize("backend", ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)])
@pytest.mark.parametrize(
    "make",
    [
        lambda **o: hot_wall(8, **o),
        pytest.param(lambda **o: hot_spot("triangle", 2, 6, lift=0.02, **o), marks=slow),
        pytest.param(lambda **o: patch("triangle", 2, False, **o), marks=slow),
    ],
)
def test_back_ends_agree_at_a_front(backend, make):
    solvers = [make(backend=name) for name in (backend, "cpu")]
    for solver in solvers:
        for _ in range(15):
            solver.step()
    assert difference(*solvers) < 1e-9


@pytest.mark.parallel(2)
@pytest.mark.parametrize("make", [hot_wall, lambda comm: patch("triangle", 2, False, comm)])
def test_ranks_agree_at_a_front(make):
    solvers = [make(comm=comm) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
    for solver in solvers:
        for _ in range(15):
            solver.step()
    shared, alone = (by_position(solver)[1][:, 7] for solver in solvers)
    np.testing.assert_allclose(shared, alone, rtol=1e-8)
