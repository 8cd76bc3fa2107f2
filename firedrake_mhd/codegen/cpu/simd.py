"""The CPU schedule: loops run in order, and the cells of a batch fill a vector register."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
from loopy.symbolic import TypeCast, get_dependencies
from pymbolic import primitives as p
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import LANE, Argument, KernelBuilder
from firedrake_mhd.codegen.cpu.vector_target import (
    AtLane,
    Vectoriser,
    call,
    result_types,
    vector_dtype,
    vector_target,
)
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot

CACHE_LINE = 64


class SimdBuilder(KernelBuilder):
    """Makes every real value a vector over the lanes."""

    is_sequential = True

    def __init__(self, name: str, lanes: int, nodes: int) -> None:
        super().__init__(name, lanes, nodes)
        self.target, self._real = vector_target(lanes), vector_dtype(lanes)
        self._own_functions = result_types(lanes)

    def each(self, extent: int) -> AbstractContextManager[Scalar]:
        return self.repeat(extent)

    def nodal(self, columns: int | None = None) -> Array:
        array = self.program.declare(self._name("nodal"), self._real, self.nodes * (columns or 1))
        return Array(array.__getitem__).view(0, columns)

    def staged(self, array: Array, rows: int) -> AbstractContextManager[Array]:
        return nullcontext(array)

    def index(self, value: Scalar) -> Scalar:
        if isinstance(value, Expr):
            whole = self._let(self._lower([value])[0][0])
            places = self.program.declare(self._name("t"), np.int32, self.lanes)
            for lane in range(self.lanes):
                self.program.assign(places[lane], TypeCast(np.int32, call("lane", whole, lane)))
            return places[LANE]
        if LANE.name in get_dependencies(value):
            return value
        # GCC folds the offsets from a 64-bit index into its loads, but not from a 32-bit one.
        place = self.program.declare(self._name("t"), np.int64)
        self.program.assign(place, value)
        return place

    def prefetch(self, slot: Slot) -> None:
        # A batch's cells lie together, so four of them reach most of the batches beside it.
        lanes = np.linspace(0, self.lanes - 1, 4).round().astype(int).tolist()
        for place in slot.places[:: max(1, CACHE_LINE // (8 * self.lanes))]:
            for address in dict.fromkeys(str(AtLane(LANE, i)(place)) for i in lanes):
                self.program.directive(f"__builtin_prefetch(&{address});")

    def finish(self) -> None:
        self.program.keep([argument.name for argument in self.arguments])
        if self._scratch_rows:
            self.program.declare("scratch", self._real, self._scratch_rows)

    def _argument_dtype(self, argument: Argument) -> np.dtype | type:
        return argument.dtype if argument.integer or argument.rows is None else self._real

    def _cell_entry(self, argument: Argument, row: Scalar) -> Scalar:
        # PyOP2 passes a pointer to the batch.
        return p.Variable(argument.name)[self.lanes * row + LANE if argument.integer else row]

    def _scratch(self, first: int, rows: int, columns: int | None) -> Array:
        return Array(p.Variable("scratch").__getitem__).view(first, columns)

    def _emit(self, place: Scalar, value: Scalar) -> None:
        self.program.assign(place, self._vectorise(value))

    def _any(self, condition: Expr) -> Scalar:
        place = self.program.declare(self._name("any"), np.int32)
        self.program.assign(place, call("any", self._vectorise(self._lower([condition])[0][0])))
        return place

    def _vectorise(self, value: Scalar) -> Scalar:
        whole = {argument.name for argument in self.arguments if argument.rows is None}
        return Vectoriser(self.lanes, LANE, whole)(value)


@dataclass(frozen=True)
class VectorSchedule:
    """That of a CPU whose vectors have so many lanes."""

    lanes: int

    def builder(self, name: str, nodes: int) -> SimdBuilder:
        """An empty kernel."""
        return SimdBuilder(name, self.lanes, nodes)
