"""Keep the ranks in agreement: on errors, and on the order of what they are given."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from mpi4py import MPI

Value = TypeVar("Value")
#: Seconds that a failed rank waits for the others before it gives up on telling them.
PATIENCE = 60.0
_has_given_up = False


def is_alone() -> bool:
    """Whether this rank has failed without the others, so that it must not wait for them again."""
    return _has_given_up


def raise_anywhere(comm: MPI.Comm, message: str | None, kind: type[Exception] = ValueError) -> None:
    """Raise on every rank if any rank has a message. The lowest such rank's is used."""
    for found in comm.allgather(message):
        if found is not None:
            raise kind(found)


def in_root_order(comm: MPI.Comm, given: Mapping[Any, Value], name: str) -> dict[Any, Value]:
    """A dictionary with rank 0's keys, in its order. A key that is a tuple counts as a set.

    One that is built from a set of strings has another order in each process.
    """

    def identity(key: Any) -> Any:
        return frozenset(key) if isinstance(key, tuple) else key

    keys, message = comm.bcast(list(given)), None
    if keys != list(given):
        own = {identity(key): value for key, value in given.items()}
        if len(given) == len(keys) and set(own) == set(map(identity, keys)):
            given = {key: own[identity(key)] for key in keys}
        else:
            message = (
                f"{name} must be the same on every rank, but rank 0 has {keys} and "
                f"rank {comm.rank} has {list(given)}"
            )
    raise_anywhere(comm, message)
    return dict(given)


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Run a block on all ranks, and raise on all of them if it raises on any.

    If the others are stuck in a collective call inside the block, the failed rank raises alone
    after `PATIENCE`, and Firedrake then aborts the job.
    """
    global _has_given_up
    if comm.size == 1:
        yield
        return
    # A communicator of its own cannot be confused with collective calls inside the block.
    private = comm.Dup()
    try:
        yield
    except Exception as error:
        arrived, deadline = private.Ibarrier(), time.monotonic() + PATIENCE
        while not arrived.Test():
            if _has_given_up or time.monotonic() > deadline:
                _has_given_up = True
                raise
            time.sleep(0.001)
        private.allgather((_portable_type(error), _arguments(error, comm.rank)))
        private.Free()
        raise
    private.Ibarrier().Wait()
    failures = [failure for failure in private.allgather(None) if failure]
    private.Free()
    if failures:
        kind, arguments = failures[0]
        raise kind(*arguments)


def _arguments(error: Exception, rank: int) -> tuple:
    """What makes the error again on another rank. Callers may branch on an ``errno``."""
    if isinstance(error, OSError) and error.errno and error.strerror:
        return error.errno, f"{error.strerror} (on rank {rank})", error.filename
    return (f"{error} (on rank {rank})",)


def _portable_type(error: Exception) -> type[Exception]:
    """The nearest built-in type of an error that can be made from a message alone."""
    kinds: tuple = type(error).__mro__
    return next(
        kind
        for kind in kinds
        if kind.__module__ == "builtins" and not issubclass(kind, UnicodeError | ExceptionGroup)
    )
