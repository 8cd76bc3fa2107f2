"""Check paths before a run needs them, and replace files only by whole ones."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

from firedrake_mhd.parallel import shared_errors

Result = TypeVar("Result")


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
        raise ValueError(f"the path {path} cannot be written: {error.strerror}") from None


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


def replace_text(path: Path, text: str) -> None:
    """Write a text file atomically."""
    partial_path(path).write_text(text, encoding="utf-8")
    publish(path)
