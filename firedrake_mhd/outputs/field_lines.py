"""The lines of a vector field, as NumPy arrays that are the same on all ranks."""

from math import inf
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from firedrake_mhd.meshes.walking import OUTSIDE, Places
from firedrake_mhd.outputs.fields import field_expression
from firedrake_mhd.outputs.nodal_field import NodalField
from firedrake_mhd.outputs.points import as_points, checked_points
from firedrake_mhd.outputs.solution import Solution

#: The longest and the shortest step, as shares of the least width of the cell.
LONGEST, SHORTEST = 0.25, 1e-5
#: The greatest change of the unit tangent within a step.
TURN = 0.1
#: So many shortest steps, more than there are longer ones, mean that a line is caught at a null.
CAUGHT = 16
#: A line closes if it passes its seed within these shares of a cell and of its own length.
CELL_MISS, LENGTH_MISS = 0.1, 0.01
#: A field under this share of its greatest value is round-off.
NULL = 1e-13
#: The default length each way, in diagonals of the mesh. It also bounds the steps, at so many
#: times those that the length would take if the line were straight.
DIAGONALS, DETOUR = 10, 20


def field_lines(
    solver: Solution,
    seeds: ArrayLike,
    field: str | Expr = "magnetic_field",
    *,
    length: float | None = None,
) -> list[np.ndarray]:
    """Follow a field both ways from each seed. All ranks must call it together.

    A line stops at a boundary, at a null, or where it closes. At a periodic side it goes on from
    the opposite one. The classical Runge–Kutta method takes steps that follow the curvature.

    Parameters
    ----------
    seeds
        ``[seed, axis]``, with the mesh's axes or all three.
    field
        A vector, by name or as UFL.
    length
        The most that is followed each way, along the mesh's axes. By default, ten of its diagonals.

    Returns
    -------
    list of arrays
        ``[point, 3]`` for each seed, in the field's direction. The axes that the mesh lacks follow
        the field too, and in cylindrical coordinates the third is the angle φ. A seed outside the
        mesh has no points.
    """
    expression, dimension = field_expression(solver, field), solver.mesh.geometric_dimension
    if len(expression.ufl_shape) != 1 or not dimension <= len(expression) <= 3:
        raise ValueError(f"field must be a vector with the mesh's axes or all three, not {field!r}")
    if length is None:
        length = DIAGONALS * float(np.linalg.norm(np.ptp(solver.live_state.cells.bounds, axis=1)))
    if isinstance(length, bool) or not isinstance(length, Real) or not 0 < float(length) < inf:
        raise ValueError(f"length must be a positive number or None, not {length!r}")
    given = as_points(seeds, "seeds")
    is_whole = given.shape[1:] == (3,)
    along_mesh = checked_points(solver, given[:, :dimension] if is_whole else given, "seeds")
    starts = given if is_whole else np.pad(along_mesh, [(0, 0), (0, 3 - dimension)])
    return _Lines(_Tangents(solver, expression), starts.T, float(length)).trace()


class _Tangents:
    """The change of all three coordinates for a unit length along the mesh's."""

    def __init__(self, solver: Solution, expression: Expr) -> None:
        live, comm = solver.live_state, solver.mesh.comm
        self.walker, self.dimension = live.walker, solver.mesh.geometric_dimension
        self._is_cylindrical, field = (
            solver.coordinates == "cylindrical",
            NodalField(solver, expression),
        )
        nodal = field.finished(field(np.arange(live.cells.count)))
        self._null = NULL * max(comm.allgather(np.abs(nodal).max(initial=0)))
        # The cells' widths ride along as a fourth component, which is uniform in each.
        table = np.zeros((4, *nodal.shape[1:]))
        table[: len(nodal)], table[3] = nodal, live.cells.least_widths()
        self._basis, self._table = field.basis, field.basis.from_nodes @ table

    def __call__(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """``[3, point]``, which is zero at a null and NaN outside, and the cells' widths."""
        values = self.walker.values(
            places, lambda cells, local: self._basis.evaluate(self._table[:, :, cells], local)
        )
        size = np.linalg.norm(values[: self.dimension], axis=0)
        tangents = values[:3] / np.where(size <= self._null, inf, size)
        if self._is_cylindrical:
            radii = places.positions[0]
            tangents[2] /= np.where(radii <= SHORTEST * values[3], inf, radii)
        return tangents, values[3]


class _Lines:
    """Both halves of all lines advance together. The first halves go with the field."""

    def __init__(self, tangents: _Tangents, seeds: np.ndarray, length: float) -> None:
        self._tangents, self._size, count = tangents, tangents.dimension, seeds.shape[1]
        self._seeds, self._signs = np.tile(seeds, 2), np.repeat([1.0, -1.0], count)
        places = tangents.walker.find(self._seeds[: self._size])
        first, self._widths = tangents(places)
        self._cells, self._x, self._slopes = places.cells, self._seeds.copy(), first * self._signs
        self._first_slopes, self._seed_widths = (
            self._slopes[: self._size].copy(),
            self._widths.copy(),
        )
        self._steps, self._length = LONGEST * self._widths, length
        self._travelled, self._spent, self._stuck = np.zeros((3, 2 * count))
        self._is_closed = np.zeros(2 * count, dtype=bool)
        inside = np.flatnonzero(self._cells != OUTSIDE)
        self._found = [(inside, self._x[:, inside])]

    def trace(self) -> list[np.ndarray]:
        """The whole lines."""
        count = len(self._signs) // 2
        active = np.flatnonzero(np.linalg.norm(self._first_slopes, axis=0) > 0)
        while len(active):
            active = active[self._try_steps(active)]
            active = active[~self._is_closed[active % count]]
        numbers, points = (np.hstack(part) for part in zip(*self._found, strict=True))
        ends = np.cumsum(np.bincount(numbers, minlength=2 * count))
        halves = np.split(points.T[np.argsort(numbers, kind="stable")], ends[:-1])
        return [
            ahead
            if closed
            else behind[::-1]
            if closed_behind
            else np.vstack([behind[:0:-1], ahead])
            for ahead, behind, closed, closed_behind in zip(
                halves[:count], halves[count:], *self._is_closed.reshape(2, count), strict=False
            )
        ]

    def _try_steps(self, lines: np.ndarray) -> np.ndarray:
        """Keep those that are good, and choose the next. Says which lines go on."""
        size, x, widths = self._size, self._x[:, lines], self._widths[lines]
        shortest = SHORTEST * widths
        step = np.minimum(self._steps[lines], self._length - self._travelled[lines])
        is_shortest, slopes = step <= shortest, [self._slopes[:, lines]]
        for share in 0.5, 0.5, 1:
            slopes.append(self._at(lines, x + share * step * slopes[-1])[1])
        # The field may jump at a face. Only a shortest step crosses that, with one slope.
        mean = np.where(is_shortest, slopes[0], np.average(slopes, axis=0, weights=(1, 2, 2, 1)))
        end = x + step * np.where(np.isnan(mean), slopes[0], mean)
        places, last, new_widths = self._at(lines, end)
        turn = np.linalg.norm((np.array([*slopes, last]) - slopes[0])[:, :size], axis=1).max(axis=0)
        is_inside = places.cells != OUTSIDE
        is_good = is_inside & (is_shortest | (turn <= TURN))

        before, after, is_near = self._passing(lines, x[:size], end[:size], step)
        arrives = is_good & is_near & (before < -shortest) & (after >= -shortest)
        overshoots = arrives & (after > shortest) & ~is_shortest
        is_good &= ~overshoots
        growth = np.where(is_good, np.clip(0.7 * TURN / np.fmax(turn, 1e-9), 0.5, 2), 0.5)
        growth[overshoots] = before[overshoots] / (before - after)[overshoots]
        widths = np.where(is_good, new_widths, widths)
        self._steps[lines] = np.clip(step * growth, SHORTEST * widths, LONGEST * widths)
        self._steps[lines[is_good & is_shortest & (turn <= TURN)]] *= 2

        kept, end[:size] = lines[is_good], places.positions
        self._x[:, kept], self._cells[kept] = end[:, is_good], places.cells[is_good]
        self._slopes[:, kept], self._widths[lines] = last[:, is_good], widths
        self._travelled[kept] += step[is_good]
        self._spent[lines] += LONGEST * widths / DETOUR
        self._stuck[kept] = np.maximum(
            self._stuck[kept] + np.where(step < 8 * shortest, 1, -8)[is_good], 0
        )
        self._is_closed[lines] = arrives & is_good
        self._found.append((kept, end[:, is_good]))
        is_spent = np.maximum(self._travelled, self._spent)[lines] >= self._length
        has_left = is_shortest & ~is_inside
        return ~(has_left | is_spent | self._is_closed[lines] | (self._stuck[lines] >= CAUGHT))

    def _at(self, lines: np.ndarray, x: np.ndarray) -> tuple[Places, np.ndarray, np.ndarray]:
        cells = np.where(np.isnan(x[0]), OUTSIDE, self._cells[lines])
        places = self._tangents.walker.move(cells, x[: self._size])
        tangents, widths = self._tangents(places)
        return places, tangents * self._signs[lines], widths

    def _passing(
        self, lines: np.ndarray, start: np.ndarray, end: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How far a step's two ends are past the seed, and whether it passes close by."""
        offset, ahead = start - self._seeds[: self._size, lines], self._first_slopes[:, lines]
        for period in self._tangents.walker.periods:
            offset = offset - period[:, None] * np.round(period @ offset / (period @ period))
        before, after = (ahead * offset).sum(axis=0), (ahead * (offset + end - start)).sum(axis=0)
        miss = np.linalg.norm(offset - before * ahead, axis=0) - TURN * step
        allowed = np.minimum(
            CELL_MISS * self._seed_widths[lines], LENGTH_MISS * self._travelled[lines]
        )
        return before, after, miss <= allowed
