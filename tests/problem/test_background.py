"""A background field is exact, and changes nothing else."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, exp, pi, sin
from mpi4py import MPI
from problems import low_beta
from problems.low_beta import change, linear_force_free, nodal
from support import by_position, difference
from ufl.domain import extract_unique_domain

from firedrake_mhd import (
    Axis,
    Conduction,
    EntropyFilter,
    Gravity,
    MHDSolver,
    Operators,
    Outflow,
    Primitive,
    Reflecting,
    Resistivity,
    Viscosity,
    Wall,
    from_grid,
    load_checkpoint,
)
from firedrake_mhd.cases.meshes import box

pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds")
slow = pytest.mark.slow
WALLS = {"on_boundary": Wall()}
#: Of T at β = 1e-3, after some thousands of steps.
ROUND_OFF = 1e-9


def test_an_arcade_stays_to_round_off_and_can_be_sheared():
    assert low_beta.arcade(exact="background_field") < ROUND_OFF
    assert low_beta.arcade(exact="background_field", shear=0.01, t_end=20) < 0.01


def potential(mesh):
    x, y = pi * fd.SpatialCoordinate(mesh)
    return fd.as_vector([-sin(x) * exp(-y), -cos(x) * exp(-y)])


def arcade(cell="quadrilateral", comm=MPI.COMM_WORLD, stirring=0.0, **options):
    """With each kind of boundary. Its current, which is out of the plane, is zero."""
    mesh = box(cell, 5, upper=(0.5, 1), periodic="", comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    flow = fd.Constant(stirring) * sin(2 * pi * x) * sin(pi * y) * fd.as_vector([1, 2, 3])
    gas = Primitive(density=1, pressure=5e-4, velocity=flow, magnetic_field=potential(mesh))
    options = {"degree": 2, "background_field": potential(mesh)} | options
    return MHDSolver(mesh, gas, boundaries=sides(), **options)


def sides():
    return {1: Reflecting(), 2: Reflecting(field="normal"), 3: Wall(), 4: Outflow()}


DIFFUSION = [Resistivity(1e-3), Viscosity(1e-3), Conduction(1e-3, along_field=True)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"diffusion": DIFFUSION},
        *(
            pytest.param(each, marks=slow)
            for each in (
                *({"riemann": name} for name in ("rusanov", "hllc", "hlld")),
                {"cell": "triangle"},
                {"degree": 1},
                {"dual_energy": False},
                {"entropy_filter": EntropyFilter.paper()},
                {"diffusion": [Resistivity(1.0)]},
            )
        ),
    ],
    ids=lambda options: "-".join(map(str, [*options, *options.values()]))[:40],
)
def test_a_potential_field_is_exact_with_every_boundary(options):
    assert change(arcade(**options), 1) < ROUND_OFF


def test_a_field_with_a_current_exerts_its_force_and_decays():
    """Its pressure is not balanced. A run without a background converges to the same."""
    errors = []
    for cells in 8, 16:
        mesh = box("interval", cells)
        phase = 2 * pi * fd.SpatialCoordinate(mesh)[0]
        field = fd.as_vector([0.5, sin(phase), 1 + cos(phase) / 2])
        gas, terms = Primitive(density=1, pressure=0.02, magnetic_field=field), [Resistivity(0.01)]
        solvers = [
            MHDSolver(mesh, gas, diffusion=terms, background_field=exact) for exact in (field, None)
        ]
        for solver in solvers:
            solver.run(0.1)
        errors.append(difference(*solvers))
        assert nodal(solvers[0], solvers[0].velocity[0]).max() > 0.1
    assert 4 * errors[1] < errors[0] < 1e-3


@pytest.mark.parametrize("cell", ["quadrilateral", pytest.param("triangle", marks=slow)])
def test_a_dipole_and_a_pinch_in_r_and_z(cell):
    """The pinch's pressure holds its current, and is a polynomial. The dipole has neither."""
    mesh = box(cell, 4, (0, 1), (1, 2), periodic="")
    r, z = fd.SpatialCoordinate(mesh)
    dipole = fd.as_vector([3 * r * z, 2 * z * z - r * r, 0]) / (r * r + z * z) ** 2.5
    options = {"coordinates": "cylindrical", "boundaries": {1: Axis(), (2, 3, 4): Wall()}}
    for pressure, field in (1e-4, dipole), (1.1 - r * r, fd.as_vector([0, 10, r])):
        gas = Primitive(density=1, pressure=pressure, magnetic_field=field)
        solver = MHDSolver(mesh, gas, degree=2, background_field=field, **options)
        assert change(solver, 0.2) < ROUND_OFF


@slow
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
def test_a_force_free_field_in_three_dimensions(cell):
    mesh = box(cell, 4)
    field = linear_force_free(mesh)
    gas = Primitive(density=1, pressure=1e-3, magnetic_field=field)
    assert change(MHDSolver(mesh, gas, degree=2, background_field=field), 0.3) < ROUND_OFF


@slow
def test_a_uniform_one_changes_nothing_beside_an_equilibrium_a_stiff_source_and_a_tracer():
    def run(background_field):
        mesh = box("interval", 8, periodic="")
        (x,) = fd.SpatialCoordinate(mesh)
        steady = {"density": exp(-x), "pressure": 1e-3 * exp(-x), "magnetic_field": (1, 0.5)}
        solver = MHDSolver(
            mesh,
            Primitive(**steady, velocity=(0, 0, 0.01 * sin(pi * x)), tracers={"dye": x}),
            degree=2,
            boundaries=WALLS,
            sources=[
                Gravity(-1e-3),
                lambda q, t: [0] * 7 + [1e3 * (1e-3 * q.density - q.pressure)],
            ],
            equilibrium=Primitive(**steady),
            background_field=background_field,
        )
        solver.run(0.5)
        assert solver.statistics.steps < 30
        temperature = nodal(solver, solver.pressure / solver.density)
        np.testing.assert_allclose(temperature, 1e-3, rtol=1e-4)
        return solver

    assert difference(run((1, 0.5)), run(None)) < 1e-8


def stirred(**options):
    solver = arcade(stirring=0.05, **options)
    solver.run(0.05)
    return solver


@pytest.mark.parametrize("backend", ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)])
def test_the_back_ends_agree(backend):
    def run(name):
        mesh = box("interval", 8, periodic="")
        (x,) = fd.SpatialCoordinate(mesh)
        field = fd.as_vector([0.5, sin(3 * x), exp(x)])
        gas = Primitive(density=1 + x, pressure=0.01, velocity=x * x, magnetic_field=field)
        options = {"boundaries": {1: Wall(), 2: Outflow()}, "diffusion": [Resistivity(1e-3)]}
        solver = MHDSolver(mesh, gas, degree=2, background_field=field, backend=name, **options)
        solver.run(0.05)
        return solver

    assert difference(run("cpu"), run(backend)) < 1e-11


@slow
@pytest.mark.parametrize("backend", ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)])
def test_they_agree_in_two_dimensions(backend):
    solvers = (stirred(backend=name, diffusion=DIFFUSION[:1]) for name in ("cpu", backend))
    assert difference(*solvers) < 1e-11


@pytest.mark.parallel(3)
def test_ranks_agree_and_all_refuse():
    world = MPI.COMM_WORLD
    comms = (world, MPI.COMM_SELF)[: 1 + (world.rank == 0)]
    states = [by_position(stirred(comm=comm))[1] for comm in comms]
    assert world.bcast(abs(states[0] - states[-1]).max()) < 1e-11
    with pytest.raises(ValueError, match="is singular"):
        set_up(lambda x, y: line_dipole(x - 0.04, y - 0.03))


def test_a_checkpoint_keeps_it(tmp_path):
    solver = stirred()
    solver.save_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(load_checkpoint(tmp_path / "run.h5"), boundaries=sides())
    for each in solver, resumed:
        each.run(0.1)
    np.testing.assert_allclose(by_position(resumed)[1], by_position(solver)[1], rtol=0, atol=1e-14)


def test_a_file_of_format_five_opens():
    """`arcade()` at t = 0.1. The file is never regenerated."""
    saved = load_checkpoint(Path(__file__).parents[1] / "data" / "checkpoint_v5.h5")
    solver = MHDSolver.from_checkpoint(saved, boundaries=sides())
    exact = potential(solver.mesh)
    assert abs(nodal(solver, solver.background_field[1] - exact[1])).max() < 1e-14
    assert solver.dual_energy
    assert solver.statistics.dual_energy_share > 0.5
    assert change(solver, 1) < ROUND_OFF


def line_dipole(x, y):
    return fd.as_vector([2 * x * y, y * y - x * x]) / (x * x + y * y) ** 2


def set_up(field, periodic="", whole=None, **options):
    mesh = box("quadrilateral", 5, periodic=periodic)
    field = field(*fd.SpatialCoordinate(mesh))
    gas = Primitive(density=1, pressure=1, magnetic_field=field if whole is None else whole)
    options = {"degree": 2, "boundaries": WALLS} | options
    return MHDSolver(mesh, gas, background_field=field, **options)


@pytest.mark.parametrize(
    ("field", "options", "message"),
    [
        (lambda x, y: (x, 0), {}, "has a divergence"),
        (lambda x, y: (y + 1e-3 * x, x), {}, "has a divergence"),
        (lambda x, y: line_dipole(x - 0.4, y - 0.4), {}, r"is singular in the cell at \(0\.[35]"),
        (lambda x, y: line_dipole(x - 0.53, y - 0.47), {}, r"singular in the cell at \(0\.[357]"),
        (lambda x, y: line_dipole(x - 0.401, y - 0.402), {}, "is singular"),
        (lambda x, y: (0, fd.conditional(x < 0.4, 1, 2)), {}, "jumps at a face"),
        (lambda x, y: (0, x), {"periodic": "x"}, "periodic sides too"),
        (lambda x, y: (y, x), {"degree": 0}, "needs a degree of at least 1"),
        (lambda x, y: (1, 2, 3, 4), {"whole": 0}, "background_field must have one to three"),
    ],
)
def test_a_field_that_cannot_be_exact_is_refused(field, options, message):
    with pytest.raises(ValueError, match=message):
        set_up(field, **options)


def test_a_field_that_is_only_near_its_pole_or_tabulated_is_not():
    assert change(set_up(lambda x, y: 0.01 * line_dipole(x - 0.5, y + 0.2)), 0.01) < ROUND_OFF
    grid = np.linspace(0, 1, 41)
    x, y = np.meshgrid(pi * grid, pi * grid, indexing="ij")
    tables = -np.sin(x) * np.exp(-y), -np.cos(x) * np.exp(-y)

    def tabulated(x, _):
        mesh = extract_unique_domain(x)
        return [from_grid(mesh, table, grid, grid) for table in tables]

    assert change(set_up(tabulated), 0.01) < 1e-3


def test_initial_data_without_it_get_a_warning_and_operators_refuse_it():
    with pytest.warns(UserWarning, match="A Primitive holds the whole field"):
        solver = set_up(lambda x, y: (y, x), whole=0)
    with pytest.raises(ValueError, match="would not keep the background_field exact"):
        Operators(solver)
