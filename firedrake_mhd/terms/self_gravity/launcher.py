"""Find g at the start of each step, on the cells that a back end has."""

from collections.abc import Mapping
from math import inf, pi, sqrt
from typing import Any, Protocol

import numpy as np
from firedrake import Function

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import StageCall
from firedrake_mhd.discretisation.records import Stage
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.meshes.forest.moves import Moves
from firedrake_mhd.physics.equations import ENERGY
from firedrake_mhd.runtime.memory import collect_garbage
from firedrake_mhd.terms.self_gravity import work
from firedrake_mhd.terms.self_gravity.poisson import Poisson
from firedrake_mhd.terms.self_gravity.warm_start import MEMORY
from firedrake_mhd.terms.sources.budget import BudgetLauncher
from firedrake_mhd.terms.sources.term import SourceLauncher
from firedrake_mhd.terms.well_balancing.residuals import EQUILIBRIUM

#: The most that a step spans of 1/√(4πGρ). A rate of growth then errs by under 0.05%.
FREE_FALL = 0.1
#: The name under which a checkpoint keeps the last solutions on a forest.
POTENTIALS = "potentials"


class GravityTerm(Protocol):
    """What a launcher needs of a `SelfGravityTerm`."""

    G: float
    place: int
    poisson: Poisson
    acceleration: Function
    is_balanced: bool

    def take(self, potential: np.ndarray) -> None:
        """Make `acceleration` that of a Φ."""

    def potential(self, u: Function) -> Function:
        """Φ of some state."""


class PoissonLauncher(BudgetLauncher):
    """On the user's mesh."""

    def __init__(self, term: GravityTerm, backend: FusedBackend, poisson: Poisson) -> None:
        super().__init__(backend, work.WORK, term.place)
        self._term, self._backend, self._d = term, backend, (d := backend.problem.discretisation)
        layout, self._latest, self.poisson = backend.layout, 0, poisson
        cells, nodes = np.arange(d.cell_count)[:, None], np.arange(d.cell.node_count)
        self._density = layout.node_addresses(cells, nodes).astype(np.intp)
        offsets = layout.lanes * (1 + np.arange(d.cell.dimension))
        self._momentum = self._density[:, None] + offsets[:, None]
        self._steady_inflow: np.ndarray | None = None
        backend.add_nodal_buffer(work.POTENTIAL, 1)

    def start(self, flux: Any) -> None:
        # An equilibrium's density stays, whatever error the divergence of its flow has.
        if EQUILIBRIUM in self._backend.buffers:
            d, steady = self._d, self._backend.read_nodal(EQUILIBRIUM)
            momentum = steady[:, :, 1 : 1 + d.cell.dimension].swapaxes(1, 2)
            if momentum.any():
                self._steady_inflow = self.poisson.transfer.inflow(momentum.copy())

    def survey(self, register: int) -> None:
        self._latest = register

    def begin_stage(self, call: StageCall) -> None:
        self._latest = call.target
        if not call.values[Stage.FIRST]:
            return
        term, poisson, register = self._term, self.poisson, self._read(call.start)
        masses = poisson.transfer.inflow(register.take(self._momentum))
        if self._steady_inflow is not None:
            masses -= self._steady_inflow
        masses *= call.values[Stage.WHOLE_STEP] / 2
        masses += poisson.transfer.masses(register.take(self._density))
        solution = poisson.solve(poisson.nodes.summed(masses), in_step=True)
        self._hand_over(poisson.nodes.in_cells(term.G * solution))

    def longest_step(self) -> float:
        densest = self._read(self._latest).take(self._density).max(initial=0)
        return FREE_FALL / sqrt(4 * pi * self._term.G * densest) if 0 < densest < inf else inf

    def potential(self, u: Function) -> Function:
        """Φ of some state, in a ``Function`` that each call writes again. Collective."""
        return self._term.potential(u)

    def _hand_over(self, potential: np.ndarray) -> None:
        """Only the weak forms need g in its ``Function``, which costs two more copies."""
        backend, layout, device = self._backend, self._backend.layout, self._backend.device
        if backend.assembles:
            self._term.take(potential)
        if backend.problem.captures_shocks:
            device.refill(backend.buffers, work.POTENTIAL, potential[layout.cells])
        pull = self.poisson.transfer.acceleration(potential)
        SourceLauncher.of(backend).refill(self._term.acceleration, pull.swapaxes(1, 2))

    def _read(self, register: int) -> np.ndarray:
        return self._backend.device.read(self._backend.registers[register])


class LeafLauncher(PoissonLauncher):
    """On a forest. What passes on to the next is the last solutions, less an equilibrium's."""

    def __init__(self, term: GravityTerm, backend: FusedBackend, leaves: Leaves) -> None:
        collect_garbage(leaves.comm)  # which holds the matrices of earlier forests
        super().__init__(term, backend, term.poisson.on(leaves))
        self._leaves, self._steady = leaves, np.zeros(self.poisson.nodes.count)
        self._has_past = False
        self._potential: Function | None = None

    def start(self, flux: Any) -> None:
        super().start(flux)
        if self._term.is_balanced:
            self._steady = self.poisson.of_density(self._backend.read_nodal(EQUILIBRIUM)[:, :, 0])
            self.poisson.start_from(np.tile(self._steady, (MEMORY, 1)))

    def take_over(self, earlier: "LeafLauncher") -> None:
        self.start(None)
        if (moved := earlier.departures_on(self._leaves)) is not None:
            self._remember(self.poisson.nodes.from_cells(moved).T + self._steady)

    def departures_on(self, leaves: Leaves) -> np.ndarray | None:
        """``[owned cell, node, age]`` on the next forest, if there has been a step."""
        if not self._has_past:
            return None
        departures = self._in_cells(self.poisson.remembered() - self._steady)
        return Moves(self._leaves, leaves).polynomials(departures)

    def begin_stage(self, call: StageCall) -> None:
        if not self._has_past:
            solution = self.poisson.of_density(self._read(call.start).take(self._density))
            self._remember(np.tile(solution, (MEMORY, 1)))
        super().begin_stage(call)

    def balanced_rate(self) -> np.ndarray | None:
        if not self._term.is_balanced:
            return None
        poisson, steady = self.poisson, self._backend.read_nodal(EQUILIBRIUM)
        pull = poisson.transfer.acceleration(poisson.nodes.in_cells(self._term.G * self._steady))
        rate, pull, axes = np.zeros_like(steady), pull.swapaxes(1, 2), slice(1, 1 + pull.shape[1])
        rate[:, :, axes] = steady[:, :, :1] * pull
        rate[:, :, ENERGY.start] = (steady[:, :, axes] * pull).sum(axis=2)
        return rate

    def kept(self) -> Mapping[str, np.ndarray]:
        return {POTENTIALS: self._in_cells(self.poisson.remembered())} if self._has_past else {}

    def resume(self, kept: Mapping[str, np.ndarray]) -> None:
        if POTENTIALS in kept:
            self._remember(self.poisson.nodes.from_cells(kept[POTENTIALS]).T)

    def potential(self, u: Function) -> Function:
        leaves, poisson = self._leaves, self.poisson
        solution = poisson.of_density(leaves.nodal_values(u)[:, :, 0])
        values = poisson.nodes.in_cells(self._term.G * solution)
        if self._potential is None:
            self._potential = leaves.function(values)
            self._potential.rename("gravitational_potential")
        self._potential.dat.data_wo[leaves.dofs] = values
        return self._potential

    def _remember(self, solutions: np.ndarray) -> None:
        self.poisson.start_from(solutions)
        self._has_past = True

    def _in_cells(self, solutions: np.ndarray) -> np.ndarray:
        """``[owned cell, node, age]``."""
        return np.dstack([self.poisson.nodes.in_cells(each) for each in solutions])
