"""How fast a source acts at a point, and a step of it that is stable however fast that is."""

from collections.abc import Callable
from itertools import product

from ufl import (
    And,
    as_vector,
    conditional,
    diff,
    dot,
    gt,
    max_value,
    min_value,
    sqrt,
    unit_vector,
    variable,
)
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from firedrake_mhd.physics.equations import ENERGY, MOMENTUM, State

#: The source at a state, some time after the start.
Rate = Callable[[Expr, Expr], Expr]

#: Of the two values that make the Rosenbrock method ROS2 L-stable, the more accurate.
IMPLICITNESS = 1 - 0.5**0.5
#: A pivot under this means growth by over an e-folding in a step, which the method would damp.
LEAST_PIVOT = 1 - IMPLICITNESS


def jacobian(source: Callable[[Expr], Expr], state: Expr) -> Expr:
    """The source's derivative by the state."""
    unknown = variable(state)
    return expand_derivatives(diff(source(unknown), unknown))


def own_rate(matrix: Expr) -> Expr:
    """An estimate of the size of the `jacobian`'s largest eigenvalue, which needs no units.

    It is exact for cooling, and zero for a force that does not depend on the velocity.
    """
    pairs = product(*map(range, matrix.ufl_shape))
    return sqrt(sum(abs(matrix[i, j] * matrix[j, i]) for i, j in pairs))


def squared_kink(rate: Rate, state: State, step: Expr) -> Expr:
    """How far the source departs from a straight line over an Euler step, as a `squared_change`.

    This sees what a derivative cannot, such as cooling that stops at a floor.
    """
    u, first = state.vector, rate(state.vector, 0)
    # An Euler step of a force alone would pay for the motion that it makes out of the heat.
    force = as_vector(list(first)[MOMENTUM])
    gain = unit_vector(ENERGY.start, len(u)) * (0.5 * dot(force, force) * state.specific_volume)
    middle, last = (rate(u + t * (first + t * gain), t) for t in (step / 2, step))
    return state.squared_change(step * (first - 2 * middle + last))


def is_admissible(state: State) -> Expr:
    """Whether the density and the pressure are positive."""
    return And(gt(state.density, 0), gt(state.pressure, 0))


def rosenbrock_step(
    rate: Rate, matrix: Expr, values: Expr, state_of: Callable[[Expr], State], t: Expr, step: Expr
) -> tuple[Expr, Expr, Expr]:
    """The change over a step of ROS2, that of its first-order companion, and whether to trust them.

    The method is that of Verwer, Spee, Blom and Hundsdorfer (1999). With the whole `jacobian` for
    its `matrix`, it keeps any linear combination of the components that the source keeps.
    """
    size = len(values)
    rows = [
        [int(i == j) - (IMPLICITNESS * step) * matrix[i, j] for j in range(size)]
        for i in range(size)
    ]
    # LU factors in place, with inverted pivots. Reactions, drag and cooling need no pivoting.
    least_pivot: Expr | float = 1
    for j in range(size):
        least_pivot = min_value(least_pivot, rows[j][j])
        rows[j][j] = 1 / max_value(rows[j][j], LEAST_PIVOT)
        for i in range(j + 1, size):
            rows[i][j] = rows[i][j] * rows[j][j]
            for m in range(j + 1, size):
                rows[i][m] = rows[i][m] - rows[i][j] * rows[j][m]

    def solve(right: Expr) -> Expr:
        found = list(right)
        for i in range(size):
            found[i] -= sum(rows[i][j] * found[j] for j in range(i))
        for i in reversed(range(size)):
            found[i] -= sum(rows[i][j] * found[j] for j in range(i + 1, size))
            found[i] *= rows[i][i]
        return as_vector(found)

    first = solve(rate(values, t))
    probe = values + step * first
    # The source need not be defined where the pressure is negative. The caller refuses such a step.
    safe = conditional(is_admissible(state_of(probe)), probe, values)
    second = solve(rate(safe, t + step) - 2 * first)
    return step * (1.5 * first + 0.5 * second), step * first, gt(least_pivot, LEAST_PIVOT)
