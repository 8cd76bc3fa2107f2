"""How far a node is inside the user's own constraints, in the units of the filter's margins."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

from ufl import as_vector, conditional, eq, ge, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, MIN, SUM
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.variables import Variables
from firedrake_mhd.physics.constraints import with_positive_density
from firedrake_mhd.problem.own_constraints import OwnConstraints


class OwnMargins:
    """A cell whose mean has ``g < 0`` keeps its nodes above twice that, as a floor gives way.

    Leaving it alone would make the filter depend on round-off wherever the gas is at the limit.

    Attributes
    ----------
    at_mean
        What the search aims for, at the mean of the last `measure_from`.
    """

    def __init__(self, cell: Cell, constraints: OwnConstraints) -> None:
        self._k, self._variables, self._nodes = cell.k, cell.variables, cell.nodes
        self._constraints, self._count = constraints, len(constraints)

    def least(self, n: Scalar, values: Expr) -> Expr:
        """The least ``g`` of some values at a node."""
        return reduce(min_value, list(self._at(self._variables, n, values))[: self._count])

    def measure_from(self, mean: Slot, slack: float) -> None:
        """Take the units from a cell's mean. The search aims so many round-offs further inside."""
        k, count, variables = self._k, self._count, self._variables
        if variables.backgrounds is None:
            found = k.variable(self._at(variables, 0, mean))
        else:  # a cell that is flattened to its mean still has the background's shape
            least = [k.reduction(MIN) for _ in range(2 * count)]
            with k.each(self._nodes) as n:
                k.accumulate(dict(zip(least, self._at(variables, n, mean), strict=True)))
            found = as_vector(least)
        rooms, sizes = list(found)[:count], list(found)[count:]
        self._limits = k.variable(as_vector([2 * min_value(room, 0) for room in rooms]))
        slacks = [slack * size + 1e-200 for size in sizes]
        scales = [
            1 / max_value(abs(room), least) for room, least in zip(rooms, slacks, strict=True)
        ]
        self._scales = k.variable(as_vector(scales))
        self._slacks = k.variable(as_vector(slacks))
        self.at_mean = self._margin(found, is_aim=True)

    def tightened(self, margin: Expr, n: Scalar, values: Expr) -> Expr:
        """The filter's own `margin` at a node, or that of these constraints if it is less."""
        return _lesser(margin, self._margin(self._at(self._variables, n, values), is_aim=False))

    def aim_of_worst_node(self, margins: Array, worst: Slot) -> Callable[[Expr, Expr], Expr]:
        """The same for the search, which looks at one node."""
        k, variables = self._k, self._variables
        if (backgrounds := variables.backgrounds) is not None:
            chosen, row = k.reduction(MAX), k.reduction(SUM, backgrounds.columns)
            with k.each(self._nodes) as n:
                k.accumulate({chosen: conditional(eq(margins[n], worst), k.real(n), 0.0)})
            with k.each(self._nodes) as n:
                k.accumulate({row: conditional(eq(k.real(n), chosen), 1.0, 0.0) * backgrounds[n]})
            one_row = Array(row.places.__getitem__).view(0, backgrounds.columns)
            variables = replace(variables, backgrounds=one_row)
        return lambda aim, values: _lesser(
            aim, self._margin(self._at(variables, 0, values), is_aim=True)
        )

    def _at(self, variables: Variables, n: Scalar, values: Expr) -> Expr:
        conserved = with_positive_density(variables.conserved(n, values))
        return self._constraints(variables.equations.state(conserved))

    def _margin(self, values: Expr, *, is_aim: bool) -> Expr:
        rooms = (values[i] - self._limits[i] - is_aim * self._slacks[i] for i in range(self._count))
        return reduce(min_value, (room * self._scales[i] for i, room in enumerate(rooms)))


def _lesser(margin: Expr, own: Expr) -> Expr:
    """A constraint need not have a value where ρ or P is negative."""
    return conditional(ge(margin, 0), min_value(margin, own), margin)
