"""Field lines against exact ones, as arrays and in pictures."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

from firedrake_mhd import Animation, Axis, MHDSolver, Outflow, Primitive, field_lines, plot
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.outputs.flux_function import flux_function

pytestmark = pytest.mark.filterwarnings("ignore:.*∇·B", "ignore:.*open side")


def in_field(mesh, field, *, sides=None, **options):
    gas = Primitive(density=1, pressure=10, magnetic_field=field(*fd.SpatialCoordinate(mesh)))
    is_open = len(mesh.exterior_facets.unique_markers) > 0
    return MHDSolver(
        mesh, gas, boundaries=sides or ({"on_boundary": Outflow()} if is_open else {}), **options
    )


def dipole(cells=24):
    """In r and z, between spheres of radius 1 and 5, with a twist."""
    flat = box("quadrilateral", cells, periodic="")
    space = fd.VectorFunctionSpace(flat, "Q", 3)
    s, angle = fd.SpatialCoordinate(flat)
    shell = 5**s * fd.as_vector([fd.sin(fd.pi * angle), fd.cos(fd.pi * angle)])
    mesh = fd.Mesh(fd.Function(space).interpolate(shell))

    def field(r, z):
        return fd.as_vector([3 * r * z, 2 * z**2 - r**2, 0]) / (r**2 + z**2) ** 2.5

    sides = {(1, 2): Outflow(), (3, 4): Axis()}
    return in_field(mesh, field, sides=sides, coordinates="cylindrical")


def test_a_dipoles_lines_keep_their_shell():
    solver, shells = dipole(), np.array([1.5, 3, 4.5])
    for shell, line in zip(shells, field_lines(solver, np.outer(shells, [1, 0])), strict=True):
        distance = np.hypot(*line.T[:2])
        np.testing.assert_allclose(distance**3 / line[:, 0] ** 2, shell, rtol=1e-3)
        np.testing.assert_allclose(distance[[0, -1]], 1, atol=1e-4)
        assert line[0, 1] > 0 > line[-1, 1]

    ax = plot(solver, "beta", log=True, field_lines=6, mirror=True)
    assert ax.get_xlim() == pytest.approx((-5, 5))
    left, right = ([p.vertices for p in lines.get_paths()] for lines in ax.collections)
    assert len(right) == 6
    for mirrored, (r, z) in zip(left, (each.T for each in right), strict=True):
        flux = r**2 / np.hypot(r, z) ** 3
        assert np.ptp(flux) < 0.02 * flux.mean()
        assert np.sort(-mirrored[:, 0]) == pytest.approx(np.sort(r))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_a_closed_line_returns_to_its_seed(cell):
    def cells(x, y):
        sx, sy, cx, cy = (f(2 * fd.pi * a) for f in (fd.sin, fd.cos) for a in (x, y))
        return cx * sy, -sx * cy

    # They go round the box's corner, round an ordinary centre, and closely round one.
    seeds = np.array([[0.1, 0.05], [0.4, 0.55], [0.505, 0.5], [0, 0.12]])
    mesh = bent(box(cell, 16), 0.02)
    for seed, line in zip(seeds, field_lines(in_field(mesh, cells), seeds), strict=True):
        potential = np.cos(2 * np.pi * line[:, :2]).prod(axis=1)
        assert np.ptp(potential) < 3e-4
        assert (line[0, :2] == seed).all()
        assert abs((line[-1, :2] - seed + 0.5) % 1 - 0.5).max() < 1e-4
        assert -1e-7 < line.min() <= line.max() < 1 + 1e-7
        turns = np.unwrap(np.angle(np.sin(2 * np.pi * line[:, :2]) @ [1, 1j]))
        assert abs(turns[-1] - turns[0]) == pytest.approx(2 * np.pi, abs=0.01)
        assert all((other == line).all() for other in MPI.COMM_WORLD.allgather(line))


def test_a_line_stops_at_a_null_and_at_a_boundary():
    solver = in_field(box("quadrilateral", 5, -1, 1, periodic=""), lambda x, y: (x, -y))
    separatrix, at_null, outside = field_lines(solver, [[0.5, 0], [0, 0], [3, 0]])
    np.testing.assert_allclose(separatrix[[0, -1]], [[0, 0, 0], [1, 0, 0]], atol=1e-4)
    assert len(separatrix) < 200
    assert (at_null.shape, outside.shape) == ((1, 3), (0, 3))


def test_a_line_crosses_a_sharp_kink():
    def field(x, _):
        return 0.2, fd.conditional(x < 0, 1, -1)

    solver = in_field(box("quadrilateral", 4, -1, 1, periodic=""), field)
    (line,) = field_lines(solver, [[-0.1, 0]])
    np.testing.assert_allclose(line[:, 1], 0.5 - 5 * abs(line[:, 0]), atol=1e-4)
    np.testing.assert_allclose(line[[0, -1], 1], -1, atol=1e-4)


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "hexahedron", "tetrahedron"])
def test_a_line_wraps_round_periodic_sides(cell):
    direction, mesh = np.array([1, 0.5, 0.25]), box(cell, 3)
    solver, size = in_field(mesh, lambda *_: direction, degree=2), mesh.geometric_dimension
    (line,) = field_lines(solver, [[0.3, 0.2, 0.1]])
    steps = np.diff(line, axis=0)
    steps[:, :size] = (steps[:, :size] + 0.5) % 1 - 0.5
    np.testing.assert_allclose(np.cross(steps, direction), 0, atol=1e-12)
    np.testing.assert_allclose(steps.sum(axis=0), direction * 2 ** (size - 1), atol=1e-4)


def test_any_vector_is_followed_for_a_length():
    solver = in_field(box("quadrilateral", 3), lambda *_: (1, 0))
    (line,) = field_lines(solver, [[0.5, 0.5]], fd.as_vector([3, 4]), length=0.25)
    np.testing.assert_allclose(line[[0, -1]], [[0.35, 0.3, 0], [0.65, 0.7, 0]])
    for arguments, message in [(("density",), "must be a vector"), (("flow",), "one of")]:
        with pytest.raises(ValueError, match=message):
            field_lines(solver, [[0.5, 0.5]], *arguments)
    with pytest.raises(ValueError, match=r"seeds must have the shape \(n, 2\)"):
        field_lines(solver, [0.5, 0.5])


def test_the_flux_function_needs_no_periodic_or_whole_domain():
    x, y = np.linspace(0, 1, 60), np.linspace(0, 2, 70)
    a, b = np.meshgrid(x, y, indexing="ij")
    field = np.dstack([1 + np.sin(3 * a), -3 * b * np.cos(3 * a)])
    field[np.hypot(a - 0.5, b - 1) < 0.2] = np.nan
    error = flux_function(x, y, field) - b * (1 + np.sin(3 * a))
    assert np.isnan(error).sum() == np.isnan(field[..., 0]).sum()
    assert np.nanmax(error) - np.nanmin(error) < 2e-3


def test_lines_in_a_slice_a_film_and_no_field(tmp_path):
    solver = in_field(box("hexahedron", 3), lambda *_: (1, 5, 0.5), degree=2)
    (lines,) = plot(solver, field_lines=3).collections
    for segment in lines.get_segments():
        assert np.diff(segment, axis=0) @ [0.5, -1] == pytest.approx(0, abs=1e-9)
    with pytest.raises(ValueError, match="only be drawn on an image"):
        plot(solver, y=0.5, z=0.5, field_lines=True)
    with pytest.raises(ValueError, match="mirror needs"):
        plot(solver, mirror=True)
    solver = in_field(box("quadrilateral", 3), lambda *_: (0, 0, 1))
    assert not plot(solver, field_lines=True).collections
    solver.run(0, outputs=[Animation(tmp_path / "a.gif", "beta", every=1, field_lines=True)])
    assert (tmp_path / "a.gif").exists()
