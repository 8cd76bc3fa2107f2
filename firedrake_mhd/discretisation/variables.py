"""The variables in which a stage mixes, damps and filters a cell."""

from dataclasses import dataclass, replace

import numpy as np
from firedrake import Function
from ufl import as_vector
from ufl.core.expr import Expr

from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.gradients import inverse_areas
from firedrake_mhd.physics.background import NO_BACKGROUND, Background
from firedrake_mhd.physics.constraints import Node, with_positive_density
from firedrake_mhd.physics.energies import Weights, omitted_change, omitted_energy, shifted
from firedrake_mhd.physics.equations import ENERGY, MOMENTUM, State
from firedrake_mhd.physics.system import IdealMHD

#: The name of the array of `Variables.backgrounds`.
BACKGROUND = "background"


def background_rows(d: Discretisation, background: Function, cells: np.ndarray) -> np.ndarray:
    """That array, as ``[cell, row, column]``."""
    values, masses = d.values_of(background), d.masses()[:, :, None]
    whole = np.zeros_like(values[:, :1])
    whole[:, 0, :3] = (masses * values[:, :, :3]).sum(axis=1) / masses.sum(axis=1)
    whole[:, 0, 3] = (values[:, :, :3] ** 2).sum(axis=2).max(axis=1)
    forces = np.linalg.norm(np.cross(values[:, :, 3:], values[:, :, :3]), axis=2)
    whole[:, 0, 4] = forces.max(axis=1) / np.sqrt(12 * inverse_areas(d)[: d.cell_count])
    return np.hstack([values, whole])[cells]


@dataclass(frozen=True)
class Variables:
    """``(ρ, ρv, b, W)`` and any further components. By default they are the conserved ones.

    Attributes
    ----------
    backgrounds
        ``[row, column]``: the `Background` of each node, then the cell's mean B₀, its greatest
        ``|B₀|²``, and its `held_pressure`.
    """

    equations: IdealMHD
    weights: Weights = Weights()  # noqa: RUF009  # frozen
    backgrounds: Array | None = None
    nodes: int = 0

    @property
    def are_conserved(self) -> bool:
        """Whether they are the conserved ones."""
        return self.backgrounds is None and not isinstance(self.weights.magnetic, Expr)

    @property
    def held_pressure(self) -> Expr | float:
        """About the RMS variation of P in the cell that the background's force can hold."""
        return 0 if self.backgrounds is None else self.backgrounds[self.nodes, 4]

    def state(self, n: Scalar, conserved: Expr) -> State:
        """Of conserved values at a node. With the number of nodes for `n`, of a cell's mean."""
        state = self.equations.state(conserved)
        state.background = self._background(n)
        return state

    def of(self, n: Scalar, conserved: Expr) -> Expr:
        """From the conserved ones."""
        state = self.state(n, conserved)
        omitted = omitted_energy(state, self.weights)
        return shifted(conserved, field=-state.background.field, energy=-omitted)

    def conserved(self, n: Scalar, values: Expr) -> Expr:
        """The reverse. The density need not be positive."""
        whole = shifted(values, field=self._background(n).field)
        state = self.state(n, with_positive_density(whole))
        return shifted(whole, energy=omitted_energy(state, self.weights))

    def rate(self, n: Scalar, conserved: Expr, rate: Expr) -> Expr:
        """From that of some `conserved` values."""
        return shifted(rate, energy=-omitted_change(self.state(n, conserved), rate, self.weights))

    def conserved_rate(self, n: Scalar, conserved: Expr, rate: Expr) -> Expr:
        """The reverse."""
        return shifted(rate, energy=omitted_change(self.state(n, conserved), rate, self.weights))

    def centre(self, mean: Expr) -> State:
        """The state of a cell's mean, whose heat has nothing of what W omits."""
        return self.state(self.nodes, self.conserved(self.nodes, mean))

    def node(self, values: Expr) -> Node:
        """What the filter's constraints ask about some values."""
        if self.backgrounds is None:
            return self.equations.node(self.conserved(0, values))
        node = replace(self, backgrounds=None).node(values)
        return replace(node, energy=node.energy + self.backgrounds[self.nodes, 3])

    def powell_term(self, n: Scalar, conserved: Expr, term: Expr) -> Expr:
        """From that of the conserved variables. ``J×B`` has its force already."""
        parts = list(term)
        parts[MOMENTUM] = [self.weights.stress * part for part in parts[MOMENTUM]]
        energy = parts[ENERGY.start] - omitted_change(self.state(n, conserved), term, Weights())
        parts[ENERGY.start] = self.weights.magnetic * energy
        return as_vector(parts)

    def _background(self, n: Scalar) -> Background:
        return NO_BACKGROUND if self.backgrounds is None else Background.of(self.backgrounds[n])
