"""Poisson's equation, in continuous elements on the gas's own nodes."""

from functools import cache, partial
from typing import Any

import numpy as np

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.terms.self_gravity.leaf_nodes import LeafNodes
from firedrake_mhd.terms.self_gravity.multigrid import Multigrid
from firedrake_mhd.terms.self_gravity.nodes import (
    ContinuousNodes,
    product,
    submatrix,
)
from firedrake_mhd.terms.self_gravity.open_sides import OpenSides
from firedrake_mhd.terms.self_gravity.sides import Sides
from firedrake_mhd.terms.self_gravity.transfer import Transfer
from firedrake_mhd.terms.self_gravity.warm_start import WarmStarted


class Poisson:
    """``∫∇Φ·∇w = −4π ∫ρw``, with G = 1. All methods are collective.

    Where no side is open, ρ and Φ are less their means.

    Parameters
    ----------
    order
        That of the series on the open sides, or ``None``.
    """

    def __init__(self, d: Discretisation, sides: Sides, order: int | None) -> None:
        self._d, self._sides, self._order = d, sides, order
        self._nodes_of = cache(
            partial(LeafNodes, d) if isinstance(d, Leaves) else partial(ContinuousNodes, d)
        )
        self.nodes = nodes = self._nodes_of(max(d.degree, 1))
        self.transfer = Transfer(d, nodes.cell, sides.passable)
        self._open = None if sides.is_closed else OpenSides(d, sides, self._nodes_of, order)
        self._free = free = ~nodes.are_on(sides.open)
        volumes = nodes.summed(self.transfer.masses(np.ones((d.cell_count, d.cell.node_count))))
        self._shares = volumes / d.comm.allreduce(float(volumes.sum()))

        whole = nodes.stiffness()
        matrix, self._coupling = submatrix(whole, free, free), submatrix(whole, free, ~free)
        closed = sides.is_closed
        solver = Multigrid(d, matrix, self._coarsenings(sides), is_singular=closed)
        self.system = WarmStarted(d.comm, matrix, solver, is_singular=closed)

    def on(self, leaves: Leaves) -> "Poisson":
        """The same equation on parts of its cells."""
        return Poisson(leaves, self._sides.on(leaves), self._order)

    def of_density(self, density: np.ndarray) -> np.ndarray:
        """Φ at this rank's nodes, to round-off, from ``[owned cell, node]``."""
        return self.solve(self.nodes.summed(self.transfer.masses(density)))

    def solve(self, masses: np.ndarray, *, in_step: bool = False) -> np.ndarray:
        """Φ at this rank's nodes, from ``∫ρw``. Only a solve `in_step` is remembered."""
        comm, system, potential = self._d.comm, self.system, np.empty(len(masses))
        gross = 4 * np.pi * system.norm(masses)
        if not np.isfinite(gross):
            raise ValueError("SelfGravity needs a density that is finite")
        if self._open:
            potential[~self._free] = values = self._open(masses)
            right = -4 * np.pi * masses[self._free] - product(self._coupling, values)
            net = gross
        else:
            right = 4 * np.pi * (comm.allreduce(float(masses.sum())) * self._shares - masses)
            net = system.norm(right)
        found = system.advance(right, gross, net) if in_step else system.exact(right, gross)
        if not self._open:
            return found - comm.allreduce(float(found @ self._shares))
        potential[self._free] = found
        return potential

    def start_from(self, potentials: np.ndarray) -> None:
        """Remember ``[age, node]`` as the last solutions."""
        self.system.remember(np.ascontiguousarray(potentials[:, self._free]))

    def remembered(self) -> np.ndarray:
        """The reverse, with zero on the open sides."""
        potentials = np.zeros((len(self.system.solutions), self.nodes.count))
        potentials[:, self._free] = self.system.solutions
        return potentials

    def _coarsenings(self, sides: Sides) -> list[Any]:
        """The interpolations between the free nodes of degrees that halve down to 1."""
        found, fine, free = [], self.nodes, self._free
        while fine.cell.degree > 1:
            coarse = self._nodes_of(fine.cell.degree // 2)
            kept = ~coarse.are_on(sides.open)
            found.append(submatrix(fine.interpolation_from(coarse), free, kept))
            fine, free = coarse, kept
        return found
