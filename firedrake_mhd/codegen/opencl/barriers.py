"""Place barriers where the work-items of a group would otherwise race."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.program import Program


@dataclass(frozen=True)
class Access:
    """A read or a write, somewhere in a range of an array's rows."""

    array: str
    rows: range
    writes: bool

    def races_with(self, other: "Access") -> bool:
        """Whether the order of the two matters."""
        overlap = self.rows.start < other.rows.stop and other.rows.start < self.rows.stop
        return self.array == other.array and overlap and (self.writes or other.writes)


class Barriers:
    """Follows a kernel as it is described, in *phases* within which work-items are independent.

    Barriers go only between phases, where all work-items follow the same control flow.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._phase: set[Access] | None = None
        self._since_barrier: set[Access] = set()

    @property
    def in_phase(self) -> bool:
        """Whether work-items are on their own."""
        return self._phase is not None

    @contextmanager
    def phase(self) -> Iterator[set[Access]]:
        """Statements that wait for earlier ones if the accesses put in the set need it."""
        if self._phase is not None:
            yield self._phase
            return
        start, accesses = self._program.position, set[Access]()
        self._phase = accesses
        yield accesses
        self._phase = None
        if any(access.races_with(other) for access in accesses for other in self._since_barrier):
            self._program.barrier(start)
            self._since_barrier.clear()
        self._since_barrier |= accesses

    @contextmanager
    def loop_while(self, test: Scalar) -> Iterator[None]:
        """A loop around phases. The barrier at its head leads both into its body and out of it."""
        with self._program.group_loop(test):
            self._since_barrier.clear()
            yield
        self._since_barrier.clear()
