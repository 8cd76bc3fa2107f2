"""Move a state between a cell and its children, conserving it and keeping it admissible.

What moves is ``(ρ, ρv, b, W)``, as in a stage, less any equilibrium. A whole family is then drawn
towards its mean by one factor, as in Zhang and Shu (2010).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ufl import as_vector
from ufl.core.expr import Expr

from firedrake_mhd.codegen.array_evaluation import ArrayFunction
from firedrake_mhd.codegen.substitution import stand_in
from firedrake_mhd.meshes.cores import core_weights
from firedrake_mhd.meshes.forest.formulas import Formulas
from firedrake_mhd.meshes.forest.patch import Patch
from firedrake_mhd.meshes.forest.scaling import draw_in, lost_share
from firedrake_mhd.meshes.subdivision import interpolation, projection
from firedrake_mhd.physics.background import Background
from firedrake_mhd.physics.constraints import ROUND_OFF
from firedrake_mhd.physics.dual_energy import coldness, energy_parts, warmth
from firedrake_mhd.physics.energies import Weights, omitted_energy, shifted
from firedrake_mhd.physics.equations import ENERGY, MOMENTUM, State
from firedrake_mhd.terms.model import Model

SWIRL = MOMENTUM.stop - 1
#: A new node's velocity may be this many times as far from the mean as any old node's.
SPREAD = 2


class Side(NamedTuple):
    """The old or the new nodes of some families. Arrays are ``[..., family, node]``."""

    masses: np.ndarray
    inertias: np.ndarray | None  #: in r–z: the weights of the angular momentum
    fixed: np.ndarray  #: any background field, and then any sound speed
    equilibrium: np.ndarray | None

    def mean(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """``[..., family, 1]``."""
        weights = self.masses if weights is None else weights
        return (np.einsum("...fn,fn->...f", values, weights) / weights.sum(axis=1))[..., None]


class _Pointwise:
    """UFL of some vectors, on arrays whose first axis is their component."""

    def __init__(self, rule: Callable[..., Expr], *sizes: int) -> None:
        self._names = [stand_in(f"given{i}", size) for i, size in enumerate(sizes)]
        self._function = ArrayFunction(rule(*self._names), self._names)

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        shape, function = arrays[0].shape[1:], self._function
        columns = {
            name: {i: np.broadcast_to(array[i], shape).ravel() for i in function.columns_read(name)}
            for name, array in zip(self._names, arrays, strict=True)
        }
        result = np.empty((function.size, *shape))
        function.fill(result.reshape(function.size, -1), columns)
        return result


class Transfer:
    """That of a run's equations. Its methods take and give ``[cell, node, component]``."""

    def __init__(self, model: Model, formulas: Formulas) -> None:
        self._model, self._formulas, problem = model, formulas, model.problem
        equations, size = problem.equations, problem.equations.size
        self._cell, self._is_isothermal = problem.discretisation.cell, model.isothermal is not None
        self._terms = model.terms
        self._fixed = [problem.background, model.isothermal and model.isothermal.sound_speed]

        def state_of(values: Expr, fixed: Expr) -> State:
            state = equations.state(values)
            if problem.background:
                state.background = Background.of(fixed)
            return state

        def to_own(values: Expr, fixed: Expr, share: Expr) -> Expr:
            state = state_of(values, fixed)
            omitted = omitted_energy(state, Weights(share[0], share[0]))
            return shifted(values, field=-state.background.field, energy=-omitted)

        def from_own(own: Expr, fixed: Expr, share: Expr) -> Expr:
            whole = shifted(own, field=state_of(own, fixed).background.field)
            state = state_of(whole, fixed)
            if self._is_isothermal:
                return state.at_temperature(fixed[len(fixed) - 1] ** 2).vector
            return shifted(whole, energy=omitted_energy(state, Weights(share[0], share[0])))

        def heat(own: Expr, share: Expr) -> Expr:
            omitted = omitted_energy(equations.state(own), Weights(share[0], share[0]))
            return as_vector([equations.state(shifted(own, energy=omitted)).heat])

        def parts(values: Expr) -> Expr:
            return energy_parts(equations.state(values), problem.averaging.axes)

        width = max(6 * bool(problem.background) + self._is_isothermal, 1)
        self._to_own, self._from_own = (_Pointwise(f, size, width, 1) for f in (to_own, from_own))
        self._heat, self._parts = _Pointwise(heat, size, 1), _Pointwise(parts, size)
        count = len(parts(stand_in("values", size)))
        self._warmth = _Pointwise(lambda means: as_vector([warmth(coldness(means))]), count)

    def __call__(
        self, values: np.ndarray, old: Patch, new: Patch, *, has_cold_cell: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """From parents to their children, or the reverse. Also gives each family's gain of E.

        That is zero unless a cold family has kept its heat instead.
        """
        cell, families = self._cell, min(len(old), len(new))
        matrix = (interpolation if len(new) > len(old) else projection)(cell)
        given, (before, after) = (
            _by_family(values, families),
            (self._side(p, families) for p in (old, new)),
        )
        share = np.full((1, families, 1), float(not self._is_isothermal))
        if has_cold_cell and not self._is_isothermal:
            share = self._warmth(before.mean(self._parts(given)))
        is_plain = share.min() == 1 and not self._model.problem.background

        def own_of(conserved: np.ndarray, side: Side) -> np.ndarray:
            return conserved if is_plain else self._to_own(conserved, side.fixed, share)

        own = own_of(given, before)
        if before.equilibrium is None or after.equilibrium is None:
            moved = _product(own, matrix)
        else:
            moved = _product(own - own_of(before.equilibrium, before), matrix)
            moved += own_of(after.equilibrium, after)
        heat = self._heat(own, share)[0]
        centre = self._conserve(own, moved, before, after, heat, share)
        watched = self._with_cores(moved, after)
        self._limit_gas(own, watched, centre, heat, share)
        for term in self._terms:
            term.limit_transfer(own, watched, centre)
        moved = watched[:, :, : moved.shape[2]]

        gains = np.zeros(families)
        if not is_plain:
            moved = self._from_own(moved, after.fixed, share)
        if not (is_plain or self._is_isothermal):
            totals = [
                (s.masses * u[ENERGY.start]).sum(axis=1)
                for s, u in ((after, moved), (before, given))
            ]
            gains = (totals[0] - totals[1]) * (share[0, :, 0] < 1)
        return moved.reshape(len(moved), len(new), -1).transpose(1, 2, 0), gains

    def _side(self, patch: Patch, families: int) -> Side:
        model, degree = self._model, self._cell.degree

        def values_of(function: Any) -> np.ndarray:
            return _by_family(self._formulas.behind(function)(patch, degree), families)

        masses, inertias = patch.masses().reshape(families, -1), None
        if model.problem.discretisation.axisymmetry:
            masses, inertias = (2 * np.pi * patch.masses(n).reshape(families, -1) for n in (1, 2))
        fixed = [values_of(function) for function in self._fixed if function]
        equilibrium = (
            values_of(model.well_balancing.equilibrium.state) if model.well_balancing else None
        )
        return Side(masses, inertias, np.concatenate(fixed or [np.zeros((1, 1, 1))]), equilibrium)

    def _with_cores(self, values: np.ndarray, side: Side) -> np.ndarray:
        """Any that the filter watches follow a family's nodes, and are limited with them."""
        if not (share := self._model.problem.discretisation.surface_share):
            return values
        shape = len(side.masses), -1, self._cell.node_count
        weights = core_weights(self._cell, side.masses.reshape(shape[1:]), share).reshape(shape)
        cores = np.einsum("vfcn,fcn->vfc", values.reshape(len(values), *shape), weights)
        return np.concatenate([values, cores], axis=2)

    def _conserve(
        self,
        own: np.ndarray,
        moved: np.ndarray,
        before: Side,
        after: Side,
        heat: np.ndarray,
        share: np.ndarray,
    ) -> np.ndarray:
        """Add what quadrature has lost, as a constant. Returns the mean of the result."""

        def centre_of(values: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return before.mean(values, old) * (old.sum(axis=1) / new.sum(axis=1))[:, None]

        centre = centre_of(own, before.masses, after.masses)
        defect = centre - after.mean(moved)
        if before.inertias is not None and after.inertias is not None:
            turning = centre.copy()
            turning[SWIRL] = centre_of(own[SWIRL], before.inertias, after.inertias)
            defect[SWIRL] = turning[SWIRL] - after.mean(moved[SWIRL], after.inertias)
            # Near the axis, a uniform ρv_φ of the same angular momentum may leave too little heat.
            is_admissible = self._heat(turning, share)[0] >= heat.min(axis=1, keepdims=True) / 2
            centre = np.where(is_admissible, turning, centre)
        moved += defect
        return centre

    def _limit_gas(
        self,
        own: np.ndarray,
        moved: np.ndarray,
        centre: np.ndarray,
        heat: np.ndarray,
        share: np.ndarray,
    ) -> None:
        """ρ and the heat keep half of their least old value. All bounds are concave."""
        least = own[0].min(axis=1, keepdims=True) / 2
        draw_in(moved, centre, lost_share(moved[0] - least, centre[0] - least))
        losses = np.zeros_like(least)
        if not self._is_isothermal:
            least = heat.min(axis=1, keepdims=True) / 2
            least = np.maximum(least, np.minimum(4 * ROUND_OFF * centre[ENERGY.start], 2 * least))
            losses = lost_share(
                *(self._heat(values, share)[0] - least for values in (moved, centre))
            )
        if share.min() < 1:  # W then no longer caps the motion
            velocity = centre[MOMENTUM] / centre[0]
            old, new = (np.linalg.norm(u[MOMENTUM] - u[0] * velocity, axis=0) for u in (own, moved))
            speed = SPREAD * (old / own[0]).max(axis=1, keepdims=True)
            speed += np.sqrt(np.abs(heat / own[0]).min(axis=1, keepdims=True))
            losses = np.maximum(losses, lost_share(speed * moved[0] - new, speed * centre[0]))
        draw_in(moved, centre, losses)


def _by_family(values: np.ndarray, families: int) -> np.ndarray:
    return np.ascontiguousarray(values.transpose(2, 0, 1)).reshape(values.shape[2], families, -1)


def _product(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (values.reshape(-1, values.shape[2]) @ matrix.T).reshape(*values.shape[:2], -1)
