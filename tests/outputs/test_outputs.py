"""The files that a run writes, read back as a user would."""

import xml.etree.ElementTree as ElementTree
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import explosion
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from firedrake_mhd import (
    CheckpointOutput,
    HistoryOutput,
    MHDSolver,
    Primitive,
    VTKOutput,
    load_checkpoint,
)
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.meshes import box

WORLD = MPI.COMM_WORLD


def vortex():
    return get_case("orszag-tang").solver(6, degree=2)


def frames(path):
    entries = ElementTree.parse(path).iter("DataSet")
    return [(float(e.get("timestep")), path.parent / e.get("file")) for e in entries]


def read_frame(path):
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    data = grid.GetPointData()
    arrays = {data.GetArrayName(i): data.GetArray(i) for i in range(data.GetNumberOfArrays())}
    return grid, {name: vtk_to_numpy(array) for name, array in arrays.items()}


def history(path):
    return np.genfromtxt(path, delimiter=",", names=True, ndmin=1)


def all_outputs(directory):
    return [
        CheckpointOutput(directory / "run.h5", every=0.03),
        VTKOutput(directory / "run.pvd", every=0.02),
        HistoryOutput(directory / "run.csv", every=0.01),
    ]


def test_vtk_holds_the_polynomials_between_the_nodes(tmp_path):
    mesh = box("quadrilateral", 3)
    x, y = fd.SpatialCoordinate(mesh)
    initial = Primitive(
        density=1 + x * x * y, pressure=2 + y * y, velocity=(y, 0, x), magnetic_field=(1, 2, 3)
    )
    solver = MHDSolver(mesh, initial, degree=2)
    fields = {"heat": solver.pressure * x, "place": fd.as_vector([x, y]), "one": fd.Identity(2)}
    solver.run(0, outputs=[VTKOutput(tmp_path / "new" / "a.pvd", fields=fields)])

    ((time, file),) = frames(tmp_path / "new" / "a.pvd")
    grid, arrays = read_frame(file)
    assert (time, grid.GetNumberOfCells()) == (0, 9)
    assert not arrays["limiting"].any()
    assert np.abs(arrays["div_b"]).max() < 1e-12
    for number in range(9):
        cell, point, weights = grid.GetCell(number), [0.0] * 3, [0.0] * 9
        cell.EvaluateLocation(reference(0), [0.3, 0.8, 0], point, weights)
        ids, (x, y, _) = [cell.GetPointId(i) for i in range(9)], point
        expected = {
            "density": 1 + x * x * y,
            "pressure": 2 + y * y,
            "velocity": (y, 0, x),
            "magnetic_field": (1, 2, 3),
            "heat": (2 + y * y) * x,
            "place": (x, y, 0),
            "one": np.diag([1, 1, 0]).ravel(),
        }
        for name, value in expected.items():
            np.testing.assert_allclose(weights @ arrays[name][ids], value, rtol=0, atol=1e-13)


def test_vtk_density_and_pressure_are_positive_where_their_polynomials_are_not(tmp_path):
    mesh = box("interval", 3)
    (x,) = fd.SpatialCoordinate(mesh)
    jump = fd.conditional(x < 0.15, 1, 1e-3)
    solver = MHDSolver(mesh, Primitive(density=jump, pressure=jump), degree=3)
    solver.run(0, outputs=[VTKOutput(tmp_path / "a.pvd")])
    _, arrays = read_frame(frames(tmp_path / "a.pvd")[0][1])
    for name in ("density", "pressure"):
        assert (arrays[name].min(), arrays[name].max()) == pytest.approx((1e-3, 1))


def test_history_columns(tmp_path):
    mesh = box("quadrilateral", 4, 0, 2)
    x, _ = fd.SpatialCoordinate(mesh)
    hat = 1 - abs(x - 1)
    initial = Primitive(
        density=2, pressure=3 + x, velocity=(1, -2, 0.5), magnetic_field=(hat, 0, 0)
    )
    with pytest.warns(match="divergence"):
        solver = MHDSolver(mesh, initial, degree=2, gamma=1.5)
    solver.run(0.003, 0.001, outputs=[HistoryOutput(tmp_path / "h.csv")])
    rows = history(tmp_path / "h.csv")
    expected = {
        "mass": 8,
        "momentum_x": 8,
        "momentum_y": -16,
        "momentum_z": 4,
        "kinetic_energy": 21,
        "magnetic_energy": 2 / 3,
        "internal_energy": 32,
        "total_energy": 53 + 2 / 3,
        "min_density": 2,
        "min_pressure": 3,
        "div_b": 0.5 * 4 / 2,
        "filtered_share": 0,
    }
    assert {name: rows[name][0] for name in expected} == pytest.approx(expected, rel=1e-13)
    assert rows["step"].tolist() == [0, 1, 2, 3]
    assert rows["dt"] == pytest.approx([0, 0.001, 0.001, 0.001], rel=1e-13)

    mesh = box("quadrilateral", 5)
    solver = MHDSolver(mesh, explosion(mesh), degree=2)
    solver.run(0.01, outputs=[HistoryOutput(tmp_path / "h.csv")])
    share = history(tmp_path / "h.csv")["filtered_share"][-1]
    assert share == np.mean(solver.limiting.dat.data_ro > 0) > 0


@pytest.mark.parallel([1, 2])
def test_a_restart_leaves_the_entries_of_an_uninterrupted_run(tmp_path):
    whole, parts = (Path(WORLD.bcast(tmp_path)) / name for name in ("whole", "parts"))
    vortex().run(0.06, outputs=all_outputs(whole))

    # The first attempt writes entries after its last checkpoint, and dies in the middle of one.
    solver = vortex()
    early = parts / "early.h5"

    def save_once(solver):
        if solver.t == 0.03:
            solver.save_checkpoint(early)

    solver.run(0.055, outputs=[*all_outputs(parts), save_once])
    if WORLD.rank == 0:
        with (parts / "run.csv").open("a") as file:
            file.write("0.0")
    MHDSolver.from_checkpoint(load_checkpoint(early)).run(0.06, outputs=all_outputs(parts))

    assert (parts / "run.csv").read_text() == (whole / "run.csv").read_text()
    rows = history(parts / "run.csv")
    assert rows["time"].tolist() == [0, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06]
    np.testing.assert_allclose(rows["mass"], 25 / (36 * np.pi), rtol=1e-14)
    assert [time for time, _ in frames(parts / "run.pvd")] == [0, 0.02, 0.04, 0.06]
    for (_, ours), (_, theirs) in zip(
        *(frames(d / "run.pvd") for d in (parts, whole)), strict=True
    ):
        grid, arrays = read_frame(ours)
        assert grid.GetNumberOfCells() == 36
        np.testing.assert_array_equal(arrays["pressure"], read_frame(theirs)[1]["pressure"])
    assert load_checkpoint(parts / "run.h5").t == 0.06


@pytest.mark.parametrize("same_objects", [True, False])
def test_a_second_run_continues_and_a_new_solver_replaces(tmp_path, same_objects):
    first = all_outputs(tmp_path)
    solver = vortex()
    solver.run(0.025, outputs=first)
    for _ in range(2):
        solver.run(0.04, outputs=first if same_objects else all_outputs(tmp_path))
    assert history(tmp_path / "run.csv")["time"].tolist() == [0, 0.01, 0.02, 0.025, 0.03, 0.04]
    assert [time for time, _ in frames(tmp_path / "run.pvd")] == [0, 0.02, 0.025, 0.04]

    vortex().run(0.01, outputs=first if same_objects else all_outputs(tmp_path))
    assert history(tmp_path / "run.csv")["time"].tolist() == [0, 0.01]
    assert [time for time, _ in frames(tmp_path / "run.pvd")] == [0, 0.01]
    assert len(list((tmp_path / "run").iterdir())) == 2


def test_the_start_of_a_run_never_replaces_a_checkpoint(tmp_path):
    path, seen = tmp_path / "run.h5", []
    for _ in range(2):
        outputs = [CheckpointOutput(path), lambda _: seen.append(load_checkpoint(path).t)]
        vortex().run(0.001, outputs=outputs)
    assert seen == [0, 0.001]


def test_a_history_is_continued_after_a_spreadsheet_saved_it_but_a_foreign_file_is_not(tmp_path):
    path, solver = tmp_path / "h.csv", vortex()
    solver.run(0.001, outputs=[HistoryOutput(path)])
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    solver.run(0.002, outputs=[HistoryOutput(path)])
    assert np.loadtxt(path, delimiter=",", skiprows=1)[:, 0].tolist() == [0, 0.001, 0.002]

    path.write_text("my,own\n1,2\n")
    with pytest.raises(ValueError, match="cannot be continued"):
        solver.run(0.003, outputs=[HistoryOutput(path)])
    assert path.read_text() == "my,own\n1,2\n"


def test_bad_outputs_are_refused_before_anything_is_written(tmp_path):
    solver, earlier = vortex(), tmp_path / "earlier.csv"
    earlier.write_text("kept")
    (tmp_path / "taken").write_text("")
    elsewhere = fd.SpatialCoordinate(fd.UnitIntervalMesh(2))[0]
    for output, message in [
        (VTKOutput(earlier / "a.pvd"), "is a file, not a directory"),
        (VTKOutput(tmp_path / "taken.pvd"), "is a file, not a directory"),
        (VTKOutput(tmp_path / "a.pvd", fields={"x": elsewhere}), "another mesh"),
        (CheckpointOutput(tmp_path), "it is a directory"),
        (HistoryOutput(tmp_path / ("long" * 100)), "cannot be written"),
        (HistoryOutput(earlier), "more than once"),
        (HistoryOutput(tmp_path / "b.csv", every=1e-300), "too short"),
        ("a.pvd", "each of outputs"),
        (VTKOutput, "each of outputs"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver.run(1, outputs=[HistoryOutput(earlier), output])
    assert (solver.t, earlier.read_text()) == (0, "kept")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: VTKOutput("a.vtu"), ".pvd"),
        (lambda: VTKOutput("a.pvd", every=0), "every"),
        (lambda: VTKOutput("a.pvd", fields={"density": 1}), "always written"),
        (lambda: VTKOutput("a.pvd", fields={"a<b": 1}), "name"),
        (lambda: VTKOutput("a.pvd", fields={"a": "x"}), "UFL expression"),
        (lambda: VTKOutput("a.pvd", fields={"a": fd.as_vector([1] * 4)}), "shape"),
        (lambda: HistoryOutput("a.csv", every=float("nan")), "every"),
        (lambda: CheckpointOutput(None), "path"),
    ],
)
def test_bad_arguments_are_refused_at_construction(make, message):
    with pytest.raises(ValueError, match=message):
        make()
