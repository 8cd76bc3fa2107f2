"""Keep two live runs from writing to one path.

POSIX record locks serve, since the system drops them with their process, a forked child does not
inherit them, and NFS knows them.
"""

import errno
import fcntl
import os
import socket
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from firedrake_mhd.runtime.files import on_root

#: Who in this process holds each lock file. To the system, a process is never in its own way.
_owners: dict[Path, object] = {}


@contextmanager
def claimed(comm: MPI.Comm, paths: Iterable[Path], owner: object) -> Iterator[None]:
    """Hold some paths for a while, or raise ``ValueError`` on all ranks. An owner may nest this."""
    with ExitStack() as stack:

        def claim() -> None:
            for path in paths:
                stack.enter_context(_locked(path, owner))

        on_root(comm, claim)
        yield
    comm.Barrier()  # so that no rank goes on while the paths are still held


@contextmanager
def _locked(path: Path, owner: object) -> Iterator[None]:
    target = path.resolve()
    lock = target.with_name(f".{target.name}.lock")
    if lock in _owners:
        if _owners[lock] is not owner:
            raise _refusal(path, "another solver of this process")
        yield
        return
    descriptor = _acquire(lock, path)
    _owners[lock] = owner
    try:
        yield
    finally:
        del _owners[lock]
        if descriptor is not None:
            with suppress(OSError):
                lock.unlink()
            os.close(descriptor)


def _acquire(lock: Path, path: Path) -> int | None:
    """The lock file's descriptor, or ``None`` if there is no room or right to make one."""
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return None
        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                return descriptor  # this file system has no locks
            with open(descriptor, errors="replace") as file:
                raise _refusal(path, file.read(200) or "another process") from None
        # A run that has just ended may have removed the file that is now locked.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                break
        os.close(descriptor)
    with suppress(OSError):
        os.ftruncate(descriptor, 0)
        os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
    return descriptor


def _refusal(path: Path, holder: str) -> ValueError:
    return ValueError(
        f"{path} is in use: another run is writing to it ({holder}). Wait until that has ended, "
        "stop it, or choose another path"
    )
