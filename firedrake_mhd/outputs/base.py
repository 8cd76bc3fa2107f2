"""What `MHDSolver.run` asks of an output."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import ClassVar

from firedrake_mhd.outputs.shelf import Shelf
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.outputs.times import has_reached
from firedrake_mhd.runtime.files import as_path, on_root, stamp
from firedrake_mhd.runtime.locks import claimed


class Output(ABC):
    """Something that a run does at its start, at each multiple of an interval, and at its end.

    A subclass defines `write`. Every rank calls each method, with the solver's state current.

    Parameters
    ----------
    path
        The file that is written, if any. A run makes its directory, and checks that it can be
        written, before any output starts.
    every
        The interval, in the simulation's time. Steps are shortened to end on its multiples.

    Attributes
    ----------
    each_step
        Whether ``every=None`` means after each step. Otherwise it means only at the start and end.
    last_time
        The time of the latest entry, or ``None`` in a new series. The run keeps it up to date, and
        never writes at that time again. `start` may set it, to continue a series that is on disk.
    """

    each_step: ClassVar[bool] = False
    #: Whether `write` reads only the solver's `LiveState`, which spares a step the state's copy.
    _is_live = False

    def __init__(self, path: str | PathLike | None = None, *, every: float | None = None) -> None:
        if every is not None and (
            isinstance(every, bool) or not isinstance(every, Real) or not float(every) > 0
        ):
            raise ValueError(f"every must be a positive interval of time or None, not {every!r}")
        self.path: Path | None = None if path is None else as_path(path)
        self.every = None if every is None else float(every)
        self.last_time: float | None = None

    def start(self, solver: Solution) -> None:  # noqa: B027
        """Prepare for a call of ``run``. Change no file yet: a later output may refuse to start."""

    @abstractmethod
    def write(self, solver: Solution) -> None:
        """Record the state at ``solver.t``."""

    def finish(self, solver: Solution) -> None:  # noqa: B027
        """End a call of ``run``, also one that stops early. Another call may follow."""


class FileOutput(Output):
    """An output whose path may hold the results of another run, which must not be lost.

    Parameters
    ----------
    overwrite
        Whether to delete the results that are in the way, instead of keeping them.
    """

    path: Path

    def __init__(self, path: str | PathLike, *, every: float | None, overwrite: bool) -> None:
        super().__init__(as_path(path), every=every)
        if not isinstance(overwrite, bool):
            raise ValueError(f"overwrite must be True or False, not {overwrite!r}")
        self.overwrite, self._has_way = overwrite, False

    def start(self, solver: Solution) -> None:
        """Note that the files may have changed since the last run."""
        self._has_way = False

    def make_way(self, solver: Solution, shelf: Shelf) -> None:
        """Shelve what `write` would destroy, once after each `start`. All ranks call it.

        A run does so when all its outputs have started. `write` does for one that is used by hand.
        """
        if not self._has_way:
            with claimed(solver.mesh.comm, [self.path], solver.own_files):
                on_root(solver.mesh.comm, lambda: self._clear_path(solver, shelf))
            self._has_way = True

    @abstractmethod
    def _clear_path(self, solver: Solution, shelf: Shelf) -> None:
        """Rank 0's work in `make_way`."""

    def _is_own(self, solver: Solution) -> bool:
        """Whether the file is just as the solver left it, or as it was resumed from."""
        return self.path.is_file() and stamp(self.path) in solver.own_files.stamps

    def _require_no_other_run(self, solver: Solution, times: Iterable[float]) -> None:
        """Refuse a series with entries that were added between two of the solver's own runs."""
        end = solver.own_files.ends.get(self.path)
        if end is not None and not has_reached(end, latest := max(times, default=0), solver.dt):
            raise self._refusal(
                f"this solver left it at t = {end:.9g}, and another run has since taken it to "
                f"t = {latest:.9g}"
            )

    def _may_delete(self, solver: Solution) -> bool:
        return self.overwrite or self._is_own(solver)

    def _refusal(self, reason: object) -> ValueError:
        return ValueError(
            f"{self.path} cannot be continued, so move it or choose another path: {reason}"
        )
