"""A CSV file of numbers with a row for each time, which a restart continues."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from os import PathLike

from firedrake_mhd.outputs.base import FileOutput
from firedrake_mhd.outputs.rows import header_line, last_row, read_rows
from firedrake_mhd.outputs.shelf import Shelf
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.outputs.times import is_in_past
from firedrake_mhd.runtime.files import append_text, on_root, replace_text


class TableOutput(FileOutput):
    """Its first column is the time."""

    each_step = True

    def __init__(self, path: str | PathLike, *, every: float | None, overwrite: bool) -> None:
        super().__init__(path, every=every, overwrite=overwrite)
        self._names: Sequence[str] = ()
        self._kept: list[list[str]] | None = None  # the file is left as it is, if None
        self._loses_rows = False

    @abstractmethod
    def _prepare(self, solver: Solution) -> tuple[Sequence[str], Mapping[str, float]]:
        """The columns' names, and the value in earlier rows of each that a file may lack."""

    @abstractmethod
    def _row(self, solver: Solution) -> Sequence[float]:
        """Their values now. All ranks must ask together."""

    def start(self, solver: Solution) -> None:
        """Find the rows that precede the solver's time."""
        super().start(solver)
        self._names, absent = self._prepare(solver)
        self.last_time = on_root(solver.mesh.comm, lambda: self._read_past(solver, absent))

    def _clear_path(self, solver: Solution, shelf: Shelf) -> None:
        """Leave only those rows, in the form in which more will be added."""
        kept, self._kept = self._kept, None
        if kept is not None:
            if self._loses_rows and not self._may_delete(solver):
                shelf.keep(self.path)
            rows = "".join(",".join(row) + "\n" for row in kept)
            replace_text(self.path, header_line(self._names) + rows)

    def write(self, solver: Solution) -> None:
        """Append a row."""
        assert self._names, "start comes first"
        self.make_way(solver, Shelf())
        row = ",".join(map(repr, self._row(solver)))
        if solver.mesh.comm.rank == 0:
            append_text(self.path, f"{row}\n")

    def _read_past(self, solver: Solution, absent: Mapping[str, float]) -> float | None:
        """Note the rows to keep, and return the time of the last."""
        self._kept, self._loses_rows = [], self.path.exists() and self.path.stat().st_size > 0
        if not (solver.statistics.steps and self._loses_rows):
            return None
        # A loop of many short runs must not read the whole file for each.
        if self._is_own(solver) and (last := last_row(self.path, self._names)):
            with suppress(ValueError):
                time, self._kept = float(last[0]), None
                return time
        try:
            rows = sorted(read_rows(self.path, self._names, absent), key=lambda row: float(row[0]))
        except ValueError as error:
            raise self._refusal(error) from None
        self._require_no_other_run(solver, (float(row[0]) for row in rows))
        self._kept = [row for row in rows if is_in_past(float(row[0]), solver)]
        self._loses_rows = len(self._kept) < len(rows)
        return float(self._kept[-1][0]) if self._kept else None
