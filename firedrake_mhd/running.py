"""The loop of `MHDSolver.run`."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

from firedrake_mhd.splitting import Stepper


def run(
    solver: Any,
    stepper: Stepper,
    advancing: Callable[[], AbstractContextManager[None]],
    t_end: float,
    dt: float | None,
    outputs: Iterable[Any],
    progress: bool | None,
) -> None:
    """Step to `t_end`. User code may only run outside `advancing`, where the state is current."""
    with advancing():
        while stepper.t < t_end:
            stepper.step(t_end, dt)
