"""Named fields, samples at scattered points, probes, columns of the history, and xarray."""

import csv
import sys

import firedrake as fd
import numpy as np
import pytest
import vtk
import xarray
from mpi4py import MPI
from support import smooth_flow

from firedrake_mhd import (
    Axis,
    HistoryOutput,
    MHDSolver,
    Outflow,
    Particles,
    Primitive,
    ProbeOutput,
    VTKOutput,
    from_grid,
    load_checkpoint,
    plot,
    sample_line,
    sample_points,
    to_xarray,
)
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.outputs import points as points_module

pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds", "ignore:.*∇·B")
CELLS = "interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"


def scattered(count, dimension, seed=0):
    return np.random.default_rng(seed).random((count, dimension))


def flowing(cells=4, comm=MPI.COMM_WORLD, **options):
    mesh = box("quadrilateral", cells, comm=comm)
    return MHDSolver(mesh, smooth_flow(mesh), **options)


def read(path):
    with open(path, newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return header, np.array(rows, dtype=float)


def check_polynomial(cell, warp=0.0):
    """Firedrake's own evaluation of the DG polynomial, here of one with jumps at every face."""
    mesh = box(cell, 3, periodic="xyz" if cell != "tetrahedron" else "")
    mesh = bent(mesh, warp) if warp else mesh
    sides = {"on_boundary": Outflow()} if cell == "tetrahedron" else {}
    solver = MHDSolver(mesh, Primitive(density=1, pressure=1), degree=2, boundaries=sides)
    solver.state.dat.data[:, 0] += scattered(len(solver.state.dat.data), 1)[:, 0]
    points = scattered(40, mesh.geometric_dimension)
    exact = fd.PointEvaluator(mesh, points, tolerance=1e-10).evaluate(solver.state)[:, 0]
    np.testing.assert_allclose(sample_points(solver, "density", points), exact, atol=1e-10)


@pytest.mark.parametrize("cell", CELLS)
def test_samples_are_the_polynomial(cell):
    check_polynomial(cell)


@pytest.mark.parallel([1, 3])
def test_samples_are_the_polynomial_on_curved_cells():
    check_polynomial("quadrilateral", 0.04)


def test_the_named_fields():
    mesh = box("quadrilateral", 4)
    x, y = fd.SpatialCoordinate(mesh)
    gas = Primitive(
        density=4, pressure=6, velocity=(y**2, -3 * x, x * y), magnetic_field=(0, 0, 1 + x)
    )
    solver, points = MHDSolver(mesh, gas), scattered(20, 2)
    x, y = points.T
    exact = {
        "temperature": 1.5 + 0 * x,
        "alfven_speed": (1 + x) / 2,
        "vorticity": np.transpose([x, -y, -3 - 2 * y]),
        "current_density": np.transpose([0 * x, -1 + 0 * x, 0 * x]),
    }
    for name, values in exact.items():
        np.testing.assert_allclose(sample_points(solver, name, points), values, atol=1e-11)
    node = [[0.5, 0.25]]
    assert sample_points(solver, "beta", node) == pytest.approx(12 / 1.5**2)
    speed = np.linalg.norm([0.25**2, 1.5, 0.125])
    assert sample_points(solver, "mach", node) == pytest.approx(speed / 2.5**0.5)
    for name in "temperature", "beta", "mach", "alfven_speed", "vorticity":
        assert plot(solver, name).get_title()[0] in "TβMA|"


def test_beta_is_right_beside_a_null(tmp_path):
    mesh = box("quadrilateral", 4, periodic="")
    x, y = fd.SpatialCoordinate(mesh)
    gas = Primitive(density=1, pressure=2, magnetic_field=(y - 0.5, x - 0.5))
    solver, points = MHDSolver(mesh, gas, boundaries={"on_boundary": Outflow()}), scattered(50, 2)
    particles, probes = Particles(points, "beta"), ProbeOutput(tmp_path / "p.csv", points, "beta")
    solver.run(0, outputs=[particles, probes, VTKOutput(tmp_path / "f.pvd", fields=["beta"])])
    samples = sample_points(solver, solver.beta, points)
    for found in samples, particles.values["beta"][0], read(probes.path)[1][0, 1:]:
        np.testing.assert_allclose(found, 4 / ((points - 0.5) ** 2).sum(axis=1))
    data = to_xarray(solver, 8, fields="beta")
    np.testing.assert_allclose(data.beta, 4 / ((data.x - 0.5) ** 2 + (data.y - 0.5) ** 2))
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(next(tmp_path.glob("f/*.vtu"))))
    reader.Update()
    assert reader.GetOutput().GetPointData().GetArray("beta").GetRange()[0] == pytest.approx(8)


def test_vorticity_about_an_axis():
    mesh = box("quadrilateral", 3, periodic="y")
    r = fd.SpatialCoordinate(mesh)[0]
    gas = Primitive(density=1, pressure=1, velocity=(0, r**2, 0.5 * r))
    sides = {1: Axis(), 2: Outflow()}
    solver = MHDSolver(mesh, gas, coordinates="cylindrical", boundaries=sides)
    points = np.vstack([scattered(5, 2), [0, 0.5]])
    exact = [[0, 1, -2 * radius] for radius in points[:, 0]]
    np.testing.assert_allclose(sample_points(solver, "vorticity", points), exact, atol=1e-9)
    assert {"velocity_phi", "r", "z"} <= set(to_xarray(solver, 4).variables)


def test_derivatives_on_curved_cells_are_firedrakes():
    mesh = bent(box("quadrilateral", 3), 0.04)
    solver, points = MHDSolver(mesh, smooth_flow(mesh)), scattered(20, 2)
    space = fd.VectorFunctionSpace(mesh, "DQ", 3, variant="gll", dim=3)
    theirs = fd.Function(space).interpolate(solver.vorticity)
    found = [sample_points(solver, field, points) for field in ("vorticity", theirs)]
    np.testing.assert_allclose(*found, atol=1e-11)


def test_a_tracer_of_the_same_name_comes_first():
    gas = Primitive(density=1, pressure=1, tracers={"beta": 0.25, "x": 0.5})
    solver = MHDSolver(box("interval", 4), gas, degree=2)
    assert sample_points(solver, "beta", [0.3]) == pytest.approx(0.25)
    assert to_xarray(solver, 3)["tracer_x"].values == pytest.approx(0.5)


def test_the_cells_are_found_once(monkeypatch):
    solver, points, searches = flowing(), scattered(9, 2), []
    search = points_module.holding_pairs
    monkeypatch.setattr(points_module, "holding_pairs", lambda *a: searches.append(1) or search(*a))
    before = sample_points(solver, "pressure", points)
    solver.step()
    after = sample_points(solver, "pressure", points.tolist())
    sample_points(solver, "velocity", points)
    assert len(searches) == 1
    assert abs(after - before).min() > 1e-6
    points[0] = 0.25, 0.6  # on a face, and changed in place
    expected = sample_line(solver, "pressure", points[0], points[1], 2)[1]
    np.testing.assert_allclose(sample_points(solver, "pressure", points)[:2], expected, rtol=1e-13)


def test_outside_the_mesh_there_is_nan():
    values = sample_points(flowing(), "velocity", [[1.5, 0.5], [np.nan, 0.5], [1, 1]])
    assert np.isnan(values).tolist() == [[True] * 3, [True] * 3, [False] * 3]
    assert sample_points(flowing(), "velocity", []).shape == (0, 3)


@pytest.mark.parametrize("points", [[0.1, 0.2], np.zeros((2, 5)), [[0, 1], [2]], "ab", [[1j, 0]]])
def test_points_of_the_wrong_shape(points):
    with pytest.raises(ValueError, match="points must"):
        sample_points(flowing(), "density", points)


@pytest.mark.parallel(2)
def test_ranks_must_agree_on_the_points():
    with pytest.raises(ValueError, match="same on every rank"):
        sample_points(flowing(), "density", scattered(3, 2, MPI.COMM_WORLD.rank))


def check_probes(path, fields, **options):
    solver, points, expected = flowing(**options), scattered(3, 2), []
    solver.run(0.08, outputs=[ProbeOutput(path, points, fields)])
    again = flowing(**options)

    def sample(solver):
        values = [sample_points(solver, field, points) for field in fields]
        expected.append(np.concatenate([[solver.t], *values], axis=None))

    sample(again)
    again.run(0.08, outputs=[sample])
    solver.mesh.comm.Barrier()
    assert len(expected) > 3
    np.testing.assert_allclose(read(path)[1], expected, atol=1e-12)


@pytest.mark.parallel([1, 3])
def test_probes_read_the_state_after_each_step(tmp_path):
    path = MPI.COMM_WORLD.bcast(tmp_path / "probes.csv")
    check_probes(path, ["temperature", "current_density"])
    assert [name.partition("(")[0] for name in read(path)[0][3:6]] == [
        "temperature",
        "current_density_x",
        "current_density_y",
    ]


def test_probes_of_what_is_found_between_steps(tmp_path):
    check_probes(tmp_path / "probes.csv", ["div_b", "density"])


@pytest.mark.opencl
def test_probes_on_opencl(tmp_path):
    check_probes(tmp_path / "probes.csv", ["pressure"], backend="opencl")


def test_probes_do_not_copy_the_state(tmp_path, monkeypatch):
    solver, copies = flowing(), []
    store = solver._backend.store
    monkeypatch.setattr(solver._backend, "store", lambda state: copies.append(store(state)))
    solver.run(0.08, outputs=[ProbeOutput(tmp_path / "p.csv", scattered(3, 2), "vorticity")])
    assert solver.statistics.steps > 3
    assert len(copies) == 1


def test_probes_and_columns_continue_across_a_restart(tmp_path):
    def outputs(solver, folder, points=((0.3, 0.6),)):
        columns = {"heat": solver.pressure * solver.dx, "late": lambda s: s.t > 0.015}
        return [
            ProbeOutput(folder / "p.csv", points * 400, {"u": solver.velocity[0]}, every=0.01),
            HistoryOutput(folder / "h.csv", every=0.01, columns=columns),
        ]

    whole, first = flowing(), flowing()
    whole.run(0.04, outputs=outputs(whole, tmp_path / "whole"))
    first.run(0.01, outputs=outputs(first, tmp_path))
    first.run(0.02, outputs=outputs(first, tmp_path))
    first.save_checkpoint(tmp_path / "run.h5")
    first.run(0.03, outputs=outputs(first, tmp_path))
    second = MHDSolver.from_checkpoint(load_checkpoint(tmp_path / "run.h5"))
    with pytest.raises(ValueError, match=r"cannot be continued.*u\(0.4 0.6\)"):
        second.run(0.04, outputs=outputs(second, tmp_path, ((0.4, 0.6),)))
    with pytest.raises(ValueError, match="'heat' is defined on another mesh"):
        second.run(0.04, outputs=outputs(first, tmp_path)[1:])
    second.run(0.04, outputs=outputs(second, tmp_path))
    for name in "p.csv", "h.csv":
        np.testing.assert_allclose(
            *(read(f / name)[1] for f in (tmp_path, tmp_path / "whole")), atol=1e-13
        )
    header, rows = read(tmp_path / "h.csv")
    assert header[-2:] == ["heat", "late"]
    np.testing.assert_allclose(rows[:, -2], rows[:, header.index("internal_energy")] * 2 / 3)
    assert rows[:, -1].tolist() == [0, 0, 1, 1, 1]


def test_a_column_may_join_later_but_not_leave(tmp_path):
    solver, path = flowing(), tmp_path / "h.csv"
    solver.run(0.01, outputs=[HistoryOutput(path, every=0.01)])
    solver.run(0.02, outputs=[HistoryOutput(path, every=0.01, columns={"one": lambda _: 1})])
    np.testing.assert_equal(read(path)[1][:, -1], [np.nan, np.nan, 1])
    with pytest.raises(ValueError, match="further column 'one'"):
        solver.run(0.03, outputs=[HistoryOutput(path)])


def test_a_name_stays_text(tmp_path):
    risky, plain = (
        ["=1+1", "+x", "-B·v", " @a", "1e5", "1/2", "TRUE"],
        ['a,"b"', "c;=d", "e\nf", "2nd"],
    )
    path, solver = tmp_path / "h.csv", flowing()
    columns = dict.fromkeys(risky + plain, lambda _: 1.5)
    solver.run(0.01, outputs=[HistoryOutput(path, columns=columns, every=1)])
    path.write_bytes(path.read_bytes().replace(b"'=1+1", b"=1+1"))  # as a spreadsheet may save it
    solver.run(0.02, outputs=[HistoryOutput(path, columns=columns, every=1)])
    header, rows = read(path)
    assert header[-len(columns) :] == [f"'{name}" for name in risky] + plain
    assert '"c;=d"' in path.read_text("utf-8")
    assert rows[:, -len(columns) :].tolist() == [[1.5] * len(columns)] * 3


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (lambda s, p: HistoryOutput(p, columns={"a": lambda _: None}), "'a' must give a real"),
        (lambda s, p: HistoryOutput(p, columns={"a": lambda _: [1, 2]}), "'a' must give a real"),
        (lambda s, p: HistoryOutput(p, columns={"a": lambda s: s.density}), "'a' must give a real"),
        (lambda s, p: HistoryOutput(p, columns={"a": s.density}), r"\* solver.dx"),
        (lambda s, p: HistoryOutput(p, columns={"a": lambda: 1}), "must take the arguments"),
        (lambda s, p: HistoryOutput(p, columns={"mass": lambda _: 1}), "has it already"),
        (lambda s, p: HistoryOutput(p, columns={" ": lambda _: 1}), "not blank"),
        (lambda s, p: HistoryOutput(p, columns=["beta"]), "columns must be a dict"),
        (lambda s, p: ProbeOutput(p, [[0.1, 0.2]], ["temprature"]), "one of .*temperature"),
        (lambda s, p: ProbeOutput(p, [[0.1, 0.2, 0.3]], "beta"), r"shape \(n, 2\)"),
        (lambda s, p: ProbeOutput(p, [[0.1, 0.2]], [s.density]), "dict from names"),
        (lambda s, p: VTKOutput(p.with_suffix(".pvd"), fields=["betta"]), "one of .*'beta'"),
    ],
)
def test_a_mistake_is_refused_before_the_run(output, message, tmp_path):
    solver = flowing()
    with pytest.raises(ValueError, match=message):
        solver.run(0.01, outputs=[output(solver, tmp_path / "out.csv")])
    assert solver.t == 0
    assert not list(tmp_path.glob("out*"))


def test_a_probe_outside_the_mesh_is_named(tmp_path):
    with pytest.warns(UserWarning, match=r"probe at \(2, 0.5\) is outside"):
        flowing().run(0, outputs=[ProbeOutput(tmp_path / "p.csv", [[2, 0.5]], "density")])


def test_a_dataset_has_the_primitives(tmp_path):
    solver = flowing(8)
    solver.run(1e-9)
    to_xarray(solver, (16, 8), fields=["beta"]).to_netcdf(tmp_path / "run.nc")
    data = xarray.load_dataset(tmp_path / "run.nc")
    phase = 2 * np.pi * (data.x + data.y)
    assert data.time == 1e-9
    assert data.density.dims == ("x", "y")
    assert abs(data.velocity_y - 0.2 * np.sin(phase)).max() < 1e-3
    assert abs(data.pressure - 1 - 0.3 * np.cos(phase)).max() < 1e-3
    assert len(data.data_vars) == 9
    assert fd.assemble(from_grid(solver.mesh, data.density, data.x, data.y) * solver.dx) > 0.9


def test_without_xarray_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        to_xarray(flowing())
