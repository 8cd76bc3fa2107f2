"""A loop of one's own, from the weak forms, is the solver's default scheme."""

import firedrake as fd
import pytest
from support import NO_ENTROPY_BOUND, difference, smooth_flow

from firedrake_mhd import MHDSolver, Operators, Primitive
from firedrake_mhd.cases.meshes import bent, box

pytestmark = pytest.mark.filterwarnings("ignore:the initial magnetic field")

MESHES = {
    "quadrilaterals": lambda: box("quadrilateral", 4),
    "curved triangles": lambda: bent(box("triangle", 3), 0.02, order=2),
    "bent hexahedra": lambda: bent(box("hexahedron", 3), 0.02),
}


def own_step(solver, dt, damped):
    operators, u = Operators(solver), solver.state
    start = u.copy(deepcopy=True)
    for a, b in (0, 1), (3 / 4, 1 / 4), (1 / 3, 2 / 3):
        bound = operators.entropy_bound(0, damped=damped)
        l1, l2, damp = operators.l1(0), operators.l2(0), operators.damping(0)
        u.assign(a * start + b * (u + dt * l1))
        damp(damped * b * dt)
        operators.filter(bound)
        u.assign(u + b * dt * l2)
        operators.filter()


def coarse_waves(mesh):
    phase = 2 * fd.pi * sum(fd.SpatialCoordinate(mesh))
    return Primitive(density=2 + fd.sin(3 * phase), pressure=1, velocity=(1, fd.cos(phase), 0.3))


# The solver takes its next bound before Powell's term, which a loop cannot. So one flow has no
# field, and the other no bound, which also leaves its finest modes alone.
@pytest.mark.parametrize(
    ("flow", "settings"),
    [(coarse_waves, None), (smooth_flow, NO_ENTROPY_BOUND)],
    ids=["the finest modes", "the divergence"],
)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("hex" in name)) for name in MESHES]
)
def test_a_damped_loop_repeats_the_solver(name, flow, settings):
    mesh = MESHES[name]()
    fused, damped, undamped = (
        MHDSolver(mesh, flow(mesh), degree=2, entropy_filter=settings) for _ in range(3)
    )
    dt = fused.step()
    own_step(damped, dt, damped=True)
    own_step(undamped, dt, damped=False)
    assert difference(fused, damped) < 1e-11
    assert difference(fused, undamped) > 1e-5
