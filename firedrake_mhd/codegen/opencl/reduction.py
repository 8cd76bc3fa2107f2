"""Combine the cells' reports on a device, so that only the result crosses to the host."""

from collections.abc import Callable
from math import ceil

import numpy as np
from firedrake import Constant
from pymbolic import primitives as p

from firedrake_mhd.codegen.builder import MAX, SUM, KernelBuilder
from firedrake_mhd.codegen.device import Buffer, Device
from firedrake_mhd.codegen.opencl.work_group import BATCH, WorkGroupBuilder

#: The work-items of a group, and how many records the group combines into one.
WORK_ITEMS, CHUNK = 64, 512


def tree_reducer(
    device: Device, buffer: Buffer, rows: int, first_sum: int
) -> Callable[[], np.ndarray]:
    """`Device.reducer`, by passes that each leave one record for every `CHUNK`."""
    shape = Constant([0.0, 0.0])
    values = shape.dat.data
    k = WorkGroupBuilder("combine", 1, WORK_ITEMS)
    _combine_chunk(k, shape, rows, first_sum)
    k.finish()

    passes: list[tuple[tuple[int, int], Callable[[], None]]] = []
    count, lanes = buffer.size // rows, device.lanes
    # Binding is collective, so all ranks make as many passes as the one that needs most.
    while not passes or device.comm.allreduce(int(count > 1)):
        groups = max(1, ceil(count / CHUNK))
        result = device.zeros(groups * rows)
        launch = device.bind(k, {"records": buffer, "result": result}, groups)
        passes.append(((count, lanes), launch))
        buffer, count, lanes = result, groups, 1

    def combine() -> np.ndarray:
        for values[:], launch in passes:
            launch()
        return device.read(buffer)

    return combine


def _combine_chunk(k: KernelBuilder, shape: Constant, rows: int, first_sum: int) -> None:
    """`shape` holds the number of records and their lanes, so one kernel serves every mesh."""
    records, result = k.whole_argument("records"), k.cell_argument("result", rows, written=True)
    count, lanes = (k.index(value) for value in k.parameter(shape))
    totals = [k.reduction(MAX if row < first_sum else SUM) for row in range(rows)]
    with k.each(CHUNK) as i:
        record = k.index(BATCH * CHUNK + i)
        with k.only_if(p.Comparison(record, "<", count)):
            first = k.index(record + record // lanes * lanes * (rows - 1))
            k.accumulate({total: records[first + row * lanes] for row, total in enumerate(totals)})
    k.update({result[row]: total for row, total in enumerate(totals)})
