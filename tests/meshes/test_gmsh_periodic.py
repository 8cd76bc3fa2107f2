"""Sides that a file calls periodic are joined whole, and no others, whichever pairs it lists."""

import re

import numpy as np
import pytest
from gmsh_support import FORMATS, describe, same, session, write

from firedrake_mhd import read_gmsh

pytestmark = pytest.mark.gmsh

ALONG_X = [1, 0, 0, 1, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mesh.msh"


def boundary_faces(path):
    return read_gmsh(path).exterior_facets.set.size


def partition(gmsh):
    gmsh.model.mesh.partition(3)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.parametrize(("order", "groups"), [(1, "all"), (2, "none")])
def test_a_subdivided_cube_is_periodic(path, version, binary, order, groups):
    # Gmsh complains of the nodes that it has not paired, and its program then saves the mesh.
    def go_on(gmsh):
        gmsh.option.setNumber("General.AbortOnError", 0)

    options = {"order": order, "groups": groups, "options": {"SubdivisionAlgorithm": 2}}
    write(path, "tetrahedron", version, binary, periodic="xyz", size=2, first=go_on, **options)
    assert boundary_faces(path) == 0


@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_partitioned_cube_is_periodic(path, version, binary, cell):
    write(path, cell, version, binary, periodic="xyz", size=4, then=partition)
    assert boundary_faces(path) == 0


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_a_cube_that_was_scaled_as_it_was_saved_is_periodic(path, version, binary):
    write(path, "hexahedron", version, binary, periodic="xyz", options={"ScalingFactor": 0.001})
    assert boundary_faces(path) == 0


def keep_one_pair(text):
    """Of the curve at x = 1, whose four pairs come last."""
    text, count = re.subn(r"\n4\n(\d+ \d+\n)(\d+ \d+\n){3}(?=\$EndPeriodic)", r"\n1\n\1", text)
    assert count == 1
    return text


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("has_map", [True, False])
def test_one_pair_is_enough(path, version, has_map):
    clean = describe(read_gmsh(write(path, version=version, periodic="x")))
    text = keep_one_pair(path.read_text("utf-8"))
    if not has_map:
        text = re.sub(r"(?m)^16( \S+){16}$", "0", re.sub(r"Affine.*\n", "", text))
    path.write_text(text, "utf-8")
    assert describe(read_gmsh(path)) == same(clean)


def test_a_converter_may_drop_the_entities_of_the_sides(path):
    head, rest = (
        write(path, "hexahedron", 2.2, periodic="xyz").read_text("utf-8").split("$Elements")
    )
    rest = re.sub(r"(?m)^(\d+ \d+ 2 \d+) \d+", r"\1 0", rest)
    path.write_text(f"{head}$Elements{rest}", "utf-8")
    assert boundary_faces(path) == 0


def write_two_cubes(path, version=4.1, binary=False, saved=(1, 2)):
    """Two cubes of 27 hexahedra, one above the other. The lower one alone is periodic in x."""
    with session() as gmsh:
        model, occ = gmsh.model, gmsh.model.occ
        occ.fragment(*([(3, occ.addBox(0, 0, z, 1, 1, 1))] for z in (0, 1)))
        occ.synchronize()
        sides = {
            tuple(np.round(occ.getCenterOfMass(*side), 3)): side[1] for side in model.getEntities(2)
        }
        model.mesh.setPeriodic(2, [sides[1, 0.5, 0.5]], [sides[0, 0.5, 0.5]], ALONG_X)
        model.addPhysicalGroup(2, list(sides.values()))
        model.addPhysicalGroup(3, saved)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.34)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.34)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        model.mesh.setTransfiniteAutomatic()
        for _, tag in model.getEntities(1):
            model.mesh.setTransfiniteCurve(tag, 4)
        model.mesh.generate(3)
        gmsh.write(str(path))
    return path


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_walls_that_lie_a_period_apart_stay_walls(path, version, binary):
    assert boundary_faces(write_two_cubes(path, version, binary)) == 8 * 9


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_periodic_sides_may_bound_cells_that_were_not_saved(path, version):
    assert boundary_faces(write_two_cubes(path, version, saved=[2])) == 6 * 9


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_sides_with_crossed_diagonals_are_refused(path, version, binary):
    def cross_diagonals(gmsh):
        for _, tag in gmsh.model.getEntities(2):
            at_end = gmsh.model.occ.getCenterOfMass(2, tag)[0] > 0.9
            gmsh.model.mesh.setTransfiniteSurface(tag, "AlternateLeft" if at_end else "Left")
        gmsh.option.setNumber("General.AbortOnError", 0)

    write(path, "tetrahedron", version, binary, periodic="x", first=cross_diagonals)
    with pytest.raises(ValueError, match=r"not meshed alike: the face at \(1, "):
        read_gmsh(path)
