"""How a term of the equations adds arrays and launches of its own to a back end."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from firedrake_mhd.codegen.device import Exchange
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.stage.additions import Variant

Launch = Callable[[], None]
#: How many batches can run during a halo exchange, and that exchange.
Overlap = tuple[int, Exchange]


class StageCall(NamedTuple):
    """A stage that a back end is about to compute. Registers are known by their numbers."""

    variant: Variant
    values: Sequence[float]  #: the rows of `Stage`
    follows_euler: bool  #: whether there are stages before it, and all are Euler steps
    start: int
    source: int
    target: int


@dataclass
class Gains:
    """What the sources have given this rank's gas, in the stages since the last first one."""

    mass: float = 0.0
    energies: list[float] = field(default_factory=list)  #: one for each source

    def add_energies(self, first: int, energies: Iterable[float]) -> None:
        """Those of the sources from some place on."""
        for place, energy in enumerate(energies, first):
            self.energies += [0.0] * (place + 1 - len(self.energies))
            self.energies[place] += float(energy)


class Launcher:
    """The back end calls these, and each does nothing unless a subclass says so."""

    def start(self, flux: RiemannSolver) -> None:
        """Once, before any state is loaded. All launchers have then been made."""

    def take_over(self, earlier: Any) -> None:
        """In place of `start`, from the same term's launcher on the cells that there were."""

    def kept(self) -> Mapping[str, np.ndarray]:
        """For a checkpoint of a forest: ``[owned cell, ...]``, under frozen names. Collective."""
        return {}

    def resume(self, kept: Mapping[str, np.ndarray]) -> None:
        """After `start`, from what all launchers had `kept`."""

    def balanced_rate(self) -> np.ndarray | None:
        """``[owned cell, node, component]``: that at an equilibrium, if its term `is_balanced`."""
        return None

    def read_fields(self) -> None:
        """Evaluate again what user code may have changed."""

    def survey(self, register: int) -> None:
        """Take note of a state that no step has made."""

    def begin_stage(self, call: StageCall) -> None:
        """Before each stage."""

    def before_cells(self, variant: Variant, source: int) -> Sequence[Launch]:
        """Make any arrays that a stage's kernel needs, and give the launches that precede it."""
        return ()

    def add_gains(self, gains: Gains) -> None:
        """Count in what the term has given the gas."""

    def longest_step(self) -> float:
        """That which the term allows on this rank, after the last stage or survey."""
        return float("inf")

    def overlap(self, variant: Variant) -> Overlap | None:
        """If those launches have filled the register's halo: the exchange that takes its place."""
        return None


def in_turn(launches: Sequence[Launch]) -> Launch:
    """One launch of several."""

    def launch() -> None:
        for each in launches:
            each()

    return launch
