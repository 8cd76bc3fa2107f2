"""Cold gas keeps its temperature, and gets the heat that is really its own."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from problems import low_beta
from problems.low_beta import Shock, change, entropy, nodal
from support import by_position, difference, total

from firedrake_mhd import (
    Axis,
    Conduction,
    EntropyFilter,
    Gravity,
    HistoryOutput,
    MHDSolver,
    Outflow,
    Primitive,
    Reflecting,
    Resistivity,
    Viscosity,
    Wall,
    load_checkpoint,
)
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.errors import vortex_error
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.cases.paper import Vortex

pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds")
slow = pytest.mark.slow
DATA = Path(__file__).parents[1] / "data"
OTHERS = ["assemble", pytest.param("opencl", marks=pytest.mark.opencl)]


@pytest.mark.parametrize(("pressure", "t_end"), [(5e-4, 2), (5e-6, 20)])
def test_a_force_free_field_leaves_the_gas_alone(pressure, t_end):
    assert low_beta.force_free(pressure=pressure, t_end=t_end) < 0.01


@pytest.mark.parametrize("pressure", [1e-7, 1e-3, 0.015, 0.03, 0.04, 0.1, 1])
def test_it_does_so_where_total_energy_takes_over(pressure):
    assert low_beta.force_free(pressure=pressure) < 0.05


@pytest.mark.parametrize(
    "set_up",
    [
        {"cell": "triangle"},
        {"cell": "triangle", "pressure": 1e-7},
        pytest.param({"cell": "triangle", "pressure": 5e-6, "t_end": 20}, marks=slow),
        pytest.param({"cell": "triangle", "degree": 4, "cells": 8, "pressure": 1e-7}, marks=slow),
        pytest.param({"is_bent": True, "pressure": 1e-7}, marks=slow),
        pytest.param({"cell": "hexahedron", "cells": 12, "t_end": 1}, marks=slow),
        *(pytest.param({"riemann": r}, marks=slow) for r in ("rusanov", "hllc", "hlld")),
    ],
    ids=str,
)
def test_and_on_other_cells(set_up):
    assert low_beta.force_free(**set_up) < 0.05


@pytest.mark.parametrize("degree", [2, 3])
def test_moving_fields_do_not_heat_and_the_error_falls(degree):
    ropes = [low_beta.drifting_rope(cells, degree=degree) for cells in (12, 24)]
    waves = [low_beta.alfven_wave(cells, 1e-7, degree=degree) for cells in (8, 16)]
    assert 4 * ropes[1] < ropes[0] < 0.03
    assert 4 * waves[1] < waves[0] < 0.01
    assert low_beta.alfven_wave(degree=degree) < 0.01


@pytest.mark.parametrize("degree", [2, 3])
def test_smooth_compression_is_no_shock_and_a_gas_shock_takes_nothing_from_the_field(degree):
    assert low_beta.slosh(degree=degree) < 1e-3
    assert abs(low_beta.gas_pulse(degree=degree)) < 0.02


def test_without_it_the_same_wave_heats_and_conserves_energy():
    assert low_beta.alfven_wave(dual_energy=False) > 1
    solver = cold_blast(dual_energy=False)
    energy = total(solver, solver.state[7])
    solver.run(1e-3)
    assert (solver.dual_energy, solver.statistics.dual_energy_share) == (False, 0)
    assert total(solver, solver.state[7]) == pytest.approx(energy, rel=1e-7)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize(
    "shock",
    [
        *(Shock.of(1.1, 1e-4, angle) for angle in (5, 15, 45, 70, 90)),
        Shock.of(2, 1e-4, 45),
        Shock.of(10, 1e-7, 60),
        *(Shock.of(m, 1e-3, angle, slow=True) for m, angle in ((1.2, 0), (10, 0), (2, 45))),
    ],
    ids=lambda shock: f"{shock.speed:.3g}, {shock.ahead['magnetic_field'][0]:.2f}",
)
def test_shocks_have_their_jumps(shock, degree):
    assert abs(low_beta.shock_jump(shock, degree=degree)) < 0.01


def test_a_weak_shock_does_not_break_up_on_triangles():
    assert abs(low_beta.shock_jump(Shock.of(1.3, 1e-4, 90), 90, "triangle")) < 0.005


@pytest.mark.parametrize("angle", [2, 5])
def test_a_weak_switch_on_shock_has_its_heat_at_a_high_degree(angle):
    assert abs(low_beta.shock_jump(Shock.of(1.1, 1e-4, angle), 96, degree=4)) < 0.01


@slow
@pytest.mark.parametrize(
    "options", [{"cell": "triangle"}, {"degree": 5}, {"riemann": "hlld"}], ids=str
)
def test_and_with_other_schemes(options):
    for shock in Shock.of(1.1, 1e-4, 15), Shock.of(1.1, 1e-4, 90), Shock.of(2, 1e-4, 45):
        assert abs(low_beta.shock_jump(shock, **options)) < 0.01


@pytest.mark.parametrize(("degree", "cells"), [(3, 33), pytest.param(5, 33, marks=slow)])
def test_the_vortex_whose_pressure_vanishes_errs_no_more_than_as_published(degree, cells):
    misses = []
    for settings in None, EntropyFilter.paper():
        solver = Vortex().solver(cells, degree=degree, entropy_filter=settings)
        solver.run(Vortex.t_end, 1e-4)
        misses.append(vortex_error(solver))
    assert misses[0] < 1.01 * misses[1]


def test_a_cold_hypersonic_flow_stays_on_its_adiabat():
    """At Mach 10⁴, and half of the way to its first shock."""
    mesh = box("interval", 16)
    velocity = 1 + fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[0])
    errors = []
    for dual_energy in True, False:
        gas = Primitive(density=1, pressure=1e-8, velocity=velocity)
        solver = MHDSolver(mesh, gas, dual_energy=dual_energy)
        errors.append(change(solver, 0.08, entropy(solver)))
    assert errors[0] < 1e-2 < 1 < errors[1]


def test_diffusion_and_sources_heat_as_they_should():
    """A force-free field and a shear decay in 1D. What they lose goes to the gas, and more."""
    mesh, pressure, eta, heating = box("interval", 16), 5e-5, 1e-5, 1e-4
    phase = 2 * fd.pi * fd.SpatialCoordinate(mesh)[0]
    turning = fd.as_vector([0, fd.sin(phase), fd.cos(phase)])
    gas = Primitive(density=1, pressure=pressure, velocity=turning / 2, magnetic_field=turning)
    solver = MHDSolver(
        mesh,
        gas,
        diffusion=[Resistivity(eta), Viscosity(eta), Conduction(eta)],
        sources=[lambda state, t: [0] * 7 + [heating], Gravity((0, 3))],
    )
    solver.run(1)
    dissipated = (1 + 1 / 4) / 2 * -np.expm1(-8 * np.pi**2 * eta)
    assert solver.statistics.dual_energy_share == pytest.approx(1)
    heat = 1.5 * (nodal(solver, solver.pressure) - pressure)
    np.testing.assert_allclose(heat, dissipated + heating, rtol=0.01)


@pytest.mark.parametrize("term", ["conduction", "cooling"])
def test_a_stiff_term_sees_no_heat_in_a_wave(term):
    """Both would keep T uniform. The wave changes B²/2 in a step by a thousand times the heat."""
    mesh, cold = box("interval", 16), fd.Constant(1e-7)
    phase = 2 * fd.pi * fd.SpatialCoordinate(mesh)[0]
    v = fd.as_vector([0, fd.sin(phase), fd.cos(phase)]) / 10
    gas = Primitive(density=1, pressure=cold, velocity=v, magnetic_field=(1, v[1], v[2]))
    stiff = {
        "conduction": {"diffusion": [Conduction(1.0)]},
        "cooling": {"sources": [lambda q, t: [0] * 7 + [1e4 * (cold * q.density - q.pressure)]]},
    }
    solver = MHDSolver(mesh, gas, **stiff[term])
    assert change(solver, 1) < 1e-3
    assert solver.statistics.steps < 200  # so the term had steps of its own


@slow
def test_resistive_decay_across_the_mesh():
    assert abs(low_beta.resistive_decay()) < 0.01


def test_a_wave_leaves_a_cold_gas_without_heating_it():
    """The mean of a cell would count the wave's own energy as heat outside the open side."""
    mesh = box("interval", 16, periodic="")
    shaken = Wall(lambda t: (0, 0.01 * fd.sin(10 * t) ** 3))
    gas = Primitive(density=1, pressure=1e-7, magnetic_field=1)
    solver = MHDSolver(mesh, gas, boundaries={1: shaken, 2: Outflow()})
    assert change(solver, 4, entropy(solver)) < 0.01
    assert abs(nodal(solver, solver.velocity[1])).max() == pytest.approx(0.01, rel=0.05)


def test_an_arcade_is_kept_and_can_be_sheared():
    assert low_beta.arcade() < 0.05
    assert low_beta.arcade(shear=0.01, t_end=20) < 0.1


@slow
def test_so_it_can_as_an_equilibrium():
    assert low_beta.arcade(exact="equilibrium") < 1e-9
    assert low_beta.arcade(shear=0.01, t_end=20, exact="equilibrium") < 0.1


def cold_blast(cell="quadrilateral", cells=8, comm=MPI.COMM_WORLD, **options):
    """With cells of every kind: warm, cold, at a shock of the gas and at one of the field."""
    mesh = box(cell, cells, comm=comm)
    r2 = sum((x - 0.4) ** 2 for x in fd.SpatialCoordinate(mesh))
    pressure, field = 0.01 + 30 * fd.exp(-r2 / 0.1**2), fd.Constant((6, 8))
    gas = Primitive(density=1, pressure=pressure, magnetic_field=field)
    return MHDSolver(mesh, gas, degree=2, **options)


def test_a_blast_all_but_conserves_energy_and_says_by_how_much(tmp_path):
    solver, path = cold_blast(cells=32), tmp_path / "history.csv"
    solver.run(0.03, outputs=[HistoryOutput(path, every=0.01)])
    history, totals = np.genfromtxt(path, delimiter=",", names=True), solver.statistics
    gained = history["total_energy"] - history["total_energy"][0]
    assert 1e-9 < abs(gained[-1]) < 1e-4 * history["total_energy"][0]
    np.testing.assert_allclose(history["dual_energy_error"], gained, rtol=0, atol=1e-11)
    assert 0.5 < totals.dual_energy_share == history["dual_energy_share"][-1] < 1
    assert totals.dual_energy_error == history["dual_energy_error"][-1]


@pytest.mark.parametrize("degree", [2, 3])
def test_so_does_one_that_starts_from_a_jump_and_heats_the_gas_through(degree):
    assert abs(low_beta.blast(1e3, 100, 0.005, degree=degree)) < 1e-4


@pytest.mark.parametrize("name", ["orszag-tang", "rotor"])
def test_a_warm_flow_never_leaves_total_energy(name):
    case = get_case(name)
    solver = case.solver(32, degree=3)
    solver.run(case.t_end)
    assert solver.dual_energy
    assert solver.statistics.dual_energy_share == solver.statistics.dual_energy_error == 0


def test_the_published_scheme_keeps_it_and_a_bad_choice_is_refused():
    assert not cold_blast(entropy_filter=EntropyFilter.paper()).dual_energy
    with pytest.raises(ValueError, match="dual_energy must be True or False, not 'no'"):
        cold_blast(dual_energy="no")


def after_steps(solver, count=3):
    for _ in range(count):
        solver.step()
    return solver


def assert_alike(solver, other):
    assert 0.05 < solver.statistics.dual_energy_share < 1
    assert difference(solver, other) < 1e-11
    np.testing.assert_allclose(*(nodal(s, s.pressure) for s in (solver, other)), rtol=1e-8)
    errors = [s.statistics.dual_energy_error for s in (solver, other)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)


@pytest.mark.parametrize("backend", OTHERS)
@pytest.mark.parametrize(
    ("cell", "cells"),
    [
        ("quadrilateral", 12),
        pytest.param("triangle", 12, marks=slow),
        pytest.param("hexahedron", 10, marks=slow),
    ],
)
def test_the_back_ends_agree(cell, cells, backend):
    solvers = (after_steps(cold_blast(cell, cells, backend=name)) for name in ("cpu", backend))
    assert_alike(*solvers)


@slow
@pytest.mark.parametrize("backend", OTHERS)
def test_they_agree_in_r_and_z_on_bent_cells(backend):
    def spinning(name):
        mesh = bent(box("quadrilateral", 10, periodic="y"))
        r, z = fd.SpatialCoordinate(mesh)
        hot = 30 * fd.exp(-(r**2 + (z - 0.5) ** 2) / 0.1**2)
        gas = Primitive(
            density=1, pressure=0.01 + hot, velocity=(0, 0, r), magnetic_field=(0, 8, 2 * r)
        )
        sides = {1: Axis(), 2: Reflecting()}
        options = {"degree": 2, "coordinates": "cylindrical", "backend": name}
        return after_steps(MHDSolver(mesh, gas, boundaries=sides, **options))

    assert_alike(spinning("cpu"), spinning(backend))


@pytest.mark.parallel(3)
def test_ranks_agree():
    world = MPI.COMM_WORLD
    comms = (world, MPI.COMM_SELF)[: 1 + (world.rank == 0)]
    solvers = [after_steps(cold_blast(cells=12, comm=comm), 6) for comm in comms]
    states, errors = zip(
        *((by_position(s)[1], s.statistics.dual_energy_error) for s in solvers), strict=True
    )
    assert world.bcast(abs(states[0] - states[-1]).max()) < 1e-10
    assert world.bcast(abs(errors[0] / errors[-1] - 1)) < 1e-6


@pytest.mark.parametrize("dual_energy", [True, False])
def test_a_restart_repeats_the_run(tmp_path, dual_energy):
    solver = after_steps(cold_blast(cells=12, dual_energy=dual_energy))
    solver.save_checkpoint(tmp_path / "run.h5")
    resumed = after_steps(MHDSolver.from_checkpoint(load_checkpoint(tmp_path / "run.h5")))
    assert resumed.dual_energy == dual_energy
    np.testing.assert_array_equal(by_position(resumed)[1], by_position(after_steps(solver))[1])
    assert resumed.statistics.dual_energy_share == solver.statistics.dual_energy_share


def test_a_run_from_before_it_goes_on_without_and_continues_its_history(tmp_path):
    solver = MHDSolver.from_checkpoint(load_checkpoint(DATA / "checkpoint_v3_cleaned.h5"))
    path, start = tmp_path / "history.csv", solver.t
    solver.run(start, outputs=[HistoryOutput(path)])
    lines = [line.rsplit(",", 2)[0] for line in path.read_text().splitlines()]
    assert lines[0].endswith("filtered_share")
    path.write_text("\n".join(lines) + "\n")
    solver = MHDSolver.from_checkpoint(load_checkpoint(DATA / "checkpoint_v3_cleaned.h5"))
    solver.run(start + 1e-4, outputs=[HistoryOutput(path)])
    history = np.genfromtxt(path, delimiter=",", names=True)
    assert history["time"].tolist() == [start, start + 1e-4]
    assert not solver.dual_energy
    assert not history["dual_energy_share"].any()
