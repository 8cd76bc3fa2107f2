"""Gmsh files as people save them give the clean file's mesh, or a message that names the cause."""

import re

import firedrake as fd
import numpy as np
import pytest
from gmsh_support import (
    CELLS,
    FORMATS,
    TAGS,
    build,
    check_shared,
    describe,
    ring_volume,
    same,
    session,
    write,
)
from mpi4py import MPI

from firedrake_mhd import (
    EntropyFilter,
    MHDSolver,
    Outflow,
    Primitive,
    Reflecting,
    read_gmsh,
    sample_grid,
)
from firedrake_mhd.cases.unstructured import periodic_square
from firedrake_mhd.meshes.discretisation import Discretisation

pytestmark = pytest.mark.gmsh


@pytest.fixture
def path(tmp_path):
    return MPI.COMM_WORLD.bcast(tmp_path / "mesh.msh")


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_every_format_gives_what_firedrake_reads_from_a_clean_file(path, cell, version, binary):
    clean = describe(fd.Mesh(str(write(path, cell))))
    assert set(clean) == {"volume", "nodes", "on_boundary", *TAGS}
    assert describe(read_gmsh(write(path, cell, version, binary))) == same(clean)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", "  \n\n ").encode(),
        lambda text: text.rstrip().encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: ("$Comments\nmine\n$EndComments\n" + text).encode(),
    ],
    ids=["crlf", "cr", "blanks", "bom", "utf-16", "cp1252", "comment"],
)
def test_text_as_editors_save_it(path, version, change):
    clean = describe(read_gmsh(write(path, version=version, periodic="y")))
    path.write_bytes(change(path.read_text("utf-8")))
    assert describe(read_gmsh(path)) == same(clean)


def reverse_every_other(gmsh):
    gmsh.model.mesh.reverseElements(
        gmsh.model.mesh.getElements(gmsh.model.getDimension())[1][0][::2]
    )


def renumber_sparsely(gmsh):
    tags = gmsh.model.mesh.getNodes()[0]
    gmsh.model.mesh.renumberNodes(tags, 5 + 3 * tags[::-1])


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    "change", [lambda gmsh: gmsh.model.mesh.reverse(), reverse_every_other, renumber_sparsely]
)
def test_orientation_and_numbering_do_not_matter(path, cell, change):
    clean = describe(read_gmsh(write(path, cell, order=2, ring=True)))
    assert describe(read_gmsh(write(path, cell, order=2, ring=True, then=change))) == same(clean)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("periodic", ["", "y"])
def test_a_partitioned_file_is_one_mesh(path, version, periodic):
    clean = describe(read_gmsh(write(path, periodic=periodic)))
    write(path, version=version, periodic=periodic, then=lambda gmsh: gmsh.model.mesh.partition(3))
    assert describe(read_gmsh(path)) == same(clean)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("groups", ["none", "cells"])
def test_without_groups_the_boundary_has_no_ids(path, version, groups):
    clean = describe(read_gmsh(write(path)))
    found = describe(read_gmsh(write(path, version=version, groups=groups)))
    assert found == same({name: clean[name] for name in clean if name not in TAGS})


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_groups_may_overlap(path, version):
    def add_groups(gmsh):
        gmsh.model.addPhysicalGroup(2, [1], 8)
        gmsh.model.addPhysicalGroup(1, [1, 2, 3, 4], 9)
        gmsh.model.addPhysicalGroup(0, [1], 10)

    clean = describe(read_gmsh(write(path)))
    mesh = read_gmsh(write(path, version=version, then=add_groups))
    assert describe(mesh) == same(clean | {9: clean["on_boundary"]})
    assert mesh.cell_subset(7).size == mesh.cell_subset(8).size == mesh.cell_set.size


def test_a_converter_may_give_all_elements_one_entity(path):
    clean = describe(read_gmsh(write(path, version=2.2)))
    head, elements = path.read_text("utf-8").split("$Elements")
    elements = re.sub(r"(?m)^(\d+ \d+ 2 \d+) \d+", r"\1 0", elements)
    path.write_text(f"{head}$Elements{elements}", "utf-8")
    assert describe(read_gmsh(path)) == same(clean)


def test_lines_along_x_are_intervals(path):
    path.write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 3 0 0\n3 1 0 0\n$EndNodes\n"
        "$Elements\n4\n1 15 2 5 1 1\n2 15 2 6 2 2\n3 1 2 1 1 1 3\n4 1 2 1 1 2 3\n$EndElements\n"
    )
    found = describe(read_gmsh(path))
    assert [found["volume"], found[5], found[6]] == same([3, 1, 4])


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("version", "binary"), FORMATS[::3])
def test_second_order_cells_are_curved(path, cell, version, binary):
    volume = describe(read_gmsh(write(path, cell, version, binary, order=2, ring=True)))["volume"]
    # Tetrahedra have further edges across the curved sides. Straight cells would be 4.5% short.
    assert volume == pytest.approx(ring_volume(3), rel=1e-3 if cell == "tetrahedron" else 1e-9)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_cells_without_inner_nodes_are_curved(path, cell):
    write(path, cell, order=2, ring=True, options={"SecondOrderIncomplete": 1})
    assert describe(read_gmsh(path))["volume"] == pytest.approx(ring_volume(3), rel=1e-9)


def test_higher_orders_are_closer_to_the_circle(path):
    volume = describe(read_gmsh(write(path, order=4, ring=True)))["volume"]
    assert volume == pytest.approx(3 * np.pi / 4, rel=1e-6)


def test_straight_second_order_cells_become_first_order(path):
    clean, mesh = describe(read_gmsh(write(path))), read_gmsh(write(path, order=2))
    assert mesh.coordinates.ufl_element().degree() == 1
    assert describe(mesh) == same(clean)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    ("version", "binary", "groups"),
    # Gmsh writes no periodicity in format 2.2 if only the cells have a group.
    [(*form, groups) for form in FORMATS for groups in ("all", "none")] + [(4.1, False, "cells")],
)
def test_periodic_sides_are_joined(path, cell, version, binary, groups):
    axes = "xyz" if cell in CELLS[2:] else "xy"
    write(path, cell, version, binary, periodic=axes, groups=groups, size=4)
    found = describe(read_gmsh(path))
    assert set(found) == {"volume", "nodes", "on_boundary"}
    assert (found["volume"], found["on_boundary"]) == same((1, 0))


@pytest.mark.parallel([4, 5])
def test_ranks_share_periodic_meshes(path):
    check_shared(path, "triangle", periodic="xy")
    check_shared(path, "quadrilateral", periodic="y")


@pytest.mark.parallel(3)
def test_ranks_share_curved_and_3d_meshes_and_errors(path):
    test_ranks_share_periodic_meshes(path)
    check_shared(path, "triangle", ring=True, order=2)
    check_shared(path, "tetrahedron", periodic="xyz")
    check_shared(path, "hexahedron", ring=True, order=2, periodic="z")
    with pytest.raises(ValueError, match="no such file"):
        read_gmsh(path.with_name("absent.msh"))


def solve(mesh, boundaries):
    x, y = fd.SpatialCoordinate(mesh)
    density = 2 + fd.sin(2 * fd.pi * x) * fd.cos(2 * fd.pi * y)
    initial = Primitive(density=density, pressure=1, velocity=(1, 2), magnetic_field=(0, 1))
    # The filter's search for f would magnify round-off to its own tolerance.
    idle = EntropyFilter(entropy_tolerance=1e300)
    solver = MHDSolver(mesh, initial, degree=2, boundaries=boundaries, entropy_filter=idle)
    solver.run(0.02, 0.002)
    return sample_grid(solver, solver.state, 7)[-1]


def test_the_solver_gives_the_clean_result(path):
    boundaries = {TAGS[0]: Reflecting(), TAGS[1]: Outflow()}
    clean = solve(fd.Mesh(str(write(path, periodic="y"))), boundaries)
    write(path, "triangle", 2.2, True, order=2, periodic="y", then=reverse_every_other)
    assert solve(read_gmsh(path), boundaries) == pytest.approx(clean, abs=1e-11)


def test_a_curved_periodic_mesh_survives_a_checkpoint(path):
    mesh = read_gmsh(write(path, "hexahedron", order=2, ring=True, periodic="z"))
    with fd.CheckpointFile(str(path.with_suffix(".h5")), "w") as file:
        file.save_mesh(mesh)
    with fd.CheckpointFile(str(path.with_suffix(".h5")), "r") as file:
        assert describe(file.load_mesh(mesh.name)) == same(describe(mesh))


def rotate_one_side_onto_another(gmsh):
    turn = [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]
    gmsh.model.mesh.setPeriodic(1, [4], [1], turn)
    gmsh.model.mesh.generate(2)


def tilt(gmsh):
    gmsh.model.mesh.affineTransform([1, 0, 0, 0, 0, 1, 0, 0, 1, 0, 1, 0])


def add_one_prism(gmsh):
    gmsh.model.mesh.addElementsByType(1, 6, [], range(1, 7))


def keep_one_prism(gmsh):
    gmsh.model.mesh.clear()
    corners = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))]
    gmsh.model.mesh.addNodes(3, 1, range(1, 7), np.ravel(corners))
    gmsh.model.mesh.addElementsByType(1, 6, [1], range(1, 7))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cell": "tetrahedron", "then": add_one_prism}, "mixes cell types"),
        ({"cell": "tetrahedron", "then": keep_one_prism}, r"Prism 6\) are not supported"),
        ({"groups": "sides"}, "add a Physical Surface"),
        ({"cell": "tetrahedron", "groups": "sides"}, "add a Physical Volume"),
        ({"then": tilt}, "plane of constant z"),
        ({"cell": "quadrilateral", "periodic": "x", "size": 1}, "three cells wide"),
        ({"cell": "quadrilateral", "periodic": "x", "size": 2}, "three cells wide"),
        ({"then": rotate_one_side_onto_another}, "more than a translation"),
        ({"then": lambda gmsh: gmsh.model.mesh.clear()}, "no cells|no mesh"),
        ({"version": 1}, "no .MeshFormat"),
        ({"version": 4.0}, "format is 4: save it as 4.1"),
    ],
)
def test_unsupported_meshes_are_refused(path, options, cause):
    with pytest.raises(ValueError, match=cause):
        read_gmsh(write(path, **options))


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_truncated_files_are_refused(path, version, binary):
    data = write(path, "triangle", version, binary, periodic="x").read_bytes()
    for size in [*range(30, len(data), 97), data.index(b"$Periodic") + 4, len(data) - 3]:
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match="truncated"):
            read_gmsh(path)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("end", ["$EndNodes", "$EndElements", "$EndPeriodic"])
def test_a_lost_line_is_refused(path, version, end):
    lines = write(path, version=version, periodic="x").read_text("utf-8").splitlines()
    del lines[lines.index(end) - 2]
    path.write_text("\n".join(lines), "utf-8")
    with pytest.raises(ValueError, match="damaged"):
        read_gmsh(path)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_no_slip_in_the_periodic_section_gives_another_mesh(path, version):
    clean = describe(read_gmsh(write(path, version=version, periodic="x")))
    lines, refused = path.read_text("utf-8").splitlines(), 0
    for i in range(lines.index("$Periodic") + 1, lines.index("$EndPeriodic")):
        *start, last = lines[i].split()
        changed = [" ".join([*start, str(value)]) for value in (int(last) - 1, 999)]
        for instead in [], [lines[i]] * 2, changed[:1], changed[1:]:
            path.write_text("\n".join([*lines[:i], *instead, *lines[i + 1 :]]), "utf-8")
            try:
                assert describe(read_gmsh(path)) == same(clean), (lines[i], instead)
            except ValueError:
                refused += 1
    assert refused > 20


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_an_uncounted_element_is_refused(path, version):
    lines = write(path, version=version).read_text("utf-8").splitlines()
    lines.insert(-3, lines[-4])
    path.write_text("\n".join(lines), "utf-8")
    with pytest.raises(ValueError, match="more lines than"):
        read_gmsh(path)


def test_other_files_are_refused(path):
    with pytest.raises(ValueError, match=r"mesh\.msh: no such file"):
        read_gmsh(path)
    with pytest.raises(ValueError, match="is a directory"):
        read_gmsh(path.parent)
    path.write_text("Point(1) = {0, 0, 0};\n")
    with pytest.raises(ValueError, match="run gmsh -2"):
        read_gmsh(path)
    path.write_bytes(write(path, binary=True).read_bytes().replace(b"\n", b"\r\n"))
    with pytest.raises(ValueError, match="line ends"):
        read_gmsh(path)


def test_a_session_of_the_users_own_is_left_alone(path):
    square, clean = describe(periodic_square(6)), describe(read_gmsh(write(path)))
    with session() as gmsh:
        gmsh.model.add("mine")
        build(
            gmsh, path.with_name("mine.msh"), order=2, options={"RecombineAll": 1, "Algorithm": 8}
        )
        nodes = gmsh.model.mesh.getNodes()[1].copy()
        assert describe(read_gmsh(path)) == same(clean)
        assert describe(periodic_square(6)) == same(square)
        assert gmsh.model.getCurrent() == "mine"
        assert gmsh.option.getNumber("Mesh.Algorithm") == 8
        assert np.array_equal(gmsh.model.mesh.getNodes()[1], nodes)


def test_the_periodic_square_is_unstructured():
    d = Discretisation(periodic_square(20), 1)
    corners = d.geometry.positions(d.cell.vertices)
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    valences = np.bincount(fd.FunctionSpace(d.mesh, "CG", 1).cell_node_map().values.ravel())
    assert (corners.min(), corners.max(), d.masses().sum()) == same((-0.5, 0.5, 1))
    assert not d.connectivity.on_boundary.any()
    assert edges.mean() == pytest.approx(1 / 20, rel=0.1)
    assert (valences == 6).mean() < 0.6
    with pytest.raises(ValueError, match="at least 3"):
        periodic_square(2)
