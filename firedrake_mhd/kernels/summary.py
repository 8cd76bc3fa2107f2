"""The numbers that follow a cell's nodes in a level, for its neighbours and the next step."""

from enum import IntEnum

from firedrake_mhd.problem import Problem


class Summary(IntEnum):
    """The published scheme has the first row alone."""

    LEAST_ENTROPY = 0
    GREATEST_ENTROPY = 1
    SPREAD = 2  #: the `spread_of` the nodal entropies
    NOISE = 3  #: the `noise_level`
    JUMP = 4  #: in velocity, at the step's start. A ghost's is negative, and stands for its cell's


def summary_rows(problem: Problem) -> int:
    """How many of the `Summary`'s rows a problem's levels have."""
    return len(Summary) if problem.captures else 1
