"""Firedrake meshes from Gmsh, with their curved cells and periodic sides.

Gmsh reads the file on the first rank. Periodic sides are joined in the topology, before it is
distributed, and each cell then gets coordinates of its own.
"""

import codecs
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import product
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from firedrake import Function, Mesh, VectorFunctionSpace
from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from firedrake_mhd.discretisation.reference import reference_cell
from firedrake_mhd.discretisation.spaces import dofs_at, format_point

__all__ = ["read_gmsh"]

#: Gmsh's names for the supported cells, and the order in which PETSc wants their vertices.
_VERTEX_ORDER = {
    "Line": [0, 1],
    "Triangle": [0, 1, 2],
    "Quadrilateral": [0, 1, 2, 3],
    "Tetrahedron": [1, 0, 2, 3],
    "Hexahedron": [0, 3, 2, 1, 4, 5, 6, 7],
}
#: Positions closer than this share of a cell's size differ only by Gmsh's round-off.
_NOISE = 1e-8


def read_gmsh(path: str | PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """Read a Gmsh ``.msh`` file as a Firedrake mesh. All ranks must call it together.

    Unlike ``firedrake.Mesh(path)``, it keeps curved cells curved. Periodic sides are joined. The
    tags of physical groups become boundary ids and cell ids. It needs the ``gmsh`` package.

    Parameters
    ----------
    path
        Format 2.2 or 4.1, as text or binary. Only the first rank reads it.
    comm
        The ranks to distribute the mesh over.

    Raises
    ------
    ValueError
        On every rank, if the file cannot be read or its mesh is not supported.
    """

    def load(gmsh: Any) -> _Cells:
        try:
            return _read(gmsh, Path(path))
        except ValueError as error:
            raise ValueError(f"cannot read the mesh {path}: {error}") from None

    return _distribute(load, comm)


def generate(build: Callable[[Any], None], options: Mapping[str, float], comm: MPI.Comm) -> Any:
    """The mesh that ``build(gmsh)`` makes in an empty model on the first rank."""

    def load(gmsh: Any) -> _Cells:
        with _model(gmsh, options):
            build(gmsh)
            return _cells(gmsh, _periodic_nodes(gmsh), _groups(gmsh))

    return _distribute(load, comm)


@dataclass
class _Cells:
    """A whole mesh. Vertices that periodicity joins have one number."""

    name: str
    #: ``[cell, corner]`` and ``[vertex, axis]``.
    vertices: np.ndarray
    coordinates: np.ndarray
    #: ``[corner, axis]``: where the corners are in the unit cell.
    corners: np.ndarray
    order: int
    #: ``[cell, point, axis]`` on `_lattice`, or ``None`` if `coordinates` say it all.
    positions: np.ndarray | None = None
    #: For each physical tag, cell numbers, and ``[face, corner]`` vertices.
    cell_groups: dict[int, np.ndarray] = field(default_factory=dict)
    face_groups: dict[int, np.ndarray] = field(default_factory=dict)


# From the file to Gmsh


@contextmanager
def _model(gmsh: Any, options: Mapping[str, float]) -> Iterator[None]:
    """An empty model, which leaves a session of the user's own as it was."""
    borrowed = gmsh.isInitialized()
    if not borrowed:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {"General.Terminal": 0, "General.AbortOnError": 2, **options}
    current, before = gmsh.model.getCurrent(), {k: gmsh.option.getNumber(k) for k in options}
    try:
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("firedrake_mhd")
        yield
    finally:
        if borrowed:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for name, value in reversed(before.items()):
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()


def _read(gmsh: Any, path: Path) -> _Cells:
    data, version = _contents(path)
    # Format 2.2 tags each element, which Gmsh would widen to all of the element's entity.
    old = version < 4
    options = {"Mesh.SwitchElementTags": old, "Mesh.IgnorePeriodicity": old}
    with TemporaryDirectory() as folder, _model(gmsh, options):
        # A copy also keeps Gmsh from running a script of options that lies beside the file.
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(data)
        try:
            gmsh.merge(str(copy))
        except Exception as error:  # Gmsh raises nothing narrower.
            reason = str(error).replace(str(copy), path.name)
            raise ValueError(f"it is damaged (Gmsh says: {reason})") from None
        if old:
            return _cells(gmsh, _listed_periodic_nodes(gmsh, data), _entities(gmsh))
        return _cells(gmsh, _periodic_nodes(gmsh), _groups(gmsh))


def _contents(path: Path) -> tuple[bytes, float]:
    """A whole mesh file as Gmsh expects it, and its format's version."""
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
    return data, version


def _require_counted(text: bytes, version: float) -> None:
    """Refuse more elements than the file declares: Gmsh would drop the last, and leave a hole."""
    section = text.partition(b"\n$Elements\n")[2].partition(b"$EndElements")[0]
    # Format 4.1 counts blocks, each of which has a heading, and then elements.
    counts = section[:100].partition(b"\n")[0].split()[: 1 if version < 4 else 2]
    if not all(map(bytes.isdigit, counts)) or section.count(b"\n") > 1 + sum(map(int, counts)):
        raise ValueError("it is damaged: $Elements has more lines than its first line declares")


def _listed_periodic_nodes(gmsh: Any, data: bytes) -> list[np.ndarray]:
    """`_periodic_nodes` of format 2.2, in which Gmsh finds entities by the tags it has switched."""
    section = re.search(rb"\n\$Periodic\n(.*)\$EndPeriodic", data, re.DOTALL)
    if not section:
        return []
    words, links = iter(section[1].split()), []

    def take(count: int, kind: type) -> np.ndarray:
        return np.array([kind(next(words)) for _ in range(count)], dtype=kind)

    try:
        for _ in range(int(next(words))):
            take(3, int)
            word, transform = next(words), None
            if word == b"Affine":
                transform, word = take(16, float), next(words)
            pairs = take(2 * int(word), int).reshape(-1, 2)
            # Gmsh lists no nodes for the sides of a transfinite volume.
            listed = len(pairs) or transform is None
            links.append(pairs if listed else _matching_nodes(gmsh, transform))
        if any(words):
            raise ValueError
    except (ValueError, StopIteration):
        raise ValueError("its $Periodic section is damaged") from None
    return links


def _matching_nodes(gmsh: Any, transform: Any) -> np.ndarray:
    """The tags of nodes that an affine map takes onto each other."""
    tags, points, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    points, matrix = points.reshape(-1, 3), transform.reshape(4, 4)[:3]
    distances, found = KDTree(points).query(
        points @ matrix[:, :3].T + matrix[:, 3], distance_upper_bound=_NOISE * np.ptp(points)
    )
    matched = np.isfinite(distances)
    return np.column_stack([tags[found[matched]], tags[matched]]).astype(int)


# From Gmsh to arrays


def _periodic_nodes(gmsh: Any) -> list[np.ndarray]:
    """For each periodic entity, its nodes' tags beside those of their images."""
    found = (gmsh.model.mesh.getPeriodicNodes(*entity) for entity in gmsh.model.getEntities())
    return [np.column_stack([own, images]).astype(int) for _, own, images, _ in found]


def _groups(gmsh: Any) -> dict[tuple[int, int], list[int]]:
    """The entities of each physical group, by its dimension and tag."""
    model = gmsh.model
    return {group: model.getEntitiesForPhysicalGroup(*group) for group in model.getPhysicalGroups()}


def _entities(gmsh: Any) -> dict[tuple[int, int], list[int]]:
    """`_groups` of a file whose physical tags were read as those of entities."""
    groups: dict[tuple[int, int], list[int]] = {}
    for entity in gmsh.model.getEntities():
        # In a partitioned file, the elements belong to parts of those entities.
        parent = gmsh.model.getParent(*entity)
        dimension, tag = entity if parent[0] < 0 else parent
        if dimension == entity[0] and tag > 0:
            groups.setdefault((dimension, tag), []).append(entity[1])
    return groups


def _cells(gmsh: Any, links: list[np.ndarray], groups: dict[tuple[int, int], list[int]]) -> _Cells:
    """The current model's mesh, checked."""
    mesh = gmsh.model.mesh
    kind = _cell_type(mesh)
    name, dimension, order, size, corners, corner_count = mesh.getElementProperties(kind)
    simplex = name.startswith(("Triangle", "Tetrahedron"))
    corners = corners.reshape(size, -1)[:corner_count, :dimension]
    corners = corners if simplex else (corners + 1) / 2

    tags, points, _ = mesh.getNodes(returnParametricCoord=False)
    by_tag = np.argsort(tags)
    tags, points = tags[by_tag].astype(int), points.reshape(-1, 3)[by_tag]

    def numbers(wanted: np.ndarray) -> np.ndarray:
        return np.searchsorted(tags, wanted.astype(int))

    # Format 2.2 repeats a cell for each physical group that it is in.
    nodes = numbers(mesh.getElementsByType(kind)[1]).reshape(-1, size)
    nodes = nodes[np.sort(np.unique(_keys(nodes[:, :corner_count]), return_index=True)[1])]
    _require_flat(points[np.unique(nodes)], dimension)
    points, own = points[:, :dimension], nodes[:, :corner_count]

    pairs = [numbers(link[np.isin(link, tags).all(axis=1)]) for link in links]
    image = _periodic_images(points, [pair for pair in pairs if len(pair)])
    used = np.unique(image[own])
    vertex_of = np.where(np.isin(image, used), np.searchsorted(used, image), -1)
    periodic = (image[own] != own).any()
    if periodic:
        _require_wide(vertex_of[own], points[own], corners, simplex)

    def at_lattice(order: int) -> tuple[np.ndarray, np.ndarray]:
        lattice = _lattice(dimension, order)
        local = np.pad(lattice if simplex else 2 * lattice - 1, ((0, 0), (0, 3 - dimension)))
        curved, straight = (
            mesh.getBasisFunctions(kind, local.ravel(), basis)[1].reshape(len(lattice), -1)
            for basis in ("Lagrange", "Lagrange1")
        )
        return curved @ points[nodes], straight @ points[own]

    positions, straight = at_lattice(order)
    sizes = np.ptp(points[own], axis=1).max(axis=1)
    if order > 1 and (np.abs(positions - straight).max(axis=(1, 2)) < _NOISE * sizes).all():
        order, positions = 1, at_lattice(1)[1]
    cells = _Cells(name.split()[0], vertex_of[own], points[used], corners, order)
    if periodic or order > 1:
        cells.positions = positions

    for (group_dimension, tag), entities in groups.items():
        if group_dimension not in (dimension, dimension - 1):
            continue
        members = []
        for entity in entities:
            kinds, _, listed = mesh.getElements(group_dimension, entity)
            for member_kind, member_nodes in zip(kinds, listed, strict=True):
                *_, width, _, count = mesh.getElementProperties(member_kind)
                members.append(vertex_of[numbers(member_nodes).reshape(-1, width)[:, :count]])
        if members and group_dimension == dimension:
            cells.cell_groups[tag] = _find(np.vstack(members), cells.vertices)
        elif members:
            faces = np.vstack(members)
            cells.face_groups[tag] = faces[(faces >= 0).all(axis=1)]
    return cells


def _cell_type(mesh: Any) -> int:
    """Gmsh's number for the one type of cell."""
    kinds = next((found for dim in (3, 2, 1) if len(found := mesh.getElementTypes(dim))), None)
    if kinds is None:
        raise ValueError("it has no cells")
    names = [mesh.getElementProperties(kind)[0] for kind in kinds]
    if len(names) > 1:
        raise ValueError(
            f"it mixes cell types ({', '.join(names)}), but a mesh must have one. To get only "
            "quadrilaterals or hexahedra, set Gmsh's Mesh.SubdivisionAlgorithm to 1 or 2"
        )
    if names[0].split()[0] not in _VERTEX_ORDER:
        raise ValueError(
            f"its cells ({names[0]}) are not supported: use lines, triangles, quadrilaterals, "
            "tetrahedra or hexahedra"
        )
    return kinds[0]


def _require_flat(points: np.ndarray, dimension: int) -> None:
    if not np.isfinite(points).all():
        raise ValueError("it has coordinates that are not finite")
    extent = np.ptp(points, axis=0)
    if (extent[dimension:] > _NOISE * extent.max()).any():
        where = "along the x axis" if dimension == 1 else "in a plane of constant z"
        missing = "Surface" if dimension == 1 else "Volume"
        raise ValueError(
            f"its cells are {dimension}D but do not lie {where}. If they are only the boundary, "
            f"mesh with gmsh -{dimension + 1} and add a Physical {missing}: once there are "
            "physical groups, Gmsh saves nothing else"
        )


def _periodic_images(points: np.ndarray, links: list[np.ndarray]) -> np.ndarray:
    """For each node, the first of those that it is joined to."""
    for link in links:
        shifts = points[link[:, 0]] - points[link[:, 1]]
        if np.ptp(shifts, axis=0).max() > 1e-6 * np.ptp(points, axis=0).max():
            raise ValueError(
                f"the side at {format_point(points[link[0, 0]])} is periodic by more than a "
                "translation, which is not supported"
            )
    pairs = np.vstack([np.zeros((0, 2), dtype=int), *links])
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
    _, sets = connected_components(graph, directed=False)
    return np.unique(sets, return_index=True)[1][sets]


def _require_wide(
    vertices: np.ndarray, points: np.ndarray, corners: np.ndarray, simplex: bool
) -> None:
    """Refuse different edges between the same two vertices, which PETSc would take for one."""
    steps = np.abs(corners[:, None] - corners).sum(axis=2)
    first, second = np.nonzero(np.triu(steps > 0 if simplex else steps == 1))
    ends = np.stack([vertices[:, first], vertices[:, second]], axis=2).reshape(-1, 2)
    edges = (points[:, second] - points[:, first]).reshape(len(ends), -1)
    edges *= np.sign(ends[:, 1:] - ends[:, :1])
    mismatch = np.linalg.norm(edges - edges[_find(ends, ends)], axis=1)
    if (ends[:, 0] == ends[:, 1]).any() or (mismatch > np.linalg.norm(edges, axis=1) / 2).any():
        raise ValueError(
            "it is too coarse: it must be at least three cells wide in each periodic direction"
        )


def _lattice(dimension: int, order: int) -> np.ndarray:
    """Equispaced points of the unit cube, with the last axis running fastest."""
    return np.array(list(product(range(order + 1), repeat=dimension))) / order


def _keys(vertices: np.ndarray) -> np.ndarray:
    """One sortable item for each row, whatever the order within the row."""
    rows = np.ascontiguousarray(np.sort(vertices, axis=1), dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


def _find(wanted: np.ndarray, available: np.ndarray) -> np.ndarray:
    """For each wanted set of vertices, the first available row that holds it."""
    keys, first = np.unique(_keys(available), return_index=True)
    return first[np.searchsorted(keys, _keys(wanted))]


# From arrays to Firedrake


def _distribute(load: Callable[[Any], _Cells], comm: MPI.Comm) -> Any:
    """The Firedrake mesh of what ``load(gmsh)`` returns on the first rank."""
    cells: Any = None
    summary: Any = None
    if comm.rank == 0:
        try:
            cells = load(_import_gmsh())
            summary = cells.corners.shape[1], cells.order, cells.positions is not None
        except Exception as error:  # The other ranks must hear of anything, or they would hang.
            summary = error
    summary = comm.bcast(summary)
    if isinstance(summary, Exception):
        raise summary
    dimension, order, own_coordinates = summary

    vertices = coordinates = None
    if comm.rank == 0:
        vertices, coordinates = (
            cells.vertices[:, _VERTEX_ORDER[cells.name]],
            cells.coordinates.copy(),
        )
        if own_coordinates:
            # Each vertex carries its number through Firedrake's distribution and reordering.
            coordinates[:, 0] = np.arange(len(coordinates))
    plex = plex_from_cell_list(dimension, vertices, coordinates, comm, "firedrake_default_topology")
    plex.createLabel(CELL_SETS_LABEL)
    plex.createLabel(FACE_SETS_LABEL)
    if comm.rank == 0:
        _label(plex, cells)
    mesh = Mesh(plex, comm=comm)
    return _with_own_coordinates(mesh, cells, order) if own_coordinates else mesh


def _import_gmsh() -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(f"Gmsh meshes need `pip install gmsh`, which fails: {error}") from None
    return gmsh


def _label(plex: Any, cells: _Cells) -> None:
    for tag, members in cells.cell_groups.items():
        points = PETSc.IS().createGeneral(np.unique(members).astype(PETSc.IntType), MPI.COMM_SELF)
        plex.getLabel(CELL_SETS_LABEL).setStratumIS(tag, points)
    first_vertex, faces = plex.getDepthStratum(0)[0], range(*plex.getHeightStratum(1))
    for tag, members in cells.face_groups.items():
        for corners in (members + first_vertex).astype(PETSc.IntType):
            for face in plex.getFullJoin(corners) if len(corners) > 1 else corners:
                if face in faces:
                    plex.setLabelValue(FACE_SETS_LABEL, face, tag)


def _with_own_coordinates(numbered: Any, cells: _Cells, order: int) -> Any:
    """Give each cell its true position, on a mesh whose x coordinates are vertex numbers."""
    comm, dimension = numbered.comm, numbered.geometric_dimension
    simplex = numbered.ufl_cell().is_simplex
    reference = reference_cell(dimension, simplex, 1)
    nodes = _lattice(dimension, order)
    nodes = nodes[nodes.sum(axis=1) < 1 + _NOISE] if simplex else nodes
    numbers = numbered.coordinates.dat.data_ro_with_halos.reshape(-1, dimension)[:, 0].astype(int)
    vertices = numbers[dofs_at(numbered.coordinates.function_space(), reference.vertices)]
    in_plex = numbered.topology_dm.getCoordinatesLocal().array.reshape(-1, dimension)

    requests, replies = comm.gather((vertices, in_plex[:, 0].astype(int))), None
    if comm.rank == 0:
        assert cells.positions is not None
        wanted = np.vstack([request[0] for request in requests])
        found = _find(wanted, cells.vertices)
        turn = (wanted[:, :, None] == cells.vertices[found, None]).argmax(axis=2)
        local = reference.vertex_weights(nodes) @ cells.corners[turn]
        points = np.rint(order * local).astype(int) @ (order + 1) ** np.arange(dimension)[::-1]
        ends = np.cumsum([len(request[0]) for request in requests])[:-1]
        shares = np.split(cells.positions[found[:, None], points], ends)
        replies = [(s, cells.coordinates[r[1]]) for s, r in zip(shares, requests, strict=True)]
    positions, in_plex[...] = comm.scatter(replies)

    space = VectorFunctionSpace(numbered, "DG" if simplex else "DQ", order, variant="equispaced")
    coordinates = Function(space, name="firedrake_default_coordinates")
    coordinates.dat.data_wo_with_halos.reshape(-1, dimension)[dofs_at(space, nodes)] = positions
    return Mesh(coordinates)
