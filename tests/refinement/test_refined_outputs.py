"""Outputs follow the cells, what is outdated says so, and checkpoints continue a run."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from PIL import Image, ImageSequence
from refined import blast, blast_solver, leaves, radius, totals, whole
from vtk import vtkXMLUnstructuredGridReader
from vtk.util.numpy_support import vtk_to_numpy

from firedrake_mhd import (
    Animation,
    HistoryOutput,
    MHDSolver,
    Particles,
    Primitive,
    ProbeOutput,
    Refinement,
    VTKOutput,
    field_lines,
    load_checkpoint,
    plot,
    sample_points,
)
from firedrake_mhd.cases.meshes import box

POINTS = np.array([[0.51, 0.6], [0.62, 0.52], [0.3, 0.31]])


def test_outputs_follow_the_cells(tmp_path):
    solver = blast_solver()
    first, x = solver.mesh.num_cells(), fd.SpatialCoordinate(solver.mesh)[0]
    particles = Particles(POINTS, {"rho": solver.density})
    outputs = [
        VTKOutput(tmp_path / "run.pvd", fields={"x": x * solver.density / solver.density}),
        HistoryOutput(
            tmp_path / "run.csv", every=0.02, columns={"own": solver.density * solver.dx}
        ),
        ProbeOutput(tmp_path / "probes.csv", POINTS, {"rho": solver.density}),
    ]
    solver.run(0.06, outputs=[*outputs, particles])
    assert solver.mesh.num_cells() > first

    history = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    assert np.abs(np.append(history["mass"], history["own"]) - 1).max() < 1e-13
    probes = np.loadtxt(tmp_path / "probes.csv", delimiter=",", skiprows=1)
    assert len(probes) == solver.statistics.steps + 1
    assert probes[-1, 1:] == pytest.approx(sample_points(solver, "density", POINTS), abs=1e-13)
    there = sample_points(solver, "density", particles.positions)
    assert particles.values["rho"][-1] == pytest.approx(there, abs=1e-13)

    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(max((tmp_path / "run").glob("*.vtu"))))
    reader.Update()
    grid = reader.GetOutput()
    positions, values = grid.GetPoints().GetData(), grid.GetPointData().GetArray("x")
    assert grid.GetNumberOfCells() == solver.mesh.num_cells()
    assert np.abs(vtk_to_numpy(positions)[:, 0] - vtk_to_numpy(values)).max() < 1e-13
    assert (
        len(plot(solver, edges=True).collections[0].get_segments()) == 4 * solver.mesh.num_cells()
    )


def test_a_film_draws_the_cells_of_each_frame(tmp_path):
    solver, paths = blast_solver(), [tmp_path / "plain.gif", tmp_path / "cells.gif"]
    films = [Animation(path, every=0.04, edges=path.stem == "cells") for path in paths]
    before = solver.mesh.num_cells()
    solver.run(0.04, outputs=films)
    frames = []
    for path in paths:
        with Image.open(path) as film:
            frames.append([np.array(f.convert("L"), float) for f in ImageSequence.Iterator(film)])
    first, last = (np.abs(np.subtract(*frames)) > 10).sum(axis=(1, 2))
    assert solver.mesh.num_cells() > 1.2 * before and last > 1.05 * first > 1000


def test_particles_and_lines_cross_mortars_and_periodic_sides():
    mesh = box("quadrilateral", 4)
    lump = fd.conditional(radius(mesh, 0.25) < 0.06, 2, 1)
    gas = Primitive(density=lump, pressure=1, velocity=(1, 0.7), magnetic_field=(0.3, 0.4))
    solver = MHDSolver(mesh, gas, degree=2, refinement=Refinement(2))
    particles = Particles(seeds := np.random.default_rng(0).uniform(size=(50, 2)))
    solver.run(0.6, outputs=[particles])
    assert np.abs(particles.positions - (seeds + np.array([0.6, 0.42])) % 1).max() < 1e-12
    (line,) = field_lines(solver, [[0.85, 0.67]], length=0.1)
    assert np.abs((line[:, :2] - [0.85, 0.67]) @ [0.4, -0.3]).max() < 1e-10


def test_an_outdated_state_is_an_error():
    solver = blast_solver()
    state, density, limiting, div_b = solver.state, solver.density, solver.limiting, solver.div_b
    form, copy, mass = density * solver.dx, state.copy(deepcopy=True), totals(solver)[0]
    solver.run(0.05)
    for use in (
        lambda: fd.assemble(form),
        lambda: fd.assemble(div_b * fd.dx),
        lambda: state.dat.data,
        lambda: limiting.dat.data,
        lambda: state.assign(copy),
        lambda: sample_points(solver, density, POINTS),
    ):
        with pytest.raises(ValueError, match=r"outdated.*refinement has changed the cells"):
            use()
    assert fd.assemble(copy[0] * fd.dx(degree=2)) == pytest.approx(mass)


def test_a_field_may_have_the_positions_of_the_users_mesh():
    mesh = box("quadrilateral", 8)
    solver = MHDSolver(mesh, blast(mesh), degree=2, refinement=Refinement(2))
    field = solver.density * fd.SpatialCoordinate(mesh)[0]
    assert sample_points(solver, field, POINTS) == pytest.approx(POINTS[:, 0], abs=1e-13)


def test_a_restart_repeats_the_run_with_its_region_and_particles(tmp_path):
    mesh = box("quadrilateral", 8)
    refinement = Refinement(2, region=radius(mesh, 0.1) < 0.05, max_cells=900)
    solver = MHDSolver(mesh, blast(mesh), degree=2, refinement=refinement)
    solver.run(0.03, outputs=[Particles(POINTS)])
    solver.save_checkpoint(tmp_path / "run.h5")
    saved = load_checkpoint(tmp_path / "run.h5")
    assert saved.mesh.num_cells() == 64
    assert np.array_equal(saved.state.dat.data_ro, solver.state.dat.data_ro)
    resumed = MHDSolver.from_checkpoint(saved)
    for each in solver, resumed:
        each.run(0.1)
    assert all(map(np.array_equal, whole(solver), whole(resumed)))
    assert resumed.statistics == solver.statistics and resumed.refinement.max_cells == 900
    assert np.array_equal(resumed.particles[0].positions, solver.particles[0].positions)

    deeper = MHDSolver.from_checkpoint(saved, refinement=Refinement(3))
    deeper.run(0.05)
    assert leaves(deeper).forest.levels.max() == 3
    assert np.abs(totals(deeper) - totals(solver)).max() < 1e-13


def test_an_indicator_must_be_given_again(tmp_path):
    def pressure(state):
        return state.pressure

    solver = blast_solver(indicator=pressure)
    solver.save_checkpoint(tmp_path / "run.h5")
    saved = load_checkpoint(tmp_path / "run.h5")
    with pytest.raises(ValueError, match=r"had its own indicator, pressure\. Give it again"):
        MHDSolver.from_checkpoint(saved)
    resumed = MHDSolver.from_checkpoint(saved, indicator=pressure)
    for each in solver, resumed:
        each.run(0.04)
    assert all(map(np.array_equal, whole(solver), whole(resumed)))


DATA = Path(__file__).parents[1] / "data"


def test_a_run_without_refinement_cannot_be_resumed_with_it():
    with pytest.raises(ValueError, match="had no refinement"):
        MHDSolver.from_checkpoint(
            load_checkpoint(DATA / "checkpoint_v2.h5"), refinement=Refinement(1)
        )


def test_a_file_of_format_8_opens_and_its_region_goes_on():
    """It has the blast on 3² cells at t = 0.02, with two levels and a region round (0.1, 0.1)."""
    solver = MHDSolver.from_checkpoint(load_checkpoint(DATA / "checkpoint_v8.h5"))
    assert (solver.t, solver.mesh.num_cells()) == (0.02, 75)
    assert sample_points(solver, "pressure", POINTS) == pytest.approx(
        [3.7443279862, 3.155682389, 0.20012905982], rel=1e-9
    )
    solver.run(0.06)
    corner = np.linalg.norm(leaves(solver).geometry.centres - 0.1, axis=1).argmin()
    assert leaves(solver).forest.levels[corner] == 2 and totals(solver)[0] == pytest.approx(1)
