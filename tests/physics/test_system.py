"""A ninth component, which no kernel has heard of."""

import firedrake as fd
import numpy as np
import pytest
from support import smooth_flow

from firedrake_mhd import Gravity, MHDSolver, Outflow, Primitive, Reflecting
from firedrake_mhd.backends import create_backend
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.physics.riemann import flux_hll
from firedrake_mhd.physics.system import IdealMHD, joined
from firedrake_mhd.problem import Problem
from firedrake_mhd.splitting import Stepper

BACKENDS = ["cpu", "assemble", pytest.param("opencl", marks=pytest.mark.opencl)]


class Dyed(IdealMHD):
    """Adds the density of a dye, whose share of the mass moves with the gas."""

    size = 9

    def flux(self, state, direction):
        gas = super().flux(state, direction)
        return joined(gas, [gas[0] * state[8] / state.density])

    def face_flux(self, riemann, left, right, normal):
        gas = super().face_flux(riemann, left, right, normal)
        share = fd.conditional(gas[0] > 0, left[8] / left.density, right[8] / right.density)
        return joined(gas, [gas[0] * share])


def dyed_run(solver, share, t_end, backend, **code):
    """The nine components at `t_end`, from a solver's initial state."""
    problem = Problem(Discretisation(solver.mesh, 2), solver.gamma, None, system=Dyed, **code)
    problem.set_floors(solver.floors)
    state = fd.Function(problem.space).interpolate(joined(solver.state, [solver.density * share]))
    if problem.surroundings:
        problem.surroundings.take(state)
    stepper = Stepper(arrays := create_backend(backend, problem, None), flux_hll, problem)
    arrays.load(state)
    arrays.survey()
    stepper.start()
    while stepper.t < t_end:
        stepper.step(t_end)
    arrays.store(state)
    return state


@pytest.mark.filterwarnings("ignore:the initial magnetic field", "ignore:.*crosses boundary")
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_dye_moves_with_the_gas_and_leaves_it_alone(backend):
    mesh = box("quadrilateral", 12, periodic="x")
    x = fd.SpatialCoordinate(mesh)[0]
    code = {"boundaries": {3: Reflecting(), 4: Outflow()}, "sources": [Gravity(2)]}

    def stripes(shift):
        return 0.5 + 0.5 * fd.sin(2 * fd.pi * (x - shift))

    falling = MHDSolver(mesh, Primitive(density=2, pressure=1, velocity=1), degree=2, **code)
    state = dyed_run(falling, stripes(0), 0.1, backend, **code)
    assert fd.errornorm(2 * stripes(0.1 + 0.1**2), state.sub(8)) < 5e-3

    stirred = MHDSolver(mesh, smooth_flow(mesh), degree=2, **code)
    values = dyed_run(stirred, fd.Constant(0.3), 0.01, backend, **code).dat.data_ro
    stirred.run(0.01)
    assert stirred.statistics.filtered_share > 0
    assert np.abs(values[:, :8] - stirred.state.dat.data_ro).max() < 1e-8
    assert np.abs(values[:, 8] / values[:, 0] - 0.3).max() < 1e-13
