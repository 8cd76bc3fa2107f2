"""Check a ``.msh`` file for the damage that Gmsh overlooks, and have Gmsh read it."""

import codecs
import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from firedrake_mhd.gmsh_files.extraction import entity_groups, extract_mesh, physical_groups
from firedrake_mhd.gmsh_files.periodicity import listed_periodic_nodes, periodic_nodes
from firedrake_mhd.gmsh_files.session import empty_model
from firedrake_mhd.gmsh_files.whole_mesh import WholeMesh


def read_file(gmsh: Any, path: Path) -> WholeMesh:
    data, version, binary = _contents(path)
    # Format 2.2 tags each element, which Gmsh would widen to all of the element's entity.
    old = version < 4
    is_listed = old or not binary  # $Periodic is text even in a binary file of format 2.2
    options = {"Mesh.SwitchElementTags": old, "Mesh.IgnorePeriodicity": is_listed}
    with TemporaryDirectory() as folder, empty_model(gmsh, options):
        # A copy also keeps Gmsh from running a script of options that lies beside the file.
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(data)
        try:
            gmsh.merge(str(copy))
        except Exception as error:  # Gmsh raises nothing narrower.
            reason = str(error).replace(str(copy), path.name)
            raise ValueError(f"it is damaged (Gmsh says: {reason})") from None
        links = listed_periodic_nodes(gmsh, data, version) if is_listed else periodic_nodes(gmsh)
        return extract_mesh(gmsh, links, entity_groups(gmsh) if old else physical_groups(gmsh))


def _contents(path: Path) -> tuple[bytes, float, bool]:
    """A whole mesh file as Gmsh expects it, its format's version, and whether it is binary."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(str(error.strerror).lower()) from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    header = re.search(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s", data)
    if not header:
        raise ValueError(
            "it has no $MeshFormat header, so it is not a Gmsh mesh of format 2.2 or 4.1. "
            "To mesh a .geo file, run gmsh -2 or gmsh -3 on it"
        )
    version, binary = float(header[1]), header[2] == b"1"
    if not (2 <= version < 3 or version == 4.1):
        raise ValueError(f"its format is {version:g}: save it as 4.1 or 2.2")
    data = data[header.start() :]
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


def _require_counted(text: bytes, version: float) -> None:
    """Refuse more elements than the file declares: Gmsh would drop the last, and leave a hole."""
    section = text.partition(b"\n$Elements\n")[2].partition(b"$EndElements")[0]
    # Format 4.1 counts blocks, each of which has a heading, and then elements.
    counts = section[:100].partition(b"\n")[0].split()[: 1 if version < 4 else 2]
    if not all(map(bytes.isdigit, counts)) or section.count(b"\n") > 1 + sum(map(int, counts)):
        raise ValueError("it is damaged: $Elements has more lines than its first line declares")
