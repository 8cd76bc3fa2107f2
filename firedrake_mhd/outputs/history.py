"""A CSV file of integrals and extremes over time."""

import os
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from firedrake import Function, TestFunction, assemble, get_interpolator, interpolate
from ufl import as_vector, dot, sqrt

from firedrake_mhd.discretisation.spaces import cell_dofs, nodal_space, owned_cell_count
from firedrake_mhd.files import as_path, on_root
from firedrake_mhd.outputs.base import Output
from firedrake_mhd.outputs.times import count_kept
from firedrake_mhd.physics.equations import State

if TYPE_CHECKING:
    from firedrake_mhd.solver import MHDSolver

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
HEADER = ",".join(COLUMNS)


class HistoryOutput(Output):
    """A CSV file with a row for each time.

    The columns are ``time``, ``step``, ``dt``, ``mass``, ``momentum_x``, ``momentum_y``,
    ``momentum_z``, ``total_energy``, ``kinetic_energy``, ``magnetic_energy``, ``internal_energy``,
    ``min_density``, ``min_pressure``, ``div_b`` (``∫h|∇·B| / ∫|B|``) and ``filtered_share``.

    Parameters
    ----------
    path
        The file. A solver that has taken steps continues it, and a new one replaces it.
    every
        The interval in the simulation's time. ``None`` is after each step.
    """

    each_step = True
    path: Path

    def __init__(self, path: str | PathLike, *, every: float | None = None) -> None:
        super().__init__(as_path(path), every=every)
        self._diagnostics: Diagnostics | None = None
        self._kept_bytes: int | None = None

    def start(self, solver: "MHDSolver") -> None:
        """Find the rows that precede the solver's time."""
        self._kept_bytes, self.last_time = on_root(solver.mesh.comm, lambda: self._past(solver))
        if self._diagnostics is None or self._diagnostics.solver is not solver:
            self._diagnostics = Diagnostics(solver)

    def write(self, solver: "MHDSolver") -> None:
        """Append a row."""
        assert self._diagnostics is not None, "start comes first"
        row = ",".join(map(repr, self._diagnostics.row()))
        kept, self._kept_bytes = self._kept_bytes, None
        if solver.mesh.comm.rank == 0:
            if kept:
                os.truncate(self.path, kept)
            with self.path.open("w" if kept == 0 else "a", encoding="ascii", newline="") as file:
                file.write(f"{HEADER}\n{row}\n" if kept == 0 else f"{row}\n")

    def _past(self, solver: "MHDSolver") -> tuple[int, float | None]:
        """How many bytes of the file to keep, and the time of the last row in them."""
        if not (solver.statistics.steps and self.path.exists()):
            return 0, None
        lines = self.path.read_bytes().splitlines(keepends=True)
        refusal = f"{self.path} cannot be continued, so move it or choose another path: "
        if lines and lines[0].decode("utf-8-sig", "replace").strip() != HEADER:
            raise ValueError(f"{refusal}its first line is not the header of a history")
        times, ends, size = [], [], len(lines[0]) if lines else 0
        for number, line in enumerate(lines[1:], start=2):
            size += len(line)
            cells = line.split(b",")
            # A kill may have cut the last row short.
            if not line.strip() or not line.endswith((b"\n", b"\r")):
                continue
            try:
                times.append(float(cells[0] if len(cells) == len(COLUMNS) else ""))
            except ValueError:
                raise ValueError(f"{refusal}line {number} is not a row of a history") from None
            ends.append(size)
        kept = count_kept(times, solver)
        return (ends[kept - 1], times[kept - 1]) if kept else (0, None)


class Diagnostics:
    """The numbers of a row, from values at the nodes, where the scheme keeps them admissible."""

    def __init__(self, solver: "MHDSolver") -> None:
        self.solver, mesh = solver, solver.mesh
        state = State(solver.state, solver.gamma)
        quantities = [
            state.density,
            *(state.momentum[i] for i in range(3)),
            state.energy,
            state.kinetic_energy,
            state.magnetic_pressure,
            state.pressure / (solver.gamma - 1),
            state.pressure,
            sqrt(dot(state.magnetic_field, state.magnetic_field)),
        ]
        self._values = Function(nodal_space(mesh, solver.degree, len(quantities)))
        space = self._values.function_space()
        self._interpolator = get_interpolator(interpolate(as_vector(quantities), space))
        scalars = nodal_space(mesh, solver.degree)
        self._weights = assemble(TestFunction(scalars) * solver.dx).dat.data_ro.copy()
        dofs = cell_dofs(scalars)[: owned_cell_count(mesh)]
        self._sizes = np.empty_like(self._weights)
        volumes = self._weights[dofs].sum(axis=1, keepdims=True)
        self._sizes[dofs] = volumes ** (1 / mesh.geometric_dimension)

    def row(self) -> list[float]:
        """The values of `COLUMNS` now. All ranks must ask together."""
        solver = self.solver
        values = self._interpolator.assemble(tensor=self._values).dat.data_ro
        # Some simplex nodes have negative weights, which do not suit a norm.
        norm, limiting = np.abs(self._weights), solver.limiting.dat.data_ro
        sums = [
            *(self._weights @ values[:, :8]),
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
            *integrals,
            *ranks[:, -2:].min(axis=0).tolist(),
            divergence / field if field else 0.0,
            filtered / cells,
        ]
