"""A CSV file of integrals and extremes over time."""

from collections.abc import Callable, Mapping, Sequence
from math import nan
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from firedrake import Constant, Function, TestFunction, assemble, get_interpolator, interpolate
from ufl import Form, SpatialCoordinate, as_vector, dot, dx, sqrt
from ufl.core.expr import Expr

from firedrake_mhd.meshes.spaces import (
    cell_dofs,
    drop_spare_vector,
    nodal_space,
    owned_cell_count,
)
from firedrake_mhd.outputs.fields import followed
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.outputs.table import TableOutput
from firedrake_mhd.physics.equations import State
from firedrake_mhd.physics.primitive import NOT_TEXT, describe, require_mesh
from firedrake_mhd.runtime.arguments import require_arguments
from firedrake_mhd.runtime.parallel import in_root_order

COLUMNS = (
    "time",
    "step",
    "dt",
    "mass",
    "momentum_x",
    "momentum_y",
    "momentum_z",
    "total_energy",
    "kinetic_energy",
    "magnetic_energy",
    "internal_energy",
    "min_density",
    "min_pressure",
    "div_b",
    "filtered_share",
)
#: These follow the others, and are zero in the rows of a file from before they were written.
DUAL_ENERGY = ("dual_energy_share", "dual_energy_error")


def columns_of(solver: Solution) -> list[str]:
    """`COLUMNS`, then the tracers'."""
    spin = ["angular_momentum"] if solver.coordinates == "cylindrical" else []
    return [*COLUMNS, *spin, *(f"mass_{name}" for name in solver.tracers), *DUAL_ENERGY]


class HistoryOutput(TableOutput):
    """A CSV file with a row for each time.

    The columns are ``time``, ``step``, ``dt``, ``mass``, ``momentum_x``, ``momentum_y``,
    ``momentum_z``, ``total_energy``, ``kinetic_energy``, ``magnetic_energy``, ``internal_energy``,
    ``min_density``, ``min_pressure``, ``div_b`` (``∫h|∇·B| / ∫|B|``) and ``filtered_share``.
    Then come ``angular_momentum`` in cylindrical coordinates, where the three momenta are those
    along r, z and φ, and ``mass_<name>`` for each tracer. Then come ``dual_energy_share`` and
    ``dual_energy_error``, as in the solver's ``statistics``, and last any `columns`.

    Parameters
    ----------
    path
        The file. A solver that has taken steps continues it, and a new one starts it anew.
    every
        The interval in the simulation's time. ``None`` is after each step.
    columns
        More columns by name. Each is a UFL form, or a function of the solver that all ranks call
        and that gives a number or a form. One that a continued file lacks is NaN in earlier rows.
    overwrite
        Whether to delete another run's results, instead of moving them to ``earlier-<n>``.
    """

    def __init__(
        self,
        path: str | PathLike,
        *,
        every: float | None = None,
        columns: Mapping[str, Form | Callable[[Solution], Any]] | None = None,
        overwrite: bool = False,
    ) -> None:
        super().__init__(path, every=every, overwrite=overwrite)
        if not isinstance(columns, Mapping | None):
            raise ValueError(
                f"columns must be a dict from names to forms or functions, not {columns!r}"
            )
        self._columns = {name: _checked(name, column) for name, column in (columns or {}).items()}
        self._diagnostics: Diagnostics | None = None

    def _prepare(self, solver: Solution) -> tuple[Sequence[str], Mapping[str, float]]:
        self._columns = in_root_order(solver.mesh.comm, self._columns, "columns")
        names = columns_of(solver)
        for name, column in self._columns.items():
            if name.strip() in map(str.strip, names):
                raise ValueError(
                    f"columns cannot have the name {name!r}: the history has it already"
                )
            names.append(name)
            _value(name, column, solver)
        self._diagnostics_of(solver)
        return names, dict.fromkeys(DUAL_ENERGY, 0.0) | dict.fromkeys(self._columns, nan)

    def _row(self, solver: Solution) -> Sequence[float]:
        own = [_value(name, column, solver) for name, column in self._columns.items()]
        return self._diagnostics_of(solver).row() + own

    def _diagnostics_of(self, solver: Solution) -> "Diagnostics":
        if self._diagnostics is None or self._diagnostics.live_state is not solver.live_state:
            self._diagnostics = Diagnostics(solver)
        return self._diagnostics


def _checked(name: Any, column: Any) -> Any:
    if not isinstance(name, str) or not name.strip() or NOT_TEXT.search(name):
        raise ValueError(f"a name in columns must be text that is not blank, not {name!r}")
    if isinstance(column, Expr) or not callable(column):
        raise ValueError(
            f"the column {name!r} must be a UFL form, such as solver.density * solver.dx, or a "
            f"function of the solver, not {describe(column)}"
        )
    if not isinstance(column, Form):
        require_arguments(column, "solver", f"the column {name!r}")
    return column


def _value(name: str, column: Any, solver: Solution) -> float:
    value = followed(solver, column if isinstance(column, Form) else column(solver))
    if isinstance(value, Form) and not value.arguments():
        require_mesh(value, solver.mesh, f"the column {name!r}")
        value = assemble(value)
    if isinstance(value, np.ndarray | np.generic) and not value.shape:
        value = value.item()
    if not (isinstance(value, Real) or (isinstance(value, Constant) and not value.ufl_shape)):
        found = "a form with a test function" if isinstance(value, Form) else describe(value)
        raise ValueError(f"the column {name!r} must give a real number, not {found}")
    return float(value)


class Diagnostics:
    """The numbers of a row, from values at the nodes, where the scheme keeps them admissible."""

    def __init__(self, solver: Solution) -> None:
        self.solver, self.live_state, mesh = solver, solver.live_state, solver.mesh
        state = State(solver.state, Constant(solver.gamma))  # so that any γ has one kernel
        quantities = [
            state.density,
            *(state.momentum[i] for i in range(3)),
            state.energy,
            state.kinetic_energy,
            state.magnetic_pressure,
            state.heat,
            state.pressure,
            sqrt(dot(state.magnetic_field, state.magnetic_field)),
            *(state.density * fraction for fraction in solver.tracers.values()),
        ]
        self._values = Function(nodal_space(mesh, solver.degree, len(quantities)))
        space = self._values.function_space()
        drop_spare_vector(space)
        self._interpolator = get_interpolator(interpolate(as_vector(quantities), space))
        scalars = nodal_space(mesh, solver.degree)
        self._weights = assemble(TestFunction(scalars) * solver.dx).dat.data_ro.copy()
        dofs = cell_dofs(scalars)[: owned_cell_count(mesh)]
        self._sizes = np.empty_like(self._weights)
        volumes = self._weights[dofs].sum(axis=1, keepdims=True)
        self._arms = None
        if solver.coordinates == "cylindrical":
            r, test = SpatialCoordinate(mesh)[0], TestFunction(scalars)
            self._arms = assemble(r * test * solver.dx).dat.data_ro.copy()
            areas = assemble(test * dx(mesh)).dat.data_ro
            volumes = areas[dofs].sum(axis=1, keepdims=True)
        self._sizes[dofs] = volumes ** (1 / mesh.geometric_dimension)

    def row(self) -> list[float]:
        """The values of its columns now. All ranks must ask together."""
        solver = self.solver
        values = self._interpolator.assemble(tensor=self._values).dat.data_ro
        # Some simplex nodes have negative weights, which do not suit a norm.
        norm, limiting = np.abs(self._weights), solver.limiting.dat.data_ro
        sums = [
            *(self._weights @ values[:, :8]),
            *([] if self._arms is None else [self._arms @ values[:, 3]]),
            *(self._weights @ values[:, 10:]),
            norm @ (self._sizes * np.abs(solver.div_b.dat.data_ro)),
            norm @ values[:, 9],
            np.count_nonzero(limiting),
            len(limiting),
        ]
        least = values[:, [0, 8]].min(axis=0, initial=np.inf)
        ranks = np.array(solver.mesh.comm.allgather([*sums, *least]))
        *integrals, divergence, field, filtered, cells = ranks[:, :-2].sum(axis=0).tolist()
        return [
            float(solver.t),
            solver.statistics.steps,
            float(solver.dt),
            *integrals[:8],
            *ranks[:, -2:].min(axis=0).tolist(),
            divergence / field if field else 0.0,
            filtered / cells,
            *integrals[8:],
            *(getattr(solver.statistics, name) for name in DUAL_ENERGY),
        ]
