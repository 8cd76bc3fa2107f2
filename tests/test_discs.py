"""Discs, tori and rings, in which the forces are far larger than the pressure."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import (
    GAMMA,
    at_nodes,
    by_position,
    density_and_temperature,
    difference,
    drift,
    pressure_of,
    total,
)

from firedrake_mhd import Gravity, MHDSolver, Outflow, Primitive, Reflecting
from firedrake_mhd.cases.meshes import box

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds", "error:.*steps have been rejected")


def annulus(cells, gas, sources=lambda r: [Gravity(-1 / r**2)], comm=MPI.COMM_WORLD, **options):
    mesh = box("interval", cells, 0.4, 2.5, periodic="", comm=comm)
    (r,) = fd.SpatialCoordinate(mesh)
    options = {"boundaries": {"on_boundary": Reflecting()}, "sources": sources(r)} | options
    return MHDSolver(mesh, gas(r), coordinates="cylindrical", **options)


def keplerian(h):
    def gas(r):
        speed = fd.sqrt((1 - 1.5 * fd.Constant(h) ** 2) / r)
        return Primitive(
            density=r**-0.5, pressure=fd.Constant(h * h) * r**-1.5, velocity=(0, 0, speed)
        )

    return gas


def dense_ring(h):
    def gas(r):
        density = fd.conditional(abs(r - 1.2) < 0.21, 10, 1)
        return Primitive(density=density, pressure=h * h, velocity=(0, 0, r**-0.5))

    return gas


def angular_momentum(solver):
    return total(solver, fd.SpatialCoordinate(solver.mesh)[0] * solver.state[3])


@pytest.mark.parametrize("h", [0.05, 0.02, 0.005])
def test_a_thin_disc_stays_and_converges(h):
    errors = [drift(annulus(cells, keplerian(h)), 1) for cells in (32, 64, 128)]
    print(f"h = {h}: {errors}")
    # An envelope of order 3.5, since the error oscillates with the epicycles.
    assert np.all(errors < 3e-5 * 2 ** (-3.5 * np.arange(3)))


def test_a_locally_isothermal_disc_stays_for_ten_orbits():
    """Its gravity is part of a source that has to be sub-cycled."""

    def sources(r):
        def both(q, t):
            cooling = 1e4 * q.density * (fd.sqrt(q.pressure / q.density) - 0.02 / fd.sqrt(r)) * 0.02
            return [0, -q.density / r**2, 0, 0, 0, 0, 0, -q.momentum[0] / r**2 - cooling]

        return [both]

    solver = annulus(64, keplerian(0.02), sources)
    assert drift(solver, 20 * np.pi) < 1e-5
    assert solver.statistics.steps < 700


@pytest.mark.parametrize("h", [0.05, 0.3])
def test_a_dense_ring_keeps_its_pressure_and_its_angular_momentum(h):
    solver = annulus(64, dense_ring(h))
    before = angular_momentum(solver)
    solver.run(6, progress=False)
    assert solver.statistics.max_limiting > 0
    assert angular_momentum(solver) == pytest.approx(before, rel=1e-13)
    assert pressure_of(solver.state.dat.data_ro) == pytest.approx(
        h * h, rel=0.1 if h < 0.1 else 0.02
    )


@pytest.mark.parametrize("pressure", [0.01, 0.1, 1])
def test_a_cold_ring_that_flies_apart_cools_adiabatically(pressure):
    """Rigid rotation with nothing to hold it expands by the factor √(1 + t²)."""

    def gas(r):
        density = fd.conditional(abs(r - 1.2) < 0.21, 10, 1)
        return Primitive(density=density, pressure=pressure, velocity=(0, 0, r))

    solver = annulus(64, gas, lambda r: [], boundaries={"on_boundary": Outflow()})
    solver.run(0.5, progress=False)
    inside = abs(at_nodes(solver, fd.SpatialCoordinate(solver.mesh)[0]) - 1.35) < 0.35
    found = pressure_of(solver.state.dat.data_ro)[inside]
    assert found == pytest.approx(pressure * 1.25**-GAMMA, rel=0.15)


@pytest.mark.parametrize("backend", ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)])
def test_back_ends_agree(backend):
    solvers = [annulus(16, dense_ring(0.3), backend=name) for name in (backend, "cpu")]
    for solver in solvers:
        solver.run(0.3, progress=False)
    assert difference(*solvers) < 1e-10


@pytest.mark.parallel(2)
def test_ranks_agree():
    solvers = [annulus(32, dense_ring(0.3), comm=c) for c in (MPI.COMM_WORLD, MPI.COMM_SELF)]
    for solver in solvers:
        solver.run(0.5, progress=False)
    np.testing.assert_allclose(*(by_position(solver)[1] for solver in solvers), atol=1e-10)


def torus(cells, degree, cell="quadrilateral", edge=1.2, *, held=False):
    """Of constant angular momentum, round a point mass, in a halo 10,000 times thinner."""
    mesh = box(cell, cells, (0.4, -1.2), (2.8, 1.2), periodic="")
    r, z = fd.SpatialCoordinate(mesh)
    radius, peak = fd.sqrt(r**2 + z**2), 0.5 - 0.5 / edge
    enthalpy = fd.max_value(1 / radius - 0.5 / r**2 - 0.5 / edge, 0) / peak
    density = enthalpy**1.5 + 1e-4 * radius**-1.5
    gas = Primitive(
        density=density,
        pressure=0.4 * (peak * enthalpy**2.5 + 1e-4 * radius**-2.5),
        velocity=(0, 0, fd.sqrt(enthalpy**1.5 / density) / r),
    )
    return MHDSolver(
        mesh,
        gas,
        degree=degree,
        coordinates="cylindrical",
        boundaries={"on_boundary": Outflow()},
        sources=[Gravity((-r / radius**3, -z / radius**3))],
        equilibrium=gas if held else None,
    )


@pytest.mark.parametrize(
    ("cells", "degree", "cell", "edge", "bound"),
    [
        (32, 2, "quadrilateral", 1.2, 0.06),
        pytest.param(48, 3, "quadrilateral", 1.2, 0.015, marks=slow),
        pytest.param(32, 2, "triangle", 1.2, 0.07, marks=slow),
        pytest.param(32, 2, "quadrilateral", 1.6, 0.06, marks=slow),
    ],
)
def test_a_torus_stays_for_an_orbit(cells, degree, cell, edge, bound):
    solver = torus(cells, degree, cell, edge)
    before, _ = density_and_temperature(solver)
    solver.run(2 * np.pi, progress=False)
    after, _ = density_and_temperature(solver)
    error = np.abs(after - before).sum() / before.sum()
    print(f"{cell} P{degree} {cells}², edge {edge}: L1 {error:.3g}, peak {after.max():.4g}")
    assert error < bound
    assert after.max() < 1.05


@pytest.mark.filterwarnings("error:equilibrium")
@pytest.mark.parametrize(
    ("cell", "bound"),
    [
        ("quadrilateral", 1e-4),
        pytest.param("triangle", 0.02, marks=[slow, pytest.mark.xfail(reason="it grows to 3.5%")]),
    ],
)
def test_a_torus_is_an_equilibrium_that_bears_a_disturbance(cell, bound):
    """Noise grows in the thin gas at its edge, most of all where nodes have negative weights."""
    solver = torus(32, 2, cell, held=True)
    assert drift(solver, 1) < 1e-12
    before, u = density_and_temperature(solver)[0], solver.state.dat.data
    u[:, 1] += 1e-10 * u[:, 0] * np.random.default_rng(0).uniform(-1, 1, len(u))
    solver.run(1 + 2 * np.pi, progress=False)
    error = np.abs(density_and_temperature(solver)[0] - before).sum() / before.sum()
    print(f"{cell}: L1 {error:.3g}")
    assert error < bound


@pytest.mark.parametrize("ratio", [0.3, 3])
def test_a_strong_shock_in_a_disc_heats_as_in_gas_at_rest(ratio):
    """Streams collide at a fiftieth of the orbital speed. Mass diffuses in or out, by the ratio."""

    def temperature(rotation):
        mesh = box("interval", 32, 1, 1.01, periodic="")
        (r,), spin = fd.SpatialCoordinate(mesh), fd.Constant(rotation)
        gas = Primitive(
            density=fd.conditional(r < 1.005, 1, fd.Constant(ratio)),
            pressure=1e-6,
            velocity=(fd.conditional(r < 1.005, 0.02, -0.02), 0, spin / fd.sqrt(r)),
        )
        solver = MHDSolver(
            mesh,
            gas,
            coordinates="cylindrical",
            boundaries={"on_boundary": Outflow()},
            sources=[Gravity((-spin / r**2, 0))],
        )
        solver.run(0.15, progress=False)
        weighted = solver.pressure * solver.dx, solver.density * solver.dx
        return np.divide(*map(fd.assemble, weighted))

    assert temperature(1) == pytest.approx(temperature(0), rel=0.02)
