"""Checkpoints: all that is needed to continue a run, in a file that every later release opens."""

import fcntl
import json
import os
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from firedrake import (
    COMM_WORLD,
    CheckpointFile,
    Function,
    FunctionSpace,
    PETSc,
    VectorFunctionSpace,
)
from mpi4py import MPI

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import (
    dofs_at,
    drop_spare_vector,
    nodal_space,
    supported_cell,
)
from firedrake_mhd.outputs.plain_data import packed, unpacked
from firedrake_mhd.outputs.saved_forest import SavedForest
from firedrake_mhd.outputs.set_up import SetUp
from firedrake_mhd.physics.constraints import EntropyFilter, Floors
from firedrake_mhd.physics.equations import COMPONENTS
from firedrake_mhd.runtime.files import (
    Stamp,
    as_path,
    flush,
    naming_failures,
    on_root,
    partial_path,
    publish,
    require_room,
    require_writable,
    stamp,
)
from firedrake_mhd.runtime.locks import claimed
from firedrake_mhd.runtime.memory import collect_garbage, release_unused
from firedrake_mhd.runtime.parallel import raise_anywhere, shared_errors
from firedrake_mhd.runtime.versions import versions
from firedrake_mhd.time_stepping.statistics import Statistics


@dataclass(frozen=True)
class SavedControl:
    """The step controller's `Control`, and the range of T for conduction, by their stored names."""

    rate: float = 0.0
    caution: float = 1.0
    largest_step: float = 0.0
    crawling_steps: int = 0
    source_rate: float = 0.0
    diffusion_rate: float = 0.0
    super_step: float = 0.0
    inverse_coldest: float = 0.0
    hottest: float = 0.0


FORMAT_VERSION = 9
#: The HDF5 group of the format version, the settings and the checksums.
GROUP = "firedrake_mhd"
#: The HDF5 group of the `PLAIN` data.
DATA_GROUP = "firedrake_mhd_data"
#: The name that ``CheckpointFile.load_mesh`` looks for unless it is given another.
MESH_NAME = "firedrake_default"

NUMBERS = ("t", "degree", "gamma", "riemann", "last_step")
RECORDS = {
    "entropy_filter": EntropyFilter,
    "floors": Floors,
    "statistics": Statistics,
    "control": SavedControl,
    "set_up": SetUp,
}
STATES = ("state", "equilibrium", "cancelled_sources", "cancelled_diffusion", "surroundings")
#: The functions that have the state's nodes, and their components. The others have one to a cell.
NODAL = dict.fromkeys(STATES, COMPONENTS) | {"background": 6, "sound_speed": None}
#: Sets of scalar functions with the state's nodes. Their names may be any text, so the header lists
#: those, and the functions are stored by number.
NAMED = ("auxiliary", "tracers", "outer_fractions", "kept_by_sources")
#: What is kept as `packed` data.
PLAIN = ("user_data", "particles", "forest")
#: The fields that hold the rows of each cell's `Summary`.
SUMMARY = ("least_entropy", "greatest_entropy", "spread", "noise", "jump")
#: For each format version, what a field means if a file lacks it. These never follow a change of
#: the classes' own defaults: a new field gets the value that reproduces the runs made without it.
ABSENT: dict[int, dict[str, dict[str, Any]]] = {
    1: {
        "entropy_filter": {
            "density_floor": None,
            "pressure_floor": None,
            "entropy_tolerance": None,
            "kernel": "2k",
            "relax_resolved": True,
            "limit_density_contrast": True,
            "damp_divergence": False,
            "constraints": [],
        },
        "floors": {},
        "statistics": {
            "steps": 0,
            "rejected_steps": 0,
            "flattened_cells": 0,
            "filtered_share": 0.0,
            "max_limiting": 0.0,
            "powell_share": 1.0,
            "dual_energy_share": 0.0,
            "dual_energy_error": 0.0,
            "source_energy": [],
            "added_mass": 0.0,
        },
        "control": {
            "rate": 0.0,
            "caution": 1.0,
            "largest_step": 0.0,
            "crawling_steps": 0,
            "source_rate": 0.0,
            "diffusion_rate": 0.0,
            "super_step": 0.0,
            "inverse_coldest": 0.0,
            "hottest": 0.0,
        },
        "set_up": {
            "sources": None,
            "boundaries": [],
            "idle_sources": [],
            "has_open_sides": False,
            "diffusion": [],
            "coordinates": "cartesian",
            "drift": 0.0,
            "linked_tracers": [],
            "dual_energy": False,
            "constraints": [],
            "has_own_flux": False,
        },
    }
}
ABSENT |= dict.fromkeys(range(2, 10), ABSENT[1])
#: Datasets are checksummed in blocks of so many rows, which the ranks share out.
BLOCK_ROWS = 2**18
#: Bounds on the integers stored for each vertex, edge, face and cell, and on HDF5's own bytes.
INTEGERS_PER_POINT, OVERHEAD, DATASET_OVERHEAD = 36, 2**19, 2**10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Checkpoint:
    """A saved run, for `MHDSolver.from_checkpoint`.

    Attributes
    ----------
    mesh
        A new mesh, with the saved one's boundary ids. Write boundaries and sources on this one.
        After a run with refinement it is the user's mesh, and `state` is on that of its cells.
    state
        ``(ρ, ρv, B, E)``. Altering it is like writing to the solver's state.
    t, degree, gamma, riemann, entropy_filter, floors, limiting, statistics
        As the solver's attributes of the same names were.
    equilibrium
        The run's steady state, in the same form as `state`, or ``None``.
    user_data
        The solver's.
    """

    mesh: Any
    state: Function
    t: float
    degree: int
    gamma: float
    riemann: str
    entropy_filter: EntropyFilter
    floors: Floors
    limiting: Function
    statistics: Statistics
    control: SavedControl
    last_step: float
    least_entropy: Function | None = None
    #: The rest of the default scheme's `Summary`.
    greatest_entropy: Function | None = None
    spread: Function | None = None
    noise: Function | None = None
    jump: Function | None = None
    equilibrium: Function | None = None
    #: What it takes off those terms. Up to format 3, a restart found the first anew.
    cancelled_sources: Function | None = None
    cancelled_diffusion: Function | None = None
    surroundings: Function | None = None  #: what open boundaries take to lie outside, if needed
    background: Function | None = None  #: any background field, and then its curl
    sound_speed: Function | None = None  #: that of an isothermal gas
    auxiliary: Mapping[str, Function] = field(default_factory=dict)  #: the system's, by name
    tracers: Mapping[str, Function] = field(default_factory=dict)  #: ``ρc``, by name
    tracer_ranges: Sequence[Sequence[float]] = ()  #: the least and greatest ``c`` of each
    outer_fractions: Mapping[str, Function] = field(default_factory=dict)  #: in the far field
    kept_by_sources: Mapping[str, Function] = field(default_factory=dict)  #: by name
    user_data: dict[str, Any] = field(default_factory=dict)
    particles: Sequence[Mapping[str, Any]] = ()  #: what each set has `Particles.saved`
    set_up: SetUp = SetUp()  # noqa: RUF009  # frozen
    as_loaded: Function | None = None  #: the state on `mesh`, before any alteration
    forest: SavedForest | None = None
    origin: Stamp | None = None  #: of the file that it was loaded from

    @property
    def coordinates(self) -> str:
        """As the solver's were."""
        return self.set_up.coordinates

    @property
    def summary(self) -> list[Function]:
        """Those rows of the `Summary` that were saved."""
        return [row for name in SUMMARY if (row := getattr(self, name)) is not None]

    def __repr__(self) -> str:
        return f"<Checkpoint at t = {self.t} of degree {self.degree}>"


def write_checkpoint(
    checkpoint: Checkpoint, path: str | PathLike, owner: object = None
) -> Stamp | None:
    """Write a checkpoint from all ranks, and return its stamp. Only a whole file replaces one.

    The path is refused if it is `claimed` for another `owner`.
    """
    comm = checkpoint.mesh.comm
    target = comm.bcast(as_path(path))
    on_root(comm, lambda: require_writable(target))
    collect_garbage(comm)
    with claimed(comm, [target], owner):
        return _write(checkpoint, target)


def _write(checkpoint: Checkpoint, target: Path) -> Stamp | None:
    comm, partial = checkpoint.mesh.comm, partial_path(target)
    settings = {name: getattr(checkpoint, name) for name in NUMBERS}
    settings |= {name: asdict(getattr(checkpoint, name)) for name in RECORDS}
    functions = {
        **{name: (getattr(checkpoint, name), checkpoint.degree) for name in NODAL},
        "limiting": (checkpoint.limiting, 0),
        **{name: (getattr(checkpoint, name), 0) for name in SUMMARY},
    }
    settings["functions"] = [name for name, (f, _) in functions.items() if f is not None]
    saved = {name: functions[name] for name in settings["functions"]}
    settings["tracer_ranges"] = checkpoint.tracer_ranges
    for kind in NAMED:
        settings[kind] = list(named := getattr(checkpoint, kind))
        saved |= {f"{kind}_{i}": (f, checkpoint.degree) for i, f in enumerate(named.values())}
    blocks = {"user_data": packed_user_data(checkpoint.user_data, comm)}
    blocks["particles"] = packed(checkpoint.particles, "particles") if comm.rank == 0 else []
    size = _size_bound(checkpoint.mesh, [function for function, _ in saved.values()])
    if forest := checkpoint.forest:
        blocks["forest"] = packed(forest.plain(), "forest") if comm.rank == 0 else []
        size += forest.size + (1 + len(forest.kept)) * DATASET_OVERHEAD
    size += comm.bcast(sum(b.nbytes + DATASET_OVERHEAD for each in blocks.values() for b in each))
    try:
        on_root(comm, lambda: partial.unlink(missing_ok=True))
        # Parallel HDF5 cannot recover from a write that fails on some ranks, so none is risked.
        require_room(target, size, comm)
        with naming_failures(target, size):
            _write_functions(partial, checkpoint.mesh, saved)
            on_root(comm, lambda: _write_blocks(partial, blocks))
            if forest:
                forest.write_rows(partial)
            release_unused(checkpoint.state.node_set.size)
            with shared_errors(comm):
                flush(partial)
            checksums = _checksums(partial, on_root(comm, lambda: _dataset_names(partial)), comm)
            on_root(comm, lambda: _write_header(partial, settings, checksums))
            on_root(comm, lambda: publish(target))
    except BaseException:
        if comm.rank == 0:
            partial.unlink(missing_ok=True)
        raise
    return on_root(comm, lambda: stamp(target))


def load_checkpoint(path: str | PathLike, comm: MPI.Comm = COMM_WORLD) -> Checkpoint:
    """Read a checkpoint on all ranks of `comm`, however many wrote it.

    Firedrake evaluates Python code from the file, so load only files that you trust.

    Raises
    ------
    ValueError
        On every rank, if the file is missing, truncated, damaged, foreign or from a newer release.
    """
    source = comm.bcast(as_path(path))
    collect_garbage(comm)
    settings, checksums = on_root(comm, lambda: _read_header(source))
    settings["origin"] = on_root(comm, lambda: stamp(source))
    # PETSc may crash or hang on a damaged mesh, so it only gets a file that is known to be good.
    try:
        is_whole = _checksums(source, list(checksums), comm) == checksums
    except (OSError, LookupError, RuntimeError, ValueError, TypeError):
        is_whole = False
    if not is_whole:
        raise ValueError(_damage(source, "damaged: its data differ from those written"))

    settings |= on_root(comm, lambda: _read_blocks(source))
    message, names, degree = None, settings.pop("functions"), settings["degree"]
    try:
        with shared_errors(comm), CheckpointFile(str(source), "r", comm=comm) as file:
            mesh = file.load_mesh(MESH_NAME)
            shapes = {name: (degree, NODAL[name]) if name in NODAL else (0,) for name in names}
            found = {name: _load_function(file, mesh, name, *shapes[name]) for name in names}
            for kind in NAMED:
                settings[kind] = {
                    name: _load_function(file, mesh, f"{kind}_{i}", degree)
                    for i, name in enumerate(settings[kind])
                }
    except Exception as error:
        message = _damage(source, f"damaged, or Firedrake cannot read it: {error!r}")
    raise_anywhere(comm, message)
    as_loaded = found["state"].copy(deepcopy=True)
    if "forest" in settings:
        base = Discretisation(mesh, degree, settings["set_up"].coordinates, is_base=True)
        with _reading(source) as raw:
            settings["forest"] = forest = SavedForest.read(raw, settings["forest"], base)
        found["state"], (*summary, found["limiting"]) = forest.functions()
        found |= dict(zip(SUMMARY, summary, strict=False))
    return Checkpoint(mesh=mesh, as_loaded=as_loaded, **found, **settings)


# The mesh and functions


def _size_bound(mesh: Any, functions: list[Function]) -> int:
    """At least as many bytes as the file will have."""
    # The coordinates are stored by PETSc and again by Firedrake, and so are an extruded base's.
    copies = 3 if mesh.extruded else 2
    values = sum(f.function_space().dim() for f in [*functions, *[mesh.coordinates] * copies])
    points = mesh.comm.allreduce(mesh.topology_dm.getChart()[1])
    return 8 * values + np.dtype(PETSc.IntType).itemsize * INTEGERS_PER_POINT * points + OVERHEAD


def _write_functions(path: Path, mesh: Any, functions: dict[str, tuple[Function, int]]) -> None:
    file = None
    try:
        with shared_errors(mesh.comm), _standard_names(mesh):
            file = CheckpointFile(str(path), "w", comm=mesh.comm)
            for name, (function, degree) in functions.items():
                _save_function(file, name, function, degree)
            file.close()
    except Exception:
        # Closing is collective, and other ranks may be stuck in the write that failed here.
        if file is not None and mesh.comm.size == 1:
            with suppress(Exception):
                os.truncate(path, 0)  # closing writes too, and needs the room
                file.close()
        raise


@contextmanager
def _standard_names(mesh: Any) -> Iterator[None]:
    """Name the parts of a mesh apart for a while: HDF5 paths are made from the names."""
    topology, plex = mesh.topology, mesh.topology_dm
    names = [(mesh, MESH_NAME), (topology, "extruded_topology" if mesh.extruded else "topology")]
    if mesh.extruded:
        names.append((topology._base_mesh, "topology"))
        if mesh._base_mesh is not None:
            names.append((mesh._base_mesh, "base"))
    coordinates = mesh.coordinates.topological
    own = [part.name for part, _ in names], plex.getName(), coordinates.name()

    def rename(part_names: list[str], plex_name: str, coordinates_name: str) -> None:
        for (part, _), name in zip(names, part_names, strict=True):
            part.name = name
        plex.setName(plex_name)
        coordinates.rename(coordinates_name)

    rename([name for _, name in names], "topology", "coordinates")
    try:
        yield
    finally:
        rename(*own)


def _storage(space: Any, name: str, degree: int) -> tuple[Any, str, Any, Any]:
    """The space and name under which a function is stored, and matching indices into each space.

    On extruded hexahedra Firedrake would project onto Gauss nodes, whose round-off can cost a small
    pressure its sign. There the k-th Gauss node along each axis holds the k-th GLL node's value.
    """
    mesh = space.mesh()
    if not (mesh.extruded and mesh.geometric_dimension == 3 and degree):
        return space, name, ..., ...
    nodes = supported_cell(mesh, degree).nodes
    places = np.unique(nodes.round(10), return_inverse=True)[1].reshape(nodes.shape)
    gauss = (np.polynomial.legendre.leggauss(degree + 1)[0] + 1) / 2
    storage = FunctionSpace(mesh, "DQ", degree)
    if space.value_shape:
        storage = VectorFunctionSpace(mesh, "DQ", degree, dim=space.value_size)
    return storage, f"{name}_gll_values", dofs_at(storage, gauss[places]), dofs_at(space, nodes)


def _save_function(file: CheckpointFile, name: str, function: Any, degree: int) -> None:
    space, stored_name, there, here = _storage(function.function_space(), name, degree)
    if stored_name == name:
        stored = Function(space, val=function.dat, name=name)  # a copy would add to the peak memory
    else:
        stored = Function(space, name=stored_name)
        stored.dat.data_wo_with_halos[there] = function.dat.data_ro_with_halos[here]
    with stored.dat.vec_ro:  # is made now, so that the spare is gone before PETSc's own peak
        drop_spare_vector(space)
    file.save_function(stored)


def _load_function(
    file: CheckpointFile, mesh: Any, name: str, degree: int, components: int | None = None
) -> Function:
    function = Function(nodal_space(mesh, degree, components), name=name)
    _, stored_name, there, here = _storage(function.function_space(), name, degree)
    stored = file.load_function(mesh, stored_name)
    function.dat.data_wo_with_halos[here] = stored.dat.data_ro_with_halos[there]
    return function


# Plain data


def packed_user_data(user_data: Any, comm: MPI.Comm) -> list[np.ndarray]:
    """Or a ``ValueError`` on all ranks. Rank 0's is kept, with a warning if another's differs."""
    with shared_errors(comm):
        if not isinstance(user_data, dict):
            raise ValueError(f"user_data must be a dict, not a {type(user_data).__name__}")
        blocks = packed(user_data, "user_data")
    if (
        len(set(comm.allgather(sum(zlib.crc32(block.data) for block in blocks)))) > 1
        and comm.rank == 0
    ):
        warnings.warn(
            "user_data differs between ranks, and a checkpoint keeps rank 0's", stacklevel=1
        )
    return blocks


def _write_blocks(path: Path, blocks: dict[str, list[np.ndarray]]) -> None:
    with h5py.File(path, "r+", locking=False) as file:
        for name, arrays in blocks.items():
            for number, array in enumerate(arrays):
                file[f"{DATA_GROUP}/{name}/{number}"] = array


def _read_blocks(path: Path) -> dict[str, Any]:
    with _reading(path) as file:
        groups = {name: file[DATA_GROUP][name] for name in PLAIN if f"{DATA_GROUP}/{name}" in file}
        return {
            name: unpacked([g[str(i)][()] for i in range(len(g))]) for name, g in groups.items()
        }


# The header


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    """Through Python's own file, so that it does not matter who else has it open, or how."""
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        yield file


def _damage(path: Path, symptom: str) -> str:
    """The message for a file that is not as it was written, which may be so only for now."""
    with suppress(OSError), path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:  # the lock that HDF5 takes for writing
            return f"the checkpoint {path} is open for writing in another program: close it there"
    return f"the checkpoint {path} is {symptom}"


def _write_header(path: Path, settings: dict[str, Any], checksums: dict[str, int]) -> None:
    with h5py.File(path, "r+", locking=False) as file:
        header = file.create_group(GROUP).attrs
        header["format_version"] = FORMAT_VERSION
        header["settings"] = json.dumps(settings, default=_plain)
        header["checksums"] = json.dumps(checksums)
        header["versions"] = json.dumps(versions())


def _plain(number: Any) -> Any:
    return number.item() if isinstance(number, np.generic) else float(number)


def _read_header(path: Path) -> tuple[dict[str, Any], dict[str, int]]:
    """The settings, as arguments of `Checkpoint`, and the checksums."""
    if not path.is_file():
        reason = "is not a file" if path.exists() else "does not exist"
        raise ValueError(f"the checkpoint {path} {reason}")
    try:
        with _reading(path) as file:
            header = dict(file[GROUP].attrs) if GROUP in file else None
    except PermissionError:
        raise ValueError(f"the checkpoint {path} cannot be read: permission denied") from None
    except (OSError, KeyError, RuntimeError, ValueError, TypeError):
        if path.stat().st_size and not h5py.is_hdf5(path):
            raise ValueError(f"{path} is not a firedrake-mhd checkpoint, nor HDF5") from None
        raise ValueError(_damage(path, "truncated or damaged")) from None
    if header is None:
        raise ValueError(f"{path} is an HDF5 file, but not a firedrake-mhd checkpoint")

    newer = f"the checkpoint {path} is from a newer release: upgrade firedrake-mhd to read it"
    try:
        version = int(header["format_version"])
        if version > FORMAT_VERSION:
            problem = f"{newer}. Its format is version {version}, and ours is {FORMAT_VERSION}"
        else:
            saved = json.loads(header["settings"])
            records = {name: ABSENT[version][name] | saved.get(name, {}) for name in RECORDS}
            unknown = [
                f"{name}.{key}"
                for name, kind in RECORDS.items()
                for key in records[name]
                if key not in kind.__dataclass_fields__  # type: ignore[attr-defined]
            ]
            if not unknown:
                settings = {name: saved[name] for name in (*NUMBERS, "functions")}
                settings |= {kind: list(saved.get(kind, ())) for kind in NAMED}
                ranges = np.array(saved.get("tracer_ranges", ()), dtype=float)
                settings["tracer_ranges"] = ranges.reshape(len(settings["tracers"]), 2).tolist()
                settings |= {name: kind(**records[name]) for name, kind in RECORDS.items()}
                return settings, json.loads(header["checksums"])
            problem = f"{newer}. It has the unknown settings {unknown}"
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        problem = f"the checkpoint {path} has damaged settings: {error!r}"
    raise ValueError(problem)


def _dataset_names(path: Path) -> list[str]:
    names: list[str] = []
    with _reading(path) as file:
        file.visit(names.append)
        return [name for name in names if isinstance(file[name], h5py.Dataset)]


def _checksums(path: Path, names: list[str], comm: MPI.Comm) -> dict[str, int]:
    """For each dataset, the sum of the CRC-32s of its blocks of little-endian values."""
    sums = np.zeros(len(names), dtype=np.int64)
    with shared_errors(comm), _reading(path) as file:
        for i, name in enumerate(names):
            dataset = file[name]
            starts = range(0, len(dataset), BLOCK_ROWS)
            for start in starts[(comm.rank + i) % comm.size :: comm.size]:
                block = dataset[start : start + BLOCK_ROWS]
                sums[i] += zlib.crc32(block.astype(block.dtype.newbyteorder("<")).tobytes())
    return dict(zip(names, comm.allreduce(sums).tolist(), strict=True))
