"""Have Gmsh read a ``.msh`` file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from firedrake_mhd.meshes.gmsh_files.contents import checked_contents
from firedrake_mhd.meshes.gmsh_files.entities import (
    entity_groups,
    physical_groups,
    require_all_parts,
)
from firedrake_mhd.meshes.gmsh_files.extraction import extract_mesh
from firedrake_mhd.meshes.gmsh_files.periodic_links import listed_links, model_links
from firedrake_mhd.meshes.gmsh_files.session import empty_model
from firedrake_mhd.meshes.gmsh_files.whole_mesh import WholeMesh


def read_file(gmsh: Any, path: Path) -> WholeMesh:
    data, version, binary = checked_contents(path)
    if version > 4:
        with _model_of(gmsh, data, path.name):
            links = model_links(gmsh) if binary else listed_links(gmsh, data, version)
            return extract_mesh(gmsh, links, physical_groups(gmsh))

    # Format 2.2 tags each element, which Gmsh would widen to all of the element's entity. Reading
    # those tags as entities loses the true ones, which periodic sides are named by.
    links = []
    if b"\n$Periodic\n" in data:  # It is text even in a binary file.
        with _model_of(gmsh, data, path.name):
            links = listed_links(gmsh, data, version)
    with _model_of(gmsh, data, path.name, groups_as_entities=True):
        return extract_mesh(gmsh, links, entity_groups(gmsh))


@contextmanager
def _model_of(
    gmsh: Any, data: bytes, name: str, groups_as_entities: bool = False
) -> Iterator[None]:
    """Make the whole mesh that is in ``data`` the current model."""
    options = {"Mesh.SwitchElementTags": groups_as_entities, "Mesh.IgnorePeriodicity": True}
    with TemporaryDirectory() as folder, empty_model(gmsh, options):
        # A copy also keeps Gmsh from running a script of options that lies beside the file.
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(data)
        try:
            gmsh.merge(str(copy))
        except Exception as error:  # Gmsh raises nothing narrower.
            reason = str(error).replace(str(copy), name)
            raise ValueError(f"it is damaged (Gmsh says: {reason})") from None
        require_all_parts(gmsh)
        yield
