"""Check that a state which the user calls an equilibrium is one, and find what is left to act."""

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np
from firedrake import Function
from ufl import as_vector, elem_mult, max_value, sqrt
from ufl.core.expr import Expr

from firedrake_mhd.meshes.gradients import inverse_areas
from firedrake_mhd.meshes.spaces import format_point, interpolated, nodal_space
from firedrake_mhd.physics.equations import ENERGY, MOMENTUM
from firedrake_mhd.physics.forces import as_force, squared_stress_gradient
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.physics.system import joined
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.expressions import one_sided
from firedrake_mhd.terms.sources.base import SourceTerm
from firedrake_mhd.terms.sources.term import Sources
from firedrake_mhd.terms.well_balancing.exact_rates import ExactRates
from firedrake_mhd.terms.well_balancing.term import Equilibrium, Recorder

#: If what is left of the forces is above the first of these shares, the user is told. Above the
#: second the state is refused. Data on a coarse mesh can be wrong by the first.
DOUBTFUL, UNSTEADY = 0.01, 0.1
#: A force under this share of the energy density over the cell's size is round-off.
NOISE = 2e-13
#: At a kink, quadrature errs by up to this share of a cell's gradient. A jump is worse than that.
KINK = 0.25


class Share(NamedTuple):
    """A term's part in a balance."""

    rate: np.ndarray  #: ``[cell, node, component]``
    forces: np.ndarray  #: ``[cell]``: the size of what cancels within it
    record: Recorder


class FluxTerm(Protocol):
    """A term with fluxes of its own, which may or may not be part of a balance."""

    name: str

    def varying_data(self) -> Sequence[Expr]:
        """Whatever in its coefficients varies in space."""

    def share_in(self, budget: "Budget") -> Share | None:
        """``None`` if it is to act in full, with its error."""


def checked_equilibrium(
    problem: Problem,
    primitive: Primitive,
    gas: Function,
    sources: Sources | None,
    flux_terms: Sequence[FluxTerm],
) -> Equilibrium:
    """Refuse a state that is not steady. `gas` has its values at the nodes."""
    if sources:
        sources.follow(gas, 0.0)
    d, budget = problem.discretisation, Budget(problem, primitive, gas, sources, flux_terms)
    shares = {term.name: share for term in flux_terms if (share := term.share_in(budget))}
    rate = sum((share.rate for share in shares.values()), budget.ideal.nodal)
    if sources and (found := [each for each in sources.terms if each.is_approximate]):
        rate = budget.without_error_of(found, rate)
    unbalanced, left_over = budget.imbalance(rate, [share.forces for share in shares.values()])
    if not unbalanced <= UNSTEADY:
        raise ValueError(
            f"equilibrium is not steady under the given sources and boundaries: "
            f"{_describe(problem, unbalanced, left_over)}"
        )
    if unbalanced > DOUBTFUL:
        message = _describe(problem, unbalanced, left_over)
        if d.comm.rank == 0:
            warnings.warn(
                f"equilibrium is only roughly steady, and will move as it should: {message}",
                stacklevel=5,
            )
    scalars, equations, state = nodal_space(d.mesh, d.degree), problem.equations, gas
    if equations.size > len(gas):
        fractions = equations.given_fractions(primitive)
        masses = [gas[0] * d.interpolate(one_sided(c, d), scalars) for c in fractions]
        state = d.interpolate(joined(gas, [0] * len(equations.auxiliary), masses), problem.space)
    recorders = {name: share.record for name, share in shares.items()}
    return Equilibrium(state, budget.without_round_off(rate), recorders)


def _describe(problem: Problem, share: float, left_over: np.ndarray) -> str:
    d = problem.discretisation
    worst = [(left_over[i], tuple(d.geometry.centres[i])) for i in np.argsort(left_over)[-1:]]
    _, point = max(d.comm.allreduce(worst))
    amount = f"{share:.0%} of its forces are" if share < 1 else "its forces are"
    return f"{amount} not balanced, most of all near {format_point(np.array(point))}"


class Budget:
    """The exact rates, and their sizes in each owned cell as forces over its energy density.

    Attributes
    ----------
    ideal
        The `ExactRate` under the ideal fluxes and the sources.
    scales, noise
        ``[cell, component]``: what turns a rate into such a force. ``[cell]``: its round-off.
    """

    def __init__(
        self,
        problem: Problem,
        primitive: Primitive,
        gas: Function,
        sources: Sources | None,
        flux_terms: Sequence[FluxTerm],
    ) -> None:
        self.problem, self._d, self.gas = problem, (d := problem.discretisation), gas
        data = [each for term in flux_terms for each in term.varying_data()]
        self.exact = ExactRates(problem, primitive, data)
        cells, densest = d.cell_dofs[: d.cell_count], Function(nodal_space(d.mesh, 0, len(gas)))
        densest.dat.data_wo[cells] = d.nodal_values(gas).max(axis=1)
        state = problem.equations.state(densest)
        units = as_force(state, as_vector([1] * len(gas))) / state.energy
        self._units = interpolated(units, densest.function_space())
        self.scales = self._units.dat.data_ro[cells]
        self.noise = NOISE * np.sqrt(inverse_areas(d))
        with problem.at_equilibrium():
            self.ideal = self.exact.ideal(sources.total if sources else None)
            self._stresses, self._forces = self._find_forces(sources)

    def without_round_off(self, rate: np.ndarray) -> Function:
        """A function of ``[cell, node, component]``."""
        is_real = np.abs(rate).max(axis=1) * self.scales > self.noise[:, None]
        return self._d.function(np.where(is_real[:, None], rate, 0))

    def without_error_of(self, terms: Sequence[SourceTerm], rate: np.ndarray) -> np.ndarray:
        """A `rate` without its force and that force's work, if they may be these sources' error.

        The cells' means decide, since they converge faster than a gradient does at the nodes.
        """
        d, gas = self._d, self.problem.equations.state(self.gas)
        with self.problem.at_equilibrium():
            first, *others = (term(gas, self.problem.time) for term in terms)
            pull = d.nodal_values(interpolated(sum(others, first), d.space))
        force, weights = rate[:, :, MOMENTUM], d.cell.weights / d.cell.weights.sum()
        left, whole = (
            d.comm.allreduce(float(np.linalg.norm(weights @ each, axis=1) @ self.exact.volumes))
            for each in (force, pull[:, :, MOMENTUM])
        )
        if not left <= DOUBTFUL * whole:
            return rate
        values, rate = d.nodal_values(self.gas), rate.copy()
        velocity, power = values[:, :, MOMENTUM] / values[:, :, :1], rate[:, :, ENERGY.start]
        # The projection of a product is not quite the product of the projections.
        most = 2 * np.prod([np.linalg.norm(v, axis=2).max(axis=1) for v in (velocity, force)], 0)
        is_work = np.abs(power).max(axis=1) <= most
        power[:] = np.where(is_work[:, None], 0, power - (velocity * force).sum(axis=2))
        rate[:, :, MOMENTUM] = 0
        return rate

    def imbalance(self, rate: np.ndarray, forces: list[np.ndarray]) -> tuple[float, np.ndarray]:
        """The share of these and the ideal forces that a rate leaves, and each cell's part."""
        hidden, blocked = (
            self.size(part[:, None]) for part in (self.ideal.hidden, self.ideal.blocked)
        )
        left_over = self.size(rate) + blocked + np.maximum(hidden - KINK * self._stresses, 0)
        largest = np.max([self._forces, *forces, self.noise / DOUBTFUL], axis=0)
        return self.total(left_over) / self.total(largest), left_over * self.exact.volumes

    def size(self, rates: np.ndarray) -> np.ndarray:
        """``[cell]``, from ``[cell, node, component]``."""
        return np.linalg.norm(rates * self.scales[:, None], axis=2).mean(axis=1)

    def total(self, means: np.ndarray) -> float:
        """The integral of ``[cell]``, over all ranks."""
        return self._d.comm.allreduce(float(means @ self.exact.volumes))

    def _find_forces(self, sources: Sources | None) -> tuple[np.ndarray, np.ndarray]:
        """The size of the stresses' gradients, and the larger of that and of any one source."""
        gas, state = self.problem.equations.gas, self.exact.state
        sizes = [sqrt(squared_stress_gradient(state)) * self._units[1]]
        if sources:
            each = (sources.sum_of([number]) for number in range(len(sources.given)))
            sizes += [length(elem_mult(self._units, gas(source(state.vector)))) for source in each]
        stresses, forces = self.exact.means(as_vector([sizes[0], reduce(max_value, sizes)])).T
        return stresses, forces


def length(tensor: Expr) -> Expr:
    """Its Frobenius norm."""
    return sqrt(tensor**2)
