"""Check paths before a run needs them, and replace files only by whole ones."""

import errno
import os
import resource
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

from firedrake_mhd.runtime.parallel import shared_errors

Result = TypeVar("Result")
#: Tells one version of one file from all others: its inode, size and time of change.
Stamp = tuple[int, int, int]
#: The errors that mean a lack of room.
FULL = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk quota is full",
    errno.EFBIG: "the disk is full, or the file would exceed the limit on its size (ulimit -f)",
}


def on_root(comm: MPI.Comm, action: Callable[[], Result]) -> Result:
    """Let rank 0 alone touch the disk, and give every rank its result or its error."""
    with shared_errors(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)


def as_path(path: Any) -> Path:
    """An absolute path, which a later change of directory leaves alone."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"path must be the name of a file, not {path!r}")
    return Path(os.path.abspath(os.path.expanduser(path)))


def stamp(path: Path) -> Stamp | None:
    """The stamp of a file as it is now, if there is one."""
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def require_writable(path: Path) -> None:
    """Make a file's directory, and raise ``ValueError`` if the file could not be written there."""
    try:
        if path.exists() and not path.is_file():
            raise OSError(0, "it is a directory" if path.is_dir() else "it is not a regular file")
        if path.exists() and not os.access(path, os.W_OK):
            raise OSError(0, "it is read-only")
        if blocker := next((parent for parent in path.parents if parent.is_file()), None):
            raise OSError(0, f"{blocker} is a file, not a directory")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        reason = FULL.get(error.errno or 0, error.strerror)
        raise ValueError(f"the path {path} cannot be written: {reason}") from None


def require_room(path: Path, size: int, comm: MPI.Comm) -> None:
    """Raise ``OSError`` on all ranks unless a file of `size` bytes can be written beside `path`."""
    with shared_errors(comm), naming_failures(path):
        _try_room(path, size, is_on_disk=comm.rank == 0)


def _try_room(path: Path, size: int, *, is_on_disk: bool = True) -> None:
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if limit != resource.RLIM_INFINITY and size > limit:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
    if not is_on_disk:
        return
    directory = path.resolve().parent
    # Only claiming the space shows a quota. Not every system can do that.
    if allocate := getattr(os, "posix_fallocate", None):
        try:
            with tempfile.TemporaryFile(dir=directory) as trial:
                allocate(trial.fileno(), 0, size)
            return
        except OSError as error:
            if error.errno in FULL:
                raise
    try:
        usage = shutil.disk_usage(directory)
    except OSError:  # nor can every one tell its size
        return
    if usage.total and usage.free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@contextmanager
def naming_failures(path: Path, size: int = 2**20) -> Iterator[None]:
    """Name the file and the cause if writing it runs out of room.

    HDF5, PETSc and NumPy drop the system's error, so the disk is asked for `size` more bytes.
    """
    try:
        yield
    except Exception as error:
        number = getattr(error, "errno", None)
        if number not in FULL:
            try:
                _try_room(path, size)
            except OSError as shortage:
                number = shortage.errno
        if number not in FULL:
            raise
        raise OSError(number, f"{path} cannot be written: {FULL[number]}") from None


def partial_path(path: Path) -> Path:
    """Where a file grows until it is whole. The name is fixed, so that kills leave at most one."""
    target = path.resolve()
    return target.with_name(f"{target.name}.partial")


def flush(path: Path) -> None:
    """Wait until this machine's writes to a file or directory are on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(path: Path) -> None:
    """Replace a file by its `partial_path`, so that a crash leaves one or the other."""
    partial = partial_path(path)
    flush(partial)
    partial.replace(path.resolve())
    # Some network file systems cannot flush a directory.
    with suppress(OSError):
        flush(partial.parent)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a path to write to, whose file replaces `path` only if the block succeeds."""
    partial = partial_path(path)
    try:
        with naming_failures(path):
            partial.unlink(missing_ok=True)
            yield partial
            publish(path)
    finally:
        partial.unlink(missing_ok=True)


def replace_text(path: Path, text: str) -> None:
    """Write a text file atomically."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def append_text(path: Path, text: str) -> None:
    """Add all of a text to a file, or none of it."""
    size = path.stat().st_size if path.exists() else 0
    with naming_failures(path):
        try:
            with path.open("a", encoding="utf-8", newline="") as file:
                file.write(text)
        except OSError:
            with suppress(OSError):
                os.truncate(path, size)
            raise
