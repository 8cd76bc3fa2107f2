"""The angular-momentum correction of axisymmetric cells, after their nodes have been filtered."""

from collections.abc import Iterator
from contextlib import contextmanager

from ufl import as_vector, conditional, gt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import SUM
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.cell import Cell, Nodal
from firedrake_mhd.physics.axisymmetry import paid_by_heat
from firedrake_mhd.physics.equations import ENERGY, MOMENTUM

SWIRL = MOMENTUM.stop - 1


class AngularMomentum:
    """Notes the angular momentum of a state, to `restore` it later.

    The filter and the viscosity keep the means of ρ and ``ρv_φ``, and so not those of ``r ρ`` and
    ``r ρv_φ``: they shift the cell's mass in r, at a fixed speed.
    """

    def __init__(self, cell: Cell, state: Array) -> None:
        self._cell, self._state = cell, state
        self._wanted = cell.k.variable(self._measure())

    @contextmanager
    def external_change(self) -> Iterator[None]:
        """Around a block whose change of angular momentum is to stay."""
        before = self._measure()
        yield
        self._cell.k.set(self._wanted, self._wanted + (self._measure() - before))

    def restore(self, least_pressure: Slot, source: Nodal | None = None) -> None:
        """Add a rigid rotation, and amend the least pressure.

        Its energy is the work of shifting the mass against the centrifugal force. That is done by
        whatever holds the gas in: the `source`, as in a disc, or else the pressure. For its part,
        each node gives the same share of its pressure above the floor, and at most half.
        """
        cell, k, state = self._cell, self._cell.k, self._state
        shortfall, missing = k.variable(self._wanted - self._measure())
        with k.if_any(gt(abs(missing) + abs(shortfall), 0)):
            sums, spare = k.reduction(SUM, 5), k.nodal()
            per_pressure = k.variable(cell.equations.eos.heat(1))
            with k.each(cell.nodes) as n:
                radial, weight = cell.geometry.radial(n), cell.geometry.weight(n)
                arm = radial.radius * state[n, 0]
                own = self._spare(cell.equations.node(state[n]).surest_pressure) * per_pressure
                kinetic = 0.5 * state[n, SWIRL] * state[n, SWIRL] / max_value(state[n, 0], 1e-100)
                parts = radial.radius * state[n, SWIRL], 0.5 * radial.radius * arm, own, kinetic
                found = as_vector([radial.inertia_weight * arm, *(weight * p for p in parts)])
                k.accumulate({sums: found}, also={spare[n]: own})
            inertia, linear, quadratic, heat, motion = sums
            rate = k.variable(conditional(gt(inertia, 0), missing / max_value(inertia, 1e-300), 0))
            cost = rate * (linear + rate * quadratic)
            if source:
                cost -= self._pull(source) * shortfall
            cost *= 0 if cell.equations.eos.is_isothermal else paid_by_heat(heat, motion)
            share = min_value(cost / max_value(heat, 1e-300), 0.5)
            share = k.variable(conditional(gt(heat, 0), share, 0.0))
            with k.each(cell.nodes) as n:
                speed, swirl = rate * cell.geometry.radial(n).radius, state[n, SWIRL]
                gain, energy = speed * state[n, 0], state[n, ENERGY.start]
                work = speed * (swirl + 0.5 * gain) - share * spare[n]
                k.update({swirl: swirl + gain, energy: energy + work})
            k.set(least_pressure, least_pressure - share * self._spare(least_pressure))

    def _pull(self, source: Nodal) -> Expr:
        """r times the sources' inward acceleration, as far as it balances the centrifugal one."""
        cell, sums = self._cell, self._cell.k.reduction(SUM, 3)
        with cell.k.each(cell.nodes) as n:
            given, radius = cell.state_at(n), cell.geometry.radial(n).radius
            parts = -radius * source(n)[MOMENTUM.start], given[SWIRL] * given.velocity[2]
            cell.k.accumulate({sums: cell.geometry.weight(n) * as_vector([*parts, given.density])})
        inward, outward, mass = sums
        return max_value(min_value(inward, outward), 0) / mass

    def _spare(self, pressure: Expr) -> Expr:
        return max_value(pressure - self._cell.limits.pressure_floor, 0)

    def _measure(self) -> Slot:
        """The means of ρ and ``ρv_φ`` with the weight r²."""
        cell, state, total = self._cell, self._state, self._cell.k.reduction(SUM, 2)
        with cell.k.each(cell.nodes) as n:
            parts = as_vector([state[n, 0], state[n, SWIRL]])
            cell.k.accumulate({total: cell.geometry.radial(n).inertia_weight * parts})
        return total
