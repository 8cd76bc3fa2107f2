"""Firedrake meshes from Gmsh, with their curved cells and periodic sides.

Gmsh reads the file on the first rank. Periodic sides are joined in the topology, before it is
distributed, and each cell then gets coordinates of its own.
"""

import warnings
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from firedrake_mhd.meshes.gmsh_files.distribution import distribute
from firedrake_mhd.meshes.gmsh_files.entities import physical_groups
from firedrake_mhd.meshes.gmsh_files.extraction import extract_mesh
from firedrake_mhd.meshes.gmsh_files.msh import read_file
from firedrake_mhd.meshes.gmsh_files.periodic_links import model_links
from firedrake_mhd.meshes.gmsh_files.session import empty_model
from firedrake_mhd.meshes.gmsh_files.whole_mesh import WholeMesh

__all__ = ["read_gmsh"]


def read_gmsh(path: str | PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """Read a Gmsh ``.msh`` file as a Firedrake mesh. All ranks must call it together.

    Unlike ``firedrake.Mesh(path)``, it keeps curved cells curved. Periodic sides are joined. The
    tags of physical groups become boundary ids and cell ids. It needs the ``gmsh`` package.

    Parameters
    ----------
    path
        Format 2.2 or 4.1, as text or binary, which may be compressed with gzip, xz or bzip2. Only
        the first rank reads it.
    comm
        The ranks to distribute the mesh over.

    Raises
    ------
    ValueError
        On every rank, if the file cannot be read or its mesh is not supported.

    Warns
    -----
    UserWarning
        On the first rank, if the mesh mixes triangles and quadrilaterals. The latter are split.
    """

    def load(gmsh: Any) -> WholeMesh:
        try:
            cells = read_file(gmsh, Path(path))
        except ValueError as error:
            raise ValueError(f"cannot read the mesh {path}: {error}") from None
        if cells.split_count:
            warnings.warn(
                f"the mesh {path} mixes triangles and quadrilaterals, so each quadrilateral was "
                f"split into two triangles: {cells.split_count} split, {len(cells.vertices)} "
                "triangles in all",
                stacklevel=4,
            )
        return cells

    return distribute(load, comm)


def generate(build: Callable[[Any], None], options: Mapping[str, float], comm: MPI.Comm) -> Any:
    """The mesh that ``build(gmsh)`` makes in an empty model on the first rank."""

    def load(gmsh: Any) -> WholeMesh:
        with empty_model(gmsh, options):
            build(gmsh)
            return extract_mesh(gmsh, model_links(gmsh), physical_groups(gmsh))

    return distribute(load, comm)
