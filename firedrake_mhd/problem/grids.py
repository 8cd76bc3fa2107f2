"""NumPy values on a rectilinear grid, as data for a problem."""

from collections.abc import Iterable
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from firedrake.mesh import MeshGeometry
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.interpolate import NdBSpline, make_interp_spline
from ufl.core.expr import Expr

from firedrake_mhd.meshes.location import Cells
from firedrake_mhd.meshes.sampled import sampled
from firedrake_mhd.meshes.spaces import supported_cell
from firedrake_mhd.physics.constraints import DENSITY_SHARE
from firedrake_mhd.physics.equations import COMPONENTS
from firedrake_mhd.runtime.parallel import shared_errors

#: The mesh may reach this many spacings beyond the grid: one, as for a periodic grid without its
#: last point, and a little for a stretched grid and for round-off.
REACH = 1.05
#: Points at a time, which bounds the memory.
BATCH = 1 << 15


def from_grid(
    mesh: MeshGeometry,
    values: ArrayLike,
    x: ArrayLike | None,
    y: ArrayLike | None = None,
    z: ArrayLike | None = None,
) -> Expr:
    """Values on a grid as UFL, for initial, boundary or source data. The inverse of `sample_grid`.

    A cubic spline is evaluated at the solver's nodes. Beside a jump it stays between the values
    around it, and positive data stay positive. All ranks must call this, each with the whole grid.

    Parameters
    ----------
    values
        Indexed by the given axes in order, then by a vector's components. Any kind of array or
        variable of a file will do, here and for the axes. Units are dropped, not converted.
    x, y, z
        The coordinates along each axis: ascending or descending, and not necessarily even. They may
        end up to one spacing short of the mesh. The values do not vary along an axis left ``None``.

    Raises
    ------
    ValueError
        On every rank, if the values do not fit the axes or are masked or not finite, or if the
        grid does not cover the mesh.

    Examples
    --------
    >>> x, y, density = sample_grid(solver, "density", 256)
    >>> initial = Primitive(density=from_grid(mesh, density, x, y), pressure=1)
    """
    supported_cell(mesh, 0)
    bounds = Cells(mesh).bounds
    with shared_errors(mesh.comm):
        given = {name: axis for name, axis in (("x", x), ("y", y), ("z", z)) if axis is not None}
        axes = {name: _checked_axis(axis, name) for name, axis in given.items()}
        if not axes or "xyz".index(max(axes)) >= len(bounds):
            names = ", ".join("xyz"[: len(bounds)])
            raise ValueError(
                f"a {len(bounds)}D mesh needs one or more of the axes {names}, and no other"
            )
        data = _checked_values(values, axes)
        _require_order(values, given)
        components = data.shape[-1] if data.ndim > len(axes) else None
        data = data.reshape(*data.shape[: len(axes)], -1)
        for number, (name, axis) in enumerate(axes.items()):
            if axis[0] > axis[-1]:
                axes[name], data = axis[::-1], np.flip(data, number)
            _require_cover(axes[name], bounds["xyz".index(name)], name)
        spline = BoundedSpline(list(axes.values()), data)
    columns = ["xyz".index(name) for name in axes]

    def evaluate(positions: np.ndarray) -> np.ndarray:
        points = positions[:, :, columns].reshape(-1, len(columns))
        return np.vstack(
            [spline(part) for part in np.array_split(points, 1 + len(points) // BATCH)]
        )

    return sampled(mesh, evaluate, components)


class BoundedSpline:
    """A tensor-product spline that leaves the range of a grid cell's corners only at smooth peaks.

    Parameters
    ----------
    axes
        Ascending.
    values
        ``[*axes, component]``.
    """

    def __init__(self, axes: list[np.ndarray], values: np.ndarray) -> None:
        self._axes, self._values = axes, values
        knots, degrees, coefficients = [], [min(3, len(axis) - 1) for axis in axes], values
        for number, (axis, degree) in enumerate(zip(axes, degrees, strict=True)):
            along = make_interp_spline(axis, coefficients, degree, axis=number)
            knots.append(along.t)
            coefficients = np.moveaxis(along.c, 0, number)
        self._spline = NdBSpline(tuple(knots), np.ascontiguousarray(coefficients), tuple(degrees))
        self._is_positive = (values >= 0).all(axis=tuple(range(len(axes))))
        self._curvatures = [_curvatures(axis, values, i) for i, axis in enumerate(axes)]
        self._slopes = [_end_slopes(axis, values, i) for i, axis in enumerate(axes)]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """``[point, component]``, from ``[point, axis]``."""
        firsts = [
            np.clip(np.searchsorted(axis, along) - 1, 0, len(axis) - 2)
            for axis, along in zip(self._axes, points.T, strict=True)
        ]
        corners = [
            tuple(first + step for first, step in zip(firsts, steps, strict=True))
            for steps in product((0, 1), repeat=len(firsts))
        ]
        around = np.array([self._values[corner] for corner in corners])
        lower, upper = around.min(axis=0), around.max(axis=0)
        floor = np.where(self._is_positive, DENSITY_SHARE * lower, -np.inf)
        for i, (axis, along, first) in enumerate(zip(self._axes, points.T, firsts, strict=True)):
            # A parabola leaves its chord by h²/8 of its curvature. Twice that allows for the rest.
            squares = np.diff(axis)[first, None] ** 2 / 4
            bulges = [-squares * self._curvatures[i][corner] for corner in corners]
            beyond = along - np.clip(along, axis[0], axis[-1])
            end = (beyond > 0).astype(int)
            slopes = np.array([self._slopes[i][(*c[:i], end, *c[i + 1 :])] for c in corners])
            # Beyond the grid it may go on as it was going.
            onward = 2 * beyond[:, None] * slopes
            curving = np.where(beyond[:, None] == 0, bulges, np.multiply(bulges, -4))
            lower = lower + np.minimum(onward.min(axis=0), 0) + np.minimum(curving.min(axis=0), 0)
            upper = upper + np.maximum(onward.max(axis=0), 0) + np.maximum(curving.max(axis=0), 0)
        return np.clip(self._spline(points), np.maximum(lower, floor), upper)


def _curvatures(axis: np.ndarray, values: np.ndarray, number: int) -> np.ndarray:
    """At each point, what the three nearest second differences agree on."""
    if len(axis) < 3:
        return np.zeros_like(values)
    slopes = np.diff(np.moveaxis(values, number, -1)) / np.diff(axis)
    inner = 2 * np.diff(slopes) / (axis[2:] - axis[:-2])
    agreed = _agreed(sliding_window_view(inner, min(3, len(axis) - 2), axis=-1))
    return np.moveaxis(agreed.take(np.arange(len(axis)) - 2, axis=-1, mode="clip"), -1, number)


def _end_slopes(axis: np.ndarray, values: np.ndarray, number: int) -> np.ndarray:
    """At each end of an axis, what the two nearest slopes agree on."""
    slopes = np.diff(np.moveaxis(values, number, -1)) / np.diff(axis)
    return np.stack([_agreed(slopes[..., :2]), _agreed(slopes[..., -2:])], axis=number)


def _agreed(estimates: np.ndarray) -> np.ndarray:
    """Along the last axis: the one nearest to zero, or zero if they differ in sign."""
    return np.maximum(estimates.min(axis=-1), 0) + np.minimum(estimates.max(axis=-1), 0)


def _real_array(given: Any, name: str) -> np.ndarray:
    """A plain copy without units, in which what was masked is NaN.

    A subclass must not get further: ``np.matrix`` keeps two axes where SciPy's C code expects one.
    """
    if isinstance(given, list | tuple) and not _are_numbers(given):
        # NumPy would drop the masks and the units of the parts.
        parts = [_real_array(part, name) for part in given]
        if len(shapes := {part.shape for part in parts}) > 1:
            raise ValueError(f"{name} has parts of different shapes: {sorted(shapes)}")
        units = {str(getattr(part, "unit", getattr(part, "units", ""))) for part in given}
        if len(units := units - {"", "None"}) > 1:
            raise ValueError(f"{name} has parts in different units: {', '.join(sorted(units))}")
        return np.array(parts)
    try:
        loaded = _loaded(given)
    except (ValueError, TypeError, RuntimeError, OSError) as error:
        raise ValueError(f"{name} cannot be read as an array: {error}") from None
    array = np.asarray(loaded)
    if array.dtype.kind not in "biuf" and not (array.dtype == object and _are_numbers(array.flat)):
        kind = f"of {array.dtype}" if array.ndim else f"a {type(given).__name__}"
        if array.ndim and array.dtype == object:
            kind = "of " + " and ".join(sorted(k.__name__ for k in set(map(type, array.flat))))
        raise ValueError(f"{name} must be an array of real numbers, not {kind}")
    array = array.astype(float)
    # Pint keeps the mask on its own object, and netCDF4 on the array that it reads.
    for holder in given, loaded:
        array[np.ma.getmask(holder)] = np.nan
    return array


def _loaded(given: Any) -> np.ndarray:
    """The array that an object holds or reads from its file, with any mask."""
    if hasattr(given, "__dask_graph__") and given.__dask_graph__() is not None:
        given = given.compute()  # Dask drops the mask if NumPy asks
    array = np.asanyarray(given)
    # SciPy's netCDF variables can only be indexed.
    is_unread = array.dtype == object and not array.ndim and getattr(given, "shape", ())
    return np.asanyarray(given[...]) if is_unread else array


def _are_numbers(entries: Iterable) -> bool:
    return all(issubclass(kind, Real | np.bool_) for kind in set(map(type, entries)))


def _require_order(values: Any, axes: dict[str, Any]) -> None:
    """Where xarray or netCDF name the dimensions, even a square grid shows a wrong order."""

    def dimensions(given: Any) -> tuple:
        names = getattr(given, "dims", getattr(given, "dimensions", None))
        return names if isinstance(names, tuple) else ()

    wanted = [name for axis in axes.values() for name in dimensions(axis)]
    found = list(dimensions(values)[: len(axes)])
    if found != wanted and set(found) == set(wanted) and len(set(wanted)) == len(axes):
        raise ValueError(
            f"values has the dimensions {found}, but must be indexed as [{', '.join(axes)}], which "
            f"are {wanted}. Transpose it"
        )


def _checked_axis(given: Any, name: str) -> np.ndarray:
    axis = _real_array(given, name)
    if axis.ndim != 1 or len(axis) < 2:
        raise ValueError(
            f"{name} must list two or more coordinates, but has the shape {axis.shape}. Give each "
            "axis as a 1D array, not from meshgrid, and None for one that the values do not have"
        )
    if not np.isfinite(axis).all():
        raise ValueError(f"{name} has a coordinate that is NaN, infinite or masked")
    steps = np.diff(axis) * (1 if axis[-1] > axis[0] else -1)
    if (steps <= 0).any():
        i = int(np.argmax(steps <= 0))
        raise ValueError(f"{name} must ascend or descend, but {axis[i + 1]:g} follows {axis[i]:g}")
    return axis


def _checked_values(given: Any, axes: dict[str, np.ndarray]) -> np.ndarray:
    values, wanted = _real_array(given, "values"), tuple(map(len, axes.values()))
    shape, order = values.shape, ", ".join(axes)
    leading, rest = shape[: len(wanted)], shape[len(wanted) :]
    if leading != wanted or len(rest) > 1 or not 1 <= sum(rest or (1,)) <= COMPONENTS:
        if leading != wanted and sorted(leading) == sorted(wanted):
            advice = "It seems to be transposed"
        elif sorted(shape[1:]) == sorted(wanted):
            advice = "Move a vector's components to the last index"
        elif leading == tuple(count - 1 for count in wanted):
            advice = "The axes seem to be the cells' edges: give their centres"
        else:
            advice = f"A vector has one more index, of up to {COMPONENTS} components"
        raise ValueError(
            f"values has the shape {shape}, but must be indexed as [{order}], which have the "
            f"lengths {wanted}. {advice}"
        )
    if not (is_finite := np.isfinite(values)).all():
        index = np.argwhere(~is_finite)[0].tolist()
        place = ", ".join(f"{n} = {a[i]:g}" for (n, a), i in zip(axes.items(), index, strict=False))
        raise ValueError(
            f"values has {(~is_finite).sum()} entries that are NaN, infinite or masked, the first "
            f"at {index}, where {place}. Fill them in, even outside the mesh"
        )
    return values


def _require_cover(axis: np.ndarray, ends: np.ndarray, name: str) -> None:
    first, last = axis[[0, -1]] + REACH * (axis[[0, -1]] - axis[[1, -2]])
    if ends[0] < first or ends[1] > last:
        raise ValueError(
            f"the grid does not cover the mesh: its {name} runs from {axis[0]:g} to {axis[-1]:g}, "
            f"and the mesh's from {ends[0]:g} to {ends[1]:g}. Check the units and the axes' order"
        )
