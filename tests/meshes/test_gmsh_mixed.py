"""A 2D mesh of triangles and quadrilaterals becomes triangles that fill the same domain."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from gmsh_support import FORMATS, TAGS, describe, ring_volume, same, session, write
from mpi4py import MPI

from firedrake_mhd import Dirichlet, MHDSolver, Primitive, read_gmsh
from firedrake_mhd.meshes.discretisation import Discretisation

pytestmark = [pytest.mark.gmsh, pytest.mark.filterwarnings("ignore:.*was split")]

#: Gmsh's simple recombination leaves some triangles.
MIXED = {"RecombineAll": 1, "RecombinationAlgorithm": 0}


@pytest.fixture
def path(tmp_path):
    return MPI.COMM_WORLD.bcast(tmp_path / "mesh.msh")


def read_mixed(path):
    with pytest.warns(UserWarning, match="each quadrilateral was split into two triangles"):
        return read_gmsh(path)


def outline(mesh):
    """What `describe` says that does not depend on the inner nodes."""
    return {name: value for name, value in describe(mesh).items() if name != "nodes"}


@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.parametrize(
    "options", [{}, {"periodic": "y"}, {"ring": True, "order": 2}, {"ring": True, "order": 3}]
)
def test_the_domain_and_its_ids_are_those_of_triangles(path, version, binary, options):
    clean = outline(read_gmsh(write(path, size=5, **options)))
    mesh = read_mixed(write(path, "triangle", version, binary, size=5, options=MIXED, **options))
    assert outline(mesh) == same(clean)
    assert mesh.cell_subset(7).size == mesh.cell_set.size


def test_cells_without_inner_nodes_stay_curved(path):
    write(path, order=2, ring=True, size=5, options=MIXED | {"SecondOrderIncomplete": 1})
    assert describe(read_mixed(path))["volume"] == pytest.approx(ring_volume(5), rel=1e-9)


def test_straight_second_order_cells_become_first_order(path):
    clean = describe(read_mixed(write(path, size=5, options=MIXED)))
    mesh = read_mixed(write(path, size=5, order=2, options=MIXED))
    assert mesh.coordinates.ufl_element().degree() == 1
    assert describe(mesh) == same(clean)


def write_cells(path, points, *cells):
    """Each cell is Gmsh's type, a physical tag, and nodes counted from 1."""
    nodes = [f"{i} {x} {y} 0" for i, (x, y) in enumerate(points, 1)]
    elements = [
        f"{i} {kind} 2 {tag} 1 {' '.join(map(str, members))}"
        for i, (kind, tag, members) in enumerate(cells, 1)
    ]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    lines += ["$Elements", len(elements), *elements, "$EndElements", ""]
    path.write_text("\n".join(map(str, lines)))
    return path


@pytest.mark.parametrize("start", range(4))
@pytest.mark.parametrize("sense", [1, -1])
def test_an_arrowhead_is_cut_through_its_notch_and_keeps_its_id(path, start, sense):
    # The diagonal outside it is the shorter one.
    points = [(0, 0), (-1, 1), (5, 0), (-1, -1), (5, 1)]
    arrowhead = np.roll([1, 2, 3, 4], start)[::sense]
    mesh = read_mixed(write_cells(path, points, (3, 8, arrowhead), (2, 9, [2, 3, 5])))
    d = Discretisation(mesh, 1)
    areas = d.masses().sum(axis=1)
    assert [areas[mesh.cell_subset(tag).indices].sum() for tag in (8, 9)] == same([5, 3])


def test_the_warning_counts_and_points_at_the_caller(path):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0)]
    write_cells(path, points, (3, 1, [1, 2, 3, 4]), (2, 1, [2, 5, 3]))
    with pytest.warns(UserWarning, match=r"mesh\.msh mixes .* 1 split, 3 triangles") as caught:
        read_gmsh(path)
    assert [warning.filename for warning in caught] == [__file__]


def test_cells_of_different_orders_are_refused(path):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (1.5, 0), (1.5, 0.5), (1.1, 0.5)]
    write_cells(path, points, (3, 1, [1, 2, 3, 4]), (9, 1, [2, 5, 3, 6, 7, 8]))
    with pytest.raises(ValueError, match="different orders"):
        read_gmsh(path)


def write_boundary_layer(path, order):
    """A quarter of the ring 1 < r < 2, whose inner cells are far thinner than their bulge."""
    with session() as gmsh:
        model, occ = gmsh.model, gmsh.model.occ
        ends = [occ.addPoint(r, 0, 0) for r in (1, 1.001, 2)]
        lines = [(1, occ.addLine(*ends[i : i + 2])) for i in (0, 1)]
        occ.revolve(lines, 0, 0, 0, 0, 0, 1, np.pi / 2)
        occ.synchronize()
        for _, tag in model.getEntities(1):
            model.mesh.setTransfiniteCurve(tag, 2 if occ.getMass(1, tag) < 0.01 else 6)
        model.mesh.setTransfiniteSurface(1)
        model.mesh.setRecombine(2, 1)
        gmsh.option.setNumber("Mesh.ElementOrder", order)
        model.mesh.generate(2)
        gmsh.write(str(path))
    return path


def test_thin_curved_cells_do_not_tangle(path):
    volume = describe(read_mixed(write_boundary_layer(path, 2)))["volume"]
    assert volume == pytest.approx(ring_volume(5), rel=1e-9)


def test_a_uniform_flow_stays_uniform_on_curved_cells(path):
    mesh = read_mixed(write(path, order=2, ring=True, size=5, options=MIXED))
    wind = Primitive(density=1, velocity=(1, 2), magnetic_field=(0.5, 1), pressure=1)
    solver = MHDSolver(mesh, wind, degree=2, boundaries={TAGS[::2]: Dirichlet(wind)})
    before = solver.state.copy(deepcopy=True)
    solver.run(0.01)
    assert fd.errornorm(before, solver.state) < 1e-11


@pytest.mark.parallel(2)
def test_ranks_share_the_mesh_and_one_of_them_warns(path):
    write(path, order=2, ring=True, size=5, options=MIXED)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        shared = read_gmsh(path)
    assert len(caught) == (MPI.COMM_WORLD.rank == 0)
    assert describe(shared) == same(describe(read_gmsh(path, MPI.COMM_SELF)))
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="was split"):
        read_gmsh(path)
