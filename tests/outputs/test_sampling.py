"""Samples equal the fields' exact values, on every kind of mesh."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest

from firedrake_mhd import MHDSolver, Primitive, Reflecting, VTKOutput, sample_grid, sample_line
from firedrake_mhd.cases import errors, get_case
from firedrake_mhd.cases.meshes import DIMENSIONS, bent, box
from firedrake_mhd.meshes.spaces import nodal_space


def holder(mesh, degree=2, t=0.0, density=None):
    """All that sampling needs of a solver, without the cost of compiling one."""
    state = fd.Function(nodal_space(mesh, degree))
    if density is not None:
        state.interpolate(density)
    return SimpleNamespace(tracers={}, mesh=mesh, state=state, density=state, degree=degree, t=t)


def exactly(expected):
    return pytest.approx(np.asarray(expected), abs=1e-11, nan_ok=True)


def check_positions(mesh):
    """The position, sampled in and around a unit box, is where it was asked for."""
    solver, position = holder(mesh), fd.SpatialCoordinate(mesh)
    size = len(position)
    axis = np.array([-0.01, *np.linspace(0, 1, 13), 0.123, 1.01])
    *_, values = sample_grid(solver, position, **dict.fromkeys("xyz"[:size], axis))
    expected = np.stack(np.meshgrid(*[axis] * size, indexing="ij"), axis=-1)
    expected[((expected < 0) | (expected > 1)).any(axis=-1)] = np.nan
    assert values == exactly(expected)

    points, values = sample_line(
        solver, position, [1.5, 0.1, 0.5][:size], [-0.5, 0.9, 0.5][:size], 41
    )
    assert points[:, 0] == exactly(np.linspace(1.5, -0.5, 41))
    points[:10] = points[31:] = np.nan
    assert values == exactly(points)


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_periodic_and_curved_meshes(cell):
    check_positions(box(cell, 3))
    check_positions(bent(box(cell, 4, periodic=""), order=2))


@pytest.mark.parallel(3)
def test_all_ranks_get_all_values():
    check_positions(box("hexahedron", 3))
    check_positions(bent(box("triangle", 4, periodic=""), order=2))
    check_jump()


def check_jump():
    mesh = box("quadrilateral", 4)
    step = fd.Function(nodal_space(mesh, 0))
    step.interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 3))
    _, values = sample_grid(holder(mesh), step, x=[0, 0.499999, 0.5, 0.500001, 1], y=0.5)
    assert values == exactly([1, 1, 2, 3, 3])


def test_a_face_has_the_mean_of_its_sides():
    check_jump()


def test_a_curved_boundary_is_followed():
    mesh = box("quadrilateral", (1, 2), periodic="")
    s, t = fd.SpatialCoordinate(mesh)
    space = fd.VectorFunctionSpace(mesh, "DQ", 2, variant="equispaced")
    mesh = fd.Mesh(fd.Function(space).interpolate(fd.as_vector([s, t + 3 * s * (0.7 - s)])))
    x, y = np.linspace(0.01, 0.99, 37), np.linspace(-1.01, 1.51, 101)
    height = y - (3 * x * (0.7 - x))[:, None]
    *_, values = sample_grid(holder(mesh), 1.0, x=x, y=y)
    assert values == exactly(np.where((height > 0) & (height < 1), 1, np.nan))


def test_graded_meshes_in_any_units():
    mesh = box("triangle", 12, periodic="")
    mesh.coordinates.dat.data[:] = 1e-9 * mesh.coordinates.dat.data**6
    axis = np.geomspace(1e-17, 1e-9, 20)
    *_, values = sample_grid(holder(mesh), fd.SpatialCoordinate(mesh)[0], x=axis, y=axis)
    assert values == pytest.approx(np.tile(axis[:, None], 20), rel=1e-9, abs=0)


def test_shapes_of_grids_and_tensors():
    mesh = box("hexahedron", 2, (0, 0, -1), (1, 2, 1), periodic="")
    x, y, z = fd.SpatialCoordinate(mesh)
    solver = holder(mesh, density=x * y + z * z)
    xs, zs, values = sample_grid(
        solver, fd.outer(fd.grad(solver.density), fd.as_vector([1, 2])), (2, 9, 4), y=0.3
    )
    assert (xs, zs) == (exactly([0.25, 0.75]), exactly([-0.75, -0.25, 0.25, 0.75]))
    gradient = np.stack(np.broadcast_arrays(0.3, xs[:, None], 2 * zs), axis=-1)
    assert values == exactly(gradient[..., None] * [1, 2])
    assert sample_grid(solver, "density", x=0.5, y=0.4, z=0.1) == (exactly(0.21),)


def test_a_finer_function_keeps_its_degree():
    mesh = box("interval", 3)
    fine = fd.Function(fd.FunctionSpace(mesh, "DG", 6)).interpolate(
        fd.SpatialCoordinate(mesh)[0] ** 6
    )
    x, values = sample_line(holder(mesh, 0), fine, 0, 1, 8)
    assert values == exactly(x**6)


def test_named_fields():
    mesh = box("quadrilateral", 4)
    x, y = fd.SpatialCoordinate(mesh)
    initial = Primitive(density=2, velocity=(y, x), magnetic_field=(0, 0, x), pressure=1 + x * y)
    solver = MHDSolver(mesh, initial, degree=2)
    for name, expected in {
        "density": 2,
        "velocity": [0.6, 0.3, 0],
        "magnetic_field": [0, 0, 0.3],
        "pressure": 1.18,
        "magnetic_pressure": 0.045,
        "div_b": 0,
        "limiting": 0,
    }.items():
        assert sample_grid(solver, name, x=0.3, y=0.6)[0] == exactly(expected)


def test_mistakes_are_named():
    solver = holder(box("quadrilateral", 3))
    for cause, field, options in [
        ("one of .'density'", "rho", {}),
        ("UFL expression", fd.TestFunction(solver.state.function_space()), {}),
        ("another mesh", holder(box("quadrilateral", 3)).state, {}),
        ("only the axes xy", "density", {"z": 0}),
        ("positive integer", "density", {"points": 0}),
        ("one number or 2", "density", {"points": (2, 2, 2)}),
        ("finite", "density", {"x": [0, np.nan]}),
    ]:
        with pytest.raises(ValueError, match=cause):
            sample_grid(solver, field, **options)
    with pytest.raises(ValueError, match="2 finite coordinates"):
        sample_line(solver, "density", 0, 1)


@pytest.mark.parametrize("cells", [16, 50, 128])
def test_the_orszag_tang_error_compares_exact_means(cells):
    mesh = box("quadrilateral", cells)
    x, y = fd.SpatialCoordinate(mesh)
    reference = errors.orszag_tang_reference()
    assert reference["x"][:, 0] == exactly((np.arange(64) + 0.5) / 64)
    means = (reference["x"] ** 2 + 1 / 64**2 / 12) * reference["y"]
    error = errors.orszag_tang_error(holder(mesh, t=0.5, density=x * x * y))
    assert error == exactly(np.abs(means - reference["rho"]).mean())


@pytest.mark.parametrize("cell", ["interval", "quadrilateral"])
def test_the_brio_wu_error_compares_exact_means(cell):
    mesh, reference = box(cell, 7), errors.brio_wu_reference()
    solver = holder(mesh, t=0.1, density=fd.SpatialCoordinate(mesh)[0])
    misses = reference["x"] - reference["rho"]
    assert errors.brio_wu_error(solver) == exactly(np.abs(misses).mean())
    assert errors.brio_wu_error(solver, bins=1) == exactly(abs(misses.mean()))
    with pytest.raises(ValueError, match=r"at t = 0\.1"):
        errors.brio_wu_error(holder(mesh))


def test_the_vortex_error_of_no_field_is_the_fields_norm():
    case = get_case("vortex")
    solver = SimpleNamespace(mesh=case.mesh(20), t=1.0, magnetic_field=fd.as_vector([0, 0, 0]))
    norm = 4 * case.strength * np.sqrt(np.e / (2 * np.pi))
    assert errors.vortex_error(solver) == exactly(norm / 400)


def test_the_papers_rates_fit_its_errors():
    rates = {p: errors.convergence_rate(row) for p, row in errors.PAPER_VORTEX_ERRORS.items()}
    assert rates == pytest.approx(errors.PAPER_VORTEX_RATES, abs=0.01)


def test_the_current_density_is_the_curl_of_the_field(tmp_path):
    mesh = box("interval", 4, periodic="")
    (x,) = fd.SpatialCoordinate(mesh)
    gas = Primitive(density=1, pressure=1, magnetic_field=(0, x * x, 3 * x))
    solver = MHDSolver(mesh, gas, degree=2, boundaries={"on_boundary": Reflecting()})
    x, current = sample_grid(solver, "current_density", 9)
    np.testing.assert_allclose(current, np.column_stack([0 * x, 0 * x - 3, 2 * x]), atol=1e-12)
    solver.run(0, outputs=[VTKOutput(tmp_path / "v.pvd", fields={"J": "current_density"})])
    assert (
        b'Name="J" type="Float64" NumberOfComponents="3"' in (tmp_path / "v/v_0.vtu").read_bytes()
    )
