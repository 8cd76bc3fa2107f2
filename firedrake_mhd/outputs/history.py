"""A CSV file of integrals and extremes over time."""

import csv
import io
from contextlib import suppress
from os import PathLike
from pathlib import Path

import numpy as np
from firedrake import Constant, Function, TestFunction, assemble, get_interpolator, interpolate
from ufl import SpatialCoordinate, as_vector, dot, dx, sqrt

from firedrake_mhd.meshes.spaces import (
    cell_dofs,
    drop_spare_vector,
    nodal_space,
    owned_cell_count,
)
from firedrake_mhd.outputs.base import FileOutput
from firedrake_mhd.outputs.rows import last_row, read_rows
from firedrake_mhd.outputs.shelf import Shelf
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.outputs.times import is_in_past
from firedrake_mhd.physics.equations import State
from firedrake_mhd.runtime.files import append_text, on_root, replace_text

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
#: These come last, and are zero in the rows of a file from before they were written.
DUAL_ENERGY = ("dual_energy_share", "dual_energy_error")


def columns_of(solver: Solution) -> list[str]:
    """`COLUMNS`, then the tracers'. Their prefix keeps a spreadsheet from evaluating a name."""
    spin = ["angular_momentum"] if solver.coordinates == "cylindrical" else []
    return [*COLUMNS, *spin, *(f"mass_{name}" for name in solver.tracers), *DUAL_ENERGY]


def _header(columns: list[str]) -> str:
    text = io.StringIO()
    # With both characters in the line's end, a name that holds either is quoted.
    csv.writer(text, lineterminator="\r\n").writerow(columns)
    return text.getvalue().removesuffix("\r\n") + "\n"


def _read(path: Path, columns: list[str]) -> list[list[str]]:
    try:
        return read_rows(path, columns)
    except ValueError as error:
        with suppress(ValueError):
            rows = read_rows(path, columns[: -len(DUAL_ENERGY)])
            return [row + ["0.0"] * len(DUAL_ENERGY) for row in rows]
        raise error


class HistoryOutput(FileOutput):
    """A CSV file with a row for each time.

    The columns are ``time``, ``step``, ``dt``, ``mass``, ``momentum_x``, ``momentum_y``,
    ``momentum_z``, ``total_energy``, ``kinetic_energy``, ``magnetic_energy``, ``internal_energy``,
    ``min_density``, ``min_pressure``, ``div_b`` (``∫h|∇·B| / ∫|B|``) and ``filtered_share``.
    Then come ``angular_momentum`` in cylindrical coordinates, where the three momenta are those
    along r, z and φ, and ``mass_<name>`` for each tracer. Last are ``dual_energy_share`` and
    ``dual_energy_error``, as in the solver's ``statistics``.

    Parameters
    ----------
    path
        The file. A solver that has taken steps continues it, and a new one starts it anew.
    every
        The interval in the simulation's time. ``None`` is after each step.
    overwrite
        Whether to delete another run's results, instead of moving them to ``earlier-<n>``.
    """

    each_step = True

    def __init__(
        self, path: str | PathLike, *, every: float | None = None, overwrite: bool = False
    ) -> None:
        super().__init__(path, every=every, overwrite=overwrite)
        self._diagnostics: Diagnostics | None = None
        self._kept: list[list[str]] | None = None  # the file is left as it is, if None
        self._loses_rows = False

    def start(self, solver: Solution) -> None:
        """Find the rows that precede the solver's time."""
        super().start(solver)
        self.last_time = on_root(solver.mesh.comm, lambda: self._read_past(solver))
        if self._diagnostics is None or self._diagnostics.solver is not solver:
            self._diagnostics = Diagnostics(solver)

    def _clear_path(self, solver: Solution, shelf: Shelf) -> None:
        """Leave only those rows, in the form in which more will be added."""
        kept, self._kept = self._kept, None
        if kept is not None:
            if self._loses_rows and not self._may_delete(solver):
                shelf.keep(self.path)
            rows = "".join(",".join(row) + "\n" for row in kept)
            replace_text(self.path, _header(columns_of(solver)) + rows)

    def write(self, solver: Solution) -> None:
        """Append a row."""
        assert self._diagnostics is not None, "start comes first"
        self.make_way(solver, Shelf())
        row = ",".join(map(repr, self._diagnostics.row()))
        if solver.mesh.comm.rank == 0:
            append_text(self.path, f"{row}\n")

    def _read_past(self, solver: Solution) -> float | None:
        """Note the rows to keep, and return the time of the last."""
        self._kept, self._loses_rows = [], self.path.exists() and self.path.stat().st_size > 0
        if not (solver.statistics.steps and self._loses_rows):
            return None
        # A loop of many short runs must not read the whole file for each.
        if self._is_own(solver) and len(last := last_row(self.path)) >= len(COLUMNS):
            with suppress(ValueError):  # there is only the header
                time, self._kept = float(last[0]), None
                return time
        try:
            rows = sorted(_read(self.path, columns_of(solver)), key=lambda row: float(row[0]))
        except ValueError as error:
            raise self._refusal(error) from None
        self._require_no_other_run(solver, (float(row[0]) for row in rows))
        self._kept = [row for row in rows if is_in_past(float(row[0]), solver)]
        self._loses_rows = len(self._kept) < len(rows)
        return float(self._kept[-1][0]) if self._kept else None


class Diagnostics:
    """The numbers of a row, from values at the nodes, where the scheme keeps them admissible."""

    def __init__(self, solver: Solution) -> None:
        self.solver, mesh = solver, solver.mesh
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
