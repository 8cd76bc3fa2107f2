"""The strong-stability-preserving Runge–Kutta schemes of third order that a step may use."""

from typing import NamedTuple

from firedrake_mhd.meshes.stability import DECAY_LIMIT


class RungeKuttaStage(NamedTuple):
    """``a uⁿ + (1 − a) u + h Δt L(u)``, where u is the stage before. Times are shares of Δt."""

    start: float  #: a
    step: float  #: h
    elapsed: float  #: the time of u

    @property
    def span(self) -> float:
        """The time of the result."""
        return (1 - self.start) * self.elapsed + self.step


class RungeKutta(NamedTuple):
    """A scheme that keeps nothing but the step's start and the stage before.

    Attributes
    ----------
    euler_stages
        How many stages at the start are plain Euler steps, which overshoot a smooth peak.
    safety
        The share of the waves' stability limit that an automatic step takes.
    decay_limit
        The largest product of the step and a rate of decay that it is given.
    """

    stages: tuple[RungeKuttaStage, ...]
    euler_stages: int
    safety: float
    decay_limit: float


def _stages(*rows: tuple[float, float, float]) -> tuple[RungeKuttaStage, ...]:
    return tuple(RungeKuttaStage(*row) for row in rows)


#: SSPRK3, of Shu and Osher (1988).
THREE_STAGES = RungeKutta(
    _stages((0, 1, 0), (3 / 4, 1 / 4, 1), (1 / 3, 2 / 3, 1 / 2)),
    euler_stages=1,
    safety=0.9,
    decay_limit=DECAY_LIMIT,
)
#: That of Kraaijevanger (1991), whose Euler steps are half as long as the step. Travelling modes
#: set its limit, and nearer to it they would carry noise far, and up a steep atmosphere.
FOUR_STAGES = RungeKutta(
    _stages((0, 1 / 2, 0), (0, 1 / 2, 1 / 2), (2 / 3, 1 / 6, 1), (0, 1 / 2, 1 / 2)),
    euler_stages=2,
    safety=0.8,
    decay_limit=2 * DECAY_LIMIT,
)
