"""A GIF of one field."""

import json
import time
from math import inf
from os import PathLike

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageSequence
from ufl.core.expr import Expr

from firedrake_mhd.outputs.base import FileOutput
from firedrake_mhd.outputs.fields import followed
from firedrake_mhd.outputs.plotting import Picture, View, value_range
from firedrake_mhd.outputs.shelf import Shelf
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.runtime.files import replacing
from firedrake_mhd.runtime.parallel import shared_errors

#: A GIF is written whole, so a long run does it only this often, in seconds.
_SAVE_INTERVAL = 60.0


class Animation(FileOutput):
    """A GIF with one frame of `plot` for each output time.

    A run that starts after ``t = 0`` keeps the file's frames up to that time, and adds to them.

    Parameters
    ----------
    path
        A ``.gif`` file.
    field
        A name or a UFL expression, as for `plot`.
    every
        The simulation's time between frames.
    x, y, z, log, cmap, edges, field_lines, mirror, points
        As for `plot`.
    limits
        The range of values. By default it widens as the field's does.
    fps
        Frames a second, at most 50.
    overwrite
        Whether to delete another run's results, instead of moving them to ``earlier-<n>``.
    """

    def __init__(
        self,
        path: str | PathLike,
        field: str | Expr = "density",
        *,
        every: float,
        x: View = None,
        y: View = None,
        z: View = None,
        limits: tuple[float, float] | None = None,
        log: bool = False,
        cmap: str | None = None,
        edges: bool = False,
        field_lines: bool | int = False,
        mirror: bool = False,
        points: int | None = None,
        fps: float = 10,
        overwrite: bool = False,
    ) -> None:
        super().__init__(path, every=every, overwrite=overwrite)
        if self.path.suffix.lower() != ".gif":
            raise ValueError(f"an animation's path must end in .gif, not {path!r}")
        if not (isinstance(fps, int | float) and 0.01 <= fps <= 50):
            raise ValueError(f"fps must be from 0.01 to 50, not {fps!r}")
        self._field, self._view, self._overlays = field, (x, y, z), (field_lines, mirror, edges)
        self._limits, self._log, self._cmap, self._points = limits, log, cmap, points
        # A GIF counts in hundredths of a second.
        self._milliseconds = 10 * round(100 / fps)
        self._times: list[float] = []
        self._ranges: list[tuple[float, float]] = []
        self._frames: list[Image.Image] = []
        self._unsaved, self._saved_at = False, time.monotonic()
        self._loses_frames = True

    def start(self, solver: Solution) -> None:
        super().start(solver)
        comm = solver.mesh.comm
        # A bad field or view is refused before any output has written.
        self._draw(solver)
        with shared_errors(comm):
            is_known = self._times and self._is_own(solver)
            if comm.rank == 0 and solver.t > 0 and self.path.exists() and not is_known:
                self._load()
                self._require_no_other_run(solver, self._times)
        times, ranges = comm.bcast((self._times, self._ranges))
        kept = sum(t <= solver.t for t in times) if solver.t > 0 else 0
        self._unsaved |= kept < len(times)
        self._loses_frames = kept < len(times) or not kept
        self._times, self._ranges, self._frames = times[:kept], ranges[:kept], self._frames[:kept]
        self.last_time = self._times[-1] if kept else None

    def _clear_path(self, solver: Solution, shelf: Shelf) -> None:
        if self._loses_frames and not self._may_delete(solver):
            shelf.keep(self.path)

    def write(self, solver: Solution) -> None:
        self.make_way(solver, Shelf())
        figure, seen = self._draw(solver)
        self._times.append(solver.t)
        self._ranges.append(seen)
        self._unsaved = True
        with shared_errors(solver.mesh.comm):
            if solver.mesh.comm.rank == 0:
                canvas = FigureCanvasAgg(figure)
                canvas.draw()
                self._frames.append(_palettised(Image.fromarray(np.asarray(canvas.buffer_rgba()))))
                if time.monotonic() > self._saved_at + _SAVE_INTERVAL:
                    self._save()

    def finish(self, solver: Solution) -> None:
        with shared_errors(solver.mesh.comm):
            if self._frames and self._unsaved:
                self._save()

    def _draw(self, solver: Solution) -> tuple[Figure, tuple[float, float]]:
        """The frame, and the range of the field so far."""
        picture = Picture(
            solver, followed(solver, self._field), self._view, self._points, *self._overlays
        )
        before = self._ranges[-1] if self._ranges else (inf, -inf)
        lower, upper = value_range([picture], self._log)
        seen = min(lower, before[0]), max(upper, before[1])
        width, height = picture.size(4.5)
        figure = Figure(figsize=(width, height), dpi=100)
        # Fixed margins keep the axes still when the labels change.
        figure.subplots_adjust(0.8 / width, 0.55 / height, 1 - 0.4 / width, 1 - 0.4 / height)
        ax = figure.add_subplot(title=picture.caption(self._log))
        picture.draw(ax, self._limits or seen, self._log, self._cmap)
        # The range made up for a uniform field says nothing about later frames.
        return figure, before if picture.is_uniform() else seen

    def _save(self) -> None:
        record = {"times": self._times, "ranges": self._ranges, "milliseconds": self._milliseconds}
        with replacing(self.path) as partial:
            self._frames[0].save(
                partial,
                format="GIF",
                save_all=True,
                append_images=self._frames[1:],
                duration=self._milliseconds,
                loop=0,
                comment=json.dumps(record),
            )
        self._unsaved, self._saved_at = False, time.monotonic()

    def _load(self) -> None:
        try:
            with Image.open(self.path) as image:
                record, frames = json.loads(image.info["comment"]), []
                for frame in ImageSequence.Iterator(image):
                    # Equal frames in a row are stored as one that lasts longer.
                    repeats = round(frame.info["duration"] / record["milliseconds"])
                    frames += [_palettised(frame)] * repeats
            self._times, self._ranges, self._frames = record["times"], record["ranges"], frames
        except (OSError, KeyError, TypeError, ValueError):
            raise ValueError(
                f"cannot continue {self.path}, which is not an Animation's: remove it, or choose "
                "another path"
            ) from None


def _palettised(image: Image.Image) -> Image.Image:
    """In 256 colours. The default method would spend few of them on a field's rare extremes."""
    return image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
