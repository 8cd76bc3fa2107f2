"""Which kinds of diffusion are part of an equilibrium's balance.

Any other acts in full: the state will leave the shape whose error would be cancelled.
"""

from functools import partial

import numpy as np
from ufl import as_vector, dot
from ufl.core.expr import Expr

from firedrake_mhd.meshes.spaces import interpolated, nodal_space
from firedrake_mhd.physics import equations
from firedrake_mhd.problem.expressions import smooth_at_zero
from firedrake_mhd.terms.diffusion.fluxes import FIELD, TEMPERATURE, VELOCITY, quantities
from firedrake_mhd.terms.diffusion.set_up import DiffusionSetUp, boundary_values_of
from firedrake_mhd.terms.well_balancing.budget import DOUBTFUL, KINK, Budget, length
from firedrake_mhd.terms.well_balancing.exact_rates import ExactRate

#: Diffusion is part of the balance if the other terms cancel this share of it.
CANCELLED = 0.5
#: The components that each kind of diffusion evens out.
DIFFUSED = {VELOCITY: equations.MOMENTUM, FIELD: equations.FIELD, TEMPERATURE: equations.ENERGY}


class DiffusiveBalance:
    """A kind is known by the rows of ``(v, B, T)`` that it acts on.

    Attributes
    ----------
    forces
        For each kind that is balanced, ``[cell]``: the size of what cancels within it.
    """

    def __init__(self, set_up: DiffusionSetUp, budget: Budget) -> None:
        self._set_up, self._budget, self._exact = set_up, budget, budget.exact
        self._values = values = set_up.flux.values(self._exact.state)
        self._gradient = self._exact.gradient(values)
        if radius := budget.problem.discretisation.radius:
            vectors = set_up.flux.vectors
            self._gradient = vectors.with_azimuthal(self._gradient, values / radius.value)
        kinds = dict.fromkeys(term.rows for term in set_up.terms)
        with set_up.at_equilibrium():
            self._rates = {rows: self._exact_rate(rows) for rows in kinds}
            found = {rows: self._forces_if_balanced(rows) for rows in kinds}
        self.forces = {rows: forces for rows, forces in found.items() if forces is not None}

    def rate(self) -> np.ndarray:
        """``[cell, node, component]``: that of the balanced kinds."""
        return np.sum([_with_boundary(self._rates[rows]) for rows in self.forces], axis=0)

    def _exact_rate(self, rows: range) -> ExactRate:
        exact, flux, values = self._exact, self._set_up.flux, self._values
        through = partial(flux, self._coefficients(rows), exact.state, self._gradient)

        def of_state(carried: Expr) -> Expr:
            return flux.rate(flux.carried(carried, values))

        passes = (
            boundary_values_of(flux, b.ghost, exact.state.vector, exact.normal).passes
            for b in self._set_up.boundaries
        )
        leaving = [of_state(dot(part, through(exact.normal))) for part in passes]
        return exact.of_flux(lambda direction: of_state(through(direction)), leaving)

    def _coefficients(self, rows: range) -> Expr:
        """Each term's, or zero if it is of another kind."""
        current = self._set_up.flux.current(self._gradient)
        found = smooth_at_zero(self._set_up.coefficients(self._exact.state.vector, current=current))
        terms = enumerate(self._set_up.terms)
        return as_vector([found[i] * (term.rows == rows) for i, term in terms])

    def _forces_if_balanced(self, rows: range) -> np.ndarray | None:
        """It must meet no jump, and be nil or cancelled by other terms."""
        budget, exact, own, columns = self._budget, self._exact, self._rates[rows], DIFFUSED[rows]
        d = budget.problem.discretisation
        values = as_vector([quantities(exact.state)[row] for row in rows])
        slope, strength = length(exact.gradient(values)), sum(self._coefficients(rows))
        size, slopes, fluxes = exact.means(as_vector([length(values), slope, strength * slope])).T
        jumps = np.maximum(exact.jumps(values) - KINK * slopes - size * budget.noise, 0)
        if budget.total(jumps) > DOUBTFUL**2 * budget.total(slopes):
            return None

        rates = sum(map(_with_boundary, self._rates.values()), budget.ideal.nodal)
        if rows == TEMPERATURE:  # The work of a decaying field is not heat.
            system = budget.problem.equations
            heat = system.eos.heat(
                system.state(budget.gas).pressure_change(
                    budget.problem.discretisation.function(rates)
                )
            )
            rates[:, :, -1] = d.nodal_values(interpolated(heat, nodal_space(d.mesh, d.degree)))
        mask = np.zeros(len(budget.gas))
        mask[columns] = 1
        left_over, alone = (budget.size(mask * r) for r in (rates, _with_boundary(own)))
        left_over += np.maximum(budget.size(mask * own.hidden[:, None]) - KINK * alone, 0)
        # What would be there if the flux were spent over the width of the mesh.
        width = budget.total(np.ones(len(alone))) ** (1 / d.cell.dimension)
        spent = fluxes * budget.scales[:, columns.start] / width
        bearable = max((1 - CANCELLED) * budget.total(alone), DOUBTFUL * budget.total(spent))
        return spent if budget.total(left_over) <= bearable else None


def _with_boundary(rate: ExactRate) -> np.ndarray:
    """Heat that an insulating wall holds back is physics."""
    return rate.nodal + rate.blocked[:, None]
