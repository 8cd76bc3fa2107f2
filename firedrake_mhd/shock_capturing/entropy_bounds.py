"""Local bounds on the entropy, which each step's last stage enforces.

They are the minimum principle of Tadmor (1986) and its mirror image, relaxed to keep the order
as in Guermond, Nazarov, Popov and Tomas (2018).
"""

from functools import reduce

from ufl import Or, as_vector, gt, lt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.discretisation.records import Stage, Summary
from firedrake_mhd.filter_kernel import CellFilter
from firedrake_mhd.physics import entropy_bounds
from firedrake_mhd.shock_capturing.modal_viscosity import Indicators
from firedrake_mhd.shock_capturing.source_factors import Widening
from firedrake_mhd.stage.cell import StageCell


def find_local_bounds(cell: StageCell) -> None:
    """Give He its bound, in the last stage. In the others it stays zero, which makes He into Hp."""
    bounds = cell.note(LocalBounds(cell))
    widening = cell.noted(Widening) if cell.has_noted(Widening) else None
    if widening:
        cell.k.set(cell.result_range, widening.of(cell.summary))
    with cell.in_stage(Stage.LAST):
        cell.k.set(cell.bound, bounds.find(cell.noted(Indicators).motion, widening))
        cell.filter.scan_entropy()


def hand_on_local_bounds(cell: StageCell) -> None:
    """Narrowed to what the nodes hold, for the next step."""
    with cell.in_stage(Stage.LAST):
        handed_on = cell.noted(LocalBounds).narrowed(cell.noted(Indicators).modal)
        cell.k.set(cell.result_range, handed_on)


def fresh_bounds(cell_filter: CellFilter) -> Expr:
    """The bounds and the relaxation of a cell that has no past, as of the filter's last scan."""
    least, greatest = cell_filter.least_entropy, cell_filter.greatest_entropy
    return as_vector([least, greatest, entropy_bounds.relaxation_of(least, greatest)])


class LocalBounds:
    """The range of entropy that was nearby at the step's start.

    Attributes
    ----------
    density, velocity
        Those of the cell's mean, as of `find`.
    """

    def __init__(self, cell: StageCell) -> None:
        k, self._cell, self._filter = cell.k, cell, cell.filter
        self._range, self._allowed = (k.variable(as_vector([0.0, 0.0])) for _ in range(2))
        self.density, self.velocity = k.variable(0.0), k.variable(as_vector([0.0] * 3))

    def find(self, motion: Expr, widening: Widening | None) -> Expr:
        """Given the `motion` for their slack. Returns the bound for He."""
        cell, k, mean = self._cell, self._cell.k, self._cell.state_mean()
        centre = cell.variables.centre(mean)
        entropy = k.variable(max_value(cell.variables.node(mean).entropy, 0))
        lower = cell.least_entropy_nearby()
        upper = reduce(max_value, cell.nearby(Summary.GREATEST_ENTROPY))
        if widening:
            lower, upper = lower / widening.fall, upper * widening.rise
        # The mean takes in the heat of shocks. Only error can cool it, and that must not compound:
        # the bound lags, so that Powell's term acts in full until such a mean has recovered.
        lower = min_value(lower, entropy / entropy_bounds.ENTROPY_SHARE**2)
        k.set(self._range, as_vector([lower, max_value(upper, entropy)]))
        lower, upper = min_value(self._range[0], entropy), self._range[1]
        relaxation, degree = self._least_relaxation(), cell.reference.degree
        motion = motion * cell.variables.weights.kinetic  # or it makes no heat
        slack = min_value(entropy_bounds.slack(centre, motion, relaxation, degree), 1e30)
        tolerance = self._filter.limits.entropy_tolerance
        allowed = as_vector([lower / slack - tolerance, upper * slack + tolerance])
        k.update({self._allowed: allowed, self.density: mean[0], self.velocity: centre.velocity})
        return self._filter.entropy_bound(entropy_bounds.ENTROPY_SHARE * lower)

    def _least_relaxation(self) -> Expr:
        """Of the cell and its neighbours. A checkpoint may hold one that is far above 1."""
        return reduce(min_value, self._cell.nearby(Summary.RELAXATION), 1)

    @property
    def is_broken(self) -> Expr:
        """Whether a node was outside the bounds, at the filter's last scan."""
        lower, upper = self._allowed
        found = self._filter
        return Or(lt(found.least_entropy, lower), gt(found.greatest_entropy, upper))

    def density_correction(self, n: Scalar) -> Expr:
        """What would bring a node within them."""
        node, eos = self._filter.stored_node(n), self._cell.equations.eos
        lower, upper = self._allowed
        return entropy_bounds.density_correction(node, self.density, lower, upper, eos)

    def narrowed(self, modal: Expr) -> Expr:
        """The bounds and the relaxation for the next step, as of the filter's last scan."""
        extremes = self._filter.least_entropy, self._filter.greatest_entropy
        lower, upper = self._range
        kept = entropy_bounds.narrowed(lower, upper, *extremes, self._least_relaxation())
        return as_vector([*kept, entropy_bounds.relaxation_of(*extremes, modal)])
