"""A solution on a grid, for xarray."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ufl import as_vector

from firedrake_mhd.outputs.fields import axis_names, by_name, component_names, field_expression
from firedrake_mhd.outputs.sampling import sample_grid
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.runtime.parallel import in_root_order

PRIMITIVES = ("density", "velocity", "magnetic_field", "pressure")


def to_xarray(
    solver: Solution,
    points: int | Sequence[int] = 128,
    *,
    fields: str | Sequence[str] | Mapping[str, Any] = (),
) -> Any:
    """The primitives and any tracers on a grid, as an ``xarray.Dataset``. It is collective.

    A vector is one variable for each component, such as ``velocity_x``, as yt names them. The
    coordinates are ``x``, ``y`` and ``z``, or ``r`` and ``z``, and ``time``.

    Parameters
    ----------
    points
        As for `sample_grid`: the centres of so many equal bins. Outside the mesh, values are NaN.
    fields
        More variables: as for `ProbeOutput`.
    """
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs xarray: run `pip install xarray`") from error
    axes = axis_names(solver)[: solver.mesh.geometric_dimension]
    given = in_root_order(solver.mesh.comm, by_name(fields), "fields")
    named = {name: name for name in (*PRIMITIVES, *solver.tracers)} | given
    taken, parts = {*axes, "time"}, {}
    for name, field in named.items():
        expression = field_expression(solver, field)
        labels = component_names(solver, name, expression.ufl_shape)
        for label, index in zip(labels, np.ndindex(expression.ufl_shape), strict=True):
            while name in solver.tracers and label in taken:
                label = f"tracer_{label}"
            if label in taken:
                raise ValueError(
                    f"fields cannot have the name {label!r}: the dataset has it already"
                )
            taken.add(label)
            parts[label] = expression[index] if index else expression
    *grid, values = sample_grid(solver, as_vector(list(parts.values())), points)
    return xarray.Dataset(
        {name: (axes, values[..., i].copy()) for i, name in enumerate(parts)},
        coords=dict(zip(axes, grid, strict=True)) | {"time": solver.t},
        attrs={"gamma": solver.gamma, "degree": solver.degree, "geometry": solver.coordinates},
    )
