"""The per-cell records that kernels read and write, beside the state itself."""

from enum import IntEnum

from pymbolic.primitives import Comparison
from ufl import conditional, gt
from ufl.core.expr import Expr

from firedrake_mhd.codegen.parameters import Parameter
from firedrake_mhd.codegen.storage import Slot


class Report(IntEnum):
    """The rows of what a cell, or a boundary face, has to say about a step.

    Those before `FILTERED` are combined by their maximum, the others by their sum.
    """

    RATE = 0  #: the CFL rate, at the step's end
    GHOST_RATE = 1  #: the same for a boundary's ghost, at its fastest during the step
    LIMITING = 2  #: 1 − f in the last stage
    MAX_LIMITING = 3
    MINUS_PRESSURE = 4
    FAILURE = 5  #: a `Failure`
    SOURCE_RATE = 6  #: at which the sources act, at its highest during the step
    COLDNESS = 7  #: ``E/e``, at the step's end, if there is dual energy to call for
    FILTERED = 8
    FLATTENED = 9
    POWELL = 10  #: the share of Powell's term that each stage took
    DUAL_ENERGY = 11  #: how far the cell left E in each stage
    ENERGY_ERROR = 12  #: the energy that it has gained by that
    CHECKSUM = 13  #: not finite if the state is not: kernels built with -ffast-math cannot tell


class Failure(IntEnum):
    """Why a step cannot be accepted."""

    NONE = 0
    PRESSURE = 1
    DENSITY = 2
    GHOST_PRESSURE = 3
    GHOST_DENSITY = 4
    SOURCE = 5


class Stage(IntEnum):
    """The components of the parameter that says which stage a kernel is to do."""

    START_WEIGHT = 0  #: a
    STEP = 1  #: h Δt
    FIRST = 2
    LAST = 3
    ELAPSED = 4  #: from the step's start to the stage's input
    SPAN = 5  #: from the step's start to the stage's result
    WHOLE_STEP = 6  #: Δt
    OVERSHOOTS = 7  #: whether all stages so far are Euler steps


STAGE = Parameter("stage", (len(Stage),))


class Summary(IntEnum):
    """What follows a cell's nodes in a register, for its neighbours and for the next step.

    The published scheme has the first row alone.
    """

    LEAST_ENTROPY = 0
    GREATEST_ENTROPY = 1
    RELAXATION = 2  #: of those bounds: see `relaxation_of`
    NOISE = 3  #: the `noise_level`
    JUMP = 4  #: in velocity, at the step's start


#: Those in which several cells together have the least of their values, and not the greatest.
LEAST_ROWS = Summary.LEAST_ENTROPY, Summary.RELAXATION


def so_far(stage: Slot, row: Expr) -> Expr:
    """A row of the report that gathers over a step: zero in its first stage."""
    return conditional(gt(stage[Stage.FIRST.value], 0), 0.0, row)


def is_set(flags: Slot, flag: IntEnum) -> Comparison:
    """A kernel's test of one component of a parameter, such as `Stage.LAST`."""
    return Comparison(flags.places[flag], ">", 0.0)
