"""How far each cell is from resolving the flow, as a share of the flow's own size.

That is the size of its finest modes, as in Persson and Peraire (2006), and of its jumps.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from ufl import as_vector, elem_mult, max_value
from ufl.core.expr import Expr

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.codegen.builder import MAX, MIN, SUM, KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Slot
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import place_of_highest
from firedrake_mhd.physics.equations import COMPONENTS, State, conserved
from firedrake_mhd.physics.indicators import fast_speed
from firedrake_mhd.physics.primitive import as_scalar, as_three_vector
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.expressions import PointFunction
from firedrake_mhd.problem.point_expression import PointExpression

#: The name of the array of what varies in space in a user's indicator.
FIELDS = "indicator_fields"
#: The weight of a jump beside a mode. A fine cell's jumps also show its coarse neighbours' errors.
JUMP_WEIGHT = 0.25
#: An indicator that varies by under this share of its size varies by round-off.
FLAT = 1e-9
#: The nodes that a Jeans length needs. Under four cells of second order, a cloud breaks into
#: fragments that are not real (Truelove et al., 1997).
JEANS_NODES = 8


class Row(IntEnum):
    """What the kernels leave in a cell's first rows. The last two are an indicator's own."""

    SQUARE = 0
    LEAST = 1
    GREATEST = 2


class Measures(NamedTuple):
    """``[cell]``."""

    roughness: np.ndarray
    #: The spacing of its nodes over the most that resolves the Jeans length, or else zero.
    jeans: np.ndarray


def flow_roughness(k: KernelBuilder, scheme: Scheme) -> None:
    """Of ρ and P over their means, and of v and ``B/√ρ`` over the fast speed.

    The next row gets ``ρ/c²``, with the speed of sound.
    """
    cell = Cell(k, scheme)

    def primitives(n: Scalar, values: Expr) -> Expr:
        state = cell.state_at(n, values)
        return conserved(state.density, state.velocity, state.perturbation, state.pressure)

    squares, mean = _squares(cell, primitives, COMPONENTS), cell.equations.state(cell.mean())
    parts, volume = cell.equations.state(squares), mean.specific_volume
    motion = (sum(parts.momentum) + volume * sum(parts.magnetic_field)) / fast_speed(mean) ** 2
    pressure = cell.mean_of(lambda n: cell.state_at(n).pressure) * mean.adiabatic_index
    gas = volume * volume * parts.density + parts.energy / max_value(pressure * pressure, 1e-300)
    k.set(
        cell.result.view(0, 2)[0],
        as_vector([gas + motion, mean.density**2 / max_value(abs(pressure), 1e-200)]),
    )


def indicator_roughness(
    k: KernelBuilder, scheme: Scheme, rule: PointExpression, width: int
) -> None:
    """Of a user's indicator, in its own units."""
    cell = Cell(k, scheme)
    fields = cell.nodal_argument(FIELDS, rule.field_count) if rule.field_count else None
    least, greatest = k.reduction(MIN), k.reduction(MAX)

    def indicator(n: Scalar, values: Expr) -> Expr:
        return rule(values, fields=fields[n] if fields else None)

    with k.each(cell.nodes) as n:
        for component in k.variable(indicator(n, cell.current[n])):
            k.accumulate({least: component, greatest: component})
    found = as_vector([sum(_squares(cell, indicator, width)), least, greatest])
    k.set(cell.result.view(0, len(Row))[0], found)


def _squares(cell: Cell, values_of: Callable[[Scalar, Expr], Expr], width: int) -> Slot:
    """The mean square of each value's finest modes, plus that of its weighted jumps."""
    k, points = cell.k, cell.reference.face_point_count
    values, jumps = k.shared(cell.nodes, width), k.reduction(SUM, width)
    with k.each(cell.nodes) as n:
        k.set(values[n], values_of(n, cell.current[n]))
    with k.each(points) as j:
        jump = values_of(n := cell.node_at(j), cell.behind(j)) - values[n]
        k.accumulate({jumps: elem_mult(jump, jump)})
    return k.variable(cell.finest(values) + (JUMP_WEIGHT**2 / points) * jumps)


class Roughness:
    """Measures it in a back end, by the flow itself or by the user's `indicator`.

    With the first, and self-gravity of some `G`, it also measures the Jeans length.
    """

    def __init__(
        self, problem: Problem, indicator: Callable[[State], Expr] | None, G: float
    ) -> None:
        self._rule, self._width, self.G = None, 1, 0.0 if indicator else G
        if indicator is None:
            return

        def build(state: State, *_: Expr) -> Expr:
            value = indicator(state)
            if isinstance(value, tuple | list) or (isinstance(value, Expr) and value.ufl_shape):
                self._width = 3
                return as_three_vector(value, "the value of indicator")
            return as_vector([as_scalar(value, "the value of indicator")])

        names = "the indicator of refinement", "indicator"
        self._rule = PointFunction(build, problem.discretisation, problem.equations, *names)

    def __call__(self, backend: FusedBackend) -> Measures:
        """In the owned cells, of the accepted state. Collective."""
        rule, layout, d = self._rule, backend.layout, backend.problem.discretisation
        if rule is None:
            rows = backend.apply(backend.scheme.over_cells(flow_roughness))
            squares, softness = layout.unpack_rows(rows[:, :2]).T
            jeans = np.sqrt(self.G / np.pi * softness)  # one over that length
            return Measures(
                np.sqrt(squares), jeans * JEANS_NODES * _spacings(d) if self.G else jeans
            )
        backend.buffers |= rule.constants
        if rule.field_count:
            backend.device.refill(
                backend.buffers, FIELDS, rule.field_values(d, d.degree, layout.cells)
            )
        kernel = backend.scheme.over_cells(indicator_roughness, rule.frozen, self._width)
        rows = layout.unpack_rows(backend.apply(kernel)[:, : len(Row)])
        if d.comm.allreduce(not np.isfinite(rows).all()):
            found = layout.locate_highest(~np.isfinite(rows).all(axis=1)[layout.cells])
            place = place_of_highest(d.comm, found)
            raise ValueError(f"the indicator of refinement is not finite near {place}")
        ends = (rows[:, Row.LEAST :] * [-1, 1]).max(axis=0, initial=-np.inf)
        d.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        is_flat = ends.sum() <= FLAT * np.abs(ends).max()
        roughness = np.sqrt(rows[:, Row.SQUARE]) / (np.inf if is_flat else ends.sum())
        return Measures(roughness, np.zeros_like(roughness))


def _spacings(d: Discretisation) -> np.ndarray:
    """``[owned cell]``: its greatest height, over the number of nodes along an edge."""
    metric, jacobian = (each[: d.cell_count] for each in (d.geometry.metric, d.geometry.jacobian))
    heights = jacobian[:, :, None] / np.linalg.norm(d.cell.directions @ metric, axis=3)
    return heights.max(axis=2).mean(axis=1) / (d.degree + 1)
