"""The times of outputs, compared without regard to round-off."""

from fractions import Fraction
from math import floor, inf

from firedrake_mhd.outputs.solution import Solution

#: Times that differ by less than this share are the same.
SAME = 1e-12


def has_reached(t: float, target: float) -> bool:
    """Whether `t` is at or past `target`."""
    return target <= t * (1 + SAME)


def next_multiple(t: float, every: float | None) -> float:
    """The first multiple of an interval after `t`."""
    if every is None or every == inf:
        return inf
    # In decimal, the third multiple of 0.1 is 0.3, and not 0.30000000000000004.
    interval = Fraction(repr(every))
    count = floor(t / every)
    while has_reached(t, float(count * interval)):
        count += 1
    return float(count * interval)


def is_multiple(t: float, every: float | None) -> bool:
    """Whether `t` is a multiple of an interval, 0 being one of any."""
    return t == 0 or has_reached(t, next_multiple(t * (1 - 4 * SAME), every))


def is_in_past(t: float, solver: Solution) -> bool:
    """Whether a series keeps its entry of a time. The solver will write the others anew."""
    return solver.statistics.steps > 0 and has_reached(solver.t, t)
