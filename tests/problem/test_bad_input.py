"""A bad set-up is a ValueError that names the cause."""

import math

import firedrake as fd
import pytest

from firedrake_mhd import Dirichlet, EntropyFilter, MHDSolver, Outflow, Primitive, Reflecting
from firedrake_mhd.cases.meshes import bent, box

STILL = Primitive(density=1, pressure=1)
WALLS = {"on_boundary": Reflecting()}


@pytest.fixture(scope="module")
def square():
    return box("quadrilateral", 4, periodic="")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": 1}, "gamma.*greater than 1"),
        ({"gamma": math.nan}, "gamma"),
        ({"degree": -1}, "degree.*0 to 8"),
        ({"degree": 9}, "degree.*0 to 8"),
        ({"degree": 2.5}, "degree.*integer"),
        ({"riemann": "roe"}, "riemann.*rusanov.*hlld"),
        ({"backend": "gpu"}, "backend.*cpu.*assemble"),
        ({"entropy_filter": "paper"}, "entropy_filter"),
        ({"entropy_filter": EntropyFilter(density_floor=2)}, "density_floor is 2"),
        ({"boundaries": None}, r"no condition for the ids \[1, 2, 3, 4\]"),
        ({"boundaries": {(1, 2, 3): Outflow()}}, r"ids \[4\].*\[1, 2, 3, 4\]"),
        ({"boundaries": {(1, 2, 3, 4, 7): Outflow()}}, r"unknown id 7.*\[1, 2, 3, 4\]"),
        ({"boundaries": {(1, 2): Outflow(), (2, 3, 4): Outflow()}}, r"\[2\] more than once"),
        ({"boundaries": WALLS | {1: Outflow()}}, r"\[1\] more than once"),
        ({"boundaries": {"on_boundary": Outflow}}, "must be Dirichlet"),
        ({"boundaries": {"on_boundary": Dirichlet(lambda t: 1)}}, "must return a Primitive"),
        (
            {"boundaries": {"on_boundary": Dirichlet(Primitive(density=1, pressure=-1))}},
            r"Dirichlet pressure is not positive near \(",
        ),
        ({"sources": [lambda u, t: u.velocity]}, r"sources\[0\].*eight.*shape \(3,\)"),
        ({"sources": [lambda u, t: u.dx(0)]}, "derivatives of the state"),
        ({"sources": [lambda u, t: math.sin(2 * t) * u]}, "use UFL's sin"),
        ({"sources": lambda u, t: u}, "sources must be a list"),
    ],
)
def test_bad_options(square, options, message):
    with pytest.raises(ValueError, match=message):
        MHDSolver(square, STILL, **({"degree": 2, "boundaries": WALLS} | options))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"density": 1 - x}, r"density is .*, not positive, at \(1, "),
        (
            lambda x: {"pressure": fd.conditional(x > 0.75, -2, 1)},
            r"pressure is -2.*at \((0.75|1|0.8)",
        ),
        (lambda x: {"velocity": fd.sqrt(x - 0.5)}, r"velocity is not finite at \(0"),
        (lambda x: {"magnetic_field": (0, math.inf)}, "magnetic field is not finite"),
        (lambda x: {"pressure": 1e-20, "velocity": 1}, "lost in the round-off"),
        (lambda x: {"velocity": (1, 2, 3, 4)}, "velocity must have one to three components"),
        (lambda x: {"density": (1, 2)}, "density must be a number"),
        (lambda x: {"density": 1 + fd.SpatialCoordinate(box("interval", 3))[0]}, "another mesh"),
    ],
)
def test_bad_initial_data(square, change, message):
    values = {"density": 1, "pressure": 1} | change(fd.SpatialCoordinate(square)[0])
    with pytest.raises(ValueError, match=message):
        MHDSolver(square, Primitive(**values), degree=2, boundaries=WALLS)


def with_moved_vertex(cell):
    mesh = box(cell, 2, periodic="")
    points = mesh.coordinates.dat.data
    points[(points == 0.5).all(axis=1)] = 1.3, 0.45
    return mesh


@pytest.mark.parametrize(
    ("build", "degree", "message"),
    [
        (lambda: with_moved_vertex("quadrilateral"), 2, "tangled"),
        (lambda: with_moved_vertex("triangle"), 2, "tangled"),
        (lambda: fd.UnitIcosahedralSphereMesh(0), 2, "manifold"),
        (lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(1, 1), 2), 2, "prism"),
        (lambda: fd.PeriodicUnitIntervalMesh(2), 2, "two cells wide"),
        (lambda: fd.ExtrudedMesh(box("interval", 3), 1, periodic=True), 2, "one cell wide"),
        (lambda: bent(box("triangle", 6), order=2), 0, "degree 0"),
        (lambda: fd.UnitCubeMesh(1, 1, 1), 7, "0 to 6 in 3D"),
        (lambda: "square.msh", 2, "must be a Firedrake mesh"),
    ],
)
def test_bad_meshes(build, degree, message):
    mesh = build()
    with pytest.raises(ValueError, match=message):
        MHDSolver(mesh, STILL, degree=degree, boundaries=WALLS)


def test_a_periodic_side_has_no_id():
    with pytest.raises(ValueError, match=r"unknown id 1.*\[3, 4\]"):
        MHDSolver(box("triangle", 3, periodic="x"), STILL, boundaries={(1, 3, 4): Outflow()})


@pytest.mark.parametrize(
    "options", [{"pressure_floor": 0}, {"entropy_tolerance": -1}, {"kernel": 2}]
)
def test_bad_filter_settings(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        EntropyFilter(**options)


def test_bad_times():
    solver = MHDSolver(box("interval", 8), STILL, degree=2)
    solver.run(0.1)
    for dt in 0, -1, math.nan, "fast":
        with pytest.raises(ValueError, match="dt must be"):
            solver.step(dt)
        with pytest.raises(ValueError, match="dt must be"):
            solver.run(1, dt)
    for t_end in 0.05, math.inf:
        with pytest.raises(ValueError, match="t_end must"):
            solver.run(t_end)
    assert solver.t == 0.1
