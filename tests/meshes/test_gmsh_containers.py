"""A file that holds a whole mesh is read however it is compressed. Others say what they hold."""

import bz2
import gzip
import lzma
import shutil
import struct

import pytest
from gmsh_support import FORMATS, describe, same, session, write
from mpi4py import MPI

from firedrake_mhd import read_gmsh

pytestmark = pytest.mark.gmsh

COMPRESSORS = {"gz": gzip.compress, "xz": lzma.compress, "bz2": bz2.compress}


@pytest.fixture
def path(tmp_path):
    return MPI.COMM_WORLD.bcast(tmp_path / "mesh.msh")


@pytest.mark.parametrize("suffix", COMPRESSORS)
@pytest.mark.parametrize(("version", "binary"), FORMATS[::3])
def test_compressed_files_are_read_whatever_their_name(path, suffix, version, binary):
    clean = describe(read_gmsh(write(path, "triangle", version, binary, periodic="y")))
    data, packed = path.read_bytes(), path.with_suffix(f".msh.{suffix}")
    for contents in data, COMPRESSORS[suffix](data):
        for name in path, packed:
            name.write_bytes(contents)
            assert describe(read_gmsh(name)) == same(clean)


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_damaged_compressed_files_are_refused(path, suffix):
    data = COMPRESSORS[suffix](write(path).read_bytes())
    for damaged in data[:12], data[:-5], data[:20] + bytes(9) + data[29:], data[:-8] + bytes(8):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="compressed, but truncated or damaged"):
            read_gmsh(path)


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_archives_are_named(path, kind, tmp_path_factory):
    name = tmp_path_factory.mktemp("archives") / "meshes"
    archive = shutil.make_archive(name, kind, write(path).parent)
    with pytest.raises(ValueError, match="is an archive"):
        read_gmsh(archive)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "is empty"),
        (b"\x28\xb5\x2f\xfd\x24\x00\x01\x00\x00\x99\xe9\xd8\x51", "unzstd"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12\n", "git lfs pull"),
        (b'(0 "GAMBIT to Fluent File")\n(2 2)\n', "Fluent"),
        (gzip.compress(b"Point(1) = {0, 0, 0};\n"), "run gmsh -2"),
    ],
    ids=["empty", "zstd", "lfs", "fluent", "geo"],
)
def test_other_files_are_named(path, contents, cause):
    path.write_bytes(contents)
    with pytest.raises(ValueError, match=cause):
        read_gmsh(path)


def binary_triangle(size_t):
    """Format 4.1, with counts and tags of this `struct` type."""

    def pack(layout, *values):
        return struct.pack("=" + layout.replace("N", size_t), *values)

    nodes = pack("4N 3iN 3N 9d", 1, 3, 1, 3, 2, 1, 0, 3, 1, 2, 3, 0, 0, 0, 1, 0, 0, 0, 1, 0)
    elements = pack("4N 3iN 4N", 1, 1, 1, 1, 2, 1, 2, 1, 1, 1, 2, 3)
    header = b"4.1 1 %d\n%b" % (struct.calcsize(size_t), pack("i", 1))
    sections = {b"MeshFormat": header, b"Nodes": nodes, b"Elements": elements}
    return b"".join(b"$%b\n%b\n$End%b\n" % (name, body, name) for name, body in sections.items())


def test_a_32_bit_file_is_named_if_it_is_binary_and_read_if_it_is_text(path):
    path.write_bytes(binary_triangle("Q"))
    assert describe(read_gmsh(path))["volume"] == same(0.5)
    path.write_bytes(binary_triangle("I"))
    with pytest.raises(ValueError, match="binary with 32-bit integers"):
        read_gmsh(path)
    path.write_bytes(write(path).read_bytes().replace(b"4.1 0 8", b"4.1 0 4"))
    assert describe(read_gmsh(path))["volume"] == same(1)


def write_parts(path, *args, count=3, split=True, ghosts=False, **options):
    settings = {"PartitionSplitMeshFiles": split, "PartitionCreateGhostCells": ghosts}
    write(path, *args, options=settings, then=lambda g: g.model.mesh.partition(count), **options)
    return sorted(path.parent.glob("*.msh"))


@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.parametrize("options", [{}, {"ghosts": True}, {"groups": "none"}, {"periodic": "xy"}])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_one_part_is_refused_whatever_its_name(path, cell, version, binary, options):
    parts = write_parts(path, cell, version, binary, **options)
    assert len(parts) == 3
    for number, part in enumerate(parts, 1):
        with pytest.raises(ValueError, match=f"only part {number} of a partitioned mesh"):
            read_gmsh(part.replace(path))


def test_parts_that_gmsh_has_merged_are_read_only_if_all_are_there(path):
    clean = describe(read_gmsh(write(path)))
    path.unlink()
    parts = write_parts(path)

    def merge(files):
        with session() as gmsh:
            for file in files:
                gmsh.merge(str(file))
            gmsh.write(str(path))
        return path

    with pytest.raises(ValueError, match="only part 1, 3 of"):
        read_gmsh(merge(parts[::2]))
    assert describe(read_gmsh(merge(parts))) == same(clean)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("options", [{"count": 1}, {"ghosts": True}])
def test_whole_partitioned_files_are_read(path, version, options):
    clean = describe(read_gmsh(write(path)))
    write_parts(path, version=version, split=False, **options)
    assert describe(read_gmsh(path)) == same(clean)


@pytest.mark.parallel(2)
def test_every_rank_hears_of_a_part(path):
    with pytest.raises(ValueError, match="only part 1 of"):
        read_gmsh(write_parts(path, count=2)[0])
