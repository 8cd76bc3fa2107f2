"""A loop of one's own, from the weak forms, has the default scheme's viscosity."""

import firedrake as fd
import pytest
from support import NO_ENTROPY_BOUND, difference

from firedrake_mhd import MHDSolver, Operators, Primitive
from firedrake_mhd.cases.meshes import bent, box

MESHES = {
    "quadrilaterals": lambda: box("quadrilateral", 4),
    "curved triangles": lambda: bent(box("triangle", 3), 0.02, order=2),
    "bent hexahedra": lambda: bent(box("hexahedron", 3), 0.02),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("hex" in name)) for name in MESHES]
)
def test_a_damped_loop_repeats_the_solver(name):
    """A loop has no cleaning and no range of entropy, so this flow needs neither."""
    mesh = MESHES[name]()
    x, y, *_ = fd.SpatialCoordinate(mesh)
    shear = fd.conditional(fd.Or(x < 0.5, y < 0.5), 0.5, 0) + 0.3 * fd.sin(2 * fd.pi * (x + y))
    initial = Primitive(density=1, velocity=(0.1, 0.2, shear), pressure=1)
    fused, own, bare = (
        MHDSolver(mesh, initial, degree=2, entropy_filter=f) for f in (None, None, NO_ENTROPY_BOUND)
    )
    operators, u, dt = Operators(own), own.state, 1e-4
    start, damp = u.copy(deepcopy=True), operators.damping(0)
    for a, b in (0, 1), (3 / 4, 1 / 4), (1 / 3, 2 / 3):
        u.assign(a * start + b * (u + dt * operators.l1(0)))
    damp(dt)
    for solver in fused, bare:
        solver.step(dt)
    assert fused.statistics.filtered_share == 0
    # The solver compares the jumps with the variation at the step's end, and a loop at its start.
    assert difference(fused, own) < 1e-3 * difference(fused, bare)


def test_the_bound_is_strict_at_a_jump_and_lower_in_smooth_flow():
    mesh = box("interval", 32)
    x = fd.SpatialCoordinate(mesh)[0]
    velocity = fd.conditional(x < 0.5, 0.3, 0) + 0.1 * fd.sin(2 * fd.pi * x)
    operators = Operators(MHDSolver(mesh, Primitive(density=1, velocity=velocity, pressure=1)))
    bounds = sorted(operators.entropy_bound(0).dat.data_ro)
    assert bounds == pytest.approx([0.98] * 28 + [1] * 4, abs=1e-6)
    assert operators.entropy_bound(0, damped=True).dat.data_ro == pytest.approx(0.98, abs=1e-6)
