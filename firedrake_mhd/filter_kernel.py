"""The filters He and Hp of Dzanic and Witherden, as statements of a generated loopy kernel.

A cell that breaks a constraint is split into modes once. The node that breaks it worst gathers
its degree bands, and Illinois iteration finds the largest factor ``f`` that suits that node,
with no matrix product. All nodes are then checked at that ``f``, and any that still fails
continues from there. Taking the worst node first makes the result independent of the numbering.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import mul

import numpy as np
from pymbolic.primitives import Comparison
from ufl import And, Or, as_vector, conditional, eq, ge, gt, le, lt, max_value, min_value, zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, MIN, SUM
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.cell import Cell, Nodal
from firedrake_mhd.discretisation.density_powers import DensityPowers
from firedrake_mhd.discretisation.own_margins import OwnMargins
from firedrake_mhd.discretisation.products import each_product, multiply
from firedrake_mhd.discretisation.records import Failure
from firedrake_mhd.physics.constraints import KERNEL_EXPONENTS, ROUND_OFF, Node

TOLERANCE = 1e-8
MAX_ITERATIONS = 20
#: An iterate stays this far inside its bracket, which closes the bracket once it has converged.
LEAST_MOVE = TOLERANCE / 100
#: The search aims this many round-offs inside the constraints, so that the check agrees with it.
SEARCH_SLACK = 4 * ROUND_OFF

Margin = Callable[[Node], Expr]


class CellFilter:
    """Emits the filter for a cell's state, held as ``state[node]``.

    Call `scan` after each change to the state, then `enforce`.

    Attributes
    ----------
    least_entropy, greatest_entropy, least_density, least_pressure
        Over the nodes, as of the last `scan` or `enforce`.
    factor, failure
        The ``f`` of the last `enforce`, and its `Failure` if even the cell's mean was inadmissible.
    """

    def __init__(self, cell: Cell, state: Array) -> None:
        k, scheme = cell.k, cell.scheme
        self.k, self.geometry, self.state, self.cell = k, cell.geometry, state, cell.reference
        self.variables, self.size, self.limits = cell.variables, cell.size, cell.limits
        if scheme.caps_density_share:
            share = min_value(self.limits.density_share, k.cell_argument("density_share", 1)[0])
            self.limits = self.limits._replace(density_share=share)
        self.exponent = KERNEL_EXPONENTS[scheme.filter_kernel]
        self._pressures, self._powers = k.nodal(), k.nodal()
        self.least_density, self._mean_density = k.reduction(MIN), k.reduction(SUM)
        self._least_doubtful_entropy = k.reduction(MIN)
        self.least_entropy, self.least_pressure = k.reduction(MIN), k.reduction(MIN)
        self.greatest_entropy, self._has_range = k.reduction(MAX), scheme.captures_shocks
        self._surface_share = scheme.shape.surface_share
        self._core = k.reduction(SUM, self.size) if self._surface_share else None
        self.factor, self.failure = k.variable(1.0), k.variable(0.0)
        self._powers_of = DensityPowers(k, cell.equations.eos)
        self._greatest_density = k.reduction(MAX) if k.is_sequential else None
        self._own = OwnMargins(cell, scheme.constraints) if scheme.constraints else None
        self._least_own = k.reduction(MIN) if self._own else None

    def entropy_bound(self, least_entropy: Expr) -> Expr:
        """What `enforce` is to be given for He, from the least entropy nearby."""
        return max_value(least_entropy - self.limits.entropy_tolerance, 0)

    def scan(self, *, entropy: bool, change: Nodal | None = None) -> None:
        """Evaluate every node, after adding `change` to it. Only He needs the costly entropy."""
        k = self.k
        k.restart(self.least_density, self._mean_density, self.least_pressure)
        for optional in self._core, self._greatest_density, self._least_own:
            if optional is not None:
                k.restart(optional)
        with k.each(self.cell.node_count) as n:
            vector = self.state[n] + change(n) if change else self.state[n]
            node = self.variables.node(vector)
            found = {
                self.least_density: node.density,
                self._mean_density: self.geometry.weight(n) * node.density,
                self.least_pressure: node.surest_pressure,
            }
            stored = {self._pressures[n]: node.pressure, self._powers[n]: 0.0}
            if self._greatest_density is not None:
                found[self._greatest_density] = node.density
            if self._own and self._least_own is not None:
                found[self._least_own] = self._own.least(n, vector)
            if change:
                stored[self.state[n]] = vector
            if self._core is not None:
                share, surface = self._surface_share, k.table(self.cell.surface_weights)[n]
                found[self._core] = (
                    (self.geometry.weight(n) - share * surface) / (1 - share) * vector
                )
            k.accumulate(found, also=stored)
        if entropy:
            self.scan_entropy()

    def scan_entropy(self) -> None:
        """Add the entropy to the last `scan`."""
        k = self.k
        power_at = self._powers_of(
            lambda n: self.state[n, 0], self.least_density, self._greatest_density, self._powers
        )
        k.restart(self.least_entropy, self.greatest_entropy, self._least_doubtful_entropy)
        with k.each(self.cell.node_count) as n:
            node = replace(self.stored_node(n), density_power=power_at(n))
            found = {self.least_entropy: node.entropy}
            found[self._least_doubtful_entropy] = node.doubtful_entropy
            if self._has_range:
                found[self.greatest_entropy] = node.entropy
            k.accumulate(found, also={self._powers[n]: node.density_power})

    def enforce(self, bound: Expr) -> None:
        """Filter the cell if it needs it: He for a positive entropy bound, and Hp for zero."""
        k = self.k
        k.update({self.factor: 1.0, self.failure: 0.0})
        with k.if_any(self.may_fail(bound)), k.scope():
            self._filter(bound)

    def may_fail(self, bound: Expr) -> Expr:
        """A cheap test from the last `scan`, which no failing cell passes."""
        limits, density, pressure = self.limits, self.least_density, self.least_pressure
        if (core := self._core_node()) is not None:
            density = min_value(density, core.density)
            pressure = min_value(pressure, core.surest_pressure)
        too_thin = lt(
            density, max_value(limits.density_floor, limits.density_share * self._mean_density)
        )
        loses_entropy = And(gt(bound, 0), lt(self._least_doubtful_entropy, bound))
        fails = Or(too_thin, Or(lt(pressure, limits.pressure_floor), loses_entropy))
        return Or(fails, lt(self._least_own, 0)) if self._own else fails

    def _filter(self, bound: Expr) -> None:
        k, cell = self.k, self.cell
        mean = k.reduction(SUM, self.size)
        with k.each(cell.node_count) as n:
            k.accumulate({mean: self.geometry.weight(n) * self.state[n]})
        margin, aim, aim_at_mean, verdict = self._margins(mean, bound)
        if self._own:
            self._own.measure_from(mean, SEARCH_SLACK)
            k.set(aim_at_mean, min_value(aim_at_mean, self._own.at_mean))
        modes = k.shared(cell.node_count, self.size)
        margins, worst = k.nodal(), k.reduction(MIN)

        # Each round settles a node for good unless the constraints are not monotone in f.
        rounds = cell.node_count + 1
        with k.repeat(rounds + 1) as round_:
            at_core = self._find_worst(margin, margins, worst, self._own)
            failing = And(lt(worst, 0), gt(self.factor, 0))
            k.break_unless_any(failing)
            if cell.degree == 0:
                k.set(self.factor, conditional(failing, 0.0, self.factor))
            else:
                with k.only_if(Comparison(round_, "==", 0)), k.scope():
                    values = self._halfway(cell.to_modes, self.state)
                    multiply(k, cell.to_modes[-1], values, modes)
                aim_at = self._aim_as_function_of_f(aim, modes, mean, margins, worst, at_core)
                is_late = ge(k.real(round_), rounds // 2)
                hopeless = Or(le(aim_at_mean, 0), ge(k.real(round_), rounds - 1))
                self._search(aim_at, aim_at_mean, worst, failing, hopeless, is_late)
                self._rebuild(modes, mean, lt(worst, 0))
                self.scan(entropy=True)
        if self._own:  # which fail no step
            self._find_worst(margin, margins, worst, None)
        k.set(self.failure, conditional(lt(worst, 0), verdict, 0.0))

    def _find_worst(
        self, margin: Margin, margins: Array, worst: Slot, own: OwnMargins | None
    ) -> Slot | None:
        """Fill in each node's margin and the least. If the core is watched, say if that is its."""
        k = self.k
        k.restart(worst)
        with k.each(self.cell.node_count) as n:
            value = margin(self.stored_node(n))
            if own:
                value = own.tightened(value, n, self.state[n])
            k.accumulate({worst: value}, also={margins[n]: value})
        if (core := self._core_node()) is None:
            return None
        at_core = k.variable(conditional(lt(margin(core), worst), 1.0, 0.0))
        k.set(worst, min_value(worst, margin(core)))
        return at_core

    def _core_node(self) -> Node | None:
        """The cell's core, if it is watched. No entropy bound applies to it."""
        if self._core is None:
            return None
        return replace(self.variables.node(self._core), density_power=0)

    def stored_node(self, n: Scalar) -> Node:
        """As of the last `scan`."""
        node = self.variables.node(self.state[n])
        return replace(node, pressure=self._pressures[n], density_power=self._powers[n])

    def _margins(self, mean: Slot, bound: Expr) -> tuple[Margin, Margin, Slot, Slot]:
        """How far a node is inside the constraints, in units of how far the mean is.

        Returns that margin, the stricter one that the search aims for, the latter's value at the
        mean, and the `Failure` to report should the mean be outside.
        """
        k, limits = self.k, self.limits
        centre = self.variables.node(mean)

        def giving_way(floor: Expr, gives_way: Expr, value: Expr) -> Expr:
            return conditional(
                And(gt(gives_way, 0), gt(value, 0)), min_value(floor, value / 2), floor
            )

        density_floor = giving_way(limits.density_floor, limits.density_gives_way, centre.density)
        pressure_floor = giving_way(
            limits.pressure_floor, limits.pressure_gives_way, centre.surest_pressure
        )
        floors = k.variable(
            as_vector(
                [max_value(density_floor, limits.density_share * centre.density), pressure_floor]
            )
        )
        rooms = k.variable(as_vector(centre.room(floors[0], floors[1], bound)))
        scales = k.variable(as_vector([1 / conditional(gt(room, 0), room, 1.0) for room in rooms]))
        slack = SEARCH_SLACK * centre.density * as_vector([1, centre.energy])

        def margin(node: Node, slack: Expr | tuple = (0, 0)) -> Expr:
            room = node.room(floors[0], floors[1], bound)
            return min_value(*((room[i] - slack[i]) * scales[i] for i in range(2)))

        at_mean = k.variable(min_value(*((rooms[i] - abs(slack[i])) * scales[i] for i in range(2))))
        verdict = conditional(lt(rooms[0], 0), float(Failure.DENSITY), float(Failure.PRESSURE))
        return margin, lambda node: margin(node, slack), at_mean, k.variable(verdict)

    def _halfway(self, factors: list[np.ndarray], values: Array) -> Array:
        """Apply all but the last of some matrices."""
        for matrix in factors[:-1]:
            values, before = self.k.shared(self.cell.node_count, self.size), values
            multiply(self.k, matrix, before, values)
        return values

    def _aim_as_function_of_f(
        self,
        aim: Margin,
        modes: Array,
        mean: Slot,
        margins: Array,
        worst: Slot,
        at_core: Slot | None,
    ) -> Callable[[Expr], Expr]:
        """What the search looks at: the worst node alone, summed from its bands."""
        bands = self._bands_of_worst_node(modes, margins, worst, at_core)
        tightened = self._own.aim_of_worst_node(margins, worst) if self._own else None

        def aim_at(f: Expr) -> Expr:
            trial = sum((d * bands[i] for i, d in enumerate(self._damping(f))), start=mean)
            node = self.variables.node(trial)
            if at_core is not None:
                node = replace(node, density_power=(1 - at_core) * node.density_power)
            if tightened is None:
                return aim(node)
            at_node = tightened(aim(node), trial)
            return at_node if at_core is None else conditional(gt(at_core, 0), aim(node), at_node)

        return aim_at

    def _bands_of_worst_node(
        self, modes: Array, margins: Array, worst: Slot, at_core: Slot | None
    ) -> Array:
        """Row ``k − 1`` is the part of degree k of the node's state, less that part's mean."""
        k, cell = self.k, self.cell
        bands, chosen = k.shared(cell.degree, self.size), k.reduction(MAX)
        with k.each(cell.node_count) as n:
            k.accumulate({chosen: conditional(eq(margins[n], worst), k.real(n), 0.0)})
        rows, scale = cell.vandermonde, 1.0
        if at_core is not None:
            # The core lies opposite the surface's mean, as seen from the cell's.
            rows = np.vstack([rows, cell.surface_weights @ rows])
            scale = 1 - at_core / (1 - self._surface_share)
            k.set(chosen, conditional(gt(at_core, 0), cell.node_count, chosen))
        with k.scope():
            basis, first_entry = k.shared(cell.node_count), k.index(chosen) * cell.node_count
            with k.each(cell.node_count) as m:
                value = k.table(rows.ravel())[first_entry + m]
                k.set(basis[m], scale * (value - self.geometry.mode_mean(m)))
            starts = np.searchsorted(cell.mode_degrees, np.arange(1, cell.degree + 2))
            first, counts = k.table(starts), k.table(np.diff(starts))
            with k.each(cell.degree) as band:
                total = k.variable(zero(self.size))
                with k.repeat(int(np.diff(starts).max())) as i:
                    k.break_if(Comparison(i, ">=", counts[band]))
                    m = k.index(first[band] + i)
                    k.set(total, total + basis[m] * modes[m])
                k.set(bands[band], total)
        return bands

    def _damping(self, f: Expr) -> list[Expr]:
        """The factor on each band, from degree 1 up."""
        factors: list = [1]
        for degree in range(1, self.cell.degree + 1):
            step = reduce(mul, [f] * (self.exponent(degree) - self.exponent(degree - 1)))
            factors.append(factors[-1] * step)
        return factors[1:]

    def _search(
        self,
        aim_at: Callable[[Expr], Expr],
        aim_at_mean: Slot,
        worst: Slot,
        failing: Expr,
        hopeless: Expr,
        is_late: Expr,
    ) -> None:
        """Illinois iteration on ``[0, factor]``, which leaves an admissible value in `factor`."""
        k, good = self.k, self.factor
        bad = k.variable(conditional(And(failing, hopeless), 0.0, good))
        # Capping the violation keeps a wild node from pinning the secant to the other end.
        g_good = k.variable(max_value(aim_at_mean, 0))
        slack = max_value(1 - aim_at_mean, 0)  # the margin of the mean is 1
        g_bad = k.variable(conditional(failing, max_value(worst - slack, -1), -1.0))
        k.set(good, conditional(failing, 0.0, good))
        # Illinois halves the weight of an end that is kept twice running.
        good_weight, bad_weight, last_side = k.variable(1.0), k.variable(1.0), k.variable(0.0)

        def secant(at_good: Expr, at_bad: Expr) -> Expr:
            return good + (bad - good) * (at_good / (at_good - at_bad))

        is_open = gt(bad - good, TOLERANCE)
        with k.repeat(MAX_ITERATIONS):
            k.break_unless_any(is_open)
            f = secant(good_weight * g_good, bad_weight * g_bad)
            f = min_value(max_value(f, good + LEAST_MOVE), bad - LEAST_MOVE)
            g = max_value(aim_at(f), -1)
            inside, outside = And(is_open, ge(g, 0)), And(is_open, lt(g, 0))
            k.update(
                {
                    good: conditional(inside, f, good),
                    bad: conditional(outside, f, bad),
                    g_good: conditional(inside, g, g_good),
                    g_bad: conditional(outside, g, g_bad),
                    good_weight: conditional(And(outside, lt(last_side, 0)), good_weight / 2, 1.0),
                    bad_weight: conditional(And(inside, gt(last_side, 0)), bad_weight / 2, 1.0),
                    last_side: conditional(inside, 1.0, -1.0),
                }
            )
        # Round-off decides where the ends of a closed bracket fall, but not where its root lies.
        # Taking the root makes the result the same on any device and any number of ranks.
        # Late rounds take the admissible end instead, which is sure to make progress.
        k.set(good, conditional(Or(is_open, is_late), good, secant(g_good, g_bad)))

    def _rebuild(self, modes: Array, mean: Slot, changed: Expr) -> None:
        """Put the damped state in place where it `changed`, keeping the physical mean."""
        k, cell = self.k, self.cell
        with k.scope():
            damping, damped = k.shared(1, cell.degree + 1), k.shared(cell.node_count, self.size)
            # The first mode is left out: the mean takes its place below.
            k.set(damping[0], as_vector([0, *self._damping(self.factor)]))
            is_even = self.geometry.evenly_weighted
            drift = zero(self.size) if is_even else k.reduction(SUM, self.size)
            with k.each(cell.node_count) as m:
                value = damping[0, k.index(k.table(cell.mode_degrees)[m])] * modes[m]
                moved = {} if is_even else {drift: self.geometry.mode_mean(m) * value}
                k.accumulate(moved, also={damped[m]: value})
            values = self._halfway(cell.to_nodes, damped)
            with each_product(k, cell.to_nodes[-1], values) as (n, value):
                k.set(self.state[n], conditional(changed, mean - drift + value, self.state[n]))
