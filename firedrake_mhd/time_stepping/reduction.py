"""Combine the ranks' reports in one reduction."""

from collections.abc import Sequence
from functools import cache
from math import isfinite
from typing import Any

import numpy as np
from mpi4py import MPI

from firedrake_mhd.discretisation.records import Report


def combine_over_ranks(
    report: np.ndarray, comm: MPI.Comm, first_sum: int = Report.FILTERED
) -> None:
    """Turn each rank's `Report`, and any sums that follow it, into that of all ranks."""
    if comm.size == 1:
        return
    element, combine = _report_reduction(len(report), first_sum)
    comm.Allreduce(MPI.IN_PLACE, [report, 1, element], op=combine)


@cache
def _report_reduction(length: int, first_sum: int) -> tuple[MPI.Datatype, MPI.Op]:
    """A whole report is one element, since MPI may split a buffer between any two elements."""

    def combine(incoming: Any, result: Any, _: Any) -> None:
        a, b = (np.frombuffer(buffer).reshape(-1, length) for buffer in (incoming, result))
        with np.errstate(all="ignore"):
            sums = a[:, first_sum:] + b[:, first_sum:]
            np.maximum(a, b, out=b)
        b[:, first_sum:] = sums

    return MPI.DOUBLE.Create_contiguous(length).Commit(), MPI.Op.Create(combine, commute=True)


def is_sound(report: Sequence[float]) -> bool:
    """Whether the state that a `Report` describes is admissible and finite."""
    rates = report[Report.RATE] + report[Report.GHOST_RATE]
    return report[Report.FAILURE] == 0 and isfinite(report[Report.CHECKSUM] + rates)
