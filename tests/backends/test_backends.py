"""The fused kernel against the weak forms that specify it."""

from functools import cache

import firedrake as fd
import pytest
from support import difference, everything, explosion, slow_sources, smooth_flow

from firedrake_mhd import Dirichlet, MHDSolver, Outflow, Reflecting
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.codegen.cpu import host
from firedrake_mhd.problem import LIMITS, Limits, assigned
from firedrake_mhd.problem.initial import initial_state

pytestmark = pytest.mark.filterwarnings(
    "ignore:the initial", "ignore:.*crosses boundary", "ignore:OpenCL finds"
)

BACKENDS = ["cpu", pytest.param("opencl", marks=pytest.mark.opencl)]
MESHES = {
    "intervals": (lambda: box("interval", 9, periodic=""), 2),
    "quadrilaterals": (lambda: box("quadrilateral", 5), 2),
    "bent quadrilaterals": (lambda: bent(box("quadrilateral", 5, periodic="")), 2),
    "triangles": (lambda: box("triangle", 4, periodic="y"), 2),
    "curved triangles": (lambda: bent(box("triangle", 4, periodic=""), order=2), 2),
    "tetrahedra": (lambda: box("tetrahedron", 2, periodic=""), 2),
    "bent extruded hexahedra": (lambda: bent(box("hexahedron", 4, periodic="xy"), 0.03), 2),
    "unstructured hexahedra": (lambda: fd.UnitCubeMesh(2, 2, 2, hexahedral=True), 2),
    "degree 0": (lambda: bent(box("quadrilateral", 5, periodic="")), 0),
}


def conditions(mesh):
    """One of each kind, as far as the mesh has sides."""
    probe = fd.FunctionSpace(mesh, "CG", 1)
    ids = [int(i) for i in mesh.exterior_facets.unique_markers if len(probe.boundary_nodes(int(i)))]
    ids += ["bottom", "top"] if mesh.extruded else []
    kinds = [Dirichlet(lambda t: smooth_flow(mesh, t)), Reflecting(), Outflow()]
    if mesh.geometric_dimension == 3 and not mesh.ufl_cell().is_simplex:
        return {"on_boundary": kinds[mesh.extruded]}  # each id costs a slow compilation
    return {tuple(ids[i::3]): kind for i, kind in enumerate(kinds) if ids[i::3]}


def two_steps(name, backend):
    """The states after a step of smooth flow without the filter, and one of a blast with it."""
    mesh, degree, options = set_up(name)
    solver = MHDSolver(mesh, smooth_flow(mesh), degree=degree, backend=backend, **options)
    problem, start = solver.problem, solver.state.dat.data_ro.copy()
    # The same solver serves both halves, which saves compiling the forms.
    limits = problem.constants[LIMITS.name]
    with assigned(limits, Limits(*limits.values())._replace(entropy_tolerance=1e300)):
        solver.step()
    smooth = solver.state.dat.data_ro.copy()
    assert solver.statistics.filtered_share == 0
    assert abs(smooth - start).max() > 1e-3
    if not degree:
        return smooth, smooth

    solver.state.assign(initial_state(problem.discretisation, problem.equations, explosion(mesh)))
    solver.step()
    assert solver.statistics.max_limiting > 0.01
    return smooth, solver.state.dat.data_ro.copy()


@cache
def set_up(name):
    build, degree = MESHES[name]
    mesh = build()
    boundaries, sources = conditions(mesh), slow_sources(mesh)
    has_sources = boundaries and mesh.geometric_dimension < 3
    return mesh, degree, {"boundaries": boundaries, "sources": sources if has_sources else []}


@cache
def by_the_weak_forms(name):
    return two_steps(name, "assemble")


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", MESHES)
def test_back_ends_agree_with_the_weak_forms(name, backend):
    for found, specified, tolerance in zip(
        two_steps(name, backend), by_the_weak_forms(name), (1e-11, 1e-8), strict=True
    ):
        assert abs(found - specified).max() < tolerance * abs(specified).max()


@pytest.mark.parametrize("backend", BACKENDS)
def test_walls_open_sides_equilibria_and_fast_sources_agree(backend, specified):
    solver = everything(backend=backend)
    solver.run(0.05)
    assert solver.statistics.steps == specified.statistics.steps < 10  # so it has sub-cycled
    assert difference(solver, specified) < 1e-10


@pytest.fixture(scope="module")
def specified():
    solver = everything(backend="assemble")
    solver.run(0.05)
    return solver


def test_the_result_does_not_depend_on_the_vector_width(monkeypatch):
    mesh = box("quadrilateral", 5)
    solvers = []
    for lanes in 8, 4, 2:  # AVX-512's, AVX2's and ARM's
        monkeypatch.setattr(host, "register_width", lambda lanes=lanes: lanes)
        solvers.append(MHDSolver(mesh, explosion(mesh), degree=2))
        assert solvers[-1]._backend.device.lanes == lanes
        solvers[-1].run(2e-3)
    assert solvers[0].statistics.max_limiting > 0.01
    assert max(difference(solvers[0], other) for other in solvers[1:]) < 1e-11
