"""The fields that outputs and plots can be asked for, by name or as UFL."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any

from ufl import as_ufl, dot
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr

from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.physics.primitive import require_mesh

#: Those that are attributes of the solver.
ATTRIBUTES = (
    "density",
    "velocity",
    "magnetic_field",
    "pressure",
    "temperature",
    "beta",
    "mach",
    "alfven_speed",
    "vorticity",
    "current_density",
    "div_b",
    "limiting",
)
FIELDS: dict[str, Any] = {name: attrgetter(name) for name in ATTRIBUTES} | {
    "magnetic_pressure": lambda solver: dot(solver.magnetic_field, solver.magnetic_field) / 2
}


def field_expression(solver: Solution, field: Any) -> Expr:
    """The UFL of a field that is given by name, or the checked UFL of any other."""
    if isinstance(field, str) and field in solver.tracers:
        return solver.tracers[field]
    if isinstance(field, str) and field in FIELDS:
        return FIELDS[field](solver)
    if not isinstance(field, Expr | int | float) or extract_arguments(as_ufl(field)):
        names = [*FIELDS, *solver.tracers]
        raise ValueError(f"field must be a UFL expression or one of {names}, not {field!r}")
    expression = as_ufl(field)
    if hasattr(solver.mesh, "refines"):
        expression = solver.live_state.on_present_cells(expression)
    require_mesh(expression, solver.mesh, "field")
    return expression


def followed(solver: Solution, given: Any) -> Any:
    """A field or a form that an output holds, which follows the solver onto new cells."""
    return solver.live_state.on_present_cells(given, solver)


def by_name(fields: Any) -> dict[str, Any]:
    """From a name, a list of names, or a dictionary from names of the user's own to fields."""
    names = [fields] if isinstance(fields, str) else fields
    if not isinstance(names, Mapping | list | tuple) or not all(
        isinstance(name, str) and name.strip() for name in names
    ):
        raise ValueError(
            "fields must be a list of fields' names, or a dict from names to UFL expressions, "
            f"not {fields!r}"
        )
    return dict(names) if isinstance(names, Mapping) else {name: name for name in names}


def axis_names(solver: Solution) -> tuple[str, ...]:
    """Those of a vector's three components."""
    return ("r", "z", "phi") if solver.coordinates == "cylindrical" else ("x", "y", "z")


def component_names(solver: Solution, name: str, shape: tuple[int, ...]) -> list[str]:
    """Such as ``velocity_x``, in the order of a flattened array."""
    names = [name]
    for size in shape:
        labels = axis_names(solver)[:size] if size <= 3 else range(size)
        names = [f"{each}_{label}" for each in names for label in labels]
    return names
