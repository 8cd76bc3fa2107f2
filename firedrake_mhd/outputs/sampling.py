"""Fields at points along a line or on a grid, as NumPy arrays that are the same on all ranks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from firedrake_mhd.meshes.location import Cells
from firedrake_mhd.outputs.fields import field_expression
from firedrake_mhd.outputs.nodal_field import NodalField
from firedrake_mhd.outputs.solution import Solution

__all__ = ["sample_grid", "sample_line"]

#: How many pairs of a cell and a point are worked on at once, which bounds the memory.
_BATCH = 1 << 15


def sample_line(
    solver: Solution, field: str | Expr, start: ArrayLike, end: ArrayLike, points: int = 1000
) -> tuple[np.ndarray, np.ndarray]:
    """Sample a field at evenly spaced points of a line. All ranks must call it together.

    Parameters
    ----------
    field
        A UFL expression of any shape, a tracer's name, ``"magnetic_pressure"``, or the name of one
        of the solver's fields, such as ``"density"``, ``"temperature"`` or ``"vorticity"``.
    start, end
        The first and last points. In 1D they may be numbers.
    points
        How many points.

    Returns
    -------
    positions
        ``[point, axis]``, or ``[point]`` if the ends are numbers.
    values
        ``[point, ...]``. NaN outside the mesh, and the mean of both sides on a face.
    """
    cells = Cells(solver.mesh)
    first, last = (_position(end, cells.dimension) for end in (start, end))
    shares = np.linspace(0, 1, _count(points))
    positions = np.linspace(first, last, len(shares))

    # The stretch of the line that is inside each cell's box.
    moves = first != last
    crossings = (np.stack([cells.lower, cells.upper]) - first)[..., moves] / (last - first)[moves]
    begin = np.searchsorted(shares, crossings.min(axis=0).max(axis=1, initial=0))
    stop = np.searchsorted(shares, crossings.max(axis=0).min(axis=1, initial=1), side="right")
    beside = ((first < cells.lower) | (first > cells.upper))[:, ~moves].any(axis=1)
    counts = np.where(beside, 0, np.maximum(stop - begin, 0))

    def locate(index: tuple[np.ndarray, ...]) -> np.ndarray:
        return positions[index[0]]

    values = _sample(solver, field, cells, begin[:, None], counts[:, None], shares.shape, locate)
    return positions if np.ndim(start) else positions[:, 0], values


def sample_grid(
    solver: Solution,
    field: str | Expr,
    points: int | Sequence[int] = 128,
    *,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    z: ArrayLike | None = None,
) -> tuple[np.ndarray, ...]:
    """Sample a field on a grid. All ranks must call it together.

    Parameters
    ----------
    field
        As for `sample_line`.
    points
        The mesh's bounding box is cut into so many equal bins along each axis, and sampled at
        their centres. One number, or one for each axis.
    x, y, z
        Coordinates to use along an axis instead. A single number takes a slice.

    Returns
    -------
    *axes
        The coordinates along each axis that is not sliced.
    values
        Indexed by those axes in order, then by the field's components. NaN outside the mesh, and
        the mean of both sides on a face.

    Examples
    --------
    >>> x, y, density = sample_grid(solver, "density", 256)
    >>> x, pressure = sample_grid(solver, "pressure", 1000, y=0.3125)
    """
    cells, given = Cells(solver.mesh), [x, y, z]
    if any(axis is not None for axis in given[cells.dimension :]):
        raise ValueError(f"a {cells.dimension}D mesh has only the axes {'xyz'[: cells.dimension]}")
    if np.shape(points) not in ((), (cells.dimension,)):
        raise ValueError(f"points must be one number or {cells.dimension}, not {points!r}")
    counts = np.broadcast_to(points, cells.dimension).tolist()
    axes = [
        bin_centres(ends, _count(count)) if axis is None else _axis(axis, name)
        for name, axis, ends, count in zip("xyz", given, cells.bounds, counts, strict=False)
    ]
    ascending = [np.sort(axis.ravel()) for axis in axes]
    begin, stop = (
        np.column_stack([np.searchsorted(a, c) for a, c in zip(ascending, corner.T, strict=True)])
        for corner in (cells.lower, cells.upper)
    )

    def locate(index: tuple[np.ndarray, ...]) -> np.ndarray:
        return np.column_stack([axis[i] for axis, i in zip(ascending, index, strict=True)])

    values = _sample(solver, field, cells, begin, stop - begin, tuple(map(len, ascending)), locate)
    for number, axis in reversed(list(enumerate(axes))):
        values = values.take(axis.ravel().argsort().argsort().reshape(axis.shape), axis=number)
    return *(axis for axis in axes if axis.ndim), values


def bin_centres(ends: np.ndarray, count: int) -> np.ndarray:
    """The centres of the equal parts of an interval."""
    return ends[0] + (ends[1] - ends[0]) * (np.arange(count) + 0.5) / count


def _sample(
    solver: Solution,
    field: str | Expr,
    cells: Cells,
    begin: np.ndarray,
    counts: np.ndarray,
    shape: tuple[int, ...],
    locate: Callable[[tuple[np.ndarray, ...]], np.ndarray],
) -> np.ndarray:
    """A field at an array of points, given the block of the array that each cell may hold.

    `begin` and `counts` are ``[cell, array axis]``, and `locate` takes indices to positions.
    """
    expression = field_expression(solver, field)
    sizes, evaluate = counts.prod(axis=1), NodalField(solver, expression)
    reached = np.flatnonzero(sizes)
    element, nodal = evaluate.element, np.ascontiguousarray(evaluate(reached).T)
    begin, counts, sizes = begin[reached], counts[reached], sizes[reached]
    # The last column counts the cells that hold a point.
    totals = np.zeros((*shape, nodal.shape[2] + 1))
    ends = np.cumsum(sizes)
    for first in range(0, sizes.sum(), _BATCH):
        pairs = np.arange(first, min(first + _BATCH, ends[-1]))
        owners = np.searchsorted(ends, pairs, side="right")
        rest, index = pairs - (ends - sizes)[owners], []
        for axis in range(len(shape)):
            rest, offset = np.divmod(rest, counts[owners, axis])
            index.append(begin[owners, axis] + offset)
        local = cells.pull_back(reached[owners], locate(tuple(index)))
        inside = ~np.isnan(local[:, 0])
        if inside.any():
            values = np.einsum("pn,pnc->pc", element.lagrange(local[inside]), nodal[owners[inside]])
            counted = np.column_stack([values, np.ones(len(values))])
            np.add.at(totals, tuple(i[inside] for i in index), counted)
    solver.mesh.comm.Allreduce(MPI.IN_PLACE, totals)
    with np.errstate(invalid="ignore"):
        means = totals[..., :-1] / totals[..., -1:]
    return evaluate.finished(means.T).T.reshape(shape + expression.ufl_shape)


def _count(points: Any) -> int:
    if isinstance(points, bool) or not isinstance(points, int | np.integer) or points < 1:
        raise ValueError(f"points must be a positive integer, not {points!r}")
    return int(points)


def _position(point: ArrayLike, dimension: int) -> np.ndarray:
    position = np.atleast_1d(np.asarray(point, dtype=float))
    if position.shape != (dimension,) or not np.isfinite(position).all():
        raise ValueError(f"a point on this mesh has {dimension} finite coordinates, not {point!r}")
    return position


def _axis(coordinates: ArrayLike, name: str) -> np.ndarray:
    axis = np.asarray(coordinates, dtype=float)
    if axis.ndim > 1 or not axis.size or not np.isfinite(axis).all():
        raise ValueError(f"{name} must be a finite number, or a list of them")
    return axis
