"""Unpack a ``.msh`` file, and check it for the damage that Gmsh overlooks."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path

#: By a file's first bytes, since downloads are often unpacked but keep their name.
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"\xfd7zXZ\0": lzma.decompress,
    b"BZh": bz2.decompress,
}
#: How other files begin that are taken for meshes, and what to say of them.
_LOOKALIKES = {
    rb"\s*\Z": "it is empty",
    rb"PK\x03\x04|7z\xbc\xaf|.{257}ustar": "it is an archive: take the mesh out of it",
    rb"\x28\xb5\x2f\xfd": "it is compressed with Zstandard: unpack it with unzstd",
    rb"version https://git-lfs": "it is only a Git LFS pointer: fetch the mesh with git lfs pull",
    rb"\s*\(\d+\s": "it is a Fluent mesh, not a Gmsh mesh",
    rb"\s*\$NOD\s": "its format is 1, which has no $MeshFormat header: save it as 4.1 or 2.2",
}


def checked_contents(path: Path) -> tuple[bytes, float, bool]:
    """A whole mesh file as Gmsh expects it, its format's version, and whether it is binary."""
    data = _unpacked(path)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    start, version, binary = _header(data)
    data = data[start:]
    if binary and data.startswith(b"$MeshFormat\r"):
        raise ValueError("it is binary, but was damaged by a conversion of line ends")
    if not binary:
        data = b"\n".join(filter(None, map(bytes.strip, data.splitlines()))) + b"\n"
    begun = [name for name in ("Nodes", "Periodic") if f"\n${name}\n".encode() in data]
    for name in [*begun, "Elements"]:
        if f"$End{name}".encode() not in data:
            raise ValueError(f"it is truncated or holds no mesh: $End{name} is missing")
    if not re.search(rb"\$End\w+[\s\x1a]*\Z", data[-200:]):
        raise ValueError("it is truncated: its last section has no end")
    if not binary:
        _require_counted(data, version)
    return data, version, binary


def _unpacked(path: Path) -> bytes:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(str(error.strerror).lower()) from None
    for magic, decompress in _DECOMPRESSORS.items():
        if data.startswith(magic):
            try:
                return decompress(data)
            except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"it is compressed, but truncated or damaged ({error})") from None
    return data


def _header(data: bytes) -> tuple[int, float, bool]:
    """Where the mesh starts, its format's version, and whether it is binary."""
    for start, cause in _LOOKALIKES.items():
        if re.match(start, data, re.DOTALL):
            raise ValueError(cause)
    header = re.search(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+(\d*)", data)
    if not header:
        raise ValueError(
            "it has no $MeshFormat header, so it is not a Gmsh mesh of format 2.2 or 4.1. "
            "To mesh a .geo file, run gmsh -2 or gmsh -3 on it"
        )
    version, binary = float(header[1]), header[2] == b"1"
    if not (2 <= version < 3 or version == 4.1):
        raise ValueError(f"its format is {version:g}: save it as 4.1 or 2.2")
    if binary and header[3] == b"4":
        numbers = "coordinates" if version < 4 else "integers"
        raise ValueError(
            f"it is binary with 32-bit {numbers}, which a 64-bit Gmsh cannot read: save it as "
            "text from the program that wrote it"
        )
    return header.start(), version, binary


def _require_counted(text: bytes, version: float) -> None:
    """Refuse more elements than the file declares: Gmsh would drop the last, and leave a hole."""
    section = text.partition(b"\n$Elements\n")[2].partition(b"$EndElements")[0]
    # Format 4.1 counts blocks, each of which has a heading, and then elements.
    counts = section[:100].partition(b"\n")[0].split()[: 1 if version < 4 else 2]
    if not all(map(bytes.isdigit, counts)) or section.count(b"\n") > 1 + sum(map(int, counts)):
        raise ValueError("it is damaged: $Elements has more lines than its first line declares")
