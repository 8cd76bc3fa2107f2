"""The weak form of the shock viscosity, given ν at the nodes and each cell's `Marks`."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from ufl import as_tensor, as_vector, dot, zero
from ufl.core.expr import Expr

from firedrake_mhd.forms import LiftedGradient, Quadrature, WeakDivergence
from firedrake_mhd.meshes.spaces import interpolated, nodal_space
from firedrake_mhd.physics.axisymmetry import STATE_VECTORS
from firedrake_mhd.physics.energies import Weights, omitted_change, omitted_energy, shifted
from firedrake_mhd.physics.equations import COMPONENTS, State
from firedrake_mhd.physics.shock_viscosity import Side, passing, swirl_energies, with_work_of_torque
from firedrake_mhd.problem import Problem
from firedrake_mhd.terms.shock_viscosity.records import MARK_ROWS, sent_share


class ShockViscosityForm(WeakDivergence):
    """Minus the divergence of ``−ν∇u``. Through a face passes the mean of its two sides' fluxes.

    Attributes
    ----------
    viscosity, marks
        For the caller to fill.
    """

    def __init__(self, problem: Problem, u: fd.Function) -> None:
        d, equations, state = problem.discretisation, problem.equations, problem.state(u)
        self._problem, self._state = problem, state
        self.viscosity = fd.Function(nodal_space(d.mesh, d.degree))
        self.marks = fd.Function(nodal_space(d.mesh, 0, MARK_ROWS))
        self._values = values = fd.Function(nodal_space(d.mesh, d.degree, COMPONENTS))

        def on_boundary(side: Side, normal: Expr) -> Expr:
            return values - passing(values, normal, side.value)

        held = [partial(on_boundary, Side.of(b.condition)) for b in problem.boundaries]
        self._lifted = LiftedGradient(problem, values, held, zero(COMPONENTS))
        # The faces' form reads the flux many times, and compiles far sooner with its nodal values.
        self._exact_flux = -self.viscosity * self._lifted.gradient(STATE_VECTORS)
        self._nodal_flux = fd.Function(nodal_space(d.mesh, d.degree, 3 * COMPONENTS))
        rows = [[self._nodal_flux[3 * c + i] for i in range(3)] for c in range(COMPONENTS)]
        self._flux = as_tensor(rows)

        def flux(state: State, direction: Expr) -> Expr:
            return equations.carried(dot(self._flux, direction), state)

        # A face's flux needs more than two states, so `_face_terms` does without a function.
        super().__init__(problem, u, flux, flux, equations.size, STATE_VECTORS)  # type: ignore[arg-type]

    def update(self) -> None:
        """Find the gradient of the current state, without any background field."""
        state, gas = self._state, self._problem.equations.gas
        omitted = omitted_energy(state, Weights())
        split = shifted(gas(state.vector), field=-state.background.field, energy=-omitted)
        self._values.interpolate(split)
        self._lifted.solve()
        flat = [self._exact_flux[c, i] for c in range(COMPONENTS) for i in range(3)]
        self._nodal_flux.interpolate(as_vector(flat))
        super().update()

    def solve(self) -> fd.Function:
        """The rate of the conserved variables."""
        rate = super().solve()
        if self.geometric:
            rate = self._with_work_of_torque(rate, self.geometric.constants)
        if not self._problem.background:
            return rate
        whole = shifted(rate, energy=omitted_change(self._state, rate, Weights()))
        return interpolated(whole, self._problem.space)

    def _with_work_of_torque(self, rate: fd.Function, constants: np.ndarray) -> fd.Function:
        d, state = self._problem.discretisation, self._state
        nodal = interpolated(swirl_energies(state), nodal_space(d.mesh, d.degree, 2))
        means = np.einsum("cn,cnv->cv", d.masses(), d.nodal_values(nodal))
        means /= d.masses().sum(axis=1, keepdims=True)
        cells = fd.Function(nodal_space(d.mesh, 0, 3))
        values = np.column_stack([constants[:, STATE_VECTORS.swirls], means])
        cells.dat.data_wo[d.cell_dofs[: d.cell_count]] = values
        correction, *energies = cells
        whole = with_work_of_torque(rate, state, correction, as_vector(energies))
        return interpolated(whole, self._problem.space)

    def _face_terms(self, problem: Problem, q: Quadrature, u: fd.Function, face_flux: Any) -> list:
        equations = problem.equations

        def limited(side: str, other: str) -> Expr:
            leaving = dot(self._flux(side), q.face_normal(side)[0])
            sides = (self.marks(side), leaving), (self.marks(other), -leaving)
            return sent_share(self._state, *sides) * leaving

        mean = (limited("+", "-") - limited("-", "+")) / 2
        crossing = equations.carried_across(mean, *(equations.state(u(side)) for side in "+-"))
        faces = [(q.face_normal("+")[1] * crossing, measure, True) for measure in q.dS]
        normal, area = q.face_normal()
        for boundary in problem.boundaries:
            own = dot(self._flux, normal)
            odd = passing(own, normal, Side.of(boundary.condition).value)
            share = sent_share(self._state, (self.marks, own), (self.marks, 2 * odd - own))
            leaving = equations.rate(area * share * odd)
            faces += [(leaving, q.ds(label), False) for label in boundary.ids]
        if q.interpolates:
            return self._face_interpolants(problem.discretisation, faces, equations.size)
        return faces
