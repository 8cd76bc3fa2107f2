"""Arrays, and finished runs, as the data of a problem."""

import firedrake as fd
import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import by_position, difference, explosion, is_positive, orders, total

from firedrake_mhd import (
    Dirichlet,
    Gravity,
    MHDSolver,
    Outflow,
    Primitive,
    Reflecting,
    from_grid,
    from_solution,
    sample_grid,
)
from firedrake_mhd.cases import errors, get_case
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import interpolated, nodal_space
from firedrake_mhd.problem.expressions import one_sided


def centres(count):
    return (np.arange(count) + 0.5) / count


def at_nodes(mesh, data, degree=2):
    """The coordinates of this rank's nodes, then the data there, as a solver would take them."""
    d = Discretisation(mesh, degree)
    space = nodal_space(mesh, degree, *data.ufl_shape)
    positions = d.geometry.positions(d.cell.nodes, np.arange(d.cell_count))
    return *np.moveaxis(positions, 2, 0), d.nodal_values(interpolated(one_sided(data, d), space))


@pytest.fixture(scope="module")
def square():
    return box("triangle", 7, periodic="")


@pytest.mark.parametrize("degree", [0, 1, 3, 5])
def test_a_polynomial_is_reproduced_from_uneven_descending_and_short_axes(square, degree):
    def exact(x, y):
        return np.stack([1 + x + 2 * y, (x - 0.4) ** 2 - y**2 + x * y], axis=-1)

    x, y = centres(12), np.linspace(1, 0, 9) ** 1.5
    data = from_grid(square, exact(*np.meshgrid(x, y, indexing="ij")), x, y)
    *nodes, found = at_nodes(square, data, degree)
    np.testing.assert_allclose(found, exact(*nodes), atol=1e-13)


def test_smooth_data_converge_at_fourth_order_peaks_and_edges_included(square):
    def exact(x, y):
        return np.sin(2 * np.pi * x) * np.cos(4 * np.pi * y)

    misses = []
    for axis in centres(32), centres(64):
        *nodes, found = at_nodes(square, from_grid(square, exact(axis[:, None], axis), axis, axis))
        misses.append(np.abs(found - exact(*nodes)).max())
    assert orders(misses) > 3.5


@pytest.mark.parametrize("dtype", [np.float32, np.uint8, bool])
def test_a_jump_does_not_ring(square, dtype):
    axis = centres(20).astype(np.float32)
    disc = ((axis[:, None] - 0.5) ** 2 + axis**2 < 0.4**2).astype(dtype)
    found = at_nodes(square, from_grid(square, disc, axis, axis), 4)[-1]
    assert (found.min(), found.max()) == (0, 1)


def test_wild_positive_data_stay_positive_at_any_degree(square):
    wild = 10 ** np.random.default_rng(0).uniform(-12, 3, (30, 20))
    data = from_grid(square, wild, centres(30), centres(20))
    assert all(at_nodes(square, data, degree)[-1].min() > 0 for degree in (0, 2, 3, 6))


def test_values_do_not_vary_along_a_missing_axis(square):
    _, y, found = at_nodes(square, from_grid(square, [1, 3], None, [0, 1]))
    np.testing.assert_allclose(found, 1 + 2 * y)


def test_bad_grids_are_refused(square):
    x, y, ones = centres(8), centres(5), np.ones((8, 5))
    holed = np.where(x[:, None] > 0.5, np.nan, ones)
    for arguments, message in [
        ((ones.T, x, y), r"shape \(5, 8\).*\(8, 5\). It seems to be transposed"),
        (([ones, ones], x, y), "components to the last index"),
        ((ones, np.linspace(0, 1, 9), np.linspace(0, 1, 6)), "the cells' edges"),
        ((holed, x, y), r"20 entries that are NaN.* at \[4, 0\], where x = 0.5625, y = 0.1"),
        ((np.ma.masked_equal(ones, 1), x, y), "masked"),
        ((ones * 1j, x, y), "real numbers, not of complex128"),
        (("density", x, y), "real numbers, not a str"),
        ((ones, x / 2, y), "does not cover the mesh: its x runs"),
        ((ones, x, y + 0.2), "does not cover the mesh: its y runs"),
        ((ones, *np.meshgrid(x, y)), "not from meshgrid"),
        ((ones, x, y[[0, 1, 1, 3, 4]]), "y must ascend or descend"),
        ((ones, x, y, y), "axes x, y, and no other"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_grid(square, *arguments)
    for array in {"density": ones}, {"velocity": x}, {"tracers": {"dye": ones}}:
        with pytest.raises(ValueError, match="use from_grid"):
            Primitive(**{"density": 1, "pressure": 1} | array)


class Quantity(np.ndarray):
    """As of astropy and unyt: its unit survives arithmetic, and will not mix with plain numbers."""

    unit = "m"

    def __array_ufunc__(self, *_, **__):
        raise TypeError("the units do not match")


class Variable:
    """As of netCDF4: read when NumPy asks, and masked only if NumPy asks for no type."""

    def __init__(self, array, *dimensions):
        self.array, self.dimensions, self.shape = np.ma.asarray(array), dimensions, array.shape

    def __array__(self, dtype=None, copy=None):
        return self[...] if dtype is None else self.array.data.astype(dtype)

    def __getitem__(self, index):
        if self.array is None:
            raise RuntimeError("the file is closed")
        return self.array[index]


class Indexable:
    """As a variable of SciPy's netCDF reader."""

    def __init__(self, array):
        self.shape, self._array = array.shape, array

    def __getitem__(self, index):
        return self._array[index]


class Lazy:
    """As of Dask, which drops the mask if NumPy asks."""

    def __init__(self, array):
        self.compute, self.__dask_graph__ = lambda: array, dict

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.compute(), dtype)


@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_any_kind_of_array_gives_the_same_data(square, tmp_path):
    def stored(array):
        np.save(path := tmp_path / f"{array.size}.npy", array)
        return np.load(path, mmap_mode="r")

    def data(*arguments):
        return at_nodes(square, from_grid(square, *arguments))[-1]

    x, y = centres(8), centres(5)
    grid = np.exp(x[:, None]) * y, x, y
    expected = data(*grid)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        for kind in [
            lambda array: np.matrix(array) if array.ndim == 2 else array,
            lambda array: array.view(Quantity),
            lambda array: np.ma.array(array.view(Quantity), mask=False),
            lambda array: array.astype(">f8"),
            lambda array: array.astype(object),
            lambda array: np.repeat(array.T, 2, axis=0)[::2].T,
            lambda array: file.create_dataset(str(array.size), data=array),
            *(Variable, Indexable, Lazy, stored, memoryview, list, np.ndarray.tolist),
        ]:
            np.testing.assert_array_equal(data(*map(kind, grid)), expected)


def test_what_an_array_knows_of_itself_is_heeded(square):
    x = centres(5)
    plain, closed, far = np.outer(x, x), Variable(x), x.view(Quantity)
    closed.array, far.unit = None, "km"
    holed, gapped = np.ma.masked_greater(plain, 0.8), np.ma.masked_greater(x, 0.8)
    for kind in Variable, Indexable, Lazy, list:
        with pytest.raises(ValueError, match=r"masked, the first at \[4, 4\]"):
            from_grid(square, kind(holed), x, x)
        with pytest.raises(ValueError, match=r"y has a coordinate that is .* masked"):
            from_grid(square, plain, x, kind(gapped))
    for values, message in [
        ([Variable(row) for row in holed], "masked"),
        ([list(row) for row in holed], "masked"),
        ([x.view(Quantity)] * 4 + [far], "different units: km, m"),
        ([x, x[1:]], "parts of different shapes"),
        (np.where(plain > 0.8, None, plain), "real numbers, not of NoneType and float"),
        (Variable(plain, "lat", "lon"), r"dimensions \['lat', 'lon'\].*Transpose it"),
        (closed, "values cannot be read as an array: the file is closed"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_grid(square, values, Variable(x, "lon"), Variable(x, "lat"))
    from_grid(square, Variable(plain, "lon", "lat"), Variable(x, "lon"), Variable(x, "lat"))
    assert holed.data[4, 4] == plain[4, 4]


@pytest.mark.parallel([1, 2])
def test_firedrake_takes_the_data():
    mesh, axis = box("triangle", 4, periodic=""), centres(6)
    x, _ = fd.SpatialCoordinate(mesh)
    scalar = from_grid(mesh, 1 + axis**2, axis)
    vector = from_grid(mesh, np.stack([1 + axis, 2 - axis**2], axis=-1), axis)
    for data, exact in (scalar, 1 + x**2), (vector, fd.as_vector([1 + x, 2 - x**2])):
        function = fd.assemble(data)
        assert fd.norm(function - exact) < 1e-13
        # It is a copy: the data themselves cannot be assigned to.
        function.assign(0)
        assert not hasattr(data, "assign")
        assert fd.norm(fd.assemble(data + 2 * data) - 3 * exact) < 1e-13
    assert fd.assemble(scalar * fd.dx) == pytest.approx(4 / 3)
    assert fd.assemble(fd.jump(scalar) ** 2 * fd.dS) < 1e-26
    space = fd.FunctionSpace(mesh, "CG", 2)
    for function in fd.assemble(fd.interpolate(scalar, space)), fd.project(scalar, space):
        assert fd.norm(function - 1 - x**2) < 1e-7


def shocked(mesh, degree=2, **options):
    edge = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.3, 1, 0)
    initial = Primitive(**vars(explosion(mesh)) | {"tracers": {"dye": edge, "even": 0.3}})
    solver = MHDSolver(mesh, initial, degree=degree, **options)
    solver.run(0.01)
    return solver


def test_a_run_with_shocks_starts_a_finer_one():
    coarse, mesh = shocked(box("interval", 16)), box("interval", 48)
    same = MHDSolver(coarse.mesh, from_solution(coarse.mesh, coarse), degree=2)
    assert difference(same, coarse) < 1e-13
    initial, mass = from_solution(mesh, coarse), total(coarse, coarse.density)
    coarse.run(0.02)
    assert at_nodes(mesh, initial.pressure, 7)[-1].min() > 0
    fine = MHDSolver(mesh, initial, degree=2)
    assert total(fine, fine.density) == pytest.approx(mass, rel=1e-3)
    dye = at_nodes(mesh, fine.tracers["dye"])[-1]
    assert -1e-14 < dye.min() < dye.max() < 1 + 1e-14
    fine.run(0.01)
    assert is_positive(fine)

    for other, solver, message in [
        (box("interval", 8, upper=2), coarse, "does not cover the new one, as at"),
        (box("triangle", 3), coarse, "the mesh is 2D"),
        (mesh, coarse.state, "must be an MHDSolver"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_solution(other, solver)


def linear(mesh):
    x = fd.SpatialCoordinate(mesh)
    return Primitive(density=2 + x[0] / 2, pressure=3 - sum(x) / 2, velocity=(x[1], 1, x[0]))


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("old", "new"), [("triangle", "quadrilateral"), ("hexahedron", "tetrahedron")]
)
def test_a_linear_state_passes_between_unlike_meshes(old, new):
    first, mesh = bent(box(old, 3, periodic=""), order=2), box(new, 4, periodic="")
    solver = MHDSolver(first, linear(first), degree=2, boundaries={"on_boundary": Reflecting()})
    x, y, *rest, pressure = at_nodes(mesh, from_solution(mesh, solver).pressure)
    np.testing.assert_allclose(pressure, 3 - (x + y + sum(rest)) / 2, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_finer_disc_reaches_outside_the_coarser_one():
    first, mesh = fd.UnitDiskMesh(2), fd.UnitDiskMesh(4)
    solver = MHDSolver(first, linear(first), degree=2, boundaries={"on_boundary": Reflecting()})
    x, y, density = at_nodes(mesh, from_solution(mesh, solver).density)
    misses = np.abs(density - 2 - x / 2)
    assert misses[np.hypot(x, y) < 0.99].max() < 1e-5
    assert misses.max() < 0.03


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "backend", ["cpu", "assemble", pytest.param("opencl", marks=pytest.mark.opencl)]
)
def test_arrays_serve_as_initial_boundary_and_source_data(backend):
    def run(profile):
        gas = Primitive(density=profile, pressure=1, velocity=2, vector_potential=profile / 10)
        code = {
            "boundaries": {1: Dirichlet(gas), (2, 3, 4): Outflow()},
            "sources": [Gravity(profile)],
        }
        solver = MHDSolver(mesh, gas, degree=2, backend=backend, **code)
        solver.run(0.05)
        return by_position(solver)[1]

    mesh, axis = box("quadrilateral", 4, periodic=""), centres(10)
    given = run(from_grid(mesh, 1 + axis + axis**2, None, axis))
    y = fd.SpatialCoordinate(mesh)[1]
    np.testing.assert_allclose(given, run(1 + y + y * y), atol=1e-9)
    with pytest.raises(ValueError, match="NaN"):
        from_grid(mesh, axis * (np.nan if MPI.COMM_WORLD.rank == 0 else 1), axis)


@pytest.mark.slow
@pytest.mark.parametrize("t", [0, 0.25])
def test_orszag_tang_survives_a_round_trip_through_arrays(t):
    direct = get_case("orszag-tang").solver(32)
    direct.run(t, progress=False)
    data = {}
    for name in "density", "pressure", "velocity", "magnetic_field":
        x, y, values = sample_grid(direct, name, 256)
        data[name] = from_grid(direct.mesh, values, x, y)
    again = MHDSolver(direct.mesh, Primitive(**data))
    direct.run(0.5, progress=False)
    again.run(0.5 - t, progress=False)
    reference = errors.orszag_tang_reference()["rho"]
    misses = [np.abs(errors.mean_density(s, (64, 64)) - reference).mean() for s in (direct, again)]
    print(f"from t = {t}: error {misses[1]:.6f}, against {misses[0]:.6f}")
    assert misses[1] == pytest.approx(misses[0], rel=0.1)
