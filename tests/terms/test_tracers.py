"""Tracers: exact solutions, conservation, their range, and their names in every output."""

import csv
from pathlib import Path
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import code_of_everything, difference, distance, explosion, orders, total

from firedrake_mhd import (
    BoundaryCondition,
    Conduction,
    Dirichlet,
    Gravity,
    HistoryOutput,
    MHDSolver,
    Operators,
    Outflow,
    PositivityError,
    Primitive,
    Reflecting,
    Resistivity,
    Viscosity,
    VTKOutput,
    load_checkpoint,
    plot,
    sample_grid,
)
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.meshes.spaces import interpolated, nodal_space

BACKENDS = ["cpu", "assemble", pytest.param("opencl", marks=pytest.mark.opencl)]
#: Markup, a delimiter, quotes, a path, a line's end, mathematics, a formula and a space at the end.
AWKWARD = '=Fe⁵⁶ <a&b>, "c"/{d}\n$x_$ '
#: `dyed_atmosphere` at t = 0.05 in format 3, without a cleaning field or a range of entropy.
VERSION_3 = Path(__file__).parents[1] / "data" / "checkpoint_v3.h5"


def values(solver, name="dye"):
    """The fractions at all ranks' nodes, sorted."""
    own = interpolated(solver.tracers[name], nodal_space(solver.mesh, solver.degree))
    return np.sort(np.concatenate(solver.mesh.comm.allgather(own.dat.data_ro)))


def mass(solver, name="dye"):
    return total(solver, solver.density * solver.tracers[name])


def dyed(gas, **tracers):
    return Primitive(**vars(gas) | {"tracers": tracers})


def wave(x):
    """Its peaks lie between the nodes."""
    return 0.5 + 0.5 * fd.sin(2 * fd.pi * (x - 0.0371))


def stream(dye, other=0.3):
    return Primitive(density=2, pressure=2, velocity=1, tracers={"dye": dye, AWKWARD: other})


def ring(cells=8, dye=wave, **options):
    mesh = box("interval", cells)
    return MHDSolver(mesh, stream(dye(*fd.SpatialCoordinate(mesh))), degree=2, **options)


def tube_ends():
    return {1: Dirichlet(lambda t: stream(fd.sin(5 * t) ** 2)), 2: Outflow()}


def tube(cells=16, comm=MPI.COMM_WORLD, **options):
    """Dye flows into clean gas."""
    mesh = box("interval", cells, periodic="", comm=comm)
    return MHDSolver(mesh, stream(0), degree=2, boundaries=tube_ends(), **options)


def dyed_atmosphere():
    mesh = box("quadrilateral", 4, periodic="")
    x, y = fd.SpatialCoordinate(mesh)
    steady = dict(density=fd.exp(-y), pressure=fd.exp(-y), magnetic_field=(0, 0.5))
    stirred = Primitive(**steady, velocity=(0.1 * fd.sin(5 * y), 0.1 * fd.cos(4 * x), 0.05))
    initial = dyed(stirred, **{"dye": x * y, AWKWARD: 0.3})
    code = code_of_everything(mesh)
    return MHDSolver(mesh, initial, degree=2, equilibrium=Primitive(**steady), **code)


@pytest.mark.filterwarnings("ignore:OpenCL finds no GPU")
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_tube_of_shocks_keeps_its_tracers(backend):
    def run(backend, **tracers):
        solver = MHDSolver(mesh, dyed(explosion(mesh), **tracers), degree=2, backend=backend)
        before = mass(solver) if tracers else None
        solver.run(0.01)
        return solver, before

    mesh = box("interval", 16)
    tracers = {"dye": fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.3, 1, 0), AWKWARD: 0.3}
    solver, before = run(backend, **tracers)
    assert solver.statistics.filtered_share > 0.05
    assert mass(solver) == pytest.approx(before, rel=1e-13)
    assert -1e-14 < values(solver)[0] < values(solver)[-1] < 1 + 1e-14
    np.testing.assert_allclose(values(solver, AWKWARD), 0.3, rtol=1e-13)
    if backend != "cpu":
        np.testing.assert_allclose(values(solver), values(run("cpu", **tracers)[0]), atol=1e-7)


def test_a_smooth_tracer_keeps_its_peaks_and_its_order():
    errors = []
    for cells in 16, 32:
        solver = ring(cells)
        solver.run(0.7)
        exact = wave(fd.SpatialCoordinate(solver.mesh)[0] - 0.7)
        errors.append(distance(solver, solver.tracers["dye"], exact))
        assert 0 <= values(solver)[0] < values(solver)[-1] <= 1
    assert orders(errors) > 2.9


def test_inflow_widens_the_range_and_a_restart_remembers_it(tmp_path):
    solver = tube()
    solver.run(0.4)
    solver.save_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(
        load_checkpoint(tmp_path / "run.h5"), boundaries=tube_ends()
    )
    for each in solver, resumed:
        each.run(0.6)
    assert list(resumed.tracers) == ["dye", AWKWARD]
    np.testing.assert_array_equal(values(resumed), values(solver))
    x, found = sample_grid(solver, "dye", 100)
    np.testing.assert_allclose(found, np.sin(5 * np.maximum(0.6 - x, 0)) ** 2, atol=0.02)
    assert -1e-14 < values(solver)[0] < 0.99 < values(solver)[-1] <= 1


@pytest.mark.parametrize("degree", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_sharp_edge_stays_in_range_in_hypersonic_flow(degree):
    mesh = box("quadrilateral", 16)
    disc = fd.conditional(sum((x - 0.5) ** 2 for x in fd.SpatialCoordinate(mesh)) < 0.05, 1, 0)
    stream = Primitive(density=1, pressure=1e-6, velocity=1, tracers={"dye": disc})
    solver = MHDSolver(mesh, stream, degree=degree)
    for _ in range(30):
        solver.step()
        assert -1e-13 < values(solver)[0] < values(solver)[-1] < 1 + 1e-13


def test_writing_a_density_keeps_the_fractions(tmp_path):
    solver = ring()
    before, fractions = mass(solver), values(solver)
    solver.save_checkpoint(tmp_path / "run.h5")
    saved = load_checkpoint(tmp_path / "run.h5")
    for state in solver.state, saved.state:
        state *= 3
    np.testing.assert_array_equal(values(solver), fractions)
    for each in solver, MHDSolver.from_checkpoint(saved):
        each.step()
        assert mass(each) == pytest.approx(3 * before, rel=1e-13)


def test_a_name_is_kept_as_text_in_every_output(tmp_path):
    def outputs():
        return [HistoryOutput(tmp_path / "h.csv", every=0.01), VTKOutput(tmp_path / "v.pvd")]

    solver = ring()
    solver.run(0.01, outputs=outputs())
    solver.save_checkpoint(tmp_path / "run.h5")
    solver = MHDSolver.from_checkpoint(load_checkpoint(tmp_path / "run.h5"))
    for t in 0.02, 0.03:
        solver.run(t, outputs=outputs())
    with (tmp_path / "h.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row[f"mass_{AWKWARD}"]) for row in rows] == pytest.approx([0.6] * 4)
    assert [float(row["mass_dye"]) for row in rows] == pytest.approx([1.0] * 4)

    head = (tmp_path / "v" / "v_0.vtu").read_bytes().partition(b"<AppendedData")[0]
    arrays = ElementTree.fromstring(head + b"</VTKFile>").iter("DataArray")
    assert {"dye", AWKWARD} <= {array.get("Name") for array in arrays}
    (curve,) = plot(solver, AWKWARD, tmp_path / "picture.png").lines
    np.testing.assert_allclose(curve.get_ydata(), 0.3)


def test_bad_tracers_are_refused():
    mesh, clean = box("interval", 4, periodic=""), Primitive(density=1, pressure=1)
    (x,) = fd.SpatialCoordinate(mesh)

    def solver(initial, condition=None, **options):
        sides = {"on_boundary": condition or Reflecting()}
        return MHDSolver(mesh, initial, degree=2, boundaries=sides, **options)

    for make, message in [
        (lambda: Primitive(density=1, pressure=1, tracers=[0.5]), "must be a dict"),
        (lambda: Primitive(density=1, pressure=1, tracers={1: 0.5}), "must be text"),
        (lambda: dyed(clean, density=1), "cannot be called 'density'"),
        (lambda: dyed(clean, dye=(1, 2)), "the tracer 'dye' must be a number"),
        (lambda: solver(stream(0), Dirichlet(clean)), "no value for the tracer 'dye'"),
        (lambda: solver(stream(0), Dirichlet(lambda t: clean)), "no value for the tracer 'dye'"),
        (lambda: solver(clean, Dirichlet(stream(0))), r"'dye', but the run's tracers are \[\]"),
        (lambda: solver(stream(0), sources=[lambda u, t: {"ink": 1}]), r"sources\[0\] .* 'ink'"),
        (lambda: solver(stream(0, float("nan"))), "initial tracer '=Fe.* is not finite"),
        (lambda: solver(stream(1 / x)), r"initial tracer 'dye' is not finite at \(0\)"),
        (lambda: Operators(ring()), "leave the tracers behind"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()
    with pytest.raises(KeyError, match=r"no tracer .*ink"):
        ring().tracers["ink"]


def test_a_file_of_version_3_opens_whole():
    """The file is never regenerated: it stands for those on users' disks."""
    saved = load_checkpoint(VERSION_3)
    assert (saved.t, saved.degree, list(saved.tracers)) == (0.05, 2, ["dye", AWKWARD])
    assert saved.tracer_ranges == [[0, 1], [0.3, 0.3]]
    assert (saved.set_up.sources, saved.set_up.diffusion) == (["Gravity", "drag"], [])
    density = saved.state.dat.data_ro[:, 0]
    np.testing.assert_allclose(saved.tracers[AWKWARD].dat.data_ro, 0.3 * density, rtol=1e-13)
    x, y = fd.SpatialCoordinate(saved.mesh)
    assert fd.errornorm(x * y, saved.outer_fractions["dye"]) < 1e-14
    assert fd.errornorm(x * y * saved.state[0], saved.tracers["dye"]) < 1e-3
    np.testing.assert_allclose(saved.auxiliary["clock/τ"].dat.data_ro, 0.05, rtol=1e-3)


def test_tracers_do_not_change_the_gas():
    mesh = box("quadrilateral", 8)
    edge = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.3, 1, 0)
    solvers = [MHDSolver(mesh, dyed(explosion(mesh), **c), degree=2) for c in ({}, {"dye": edge})]
    for solver in solvers:
        solver.run(0.005)
    assert solver.statistics.filtered_share > 0.05
    assert difference(*solvers) < 1e-8


@pytest.mark.slow
def test_a_restart_repeats_a_dyed_run_that_uses_everything(tmp_path):
    whole = dyed_atmosphere()
    whole.run(0.05)
    whole.save_checkpoint(tmp_path / "run.h5")
    resumed, older = (
        MHDSolver.from_checkpoint(saved, **code_of_everything(saved.mesh))
        for saved in map(load_checkpoint, (tmp_path / "run.h5", VERSION_3))
    )
    for solver in whole, resumed, older:
        solver.run(0.1)
        np.testing.assert_allclose(values(solver, AWKWARD), 0.3, rtol=1e-13)
    np.testing.assert_array_equal(values(resumed), values(whole))
    np.testing.assert_allclose(values(older), values(whole), atol=1e-2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the initial magnetic field")
@pytest.mark.parametrize(
    ("cell", "degree", "cells"),
    [
        ("interval", 0, 32),
        ("quadrilateral", 3, 8),
        ("triangle", 2, 8),
        ("triangle", 4, 5),
        ("tetrahedron", 2, 4),
        ("hexahedron", 2, 5),
    ],
)
def test_an_explosion_keeps_mass_and_range_on_every_cell(cell, degree, cells, tmp_path):
    mesh = bent(box(cell, cells), 0.03)
    edge = fd.conditional(sum(fd.SpatialCoordinate(mesh)) < 0.41 * mesh.geometric_dimension, 1, 0)
    solver = MHDSolver(mesh, dyed(explosion(mesh), dye=edge, even=0.3), degree=degree)
    before = mass(solver)
    while solver.t < 0.02:
        solver.step()
        assert -1e-13 < values(solver)[0] < values(solver)[-1] < 1 + 1e-13
    np.testing.assert_allclose(values(solver, "even"), 0.3, rtol=1e-12)
    assert mass(solver) == pytest.approx(before, rel=1e-12)
    solver.save_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(load_checkpoint(tmp_path / "run.h5"))
    np.testing.assert_array_equal(values(resumed), values(solver))


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_the_order_on_bent_cells(cell, degree):
    errors = []
    for cells in 12, 24:
        mesh = bent(box(cell, cells))
        x, y = fd.SpatialCoordinate(mesh)

        def at(t, x=x, y=y):
            density = 1 + 0.2 * fd.sin(2 * fd.pi * (x + y - 1.5 * t))
            dye = (wave(x - t) + wave(y - t / 2)) / 2
            return Primitive(density=density, pressure=1, velocity=(1, 0.5), tracers={"dye": dye})

        solver = MHDSolver(mesh, at(0), degree=degree)
        solver.run(0.2, progress=False)
        errors.append(distance(solver, solver.tracers["dye"], at(0.2).tracers["dye"]))
    print(f"{cell}, P{degree}: order {orders(errors)[0]:.2f}")
    assert orders(errors) > degree + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_sources_read_make_and_carry_tracers(backend):
    def decay(state, t):
        lost = rate * state.density * state.tracers["dye"]
        return {"dye": -lost, AWKWARD: lost}

    def swelling(state, t):
        return state.vector

    rate = fd.Constant(2)
    solver = ring(16, sources=[decay, swelling], backend=backend)
    solver.run(0.3)
    (x,) = fd.SpatialCoordinate(solver.mesh)
    left = wave(x - 0.3) * np.exp(-0.6)
    assert distance(solver, solver.tracers["dye"], left) < 3e-4
    assert distance(solver, solver.tracers[AWKWARD], 0.3 + wave(x - 0.3) - left) < 3e-4

    # Far faster than the waves, it is sub-cycled.
    rate.assign(1e4)
    before = mass(solver)
    solver.step(5e-4)
    assert mass(solver) == pytest.approx(before * np.exp(-5 + 5e-4), rel=0.01)
    assert values(solver)[0] > -1e-14
    rate.assign(float("nan"))
    with pytest.raises(PositivityError):
        solver.step()


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_gas_that_enters_an_open_side_brings_the_fraction_there(backend):
    class Source(BoundaryCondition):
        def ghost(self, inner, normal, t):
            return dyed(stream(0), dye=2)

    for inlet, expected in (Outflow(), 0.25), (Source(), 2):
        mesh = box("interval", 8, periodic="")
        dye = 0.25 + fd.max_value(fd.SpatialCoordinate(mesh)[0] - 0.25, 0)
        sides = {1: inlet, 2: Outflow()}
        solver = MHDSolver(mesh, stream(dye), degree=2, boundaries=sides, backend=backend)
        solver.run(2.5)
        np.testing.assert_allclose(values(solver), expected, atol=1e-4)
        np.testing.assert_allclose(values(solver, AWKWARD), 0.3, rtol=1e-12)


@pytest.mark.slow
def test_an_equilibrium_leaves_a_tracer_in_place():
    mesh = box("interval", 8, upper=4, periodic="")
    (z,) = fd.SpatialCoordinate(mesh)
    air = Primitive(density=fd.exp(-z), pressure=fd.exp(-z), tracers={"dye": wave(z / 4)})
    code = {"boundaries": {1: Reflecting(), 2: Outflow()}, "sources": [Gravity(-1)]}
    solver = MHDSolver(mesh, air, equilibrium=air, **code)
    before = values(solver)
    solver.run(5)
    np.testing.assert_allclose(values(solver), before, atol=1e-13)


@pytest.mark.parallel(2)
def test_ranks_share_the_inflow_range(tmp_path):
    path = Path(MPI.COMM_WORLD.bcast(tmp_path))
    alone, shared = tube(comm=MPI.COMM_SELF), tube()
    shared.run(0.4, outputs=[VTKOutput(path / "v.pvd"), HistoryOutput(path / "h.csv")])
    shared.save_checkpoint(path / "run.h5")
    shared = MHDSolver.from_checkpoint(load_checkpoint(path / "run.h5"), boundaries=tube_ends())
    alone.run(0.4)
    for solver in alone, shared:
        solver.run(0.9)
    np.testing.assert_allclose(values(shared), values(alone), atol=1e-11)
    arrays = ElementTree.parse(path / "v" / "v_0.pvtu").iter("PDataArray")
    assert AWKWARD in {array.get("Name") for array in arrays}


@pytest.mark.slow
def test_a_rising_inflow_is_not_held_back():
    def pulse(t):
        return fd.conditional(t > 0, fd.sin(3 * t) ** 6, 0)

    mesh = box("interval", 64, periodic="")
    (x,) = fd.SpatialCoordinate(mesh)
    sides = {1: Dirichlet(lambda t: stream(pulse(t))), 2: Outflow()}
    solver = MHDSolver(mesh, stream(0), degree=3, boundaries=sides)
    solver.run(0.9, progress=False)
    assert distance(solver, solver.tracers["dye"], pulse(0.9 - x)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("strength", [1e-3, 1])
def test_diffusion_leaves_tracers_to_the_flow(backend, strength):
    terms = [Resistivity(strength), Viscosity(strength), Conduction(strength)]
    solver = ring(16, diffusion=terms, backend=backend)
    solver.run(0.1, progress=False)
    (x,) = fd.SpatialCoordinate(solver.mesh)
    assert distance(solver, solver.tracers["dye"], wave(x - 0.1)) < 5e-4
    assert mass(solver) == pytest.approx(1, rel=1e-12)
