"""Checkpoints: all that is needed to continue a run."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

from firedrake import Function

from firedrake_mhd.physics.constraints import EntropyFilter, Floors
from firedrake_mhd.splitting import Control, Statistics


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """A saved run."""

    mesh: Any
    state: Function
    t: float
    degree: int
    gamma: float
    riemann: str
    entropy_filter: EntropyFilter
    floors: Floors
    least_entropy: Function | None
    limiting: Function
    statistics: Statistics
    control: Control
    last_step: float


def write_checkpoint(checkpoint: Checkpoint, path: str | PathLike) -> None:
    raise NotImplementedError
