"""The kernel that joins the diffusive flux's two halves on a mortar, between the two passes."""

from ufl import as_vector

from firedrake_mhd.codegen.builder import MAX, MIN, SUM, KernelBuilder
from firedrake_mhd.discretisation.mortars import ANSWERS, Mortar
from firedrake_mhd.discretisation.products import each_product
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.terms.diffusion.records import (
    HeatColumn,
    crossing_mortars,
    face_columns,
    net_flux,
)
from firedrake_mhd.terms.diffusion.total_flux import DiffusiveFlux


def join_halves(k: KernelBuilder, scheme: Scheme, flux: DiffusiveFlux) -> None:
    """Give each fine face its part of the coarse half, and the coarse face all that crosses.

    The fine faces share the coarse one's mean allowances of heat, which are never negative.
    """
    mortar, columns, width = Mortar(k, scheme), face_columns(flux), flux.columns
    answers = k.cell_argument(ANSWERS, mortar.rows * columns, written=True).view(0, columns)
    coarse, entering = k.shared(mortar.points, width), k.shared(mortar.fine_points, width)
    means = k.reduction(SUM, columns)
    with k.each(mortar.points) as j:
        given = mortar.face_values(j, columns)
        half = as_vector(list(given)[:width])
        k.accumulate({means: k.table(mortar.weights)[j] * given}, also={coarse[j]: half})
    limits = list(means)[width:]
    limits[: HeatColumn.COLDEST] = [limit / mortar.parts for limit in limits[: HeatColumn.COLDEST]]

    ends = [k.reduction(kind) for kind in (MIN, MAX) if limits]
    with each_product(k, mortar.interpolation / mortar.parts, coarse) as (i, half):
        own, other = mortar.face_values(mortar.points + i, columns), as_vector([*half, *limits])
        found = {answers[mortar.points + i]: other, entering[i]: -net_flux(flux, own, other)}
        k.accumulate(dict(zip(ends, list(own)[width + HeatColumn.COLDEST :], strict=True)), found)
    if ends:
        with k.each(mortar.points) as j:
            k.set(answers[j, width + HeatColumn.COLDEST :], as_vector(ends))
    mortar.project(entering, crossing_mortars(flux), flux.vectors)
