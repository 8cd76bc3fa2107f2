"""Give a ring back the angular momentum that evening out its nodes has cost it."""

from collections.abc import Iterator
from contextlib import contextmanager

from ufl import And, as_vector, conditional, gt, max_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import SUM
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.kernels.cell import Cell
from firedrake_mhd.physics.equations import ENERGY, MOMENTUM
from firedrake_mhd.problem import Limits

SWIRL = MOMENTUM.stop - 1


class Spin:
    """Notes the angular momentum of a state, to `restore` it later. In the plane it does nothing.

    The filter and the viscosity keep the mean of ``ρv_φ``, and so not that of ``r ρv_φ``.
    """

    def __init__(self, cell: Cell, state: Array) -> None:
        self._cell, self._state = cell, state
        self._wanted = cell.k.variable(self._measure()) if cell.geometry.has_rings else None

    @contextmanager
    def torque(self) -> Iterator[None]:
        """Around a block whose change of angular momentum is to stay."""
        if self._wanted is None:
            yield
            return
        before = self._measure()
        yield
        self._cell.k.set(self._wanted, self._wanted + (self._measure() - before))

    def restore(self, least_pressure: Slot) -> None:
        """Add a rigid rotation, whose energy comes out of the heat, and amend the least pressure.

        Each node gives the same share of its pressure above the floor, and at most half.
        """
        if self._wanted is None:
            return
        cell, k, state = self._cell, self._cell.k, self._state
        missing = k.variable(self._wanted - self._measure())
        with k.if_any(gt(abs(missing), 0)):
            sums, spare = k.reduction(SUM, 4), k.nodal()
            per_pressure = k.variable(1 / (cell.equations.gamma - 1))
            with k.each(cell.nodes) as n:
                ring, weight = cell.geometry.ring(n), cell.geometry.weight(n)
                arm = ring.radius * state[n, 0]
                own = self._spare(cell.equations.node(state[n]).surest_pressure) * per_pressure
                parts = ring.radius * state[n, SWIRL], 0.5 * ring.radius * arm, own
                found = as_vector([ring.spin_weight * arm, *(weight * p for p in parts)])
                k.accumulate({sums: found}, also={spare[n]: own})
            inertia, linear, quadratic, heat = sums

            def cost(rate: Expr) -> Expr:
                return rate * (linear + rate * quadratic)

            rate = missing / max_value(inertia, 1e-300)
            rate = k.variable(conditional(And(gt(inertia, 0), gt(heat, 0)), rate, 0.0))
            # The cost is convex, so a share of the rate costs at most that share.
            affordable = 0.5 * heat / max_value(cost(rate), 1e-300)
            k.set(rate, conditional(gt(cost(rate), 0.5 * abs(heat)), affordable * rate, rate))
            share = k.variable(cost(rate) / max_value(heat, 1e-300))
            with k.each(cell.nodes) as n:
                speed, swirl = rate * cell.geometry.ring(n).radius, state[n, SWIRL]
                gain, energy = speed * state[n, 0], state[n, ENERGY.start]
                work = speed * (swirl + 0.5 * gain) - share * spare[n]
                k.update({swirl: swirl + gain, energy: energy + work})
            k.set(least_pressure, least_pressure - share * self._spare(least_pressure))

    def _spare(self, pressure: Expr) -> Expr:
        limits = Limits(*self._cell.k.parameter(self._cell.problem.limits))
        return max_value(pressure - limits.pressure_floor, 0)

    def _measure(self) -> Slot:
        cell, total = self._cell, self._cell.k.reduction(SUM)
        with cell.k.each(cell.nodes) as n:
            cell.k.accumulate({total: cell.geometry.ring(n).spin_weight * self._state[n, SWIRL]})
        return total
