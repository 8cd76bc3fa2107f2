"""Find out how much memory there is, and give back what is no longer used."""

import ctypes
import gc
import os
import resource
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from firedrake_mhd.runtime.parallel import raise_anywhere

#: Under this many nodes on a rank, there is too little to gain for the time that it takes.
LARGE = 200_000
#: The memory of an empty solver, in nodes.
SOLVER_OVERHEAD = 1000
_nodes_since_collection, _is_world_pinned = 0, False
#: Where Linux describes the process, and its control groups.
PROC, CONTROL_GROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def release_unused(nodes: int) -> None:
    """Free Firedrake's temporary functions, which sit in cycles, and shrink the C heap."""
    if nodes > LARGE:
        _collect()


def _collect() -> None:
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # only glibc has it
        trim(0)


def collect_garbage(comm: MPI.Comm, new_nodes: int = 0) -> None:
    """Free what dropped solvers and finished outputs have left, on all ranks together.

    Firedrake's objects sit in cycles, and on several ranks PETSc frees none of its own unasked.
    `new_nodes` are those of a solver that is being made.
    """
    global _nodes_since_collection, _is_world_pinned
    _nodes_since_collection += new_nodes and new_nodes + SOLVER_OVERHEAD
    if _nodes_since_collection > LARGE / 2:
        _nodes_since_collection = 0
        _collect()
    from firedrake.petsc import PETSc  # which would start PETSc for a mere check of the memory

    if comm.size > 1 and comm == MPI.COMM_WORLD and not _is_world_pinned:
        # At exit, only a rank that still has an object on the world joins PETSc's last cleanup,
        # where it would wait for the others for ever. So each keeps one.
        PETSc.IS().createStride(0, comm=comm).incRef()
        _is_world_pinned = True
    PETSc.garbage_cleanup(comm)


def require_memory(size: int, purpose: str, comm: MPI.Comm) -> None:
    """Raise ``ValueError`` on all ranks unless each could take its `size` more bytes.

    What other programs hold is not counted, since they may give it back. What ranks share is
    counted once.
    """
    limits, needs = list(_limits(comm.rank)), Counter[tuple]()
    for theirs in comm.allgather({limit.shared_by: size + limit.used for limit in limits}):
        needs.update(theirs)
    message = None
    if exceeded := [limit for limit in limits if needs[limit.shared_by] > limit.size]:
        limit = min(exceeded, key=lambda limit: limit.size)
        message = (
            f"{purpose} needs about {gigabytes(needs[limit.shared_by])} of memory, but "
            f"{limit.description} {gigabytes(limit.size)}: use fewer cells, a lower degree or "
            "more machines"
        )
    raise_anywhere(comm, message)


def gigabytes(size: int) -> str:
    """A number of bytes, for a message."""
    size = max(size, 10**8)
    return f"{Decimal(size) / 10**9:,.{int(size < 10**11)}f} GB"


class _Limit(NamedTuple):
    description: str
    shared_by: tuple  #: the same on the ranks that draw on it together
    size: int
    used: int  #: by this rank


def _limits(rank: int) -> Iterator[_Limit]:
    host, used = MPI.Get_processor_name(), _sizes(PROC / "self" / "status")
    resident, swap = _own_share(used), _sizes(PROC / "meminfo").get("SwapTotal", 0)
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    yield _Limit("this machine has", (host,), physical + swap, resident)
    for file in _control_group_files():
        with suppress(OSError, ValueError):  # it is absent, or says "max"
            size = int(file.read_text()) + swap
            yield _Limit("this job or container may use", (host, file), size, resident)
    for kind, flag, field in (
        (resource.RLIMIT_AS, "-v", "VmSize"),
        (resource.RLIMIT_DATA, "-d", "VmData"),
    ):
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield _Limit(f"ulimit {flag} allows a process", (rank, flag), size, used.get(field, 0))


def _own_share(status: dict[str, int]) -> int:
    """Resident bytes, with a page that processes share, as of a library, divided among them."""
    for name in ("smaps_rollup", "smaps"):  # the first is quicker, and came with Linux 4.14
        if share := _sizes(PROC / "self" / name).get("Pss"):
            return share
    return status.get("RssAnon", status.get("VmRSS", 0))


def _control_group_files() -> Iterator[Path]:
    """Those that may limit this process's memory, in either version of control groups."""
    for line in _lines(PROC / "self" / "cgroup"):
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for each in (group, *group.parents):
            if not controllers:
                yield CONTROL_GROUPS / each / "memory.max"
            elif "memory" in controllers.split(","):
                yield CONTROL_GROUPS / "memory" / each / "memory.limit_in_bytes"


def _sizes(path: Path) -> dict[str, int]:
    """The bytes under each name in a file, summed where a name recurs."""
    sizes = Counter[str]()
    for row in (line.split() for line in _lines(path) if line.endswith(" kB")):
        if row[-2].isdecimal():
            sizes[row[0].rstrip(":")] += 1024 * int(row[-2])
    return sizes


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:  # only Linux has these files
        return []
