"""The shock viscosity's kernels over mortars: one for the marks, and one between the two passes."""

from functools import reduce

from ufl import as_vector, conditional, gt, max_value, min_value, zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.discretisation.mortars import ANSWERS, Mortar
from firedrake_mhd.discretisation.products import each_product
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.physics.axisymmetry import STATE_VECTORS
from firedrake_mhd.physics.equations import COMPONENTS
from firedrake_mhd.terms.shock_viscosity.records import MARK_ROWS, Marks, crossing_mortars


def merge_marks(k: KernelBuilder, scheme: Scheme) -> None:
    """The fine cells' mean state, exposed as much more as the poorest of them has less."""
    mortar = Mortar(k, scheme)
    cells = [mortar.cell_rows(1 + part, MARK_ROWS) for part in range(mortar.parts)]
    states = [mortar.equations.state(mortar.equations.gas(marks)) for marks in cells]
    mean = mortar.equations.state(k.variable(sum(s.vector for s in states) / len(states)))
    shares = (min_value(s.density / mean.density, s.pressure / mean.pressure) for s in states)
    exposure, share = (reduce(max_value, (marks[row.value] for marks in cells)) for row in Marks)
    exposure /= max_value(reduce(min_value, shares), 1e-100)
    merged = k.cell_argument(ANSWERS, MARK_ROWS, written=True).view(0, MARK_ROWS)[0]
    k.set(merged, as_vector([*mean.vector, exposure, share]))


def join_halves(k: KernelBuilder, scheme: Scheme) -> None:
    """Give each fine face its part of the coarse half, and the coarse face all that crosses."""
    mortar, equations = Mortar(k, scheme), scheme.equations
    answers = k.cell_argument(ANSWERS, mortar.rows * COMPONENTS, written=True).view(0, COMPONENTS)
    coarse, entering = (
        k.shared(mortar.points, COMPONENTS),
        k.shared(mortar.fine_points, equations.size),
    )

    def half(row: Scalar) -> Expr:
        is_shocked = gt(mortar.cell_rows(mortar.side_of(row), MARK_ROWS)[Marks.SHARE.value], 0)
        return conditional(is_shocked, mortar.face_values(row, COMPONENTS), zero(COMPONENTS))

    sides = (
        mortar.cell_rows(side, MARK_ROWS)[Marks.SHARE.value] for side in range(1 + mortar.parts)
    )
    fluxes = crossing_mortars(scheme)
    # The coarse cell may have a rate from another face. A fine one ignores a side without ν.
    with k.each(mortar.points) as j:
        k.set(mortar.result(fluxes)[j], zero(fluxes.width))
    with k.if_any(gt(reduce(max_value, sides), 0)):
        with k.each(mortar.points) as j:
            k.set(coarse[j], half(j))
        with each_product(k, mortar.interpolation / mortar.parts, coarse) as (i, other):
            row = mortar.points + i
            states = mortar.inner(row), mortar.ghost(row)
            leaving = equations.carried_across(half(row) - other, *states)
            k.update({answers[row]: other, entering[i]: -leaving})
        mortar.project(entering, fluxes, STATE_VECTORS)
