"""Call the user's code during a run."""

from collections.abc import Callable

from firedrake_mhd.outputs.base import Output
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.runtime.arguments import require_arguments


class CallbackOutput(Output):
    """Call a function of the solver, on every rank, at the start and end and in between.

    Parameters
    ----------
    function
        Called as ``function(solver)``. It may write to ``solver.state``.
    every
        The interval in the simulation's time. ``None`` is after each step.
    """

    each_step = True

    def __init__(
        self, function: Callable[[Solution], object], *, every: float | None = None
    ) -> None:
        if not callable(function):
            raise ValueError(f"function must be callable with the solver, not {function!r}")
        require_arguments(function, "solver", "an output's function")
        super().__init__(every=every)
        self._function = function

    def write(self, solver: Solution) -> None:
        """Call the function."""
        self._function(solver)
