"""Uniform flow, conservation, symmetry and units."""

import firedrake as fd
import numpy as np
import pytest
from support import by_position, explosion, is_positive, total

from firedrake_mhd import (
    EntropyFilter,
    Gravity,
    MHDSolver,
    Operators,
    Outflow,
    Primitive,
    Reflecting,
)
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.cases.paper import OrszagTang


def graded():
    """Cell widths that differ by a factor of 300."""
    mesh = box("quadrilateral", 6)
    mesh.coordinates.dat.data[:, 0] **= 4
    return mesh


MESHES = {
    "curved quadrilaterals": (lambda: bent(box("quadrilateral", 6), order=3), 2),
    "graded quadrilaterals": (graded, 2),
    "curved triangles": (lambda: bent(box("triangle", 6), order=2), 2),
    "curved hexahedra": (lambda: bent(box("hexahedron", 4), 0.03, order=2), 2),
    "curved tetrahedra": (lambda: bent(box("tetrahedron", 3), 0.02, order=3), 2),
    "extruded intervals": (lambda: fd.ExtrudedMesh(box("interval", 6), 6, periodic=True), 2),
}


@pytest.mark.parametrize("name", MESHES)
def test_uniform_flow_stays_and_a_blast_keeps_its_mass_and_energy(name):
    build, degree = MESHES[name]
    mesh = build()
    uniform = Primitive(density=1, velocity=(1, -2, 3), magnetic_field=(3, 1, 2), pressure=1)
    solver = MHDSolver(mesh, uniform, degree=degree)
    start = solver.state.dat.data_ro.copy()
    for _ in range(10):
        solver.step()
    assert np.abs(solver.state.dat.data_ro - start).max() < 1e-12 * start.max()

    solver = MHDSolver(mesh, explosion(mesh, field=0), degree=degree)
    before = total(solver, solver.density), total(solver, solver.state[7])
    solver.run(0.003 if name.startswith("graded") else 0.02)
    assert solver.statistics.max_limiting > 0.05
    assert is_positive(solver)
    after = total(solver, solver.density), total(solver, solver.state[7])
    assert after == pytest.approx(before, rel=1e-12)


def test_half_a_problem_with_a_wall_equals_the_whole():
    states = []
    for cells, upper, side in (10, 1, Outflow()), (5, 0.5, Reflecting()):
        mesh = box("quadrilateral", (10, cells), 0, (1, upper), periodic="x")
        pressure = explosion(mesh).pressure
        initial = Primitive(density=1, velocity=0.5, magnetic_field=(2, 0, 1), pressure=pressure)
        solver = MHDSolver(mesh, initial, degree=2, boundaries={3: Outflow(), 4: side})
        solver.run(0.01, 2e-4)
        assert solver.statistics.max_limiting > 0.05
        positions, values = by_position(solver)
        states.append(values[positions[:, 1] < 0.5])
    assert np.abs(states[0] - states[1]).max() < 1e-8 * states[0].max()


def test_a_slanted_wall_lets_nothing_through():
    mesh = box("triangle", 6, periodic="")
    initial = explosion(mesh, field=0)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ [[1, 0.3], [-0.4, 0.9]]
    solver = MHDSolver(mesh, initial, degree=2, boundaries={"on_boundary": Reflecting()})
    before = total(solver, solver.density), total(solver, solver.state[7])
    solver.run(0.1)
    after = total(solver, solver.density), total(solver, solver.state[7])
    assert after == pytest.approx(before, rel=1e-12)


@pytest.mark.parametrize(("density", "length", "speed"), [(1e-12, 1e7, 1e5), (1e-24, 1e18, 1e6)])
def test_units_change_nothing(density, length, speed):
    case = OrszagTang()
    original = case.solver(8, degree=2)
    mesh = case.mesh(8)
    start = MHDSolver(mesh, case.initial(mesh), degree=2)
    fields = fd.Function(start.state.function_space()).interpolate(
        fd.as_vector([start.density, *start.velocity, *start.magnetic_field, start.pressure])
    )
    mesh.coordinates.dat.data[:] *= length
    field = np.sqrt(density) * speed
    scaled = Primitive(
        density=density * fields[0],
        velocity=[speed * fields[i] for i in (1, 2, 3)],
        magnetic_field=[field * fields[i] for i in (4, 5, 6)],
        pressure=field**2 * fields[7],
    )
    solver = MHDSolver(mesh, scaled, degree=2)
    original.run(0.2)
    solver.run(0.2 * length / speed)
    units = [density, *[density * speed] * 3, *[field] * 3, field**2]
    assert solver.statistics.steps == original.statistics.steps
    assert solver.statistics.max_limiting > 0.01
    assert np.abs(solver.state.dat.data_ro / units - original.state.dat.data_ro).max() < 1e-7


def test_a_jump_on_a_face_stays_on_it():
    mesh = box("triangle", 10, periodic="")
    x = fd.SpatialCoordinate(mesh)[0]
    for condition in x < 0.3, x <= 0.3:
        initial = Primitive(density=fd.conditional(condition, 2, 1), pressure=1)
        solver = MHDSolver(mesh, initial, degree=2, boundaries={"on_boundary": Reflecting()})
        positions, values = by_position(solver)
        assert np.array_equal(values[:, 0], np.where(positions[:, 0] < 0.3, 2, 1))


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_a_vector_potential_gives_no_divergence(cell):
    mesh = box(cell, 12)
    x, y = fd.SpatialCoordinate(mesh)
    potential = fd.sin(2 * fd.pi * (x + y)) / (2 * fd.pi) + 3 * y
    solver = MHDSolver(mesh, Primitive(density=1, pressure=1, vector_potential=potential), degree=2)
    assert np.abs(solver.div_b.dat.data_ro).max() < 1e-10
    wave = fd.cos(2 * fd.pi * (x + y))
    miss = solver.magnetic_field - fd.as_vector([3 + wave, -wave, 0])
    assert fd.assemble(fd.dot(miss, miss) * fd.dx(degree=6)) < 0.03**2


def test_div_b_of_a_known_field():
    mesh = box("quadrilateral", 4, periodic="")
    x, y = fd.SpatialCoordinate(mesh)
    initial = Primitive(density=1, pressure=1, magnetic_field=(x * x, 3 * y))
    with pytest.warns(UserWarning, match="far from divergence-free"):
        solver = MHDSolver(mesh, initial, degree=2, boundaries={"on_boundary": Outflow()})
    assert fd.errornorm(2 * x + 3, solver.div_b) < 1e-12


def test_sources_follow_constants_and_functions_without_setting_the_filter_off():
    mesh = box("interval", 8)
    rate, g = fd.Constant(2), fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)

    def cooling(state, t):
        return [0] * 7 + [-rate * state.pressure / (state.gamma - 1)]

    initial = Primitive(density=3, pressure=1)
    solver = MHDSolver(mesh, initial, degree=2, gamma=1.4, sources=[cooling, Gravity((0, g))])
    solver.run(0.5, 1e-3)
    rate.assign(-1)  # heating
    g.assign(-3)
    solver.run(1, 1e-3)
    assert total(solver, solver.pressure) == pytest.approx(np.exp(-2 * 0.5 + 0.5), rel=1e-6)
    assert total(solver, solver.velocity[1]) == pytest.approx(0.5 - 1.5, rel=1e-12)
    assert solver.statistics.filtered_share == 0


def test_the_public_operators_make_the_solvers_own_step():
    mesh = box("quadrilateral", 5)
    solver, own = (
        MHDSolver(mesh, explosion(mesh, 1, 1), degree=2, entropy_filter=EntropyFilter.paper())
        for _ in range(2)
    )
    operators, u, dt = Operators(own), own.state, 2e-4
    start, bound = u.copy(deepcopy=True), operators.entropy_bound(0)
    for a, b in (0, 1), (3 / 4, 1 / 4), (1 / 3, 2 / 3):
        l1, l2 = operators.l1(0), operators.l2(0)
        u.assign(a * start + b * u + b * dt * l1)
        operators.filter(bound)
        bound = operators.entropy_bound(0)
        u.assign(u + b * dt * l2)
        operators.filter()
    solver.step(dt)
    assert solver.statistics.max_limiting > 0.01
    assert np.abs(u.dat.data_ro - solver.state.dat.data_ro).max() < 1e-7 * u.dat.data_ro.max()


def test_sources_that_differ_only_deep_inside_do_not_share_a_kernel():
    for innermost in 0.25, 0.75:

        def heating(state, t, value=innermost):
            power = value + t
            for _ in range(12):
                power = 1 + 0.9 * power
            return [0] * 7 + [power]

        still = Primitive(density=1, pressure=1)
        solver = MHDSolver(box("interval", 8), still, degree=2, sources=[heating])
        solver.step(1e-3)
        expected = 10 * (1 - 0.9**12) + 0.9**12 * (innermost + 5e-4)
        assert total(solver, solver.state[7]) == pytest.approx(1.5 + 1e-3 * expected, rel=1e-13)


def test_many_cells_may_be_centred_on_zero():
    """SciPy's k-d tree never ends on such points, once a kernel has turned subnormals off."""
    mesh = box("quadrilateral", (2, 41), (-5, 0), (15, 15), periodic="")
    mesh.coordinates.dat.data[:, 1] += 1e-3 * mesh.coordinates.dat.data_ro[:, 0]
    still = Primitive(density=1, pressure=1)
    solver = MHDSolver(mesh, still, degree=2, boundaries={"on_boundary": Outflow()})
    solver.step()
    assert total(solver, solver.density) == pytest.approx(300, rel=1e-13)
