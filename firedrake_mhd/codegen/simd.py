"""The CPU schedule: loops run in order, and the cells of a batch fill a vector register."""

from contextlib import AbstractContextManager

import numpy as np
from pymbolic import primitives as p
from tsfc.parameters import target
from ufl import conditional
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import LANE, KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array

#: Four doubles fill an AVX2 register, or two of ARM's. Wider batches filter more cells in vain.
LANES = 4


class SimdBuilder(KernelBuilder):
    """Puts every run of statements in an innermost loop over the lanes."""

    target = target

    def __init__(self, name: str, lanes: int, nodes: int) -> None:
        super().__init__(name, lanes, nodes)
        self._in_lane_loop = False

    def each(self, extent: int) -> AbstractContextManager[Scalar]:
        return self.repeat(extent)

    def nodal(self, columns: int | None = None) -> Array:
        size = self.nodes * (columns or 1) * self.lanes
        array = self.program.declare(self._name("nodal"), np.float64, size)
        return Array(lambda row: array[self.lanes * row + LANE]).view(0, columns)

    def finish(self) -> None:
        self._end_statements()
        self.program.keep([argument.name for argument in self.arguments])
        if self._scratch_rows:
            self.program.declare("scratch", np.float64, self._scratch_rows * self.lanes)

    def _new_variable(self) -> Scalar:
        return self.program.declare(self._name("v"), np.float64, self.lanes)[LANE]

    def _emit(self, place: Scalar, value: Scalar) -> None:
        if not self._in_lane_loop:
            self.program.directive("#pragma omp simd")
            self.program.enter(LANE.name, self.lanes)
            self._in_lane_loop = True
        self.program.assign(place, value)

    def _end_statements(self) -> None:
        if self._in_lane_loop:
            self.program.leave()
            self._in_lane_loop = False

    def _any(self, condition: Expr) -> Scalar:
        (holds,) = self.variable(conditional(condition, 1.0, 0.0)).places
        self._end_statements()
        total = p.Sum(tuple(holds.aggregate[lane] for lane in range(self.lanes)))
        return p.Comparison(total, ">", 0.0)

    def _cell_offset(self, rows: int) -> Scalar:
        return 0  # PyOP2 passes a pointer to the batch
