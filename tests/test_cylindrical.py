"""Axisymmetry: exact solutions, conservation, the back ends, restarts and bad input."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import jn_zeros
from support import by_position, difference, is_positive, mach_number, orders, total

from firedrake_mhd import (
    Axis,
    Conduction,
    Dirichlet,
    EntropyFilter,
    Gravity,
    HistoryOutput,
    MHDSolver,
    Operators,
    Outflow,
    Primitive,
    Reflecting,
    Resistivity,
    Viscosity,
    Wall,
    load_checkpoint,
    sample_line,
)
from firedrake_mhd.cases.cylindrical import BennettPinch, Sedov, SoundPulse, TorsionalWave
from firedrake_mhd.cases.meshes import bent, box

slow = pytest.mark.slow
QUADS, TRIANGLES = "quadrilateral", "triangle"
CAN = {1: Axis(), (2, 3, 4): Reflecting()}
GAS = Primitive(density=1, pressure=1)
DIFFUSION = [Resistivity(0.01), Viscosity(0.02), Conduction(0.01, along_field=True)]
#: A cell, a degree, and the order of the mesh's bending. The quick tests share the first's kernels.
SHAPES = [
    (QUADS, 2, 0),
    *(
        pytest.param(*shape, marks=slow)
        for shape in [
            *((cell, p, 0) for cell in (QUADS, TRIANGLES) for p in (0, 1, 3)),
            (TRIANGLES, 2, 0),
            (QUADS, 1, 1),
            (QUADS, 2, 2),
            (TRIANGLES, 2, 2),
        ]
    ),
]


def solver_of(mesh, initial, boundaries=CAN, degree=2, **options):
    return MHDSolver(
        mesh, initial, degree=degree, coordinates="cylindrical", boundaries=boundaries, **options
    )


def square(cell=QUADS, cells=6, bending=0, periodic="", **options):
    mesh = box(cell, cells, periodic=periodic, **options)
    return bent(mesh, 0.03, bending) if bending else mesh


def spinning_blast(mesh, **more):
    """A pressure jump of 100, in a rotating gas with a twisted field that stays in the can."""
    r, z = fd.SpatialCoordinate(mesh)
    return Primitive(
        density=1 + r * r,
        pressure=1 + 50 * (1 - fd.tanh((r * r + (z - 0.4) ** 2 - 0.09) / 0.03)),
        velocity=(0, 0.2, 3 * r * fd.exp(-z)),
        magnetic_field=(0, 0, r * z),
        vector_potential=0.3 * r * (1 - r * r) * fd.sin(fd.pi * z) ** 2,
        **more,
    )


def invariants(solver):
    """Mass, energy, angular momentum and the tracers' masses."""
    r, u = fd.SpatialCoordinate(solver.mesh)[0], solver.state
    parts = [u[0], u[7], r * u[3], *(u[0] * c for c in solver.tracers.values())]
    return np.array([total(solver, part) for part in parts])


def steps(solver, count):
    for _ in range(count):
        solver.step()
    return solver


def error_norms(solver, computed, exact):
    """In L2 over the volume, and over the plane, where the axis counts as much as the rest."""
    r, dx = fd.SpatialCoordinate(solver.mesh)[0], fd.dx(degree=2 * solver.degree + 3)
    return [fd.assemble(weight * (computed - exact) ** 2 * dx) ** 0.5 for weight in (r, 1)]


# Conservation


@pytest.mark.parametrize(("cell", "degree", "bending"), SHAPES)
def test_an_axial_flow_and_field_stay_uniform(cell, degree, bending):
    uniform = Primitive(density=1, pressure=1, velocity=(0, 0.7), magnetic_field=(0, 1.3))
    mesh = square(cell, bending=bending, periodic="y")
    solver = solver_of(mesh, uniform, {1: Axis(), 2: Reflecting()}, degree)
    start = solver.state.dat.data_ro.copy()
    assert np.abs(steps(solver, 50).state.dat.data_ro - start).max() < 1e-12


@pytest.mark.parametrize(("cell", "degree", "bending"), SHAPES)
def test_a_spinning_blast_conserves_what_it_should(cell, degree, bending):
    mesh = square(cell, bending=bending, periodic="y")
    solver = solver_of(mesh, spinning_blast(mesh), {1: Axis(), 2: Reflecting()}, degree)
    start, momentum = invariants(solver), total(solver, solver.state[2])
    solver.run(0.1)
    assert is_positive(solver)
    assert degree < 2 or solver.statistics.max_limiting > 0
    np.testing.assert_allclose(invariants(solver), start, rtol=1e-13)
    assert total(solver, solver.state[2]) == pytest.approx(momentum, rel=1e-12)


@slow
@pytest.mark.parametrize("cell", [QUADS, TRIANGLES])
@pytest.mark.parametrize("strength", [1, 3000])
def test_diffusion_and_tracers_are_conservative(cell, strength):
    mesh = square(cell)
    dye = {"dye": fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.3, 1, 0)}
    terms = [Resistivity(0.01), Viscosity(0.02 * strength), Conduction(0.01 * strength)]
    solver = solver_of(mesh, spinning_blast(mesh, tracers=dye), diffusion=terms)
    start = invariants(solver)
    np.testing.assert_allclose(invariants(steps(solver, 60)), start, rtol=1e-12)
    fraction = fd.Function(solver.div_b.function_space()).interpolate(solver.tracers["dye"])
    assert -1e-12 < fraction.dat.data_ro.min() < fraction.dat.data_ro.max() < 1 + 1e-12


@slow
def test_the_published_filter_keeps_mass_and_angular_momentum():
    mesh = square()
    solver = solver_of(mesh, spinning_blast(mesh), entropy_filter=EntropyFilter.paper())
    start = invariants(solver)
    np.testing.assert_allclose(invariants(steps(solver, 60))[::2], start[::2], rtol=1e-13)


@slow
def test_a_torque_changes_the_angular_momentum_by_its_integral():
    mesh = square()
    r = fd.SpatialCoordinate(mesh)[0]
    solver = solver_of(mesh, GAS, sources=[lambda state, t: [0, 0, 0, r, 0, 0, 0, 0]])
    solver.run(0.2)
    assert invariants(solver)[2] == pytest.approx(0.2 * np.pi / 2, rel=1e-12)


# Exact solutions

QUICK_ORDERS = (SoundPulse, QUADS, 2), (TorsionalWave, QUADS, 1)


@pytest.mark.parametrize(
    ("kind", "cell", "degree"),
    [
        pytest.param(kind, cell, p, marks=[] if (kind, cell, p) in QUICK_ORDERS else slow)
        for kind in (SoundPulse, BennettPinch, TorsionalWave)
        for cell in (QUADS, TRIANGLES, *["interval"] * (kind is BennettPinch))
        for p in (1, 2, 3)
    ],
)
def test_the_order_is_full_with_the_axis(kind, cell, degree):
    case, errors = kind(cell), []
    for cells in (32, 64) if degree == 1 else (16, 32):
        solver = case.solver(cells // (1 + (kind is TorsionalWave)), degree=degree)
        solver.run(case.t_end)
        area = fd.assemble(1 * fd.dx(solver.mesh))
        errors.append(np.divide(error_norms(solver, case.error(solver), 0), area**0.5))
    assert np.abs(orders(errors) - (degree + 1)).max() < 0.5


@slow
@pytest.mark.parametrize(
    ("cell", "degree", "cells"), [(QUADS, 2, 48), (QUADS, 3, 32), (TRIANGLES, 2, 48)]
)
def test_sedovs_blast_is_a_sphere_of_the_right_radius(cell, degree, cells):
    case = Sedov(cell)
    solver = case.solver(cells, degree=degree)
    solver.run(case.t_end)
    radii = np.array([case.radius(solver, angle) for angle in (0, 0.1, np.pi / 4, np.pi / 2)])
    assert np.abs(radii - 1).max() < 0.02
    assert radii[0] < radii[1:].max() + 0.005  # no jet runs ahead on the axis


def decay_errors(cell, degree, cells):
    """Of Bessel modes of v, B and T, which diffuse too fast for any wave to move."""
    mesh, amplitude, t = square(cell, cells), 1e-7, 2e-7
    (r, z), k, other = fd.SpatialCoordinate(mesh), jn_zeros(1, 1)[0], jn_zeros(0, 1)[0]
    j0, j1 = (fd.bessel_J(n, k * r) for n in (0, 1))
    cos, sin, both = fd.cos(fd.pi * z), fd.sin(fd.pi * z), k * k + np.pi**2
    # A gradient, a curl, a toroidal field that drives no current along the walls, and T.
    flow = fd.as_vector([k * j1 * cos, np.pi * j0 * sin, 0]) / k
    field = fd.as_vector([-np.pi * j1 * cos, k * j0 * sin, 0]) / k
    twist = fd.as_vector([0, 0, fd.bessel_J(1, other * r) * cos])
    initial = Primitive(
        density=1,
        pressure=1 + amplitude * j0 * cos,
        velocity=amplitude * flow,
        magnetic_field=amplitude * (field + twist),
    )
    terms = [Viscosity(1e5), Resistivity(1e5), Conduction(1e5)]
    solver = solver_of(mesh, initial, degree=degree, diffusion=terms)
    solver.run(t, dt=t / 200)
    left = [float(np.exp(-1e5 * t * rate)) for rate in (4 / 3 * both, both, other**2 + np.pi**2)]
    pairs = [
        (solver.velocity, left[0] * flow),
        (solver.magnetic_field, left[1] * field + left[2] * twist),
        (solver.pressure / solver.density - 1, left[1] ** (2 / 3) * j0 * cos),
    ]
    return [error_norms(solver, computed / amplitude, exact)[0] for computed, exact in pairs]


@slow
@pytest.mark.parametrize(("cell", "degree"), [(QUADS, 1), (QUADS, 2), (TRIANGLES, 2)])
def test_diffusion_converges(cell, degree):
    found = orders([decay_errors(cell, degree, cells) for cells in (6, 12)])
    assert found.min() > degree + 0.5


@slow
def test_viscosity_makes_couettes_flow_between_cylinders():
    mesh = box("interval", 8, 1, 2, periodic="")
    r = fd.SpatialCoordinate(mesh)[0]
    walls = {1: Wall(velocity=(0, 0, 1e-3)), 2: Wall()}
    solver = solver_of(mesh, GAS, walls, 3, diffusion=[Viscosity(1.0)])
    solver.run(2.0)
    assert max(error_norms(solver, 1e3 * solver.velocity[2], (4 / r - r) / 3)) < 1e-5


@pytest.mark.parametrize("cell", [QUADS, pytest.param(TRIANGLES, marks=slow)])
def test_the_potential_gives_a_field_without_divergence(cell):
    mesh = square(cell)
    r, z = fd.SpatialCoordinate(mesh)
    potential = r * (1 - r * r) * fd.sin(fd.pi * z)
    solver = solver_of(mesh, Primitive(density=1, pressure=1, vector_potential=potential))
    assert np.abs(solver.div_b.dat.data_ro).max() < 1e-11
    exact = [-fd.pi * r * (1 - r * r) * fd.cos(fd.pi * z), (2 - 4 * r * r) * fd.sin(fd.pi * z), 0]
    assert max(error_norms(solver, solver.magnetic_field, fd.as_vector(exact))) < 0.05


def test_the_derivatives_and_integrals_are_those_of_three_dimensions(tmp_path):
    mesh = square()
    r, z = fd.SpatialCoordinate(mesh)
    gas = {"density": 2, "pressure": 1, "velocity": (0, 0, r)}
    initial = Primitive(**gas, magnetic_field=(-r * z, z * z + r * r, r * (1 + z)))
    solver = solver_of(mesh, initial, {1: Axis(), (2, 3, 4): Dirichlet(initial)})
    assert np.abs(solver.div_b.dat.data_ro).max() < 1e-12
    points, current = sample_line(solver, "current_density", (0, 0.1), (1, 0.8), 9)
    exact = np.column_stack([-points[:, 0], 2 + 2 * points[:, 1], -3 * points[:, 0]])
    np.testing.assert_allclose(current, exact, atol=1e-12)

    assert fd.assemble(1 * solver.dx) == pytest.approx(np.pi)
    assert fd.assemble(r**6 * solver.dx(degree=8, scheme="default")) == pytest.approx(np.pi / 4)
    solver.run(1e-9, outputs=[HistoryOutput(tmp_path / "history.csv")])
    row = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)[0]
    found = row["mass"], row["angular_momentum"], row["kinetic_energy"]
    np.testing.assert_allclose(found, [2 * np.pi, np.pi, np.pi / 2], rtol=1e-13)


@slow
def test_a_boundarys_potential_has_the_cylindrical_curl():
    mesh = square()
    r = fd.SpatialCoordinate(mesh)[0]
    given = Primitive(density=1, pressure=1, velocity=(0, 0.5), vector_potential=r / 2)
    solver = steps(solver_of(mesh, given, {1: Axis(), (2, 3): Dirichlet(given), 4: Outflow()}), 20)
    assert np.abs(solver.state.dat.data_ro[:, 4:7] - (0, 1, 0)).max() < 1e-12


@slow
@pytest.mark.parametrize("cell", [QUADS, TRIANGLES])
def test_an_equilibrium_is_kept_and_a_false_one_refused(cell):
    mesh = square(cell)
    r, z = fd.SpatialCoordinate(mesh)
    density = fd.exp(r * r / 2 - z)
    spinning = Primitive(density=density, pressure=density, velocity=(0, 0, r))
    sides = {1: Axis(), (2, 4): Outflow(), 3: Reflecting()}
    options = {"sources": [Gravity((0, -1))], "boundaries": sides}
    solver = solver_of(mesh, spinning, equilibrium=spinning, **options)
    start = solver.state.dat.data_ro.copy()
    assert np.abs(steps(solver, 100).state.dat.data_ro - start).max() < 1e-13

    pinch = BennettPinch().initial(mesh)
    assert mach_number(steps(solver_of(mesh, pinch, equilibrium=pinch), 100)) < 1e-13
    twisted = Primitive(density=1, pressure=2 - r * r / 2, magnetic_field=(0, 0, r))  # in the plane
    with pytest.raises(ValueError, match="not steady"):
        solver_of(mesh, twisted, equilibrium=twisted)


@slow
@pytest.mark.parametrize("cell", [QUADS, TRIANGLES])
def test_a_pulse_leaves_through_open_sides(cell):
    case = SoundPulse(cell)
    mesh = case.mesh(12)
    solver = solver_of(mesh, case.initial(mesh), {1: Axis(), 3: Reflecting(), (2, 4): Outflow()})
    solver.run(10.0)
    assert np.abs(solver.state.dat.data_ro[:, 0] - 1).max() < 1e-3 * case.amplitude


# Back ends, ranks and restarts


@pytest.mark.parametrize("backend", ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)])
@pytest.mark.parametrize(
    ("cell", "degree", "bending", "diffusion"),
    [
        ("interval", 0, 0, []),
        pytest.param("interval", 2, 0, DIFFUSION, marks=slow),
        pytest.param(QUADS, 2, 2, [], marks=slow),
        pytest.param(TRIANGLES, 1, 0, DIFFUSION, marks=slow),
    ],
)
@pytest.mark.filterwarnings("ignore:OpenCL finds no GPU")
def test_the_back_ends_agree(backend, cell, degree, bending, diffusion):
    mesh, sides = square(cell, bending=bending), CAN
    options = {"diffusion": diffusion, "riemann": "rusanov" if cell == "interval" else "hll"}
    if cell == "interval":
        r, sides = fd.SpatialCoordinate(mesh)[0], {1: Axis(), 2: Reflecting()}
        pressure = fd.conditional(r < 0.4, 100, 1)
        initial = Primitive(
            density=1, pressure=pressure, velocity=(0, r, r), magnetic_field=(0, 1, r)
        )
    else:
        initial = spinning_blast(mesh)
    fused, other = (
        steps(solver_of(mesh, initial, sides, degree, backend=name, **options), 5)
        for name in ("cpu", backend)
    )
    assert difference(fused, other) < 1e-11


@pytest.mark.parallel(3)
def test_ranks_agree():
    def run(comm):
        mesh = square(comm=comm)
        return steps(solver_of(mesh, spinning_blast(mesh), diffusion=DIFFUSION), 10)

    (_, shared), (_, alone) = (by_position(run(comm)) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert np.abs(shared - alone).max() < 1e-11 * np.abs(alone).max()
    with pytest.raises(ValueError, match="r < 0"):
        solver_of(box(QUADS, 6, -0.01, 1, periodic=""), GAS)
    with pytest.raises(ValueError, match="belongs at r = 0"):
        solver_of(square(), GAS, {(1, 2): Axis(), (3, 4): Reflecting()})


def test_a_restart_goes_on_in_cylindrical_coordinates(tmp_path):
    mesh = square()
    solver = steps(solver_of(mesh, spinning_blast(mesh)), 5)
    solver.save_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(load_checkpoint(tmp_path / "run.h5"), boundaries=CAN)
    assert resumed.coordinates == "cylindrical"
    (_, ours), (_, theirs) = (by_position(steps(s, 5)) for s in (resumed, solver))
    assert np.abs(ours - theirs).max() < 1e-12 * np.abs(theirs).max()


# Bad input


def test_bad_set_ups_are_refused():
    mirrors, annulus = {"on_boundary": Reflecting()}, box(QUADS, 3, 0.5, 1, periodic="")
    for message, mesh, sides, options in [
        ("reaches r < 0", box(QUADS, 3, -1, 1, periodic=""), mirrors, {}),
        (r"belongs at r = 0.*\(0.5, ", annulus, CAN, {}),
        ("Give that side Axis", square(), mirrors, {}),
        ("periodic in z alone", box(QUADS, 3, 1, 2), {}, {}),
        ("three dimensions", box("tetrahedron", 1, periodic=""), mirrors, {}),
        ("degree must be at least 2", square(bending=2), CAN, {"degree": 1}),
        ("too wide", box("interval", 5, 0.04, 1, periodic=""), mirrors, {"diffusion": DIFFUSION}),
    ]:
        with pytest.raises(ValueError, match=message):
            solver_of(mesh, GAS, sides, **options)
    with pytest.raises(ValueError, match='needs coordinates="cylindrical"'):
        MHDSolver(square(), GAS, boundaries=CAN)
    with pytest.raises(ValueError, match="coordinates must be one of"):
        MHDSolver(square(), GAS, boundaries=CAN, coordinates="polar")
    with pytest.raises(ValueError, match="Operators need"):
        Operators(solver_of(square(), GAS))
