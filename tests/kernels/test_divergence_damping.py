"""The damping of div B inside cells, against its weak form and what it is for."""

import firedrake as fd
import numpy as np
import pytest
from support import GAMMA, NO_ENTROPY_BOUND

from firedrake_mhd import EntropyFilter, MHDSolver, Primitive
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.cases.waves import FastWave, mean_length

pytestmark = pytest.mark.filterwarnings("ignore:the initial magnetic field")

UNDAMPED = EntropyFilter(entropy_tolerance=1e300, damp_divergence=False)


def test_it_is_a_diffusion_that_turns_div_b_into_heat():
    mesh, dt = box("quadrilateral", 5), 1e-7
    x, y = fd.SpatialCoordinate(mesh)
    field = 1e-2 * fd.as_vector([fd.sin(2 * fd.pi * (x + y)), fd.cos(2 * fd.pi * y)])
    initial = Primitive(density=1, pressure=1 / GAMMA, magnetic_field=field)
    damped, undamped = (
        MHDSolver(mesh, initial, degree=2, entropy_filter=settings)
        for settings in (NO_ENTROPY_BOUND, UNDAMPED)
    )
    u, w = damped.state, fd.TestFunction(damped.state.function_space())
    b, dx = fd.as_vector([u[4], u[5]]), damped.dx
    # A quarter of the crossing rate 10, over the step limit and the stiffest mode's eigenvalue.
    diffusivity = 0.25 * 10 / (0.418 * 24 * (5**2 + 5**2))
    form = -diffusivity * fd.div(b) * (w[4].dx(0) + w[5].dx(1) + fd.dot(b, fd.grad(w[7]))) * dx
    expected = fd.assemble(form).dat.data_ro / fd.assemble(sum(w) * dx).dat.data_ro

    for solver in damped, undamped:
        solver.step(dt)
    rate = (damped.state.dat.data_ro - undamped.state.dat.data_ro) / dt
    assert rate[:, :7] == pytest.approx(expected[:, :7], abs=1e-4 * abs(expected).max())
    assert rate[:, 7] == pytest.approx(expected[:, 7], abs=1e-3 * abs(expected[:, 7]).max())


def test_the_field_in_the_plane_converges_at_full_order():
    """At rest, nothing else removes the divergence that truncation makes."""
    case, errors = FastWave(), []
    for count in 24, 48:
        solver = case.solver(mesh=bent(box("quadrilateral", count), 0.03), degree=2)
        solver.run(0.25)
        miss = case.miss(solver)
        errors.append(mean_length(fd.as_vector([miss[4], miss[5]]), 2))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_the_automatic_step_stays_stable_on_skewed_cells(cell):
    mesh = box(cell, 4)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[1, 0], [3, 0.5]]
    still = Primitive(density=1, pressure=1)
    solver = MHDSolver(mesh, still, degree=2, entropy_filter=NO_ENTROPY_BOUND)
    field = solver.state.dat.data[:, 4:6]
    field[:] = 1e-10 * np.random.default_rng(0).normal(size=field.shape)
    before = np.linalg.norm(field)
    solver.run(300 * solver.step())
    assert np.linalg.norm(field) < before
