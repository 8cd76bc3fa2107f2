"""The GPU schedule: a work-group holds a batch of cells, with one work-item for each node.

The lane is the fastest index of the work-items, as it is of every array. Variables are private,
and all work-items of a cell compute them alike. What they share is in local memory.
"""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from math import ceil
from typing import Any

import loopy as lp
import numpy as np
from loopy.symbolic import TypeCast, WalkMapper
from pymbolic import primitives as p
from ufl import as_vector, conditional
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import LANE, Argument, KernelBuilder, Reduction
from firedrake_mhd.codegen.opencl.barriers import Access, Barriers
from firedrake_mhd.codegen.opencl.group_flow import GroupFlow
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot

ITEM, BATCH, SCRATCH = p.Variable("item"), p.Variable("batch"), p.Variable("scratch")
#: So many parameters are passed by value, well within the 1024 bytes that all devices allow.
BY_VALUE = 64
#: The most values that a work-item combines in one level of a reduction.
FAN_IN = 8


class WorkGroupBuilder(KernelBuilder):
    """Spreads `each` over the work-items of a cell.

    After its arrays, the kernel takes the start of each cell argument within its buffer, the first
    `BY_VALUE` parameters, and the number of batches.

    Parameters
    ----------
    caches
        Whether there is room in local memory for `cached` inputs.
    """

    target = lp.OpenCLTarget()

    def __init__(self, name: str, lanes: int, nodes: int, caches: bool = True) -> None:
        super().__init__(name, lanes, nodes)
        self.program.hardware_axis(BATCH.name, "batches", "g.0")
        # One axis for both: in a group of 1 × n, PoCL runs the first work-item twice.
        thread = self.program.hardware_axis("thread", lanes * nodes, "l.0")
        for index, value in (LANE, thread % lanes), (ITEM, thread // lanes):
            self.program.assign(self.program.declare(index.name, np.int32), value)
        self._caches, self._barriers = caches, Barriers(self.program)
        self._flow = GroupFlow(self.program, self._barriers)
        self._regions: dict[Scalar, range] = {}
        self._partials: dict[Slot, Slot] = {}
        self._accumulated: dict[Slot, Slot] | None = None
        self._votes = self.shared(1)
        overflow = self._parameters.locate
        self._parameters = Array(lambda i: _parameter(i) if i < BY_VALUE else overflow(i))

    @property
    def local_bytes(self) -> int:
        """The local memory that a work-group needs."""
        return 8 * self.lanes * self._scratch_rows

    def finish(self) -> None:
        self.program.declare(SCRATCH.name, np.float64, self.lanes * self._scratch_rows, local=True)
        for argument in self.arguments:
            if argument.rows is not None:
                self.program.value_argument(_start(argument).name, np.int32)
        count = sum(int(np.prod(constant.ufl_shape)) for constant in self.constants)
        for i in range(min(count, BY_VALUE)):
            self.program.value_argument(_parameter(i).name, np.float64)
        self.program.keep([*(a.name for a in self.arguments), *self.program.value_arguments])

    # Memory

    def nodal(self, columns: int | None = None) -> Array:
        return _Private([self._declare("nodal") for _ in range(columns or 1)].__getitem__).view(
            0, columns
        )

    @contextmanager
    def staged(self, array: Array, rows: int) -> Iterator[Array]:
        with self.scope():
            copy = self._cell_copy(rows)
            yield copy
            with self.each(rows) as row:
                self.set(array[row], copy[row])

    def cached(self, array: Array, rows: int) -> Array:
        if not self._caches:
            return array
        copy = self._cell_copy(rows)
        with self.each(rows) as row:
            self.set(copy[row], array[row])
        return copy

    def _cell_copy(self, rows: int) -> Array:
        """Room for values that lie node by node in global memory, which is read in that order."""
        # An odd length spreads the columns of a node over the banks.
        columns = ceil(rows / self.nodes)
        table = self.shared(self.nodes | 1, columns)
        return _Transposed(lambda i: table[i // columns, i % columns].places[0], table=table)

    def _cell_entry(self, argument: Argument, row: Scalar) -> Scalar:
        place = (BATCH * argument.rows + row) * self.lanes + LANE
        return p.Variable(argument.name)[_start(argument) + place]

    def _scratch(self, first: int, rows: int, columns: int | None) -> Array:
        def locate(row: Scalar) -> Scalar:
            place = SCRATCH[row * self.lanes + LANE]
            self._regions[place] = range(first, first + rows * (columns or 1))
            return place

        # Column by column, so that neighbouring work-items use neighbouring banks.
        return Array(locate, offset=first, columns=columns, column_stride=rows)

    # Statements

    def index(self, value: Scalar) -> Scalar:
        # Left unnamed, an address that is only prefetched is never read: it may be out of bounds.
        if not isinstance(value, Expr):
            return value
        place = self.program.declare(self._name("t"), np.int32)
        self._emit(place, TypeCast(np.int32, self._lower([value])[0][0]))
        return place

    def update(self, assignments: Mapping[Slot, Any]) -> None:
        public = [s for s in assignments if any(isinstance(x, p.Subscript) for x in s.places)]
        if self._barriers.in_phase or not public:
            super().update(assignments)
        elif len(public) == len(assignments):
            with self._on_items(0, 1):
                super().update(assignments)
        else:
            copies = {slot: self.variable(assignments[slot]) for slot in public}
            super().update({s: value for s, value in assignments.items() if s not in copies})
            self.update(copies)

    def _emit(self, place: Scalar, value: Scalar) -> None:
        with self._barriers.phase() as accesses:
            accesses.update(self._accesses(value, writes=False), self._accesses(place, writes=True))
            self.program.assign(place, value)

    def _accesses(self, expression: Scalar, *, writes: bool) -> Iterator[Access]:
        written = {argument.name for argument in self.arguments if argument.written}
        finder = _Subscripts()
        finder(expression)
        for place in finder.found:
            if place.aggregate == SCRATCH:
                yield Access(SCRATCH.name, self._regions[place], writes)
            elif place.aggregate.name in written:
                yield Access(place.aggregate.name, range(1), writes)

    # Reductions

    def reduction(self, kind: Reduction, components: int | None = None) -> Slot:
        total = super().reduction(kind, components)
        # A work-item's own share, which is empty outside `each`.
        self._partials[total] = super().reduction(kind, components)
        return total

    def accumulate(
        self, contributions: Mapping[Slot, Expr], also: Mapping[Slot, Expr] | None = None
    ) -> None:
        if self._accumulated is not None:
            self._accumulated |= {total: self._partials[total] for total in contributions}
            contributions = {self._partials[total]: v for total, v in contributions.items()}
        super().accumulate(contributions, also)

    def _combine(self, partials: dict[Slot, Slot], width: int) -> None:
        """Add the shares of the first work-items to the totals, by a tree that ignores `lanes`."""
        kinds = [self._reductions[total] for total in partials for _ in total.places]
        totals, own = (
            Slot([place for slot in slots for place in slot.places], (len(kinds),))
            for slots in (partials.keys(), partials.values())
        )

        def fold(slot: Slot, others: list[Slot]) -> None:
            columns = [[row[i] for row in (slot, *others)] for i in range(len(kinds))]
            folded = [reduce(kind.combine, c) for kind, c in zip(kinds, columns, strict=True)]
            self.set(slot, as_vector(folded))

        widths = _tree_widths(width)
        # Those that work on the first level keep their shares to themselves, which saves room.
        skipped = widths[1] if len(widths) > 1 else 0
        with self.scope():
            board = self.shared(width - skipped, len(kinds))
            with self._on_items(skipped, width):
                self.set(board[ITEM - skipped], own)
            for wide, narrow in pairwise(widths):
                whole = wide - wide % narrow
                with self._on_items(0, narrow):
                    fold(own, [board[ITEM + (i - skipped)] for i in range(narrow, whole, narrow)])
                    if whole < wide:
                        with self._on_items(0, wide - whole):
                            fold(own, [board[ITEM + (whole - skipped)]])
                    self.set(board[ITEM], own)
                skipped = 0
            fold(totals, [board[i] for i in range(widths[-1])])
        self.set(own, as_vector([kind.neutral for kind in kinds]))

    # Control flow

    @contextmanager
    def each(self, extent: int) -> Iterator[Scalar]:
        if self._barriers.in_phase:
            with self.repeat(extent) as iteration:
                yield iteration
            return
        accumulated = self._accumulated = {}
        with self._on_items(0, extent), ExitStack() as stack:
            iteration = ITEM
            if extent > self.nodes:
                trip = stack.enter_context(self.repeat(ceil(extent / self.nodes)))
                iteration = ITEM + self.nodes * trip
                if extent % self.nodes:
                    stack.enter_context(self.only_if(p.Comparison(iteration, "<", extent)))
            yield iteration
        self._accumulated = None
        if accumulated:
            self._combine(accumulated, min(extent, self.nodes))

    @contextmanager
    def repeat(self, extent: int) -> Iterator[Scalar]:
        if not self._barriers.in_phase:
            with self._flow.repeat(extent) as trip:
                yield trip
            return
        # Loopy drops a loop of one trip, which would make a break in it leave the group's loop.
        with super().repeat(max(extent, 2)) as trip:
            yield trip
            if extent == 1:
                self.program.directive("break;")

    def only_if(self, test: Scalar) -> AbstractContextManager[None]:
        return super().only_if(test) if self._barriers.in_phase else self._flow.only_if(test)

    def break_if(self, test: Scalar) -> None:
        if self._barriers.in_phase:
            super().break_if(test)
        else:
            self._flow.break_if(test)

    @contextmanager
    def _on_items(self, first: int, stop: int) -> Iterator[None]:
        """A phase for some of each cell's work-items."""
        with self._barriers.phase(), ExitStack() as stack:
            if first > 0:
                stack.enter_context(self.only_if(p.Comparison(ITEM, ">=", first)))
            if stop < self.nodes:
                stack.enter_context(self.only_if(p.Comparison(ITEM, "<", stop)))
            yield

    def _any(self, condition: Expr) -> Scalar:
        vote = conditional(condition, 1.0, 0.0)
        # Inside `each` no barrier can follow, so a work-item may decide for itself.
        if self.lanes > 1 and not self._barriers.in_phase:
            self.set(self._votes[0], vote)
            votes = [SCRATCH[lane] for lane in range(self.lanes)]
            self._regions |= dict.fromkeys(votes, range(1))
            vote = Slot([self._let(p.Sum(tuple(votes)))])
        return p.Comparison(self.index(vote), ">", 0)


class _Private(Array):
    """A row for each work-item, which sees no other."""

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__((0, key[1]) if isinstance(key, tuple) else 0)


@dataclass(frozen=True, kw_only=True)
class _Transposed(Array):
    """A flat array that is stored as a table, column by column."""

    table: Array

    def view(self, offset: Scalar, columns: int | None = None) -> Array:
        if (offset, columns) == (0, self.table.columns):
            return self.table
        return super().view(offset, columns)


class _Subscripts(WalkMapper):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[p.Subscript] = []

    def map_subscript(self, place: p.Subscript) -> None:
        self.found.append(place)


def _start(argument: Argument) -> Scalar:
    return p.Variable(f"{argument.name}_start")


def _parameter(number: int) -> Scalar:
    return p.Variable(f"parameter{number}")


def _tree_widths(width: int) -> list[int]:
    """How many values are left at each level of the shallowest tree within `FAN_IN`."""
    levels = next(n for n in range(1, width + 1) if FAN_IN**n >= width)
    fan = next(n for n in range(1, width + 1) if n**levels >= width)
    return [ceil(width / fan**level) for level in range(levels)]
