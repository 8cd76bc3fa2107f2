"""Kernels whose lanes are mortars, and how a coarse cell takes what they find.

Each side gets ghosts, so that it looks like any other face. The coarse cell then replaces its own
flux by the projection of the fine ones, which conserves, as in Kopriva (1996).
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from ufl import as_vector, conditional, gt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, MIN, SUM, KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.products import each_product, multiply
from firedrake_mhd.discretisation.records import LEAST_ROWS
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.reference import ReferenceCell
from firedrake_mhd.meshes.subdivision import face_of, interpolation, projection
from firedrake_mhd.physics.axisymmetry import Vectors
from firedrake_mhd.physics.background import NO_BACKGROUND, Background
from firedrake_mhd.physics.constraints import share_of
from firedrake_mhd.physics.equations import ENERGY, State, pad
from firedrake_mhd.physics.traces import from_primitives, to_primitives
from firedrake_mhd.problem import Problem

#: The names of arrays: a mortar's addresses in a register, its ghosts there, and its `mortar_rows`.
SOURCES, GHOSTS, RECORD = "mortar_sources", "mortar_ghosts", "mortar_record"
#: That of each cell's faces: 1 for the coarse side of a mortar, and otherwise 0.
IS_COARSE = "is_coarse_side"
#: Those of its addresses in a `CellLayout` and in a `FaceLayout`, and of what it writes to either.
CELL_SOURCES, FACE_SOURCES, ANSWERS = "mortar_cells", "mortar_faces", "mortar_answers"


def mortar_rows(problem: Problem) -> np.ndarray:
    """``[mortar, side, point, column]``: the outward normal and the area.

    In r–z, the weights of ``∮ r f`` and ``∮ r² f`` follow. Any `Background` comes last.
    """
    d: Discretisation = problem.discretisation
    assert d.connectivity.mortars
    cell, mortars = d.cell, d.connectivity.mortars
    cells, nodes = mortars.cells[:, :, None], mortars.nodes(cell)
    metric = d.geometry.metric[cells, 0 if d.geometry.affine else nodes]
    vectors = np.einsum("msr,msprx->mspx", cell.face_normals[mortars.faces], metric)
    areas = np.sqrt(np.einsum("...x,...x", vectors, vectors))[..., None]
    parts = [vectors / areas, areas]
    if d.axisymmetry:
        points = mortars.faces[:, :, None] * cell.points_per_face + mortars.points
        sides = np.arange(cells.size).reshape(cells.shape)
        parts += [d.axisymmetry.face_moments(cells.ravel(), n)[sides, points, None] for n in (1, 2)]
    if problem.background:
        near, places = np.unique(cells, return_inverse=True)
        parts.append(d.values_of(problem.background, near)[places.reshape(cells.shape), nodes])
    return np.concatenate([np.broadcast_to(p, (*nodes.shape, p.shape[3])) for p in parts], axis=3)


class MortarFluxes(NamedTuple):
    """An array of what leaves by the points of each coarse face, times their areas."""

    name: str
    width: int

    def replace(
        self, k: KernelBuilder, cell: ReferenceCell, fluxes: Array, pick: Callable[[Expr], Expr]
    ) -> None:
        """In a kernel over cells: put what to `pick` from them in place of a cell's own."""
        points, whole = cell.points_per_face, k.whole_argument(f"all_{self.name}")
        flags = k.cell_argument(IS_COARSE, cell.face_count)
        addresses = k.cell_argument(f"{self.name}_addresses", cell.face_count, integer=True)
        with k.repeat(cell.face_count) as face, k.if_any(gt(flags[face], 0)), k.each(points) as j:
            given = k.strided(whole, addresses[face] + j * (self.width * k.lanes), self.width)
            own = fluxes[face * points + j]
            k.set(own, conditional(gt(flags[face], 0), pick(given), own))


class Mortar:
    """A kernel's view of one. Its *rows* are the coarse face's points, and then the fine ones'."""

    def __init__(self, k: KernelBuilder, scheme: Scheme, *, writes_ghosts: bool = False) -> None:
        self.k, self.equations, self._shape = k, scheme.equations, scheme.shape
        cell, size = scheme.shape.cell, scheme.equations.size
        self.points, self.parts = cell.points_per_face, 2 ** (cell.dimension - 1)
        self.fine_points = self.parts * self.points
        self.rows = self.points + self.fine_points
        self.interpolation, self.projection = (
            interpolation(face_of(cell)),
            projection(face_of(cell)),
        )
        weights = np.abs(cell.face_weights[0])  # so that a mean lies within its values
        self.weights = weights / weights.sum()

        self._register = k.whole_argument("whole_register")
        self._sources = k.cell_argument(SOURCES, self.rows + 1 + self.parts, integer=True)
        length = self.rows * size + scheme.summary_rows
        ghosts = k.cell_argument(GHOSTS, length, written=writes_ghosts)
        self.ghosts = ghosts.view(0, size)
        self.summary = ghosts.view(self.rows * size, scheme.summary_rows)[0]
        self._has_background = scheme.averaging.has_background
        columns = cell.dimension + 1 + 2 * self._shape.is_axisymmetric + 6 * self._has_background
        self._record = k.cell_argument(RECORD, self.rows * columns).view(0, columns)

    def inner(self, row: Scalar) -> State:
        """Of the cell that a row belongs to."""
        return self._state(
            row, self.k.strided(self._register, self._sources[row], self.equations.size)
        )

    def ghost(self, row: Scalar) -> State:
        """What that cell sees there."""
        return self._state(row, self.ghosts[row])

    def background(self, row: Scalar) -> Background:
        """At a row."""
        return Background.of(self._record[row, -6:]) if self._has_background else NO_BACKGROUND

    def face(self, row: Scalar) -> tuple[Expr, Expr]:
        """As `CellGeometry.face`."""
        size = self._shape.cell.dimension
        return pad(self._record[row, :size]), self._record[row, size]

    def side_of(self, row: Scalar) -> Scalar:
        """Its number."""
        return self.k.index(self.k.table(np.arange(self.rows) // self.points)[row])

    def fine_summaries(self) -> list[Slot]:
        """One for each fine cell."""
        addresses = (self._sources[self.rows + 1 + part] for part in range(self.parts))
        return [self.k.strided(self._register, a, len(self.summary)) for a in addresses]

    def cell_rows(self, side: Scalar, rows: int) -> Slot:
        """Those of a side's cell, in an array with a `CellLayout`."""
        addresses = self.k.cell_argument(CELL_SOURCES, 1 + self.parts, integer=True)
        return self.k.strided(self.k.whole_argument("all_cells"), addresses[side], rows)

    def face_values(self, row: Scalar, columns: int) -> Slot:
        """Those of a row, in an array with a `FaceLayout`."""
        addresses = self.k.cell_argument(FACE_SOURCES, self.rows, integer=True)
        return self.k.strided(self.k.whole_argument("all_faces"), addresses[row], columns)

    def result(self, given: MortarFluxes) -> Array:
        """Its rows of those."""
        rows = self.points * given.width
        return self.k.cell_argument(given.name, rows, written=True).view(0, given.width)

    def project(self, entering: Array, given: MortarFluxes, vectors: Vectors) -> None:
        """Fill those, from what enters the fine cells at each of their points, times the area."""
        k, width = self.k, entering.columns or 1
        result = self.result(given).part(0, width)
        if not self._shape.is_axisymmetric:
            multiply(k, self.parts * self.projection, entering, result)
            return

        def weights(row: Scalar) -> list[Expr]:
            first = self._shape.cell.dimension + 1
            return [self._record[row, first + (c in vectors.swirls)] for c in range(width)]

        def weighted(row: Scalar, values: Expr) -> Expr:
            return as_vector([w * value for w, value in zip(weights(row), values, strict=True)])

        # A constant makes up for what the two sides' quadratures of r f and r² f differ by.
        fine, coarse, whole = (k.reduction(SUM, width) for _ in range(3))
        projected = k.shared(self.points, width)
        with k.each(self.fine_points) as i:
            k.accumulate({fine: weighted(self.points + i, entering[i])})
        with each_product(k, self.parts * self.projection, entering) as (j, value):
            found = {coarse: weighted(j, value), whole: as_vector(weights(j))}
            k.accumulate(found, also={projected[j]: value})
        defect = k.variable(as_vector([(fine[c] - coarse[c]) / whole[c] for c in range(width)]))
        with k.each(self.points) as j:
            k.set(result[j], projected[j] + defect)

    def _state(self, row: Scalar, values: Expr) -> State:
        state = self.equations.state(values)
        state.background = self.background(row)
        return state


def mortar_ghosts(k: KernelBuilder, scheme: Scheme) -> None:
    """The fine cells see the coarse trace, and the coarse cell the projection of theirs."""
    mortar = Mortar(k, scheme, writes_ghosts=True)
    values, points = k.shared(mortar.rows, scheme.equations.size), mortar.points
    with k.each(mortar.rows) as row:
        k.set(values[row], to_primitives(mortar.equations, mortar.inner(row)))
    _fill_ghosts(mortar, values, mortar.interpolation, points)
    _fill_ghosts(mortar, values.from_row(points), mortar.projection, 0)
    rows = enumerate(zip(*mortar.fine_summaries(), strict=True))
    merged = [reduce(min_value if i in LEAST_ROWS else max_value, row) for i, row in rows]
    k.set(mortar.summary, as_vector(merged))


def _fill_ghosts(mortar: Mortar, given: Array, matrix: np.ndarray, first: int) -> None:
    """Draw them to the face's mean until ρ and P keep half of their least `given` value.

    That is the scaling of Zhang and Shu (2010). Fractions have their own factor, for their ranges.
    """
    k, equations, (rows, count) = mortar.k, mortar.equations, matrix.shape
    ranges, size = equations.ranges, equations.size
    gas, fractions = [0, ENERGY.start], range(size - len(ranges), size)

    def extremes() -> tuple[dict[int, Slot], dict[int, Slot]]:
        least = {c: k.reduction(MIN) for c in (*gas, *fractions)}
        return least, {c: k.reduction(MAX) for c in fractions}

    def noted(ends: tuple[dict[int, Slot], ...], values: Expr) -> dict[Slot, Expr]:
        return {slot: values[c] for end in ends for c, slot in end.items()}

    with k.scope():
        mean, before, after = k.reduction(SUM, size), extremes(), extremes()
        weights, found = np.resize(mortar.weights, count), k.shared(rows, size)
        with k.each(count) as i:
            share = k.table(weights / weights.sum())[i]
            k.accumulate({mean: share * given[i]} | noted(before, given[i]))
        with each_product(k, matrix, given) as (row, value):
            k.accumulate(noted(after, value), also={found[row]: value})

        def lost(c: int, end: int, bound: Expr) -> Expr:
            reached, sign = after[end][c], 1 - 2 * end
            return share_of(sign * (bound - reached), sign * (mean[c] - reached))

        # Between the filters of a super-step, a pressure may be negative.
        of_gas = (lost(c, 0, before[0][c] - abs(before[0][c]) / 2) for c in gas)
        of_fractions = [
            lost(c, end, wider(bound, before[end][c]) + sign * 1e-14 * abs(before[end][c]))
            for c, own in zip(fractions, ranges, strict=True)
            for end, wider, bound, sign in (
                (0, min_value, own.lower, -1),
                (1, max_value, own.upper, 1),
            )
        ]
        losses = k.variable(as_vector([max_value(*of_gas), reduce(max_value, of_fractions, 0)]))
        with k.each(rows) as row:
            own = found[row]
            limited = [
                own[c] + losses[int(c in fractions)] * (mean[c] - own[c]) for c in range(size)
            ]
            field = mortar.background(first + row).field
            k.set(mortar.ghosts[first + row], from_primitives(equations, as_vector(limited), field))
