"""Keep a checkpoint up to date during a run."""

from itertools import count
from os import PathLike
from pathlib import Path

from firedrake_mhd.outputs.base import FileOutput
from firedrake_mhd.outputs.checkpoint_file import packed_user_data
from firedrake_mhd.outputs.shelf import Shelf, duplicate
from firedrake_mhd.outputs.solution import Solution


class CheckpointOutput(FileOutput):
    """Write a checkpoint at intervals, at the end, and when a signal or an error stops the run.

    Each replaces the one before, atomically. The start is written only if there is no file yet.
    At an error the one before is also kept, as ``<name>.before-failure.h5``.

    Parameters
    ----------
    path
        The HDF5 file.
    every
        The interval in the simulation's time. ``None`` writes none in between.
    overwrite
        Whether to delete another run's results, instead of moving them to ``earlier-<n>``.
    """

    def __init__(
        self, path: str | PathLike, *, every: float | None = None, overwrite: bool = False
    ) -> None:
        super().__init__(path, every=every, overwrite=overwrite)

    def start(self, solver: Solution) -> None:
        """Forget the last write, since the state may have been altered after it."""
        super().start(solver)
        packed_user_data(solver.user_data, solver.mesh.comm)  # so that no run ends in a refusal
        self.last_time = None

    def _clear_path(self, solver: Solution, shelf: Shelf) -> None:
        """Keep a checkpoint that the solver neither wrote nor was resumed from."""
        if not self._may_delete(solver):
            shelf.keep(self.path)

    def write(self, solver: Solution) -> None:
        """Replace the checkpoint."""
        self.make_way(solver, Shelf())
        solver.save_checkpoint(self.path)


def set_aside(path: Path) -> Path | None:
    """Give a checkpoint a second name that is not yet taken, if it exists."""
    if not path.exists():
        return None
    labels = (f"before-failure-{n}" if n > 1 else "before-failure" for n in count(1))
    names = (path.with_name(f"{path.stem}.{label}{path.suffix}") for label in labels)
    kept = next(name for name in names if not name.exists())
    duplicate(path, kept)
    return kept
