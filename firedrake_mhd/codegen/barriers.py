"""Place barriers where the work-items of a group would otherwise race, and nowhere else."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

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


@dataclass
class _Loop:
    body: set[Access] = field(default_factory=set)
    at_breaks: set[Access] = field(default_factory=set)


class Barriers:
    """Follows a kernel as it is described, in *phases* within which work-items are independent.

    Control flow between phases is the same for the whole group, so barriers go only there. Inside
    a phase it may differ, and is ignored.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._phase: set[Access] | None = None
        # What may have happened since the last barrier, along any path to this point.
        self._pending: frozenset[Access] = frozenset()
        self._loops: list[_Loop] = []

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
        self._separate(accesses, start)
        self._pending |= accesses
        for loop in self._loops:
            loop.body |= accesses

    @contextmanager
    def branch(self) -> Iterator[None]:
        """Statements that may be skipped, and their barriers with them."""
        before = self._pending
        yield
        self._pending |= before

    @contextmanager
    def loop(self) -> Iterator[None]:
        """The body of a loop, whose end may race with its next trip."""
        self._loops.append(loop := _Loop())
        yield
        self._loops.pop()
        self._separate(loop.body, self._program.position)
        self._pending |= loop.at_breaks

    def note_break(self) -> None:
        """The innermost loop may end here."""
        self._loops[-1].at_breaks |= self._pending

    def _separate(self, accesses: set[Access], position: int) -> None:
        if any(access.races_with(earlier) for access in accesses for earlier in self._pending):
            self._program.barrier(position)
            self._pending = frozenset()
