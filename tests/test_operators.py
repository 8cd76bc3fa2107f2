"""A loop of one's own, from the weak forms, has the default scheme's fluxes and viscosity."""

from itertools import pairwise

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


def jump(mesh):
    x, y, *_ = fd.SpatialCoordinate(mesh)
    return fd.conditional(fd.Or(x < 0.5, y < 0.5), 0.5, 0)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("hex" in name)) for name in MESHES]
)
def test_a_damped_loop_repeats_the_solver(name):
    """A loop has no cleaning and no range of entropy, so this flow needs neither."""
    mesh = MESHES[name]()
    x, y, *_ = fd.SpatialCoordinate(mesh)
    shear = jump(mesh) + 0.3 * fd.sin(2 * fd.pi * (x + y))
    initial = Primitive(density=1, velocity=(0.1, 0.2, shear), pressure=1)
    fused, own, bare = (
        MHDSolver(mesh, initial, degree=2, entropy_filter=f) for f in (None, None, NO_ENTROPY_BOUND)
    )
    for solver in fused, bare:
        solver.step(dt := 1e-4)
    assert fused.statistics.filtered_share == 0
    operators, u = Operators(own), own.state
    start, damp = u.copy(deepcopy=True), operators.damping(0)
    for a, b in (0, 1), (3 / 4, 1 / 4), (1 / 3, 2 / 3):
        u.assign(a * start + b * (u + dt * operators.l1(0)))
    assert difference(bare, own) < 1e-11
    damp(dt)
    # The solver compares the jumps with the variation at the step's end, and a loop at its start,
    # so their viscosities differ by a share that vanishes with Δt. The next test takes that limit.
    assert difference(fused, own) < 1e-5 * difference(fused, bare)


@pytest.mark.parametrize("name", MESHES)
def test_the_viscosity_is_that_of_the_weak_forms(name):
    """The miss in its rate is a power series in Δt, whose first term is zero to round-off."""
    mesh = MESHES[name]()
    smooth, step = smooth_flow(mesh), jump(mesh)
    initial = Primitive(
        density=smooth.density + step,
        velocity=fd.as_vector(smooth.velocity) + fd.as_vector([step, -step, step]),
        magnetic_field=fd.as_vector(smooth.magnetic_field) + fd.as_vector([0, step, step]),
        pressure=smooth.pressure + step,
    )
    own = MHDSolver(mesh, initial, degree=2)
    damp, misses, steps = Operators(own).damping(0), [], [2e-4 / 2**i for i in range(5)]
    for dt in steps:
        fused, bare = (
            MHDSolver(mesh, initial, degree=2, entropy_filter=f) for f in (None, NO_ENTROPY_BOUND)
        )
        for solver in fused, bare:
            solver.step(dt)
        assert fused.statistics.filtered_share == 0
        assert difference(fused, bare) > 0.1 * dt
        own.state.assign(bare.state)
        damp(dt)
        misses.append((fused.state.dat.data_ro - own.state.dat.data_ro) / dt)
    for order in range(1, len(steps)):  # Richardson's extrapolation to Δt = 0
        misses = [(2**order * fine - coarse) / (2**order - 1) for coarse, fine in pairwise(misses)]
    assert abs(misses[0]).max() * steps[0] < 1e-12 * abs(own.state.dat.data_ro).max()


def test_the_bound_is_strict_at_a_jump_and_lower_in_smooth_flow():
    mesh = box("interval", 32)
    x = fd.SpatialCoordinate(mesh)[0]
    velocity = fd.conditional(x < 0.5, 0.3, 0) + 0.1 * fd.sin(2 * fd.pi * x)
    operators = Operators(MHDSolver(mesh, Primitive(density=1, velocity=velocity, pressure=1)))
    bounds = sorted(operators.entropy_bound(0).dat.data_ro)
    assert bounds == pytest.approx([0.98] * 28 + [1] * 4, abs=1e-6)
    assert operators.entropy_bound(0, damped=True).dat.data_ro == pytest.approx(0.98, abs=1e-6)
