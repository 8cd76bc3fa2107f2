"""Shocks and contacts with the defaults, against their known values."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from problems import references
from support import GAMMA, NO_ENTROPY_BOUND, difference, pressure_of, total

from firedrake_mhd import EntropyFilter, MHDSolver, Primitive
from firedrake_mhd.cases import errors
from firedrake_mhd.cases.contacts import Cloud, DenseStream, Fingers
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.cases.paper import BrioWu, OrszagTang
from firedrake_mhd.cases.shocks import ColdWave, MildBlast, Noh, ObliqueTube
from firedrake_mhd.cases.standard import Rotor

slow = pytest.mark.slow


def finished(case, cells=None, **options):
    solver = case.solver(cells, **options)
    solver.run(case.t_end)
    return solver


@pytest.mark.parametrize(
    ("cell", "degree"),
    [("triangle", 2), *(pytest.param(c, 3, marks=slow) for c in ("triangle", "quadrilateral"))],
)
def test_the_field_is_right_behind_shocks_that_cross_the_mesh(cell, degree):
    solver = finished(ObliqueTube(cell), degree=degree)
    for lower, upper, by in ObliqueTube.plateaus:
        found = [references.plateau(solver, solver.state[i], lower, upper)[0] for i in (4, 5)]
        assert found == pytest.approx([ObliqueTube.field, by], rel=0.01)


@pytest.mark.parametrize(
    ("case", "least", "most"),
    [
        (Cloud(), 0.97, 10.2),
        (DenseStream(), 0.92, 2.2),
        pytest.param(Fingers(), 0.9, 3.2, marks=slow),
        pytest.param(Fingers(3), 0.9, 3.2, marks=slow),
    ],
    ids=["cloud", "dense-stream", "fingers", "fingers-in-3d"],
)
def test_contacts_make_no_new_extrema(case, least, most):
    density = finished(case, 16).state.dat.data_ro[:, 0]
    assert least < density.min() < density.max() < most


@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 2), ("triangle", 3)])
def test_the_cloud_dips_little_on_other_cells(cell, degree):
    assert finished(Cloud(), mesh=box(cell, 16), degree=degree).state.dat.data_ro[:, 0].min() > 0.95


# The range of entropy bounds nodes, and widens to take in a cell's mean. A slow contact inside a
# cell drains the mean of its lighter neighbour, by up to 3% of the jump in density. So the lower
# bound is no guarantee under Mach 0.3, and these two contacts fall to 0.81 and 0.41.
@example(1, -2, -2, 0.1).xfail(reason="the lighter gas is drained", raises=AssertionError)
@example(3, -1, 0, 0.1).xfail(reason="the lighter gas is drained", raises=AssertionError)
@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(0.3, 3), st.floats(-2, 1), st.floats(-2, 1.5), st.floats(0.1, 0.45))
def test_a_drifting_contact_keeps_its_range_and_its_pressure(contrast, speed, field, width):
    """The first three are logarithms. The lighter gas suffers most, beside a contrast of 1000."""
    mesh, dense = box("interval", 32), 10**contrast
    x = fd.SpatialCoordinate(mesh)[0]
    initial = Primitive(
        density=fd.conditional(abs(x - 0.5) < fd.Constant(0.1 + width / 2), fd.Constant(dense), 1),
        velocity=fd.Constant(10**speed),
        magnetic_field=(0, fd.Constant(10**field)),
        pressure=1,
    )
    solver = MHDSolver(mesh, initial)
    mass = total(solver, solver.density)
    solver.run(150 * solver.step())
    u = solver.state.dat.data_ro
    assert max(0.85, 1 - 0.02 * dense) < u[:, 0].min() < u[:, 0].max() < 1.02 * dense
    assert pressure_of(u) == pytest.approx(1, abs=1e-8)
    assert total(solver, solver.density) == pytest.approx(mass, rel=1e-13)


@pytest.mark.parametrize("mach", [1, 3, 10])
@pytest.mark.parametrize("dense", [2, 10, 100, 1000])
def test_a_fast_contact_keeps_the_lighter_gas_within_three_percent(dense, mach):
    """It leaves each cell before it can drain the next."""
    mesh, field = box("interval", 32), 1
    x = fd.SpatialCoordinate(mesh)[0]
    for half_width in 0.15, 0.25, 0.325:
        inside = abs(x - 0.5) < fd.Constant(half_width)
        initial = Primitive(
            density=fd.conditional(inside, fd.Constant(dense), 1),
            velocity=fd.Constant(mach * (GAMMA + field**2) ** 0.5),
            magnetic_field=(0, field),
            pressure=1,
        )
        solver = MHDSolver(mesh, initial)
        solver.run(150 * solver.step())
        assert solver.state.dat.data_ro[:, 0].min() > 0.97


def test_brio_wu_converges_without_ringing():
    misses = []
    for cells in 200, 400, 800:
        solver = finished(BrioWu(), cells)
        misses.append(errors.brio_wu_error(solver))
        assert np.abs(np.diff(errors.mean_density(solver, (cells,)))).sum() < 1.2
    assert 3 * misses[2] < 1.5 * misses[1] < misses[0] < 2.8e-3


def test_the_gas_behind_nohs_shock_is_uniform():
    solver = finished(Noh())
    assert references.plateau(solver, (solver.density / 4 - 1) ** 2, -0.19, 0.19)[0] < 0.02**2


def test_a_cold_wave_keeps_its_entropy():
    solver = finished(ColdWave())
    u = solver.state.dat.data_ro
    assert pressure_of(u) / u[:, 0] ** solver.gamma == pytest.approx(1e-6, rel=0.05)
    assert u[:, 0].max() == pytest.approx(1 / (1 - 0.16 * np.pi), rel=1e-3)
    assert solver.statistics.filtered_share == 0


@pytest.mark.parametrize("phase", [0, 0.25, 0.5])
def test_a_smooth_peak_is_left_alone_wherever_it_starts(phase):
    mesh = box("interval", 6)
    x = fd.SpatialCoordinate(mesh)[0]
    density = 1 + 0.5 * fd.cos(2 * fd.pi * (x - fd.Constant(phase / 6)))
    initial = Primitive(density=density, velocity=1, pressure=1)
    bounded, free = (MHDSolver(mesh, initial, entropy_filter=f) for f in (None, NO_ENTROPY_BOUND))
    for solver in bounded, free:
        solver.run(1)
    assert difference(bounded, free) < 1e-12


def test_a_smooth_cloud_that_is_sheared_keeps_the_order():
    def miss(cells):
        mesh = box("quadrilateral", cells)
        x, y = fd.SpatialCoordinate(mesh)
        t, speed = fd.Constant(0), 0.3 * fd.sin(2 * fd.pi * y)
        across = fd.sin(fd.pi * (x - 0.513 - speed * t)) / fd.pi
        density = 1 + 2 * fd.exp(-100 * (across**2 + (y - 0.478) ** 2))
        solver = MHDSolver(mesh, Primitive(density=density, velocity=speed, pressure=1))
        solver.run(0.5)
        t.assign(0.5)
        return fd.assemble((solver.density - density) ** 2 * fd.dx(degree=8)) ** 0.5

    assert np.log2(miss(16) / miss(32)) > 3.5


@pytest.mark.parametrize("setting", ["relax_resolved", "damp_divergence"])
def test_either_half_of_the_default_works_with_the_published_rest(setting):
    solver = OrszagTang().solver(16, degree=2, entropy_filter=EntropyFilter(**{setting: False}))
    before = total(solver, solver.state[7])
    solver.run(0.5)
    assert errors.orszag_tang_error(solver) < 0.035
    drift = abs(total(solver, solver.state[7]) / before - 1)
    assert (drift > 1e-6) == (setting == "damp_divergence")


@slow
@pytest.mark.parametrize(
    ("case", "measure", "error", "least"),
    [
        (Rotor(), references.rotor_error, 3.2e-2, 0.42),
        (MildBlast(), references.mild_blast_error, 1.52e-2, 0.17),
    ],
    ids=["rotor", "blast"],
)
def test_errors_against_athena(case, measure, error, least):
    solver = finished(case, 64)
    assert measure(solver) < error
    assert solver.state.dat.data_ro[:, 0].min() > least
