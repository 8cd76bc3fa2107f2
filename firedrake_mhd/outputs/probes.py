"""A CSV file of fields at fixed points over time."""

import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ufl import as_vector

from firedrake_mhd.meshes.spaces import format_point
from firedrake_mhd.outputs.fields import by_name, component_names, field_expression, followed
from firedrake_mhd.outputs.live_field import LiveField
from firedrake_mhd.outputs.live_state import LiveState
from firedrake_mhd.outputs.points import Stencil, as_points, checked_points
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.outputs.table import TableOutput
from firedrake_mhd.runtime.parallel import in_root_order


class ProbeOutput(TableOutput):
    """A CSV file with a row of `sample_points`'s values for each time.

    After ``time``, the columns go by field, then by point, then by component. Each has its point
    in its name, as in ``density(0.5 0.25)`` or ``velocity_x(0.5 0.25)``.

    Parameters
    ----------
    path
        The file. A solver that has taken steps continues it, and a new one starts it anew.
    points
        ``[point, axis]``.
    fields
        A list of fields' names, or a dict from names of your own to those or to UFL expressions.
    every
        The interval in the simulation's time. ``None`` is after each step.
    overwrite
        Whether to delete another run's results, instead of moving them to ``earlier-<n>``.
    """

    def __init__(
        self,
        path: str | PathLike,
        points: ArrayLike,
        fields: str | Sequence[str] | Mapping[str, Any],
        *,
        every: float | None = None,
        overwrite: bool = False,
    ) -> None:
        super().__init__(path, every=every, overwrite=overwrite)
        self._points, self._fields = as_points(points, "points"), by_name(fields)
        if not (self._points.size and self._fields):
            raise ValueError("a ProbeOutput needs at least one point and one field")
        self._live: LiveState | None = None

    def _prepare(self, solver: Solution) -> tuple[Sequence[str], Mapping[str, float]]:
        if self._live is solver.live_state:
            return self._names, {}
        live, points = solver.live_state, checked_points(solver, self._points, "points")
        is_new = self._live is None or self._live.stepper is not live.stepper
        given = in_root_order(solver.mesh.comm, self._fields, "fields")
        expressions = {
            name: field_expression(solver, followed(solver, field)) for name, field in given.items()
        }
        parts = [f[i] if i else f for f in expressions.values() for i in np.ndindex(f.ufl_shape)]
        self._field = LiveField(solver, as_vector(parts))
        self._stencil = Stencil(live, self._field.element, points)
        if self._stencil.is_outside.any() and solver.mesh.comm.rank == 0 and is_new:
            place = format_point(points[self._stencil.is_outside][0])
            warnings.warn(f"the probe at {place} is outside the mesh, and reads NaN", stacklevel=1)
        labels = [component_names(solver, name, f.ufl_shape) for name, f in expressions.items()]
        self._ends = np.cumsum([len(each) for each in labels])[:-1]
        places = [" ".join(f"{x:.9g}" for x in point) for point in points]
        names = [f"{name}({place})" for each in labels for place in places for name in each]
        self._live, self._is_live = live, self._field.is_live
        return ["time", *names], {}

    def _row(self, solver: Solution) -> Sequence[float]:
        self._prepare(solver)
        parts = np.split(self._stencil(self._field), self._ends, axis=1)
        return [float(solver.t), *np.concatenate(parts, axis=None).tolist()]
