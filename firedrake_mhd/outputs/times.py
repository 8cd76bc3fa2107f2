"""The times of outputs, compared without regard to round-off."""

from fractions import Fraction
from math import floor, inf

from firedrake_mhd.outputs.solution import Solution

#: Times are the same if they differ by the first of these shares, as a spreadsheet's 15 digits do.
#: Adding up steps can lead to the second, which counts only while it is a small part of a step.
ROUNDED, ADDED_UP, PART_OF_STEP = 1e-14, 1e-12, 1e-3


def round_off(t: float, step: float) -> float:
    """How far another time may be from `t` and be the same. A `step` of zero is unknown."""
    return min(ADDED_UP * t, max(ROUNDED * t, PART_OF_STEP * (step or inf)))


def has_reached(t: float, target: float, step: float) -> bool:
    """Whether `t` is at or past `target`."""
    return target <= t + round_off(t, step)


def next_multiple(t: float, every: float | None, step: float) -> float:
    """The first multiple of an interval after `t`."""
    if every is None or every == inf:
        return inf
    # In decimal, the third multiple of 0.1 is 0.3, and not 0.30000000000000004.
    interval = Fraction(repr(every))
    count = floor(t / every)
    while has_reached(t, float(count * interval), min(step or inf, every)):
        count += 1
    return float(count * interval)


def is_multiple(t: float, every: float | None, step: float) -> bool:
    """Whether `t` is a multiple of an interval, 0 being one of any."""
    step = min(step or inf, every or inf)
    return t == 0 or has_reached(t, next_multiple(t - 4 * round_off(t, step), every, step), step)


def is_in_past(t: float, solver: Solution) -> bool:
    """Whether a series keeps its entry of a time. The solver will write the others anew."""
    return solver.statistics.steps > 0 and has_reached(solver.t, t, solver.dt)
