"""Pictures of a solver's fields. All ranks draw the same picture, and the first saves it."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from mpi4py import MPI
from ufl.core.expr import Expr

from firedrake_mhd.meshes.location import Cells
from firedrake_mhd.outputs.drawn_lines import DrawnLines
from firedrake_mhd.outputs.sampling import bin_centres, sample_grid
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.physics.equations import COMPONENTS
from firedrake_mhd.runtime.files import as_path, replacing, require_writable
from firedrake_mhd.runtime.parallel import shared_errors

__all__ = ["overview", "plot"]

#: A number to slice an axis at, a range of it to show, or ``None`` for the default.
View = float | tuple[float, float] | None

#: For each named field: its title, and its colour map.
_STYLES = {
    "density": ("Density", "viridis"),
    "velocity": ("Speed", "cividis"),
    "magnetic_field": ("|B|", "plasma"),
    "pressure": ("Pressure", "inferno"),
    "magnetic_pressure": ("Magnetic pressure", "plasma"),
    "temperature": ("Temperature", "inferno"),
    "beta": ("β", "cividis"),
    "mach": ("Mach number", "cividis"),
    "alfven_speed": ("Alfvén speed", "plasma"),
    "vorticity": ("|∇×v|", "magma"),
    "current_density": ("|J|", "magma"),
    "div_b": ("∇·B", "RdBu_r"),
    "limiting": ("1 − f", "Greys"),
}
#: Fields that are nearly zero in most places, so that panels show them on a logarithmic scale.
_SPARSE = ("div_b", "limiting")
#: Those that are never negative at the nodes.
_POSITIVE = ("density", "pressure", "magnetic_pressure", "temperature", "mach", "alfven_speed")
#: The decades below its largest value that a logarithmic scale shows of such a field.
_DECADES = 3


def plot(
    solver: Solution,
    field: str | Expr = "density",
    path: str | PathLike | None = None,
    *,
    x: View = None,
    y: View = None,
    z: View = None,
    limits: tuple[float, float] | None = None,
    log: bool = False,
    cmap: str | None = None,
    title: str | None = None,
    edges: bool = False,
    field_lines: bool | int = False,
    mirror: bool = False,
    points: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a field as a curve or an image. All ranks must call it together.

    Parameters
    ----------
    field
        A name or a UFL expression, as for `sample_line`. A vector is drawn as its magnitude.
    path
        A file to save the figure to. Without it or `ax`, the figure is left open in ``pyplot``.
    x, y, z
        A number slices the axis there, and a pair shows only that range. One axis left gives a
        curve and two give an image. A 3D mesh is sliced midway along y unless told otherwise.
    limits
        The range of values.
    log
        Whether to draw the magnitude on a logarithmic scale.
    cmap, title
        A Matplotlib colour map, and a title. Named fields have their own.
    edges
        Whether to draw the cells of a 2D mesh.
    field_lines
        Whether to draw the lines of B over an image, or how many. In 2D they are contours of the
        flux function, and in a slice of 3D those of the field's part in its plane.
    mirror
        Whether to draw an axisymmetric run on both sides of its axis.
    points
        Samples along the longest side. By default, two or more a node, up to 1600 in an image.
    ax
        Axes to draw into.
    """
    picture = Picture(solver, field, (x, y, z), points, field_lines, mirror, edges)
    if ax is None:
        from matplotlib import pyplot

        make = pyplot.figure if path is None else Figure
        ax = make(figsize=picture.size(4.5), layout="constrained").add_subplot()
    picture.draw(ax, limits, log, cmap)
    ax.set_title(title if title is not None else picture.caption(log))
    if path is not None:
        save(ax.get_figure(root=True), path, solver.mesh.comm)
    return ax


def overview(solver: Solution, path: str | PathLike | None = None) -> Figure:
    """Draw density, pressure, ``|∇·B|`` and ``1 − f``. All ranks must call it together.

    Parameters
    ----------
    path
        A file to save the figure to, such as a PNG.
    """
    figure = panels([solver], ["density", "pressure", "div_b", "limiting"], columns=2)
    if path is not None:
        save(figure, path, solver.mesh.comm)
    return figure


def panels(
    solvers: Sequence[Solution],
    fields: Sequence[str],
    columns: int,
    view: tuple[View, View, View] = (None, None, None),
) -> Figure:
    """Named fields side by side, with one scale for each field across all solvers."""
    pictures = [[Picture(solver, field, view) for solver in solvers] for field in fields]
    width, height = pictures[0][0].size(3.8)
    count = len(fields) * len(solvers)
    if len(solvers) == 1 and height > 1.2 * width:
        columns = count
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, height * rows + 0.3), layout="constrained")
    for number, (field, group) in enumerate(zip(fields, pictures, strict=True)):
        log = field in _SPARSE and (field == "div_b" or len(group[0].axes) == 2)
        limits = value_range(group, log)
        for offset, (solver, picture) in enumerate(zip(solvers, group, strict=True)):
            ax = figure.add_subplot(rows, columns, number * len(group) + offset + 1)
            picture.draw(ax, limits, log)
            ax.set_title(picture.title(log) + (f", {describe(solver)}" if len(group) > 1 else ""))
    place = pictures[0][0].place
    figure.suptitle(place if len(solvers) > 1 else f"{describe(solvers[0])}, {place}")
    return figure


def describe(solver: Solution) -> str:
    """The degree and the number of cells."""
    return f"P{solver.degree}, {solver.limiting.function_space().dim():,} cells"


def node_spacing(solver: Solution, lengths: np.ndarray) -> float:
    """The typical distance between nodes, on a mesh that fills a box of these lengths."""
    nodes = solver.state.function_space().dim() / COMPONENTS
    return float(lengths.prod() / nodes) ** (1 / len(lengths))


def save(figure: Any, path: str | PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Write a figure from the first rank, making its folder. A failure is raised on all ranks."""
    with shared_errors(comm):
        if comm.rank == 0:
            file = as_path(path)
            if not file.suffix:  # as Matplotlib does
                file = file.with_name(f"{file.name.rstrip('.')}.{rcParams['savefig.format']}")
            require_writable(file)
            with replacing(file) as partial:
                figure.savefig(partial, format=file.suffix[1:], dpi=150)


class Picture:
    """A scalar field, sampled along one or two axes.

    Attributes
    ----------
    names, ranges, axes
        Of the axes that are not sliced.
    values
        Indexed by those axes.
    place
        The time, and where the slices are.
    """

    def __init__(
        self,
        solver: Solution,
        field: str | Expr,
        view: tuple[View, View, View],
        points: int | None = None,
        field_lines: bool | int = False,
        mirror: bool = False,
        edges: bool = False,
    ) -> None:
        bounds = Cells(solver.mesh).bounds
        slices, ranges = _split_view(view, bounds)
        self.names, self.ranges = list(ranges), np.array(list(ranges.values()))
        if mirror and (solver.coordinates != "cylindrical" or self.names[0] != "x"):
            raise ValueError('mirror needs coordinates="cylindrical", and a picture along r')
        if edges and not len(ranges) == len(bounds) == 2:
            raise ValueError("edges can only be drawn on an image of a 2D mesh")
        self._edges = _edges(solver.mesh, self.ranges) if edges else None
        self._sides = (-1, 1) if mirror else (1,)
        self._span = (-self.ranges[0, 1], self.ranges[0, 1]) if mirror else tuple(self.ranges[0])
        self._lines = DrawnLines(solver, slices, ranges, field_lines) if field_lines else None
        renamed = {"x": "r", "y": "z"} if solver.coordinates == "cylindrical" else {}
        self._labels = [renamed.get(name, name) for name in self.names]
        lengths = np.ptp(self.ranges, axis=1)
        if points is None:
            nodes = lengths.max() / node_spacing(solver, np.ptp(bounds, axis=1))
            least, most = (600, 1600) if len(ranges) == 2 else (2000, 20000)
            points = int(np.clip(2 * nodes, np.clip(16 * nodes, least / 3, least), most))
        elif not isinstance(points, int | np.integer) or points < 2:
            raise ValueError(f"points must be an integer of at least 2, not {points!r}")
        counts = np.maximum(np.rint(points * lengths / lengths.max()), min(points, 64)).astype(int)
        grid = {n: bin_centres(ranges[n], count) for n, count in zip(ranges, counts, strict=True)}
        *self.axes, values = sample_grid(solver, field, 1, **slices, **grid)
        if values.ndim > len(ranges):
            values = np.linalg.norm(values.reshape(*counts, -1), axis=-1)
        if np.isnan(values).all():
            box = " × ".join(f"[{lower:g}, {upper:g}]" for lower, upper in bounds)
            raise ValueError(
                f"there is nothing to draw: the view misses the mesh, which is in {box}"
            )
        self.values, self.field = values, field if isinstance(field, str) else None
        self.is_tracer = self.field in solver.tracers
        self.place = ", ".join(f"{n} = {at:.4g}" for n, at in {**slices, "t": solver.t}.items())

    def is_uniform(self) -> bool:
        """Whether the values differ by no more than round-off."""
        lower, upper = np.nanmin(self.values), np.nanmax(self.values)
        return bool(upper - lower <= 1e-12 * max(abs(lower), abs(upper)))

    def title(self, log: bool) -> str:
        """The field's name, if it has one."""
        title = self._style()[0]
        return f"|{title}|" if log and self.field == "div_b" else title

    def caption(self, log: bool) -> str:
        """The title, the slices and the time."""
        return ", ".join(filter(None, [self.title(log), self.place]))

    def size(self, side: float) -> tuple[float, float]:
        """The inches that suit the picture with its labels and colour bar."""
        if len(self.axes) == 1:
            return 1.4 * side, 0.85 * side
        aspect = float(np.clip(self._aspect(), 1 / 4, 4)) ** 0.5
        return (side - 0.6) / aspect + 1.6, (side - 0.6) * aspect + 0.75

    def draw(
        self, ax: Axes, limits: tuple[float, float] | None, log: bool, cmap: str | None = None
    ) -> None:
        """Draw the curve, or the image and its colour bar."""
        if limits is not None and not (0 if log else -np.inf) < limits[0] < limits[1] < np.inf:
            raise ValueError(f"limits must ascend, and be positive if log is set, not {limits!r}")
        lower, upper = limits or value_range([self], log)
        values = np.maximum(np.abs(self.values), lower) if log else self.values
        ax.set_xlabel(self._labels[0])
        if log and not np.nan_to_num(self.values).any():
            box = {"facecolor": "white"}
            ax.text(0.5, 0.9, "zero everywhere", ha="center", bbox=box, transform=ax.transAxes)
        if len(self.axes) == 1:
            colour = None
            for side in self._sides:
                (line,) = ax.plot(side * self.axes[0], values, linewidth=1.2, color=colour)
                colour = line.get_color()
            ax.set(xlim=self._span, yscale="log" if log else "linear")
            if limits is not None:
                ax.set_ylim(lower, upper)
            return
        if cmap is None:
            cmap = self._style()[1]
            cmap = "magma" if log and self.field == "div_b" else cmap
        norm = (LogNorm if log else Normalize)(lower, upper)
        for side in self._sides:
            image = ax.imshow(
                values.T,
                origin="lower",
                extent=(*side * self.ranges[0], *self.ranges[1]),
                aspect="equal" if 1 / 10 <= self._aspect() <= 10 else "auto",
                cmap=cmap,
                norm=norm,
            )
            if self._lines:
                self._lines.draw(ax, side)
        if self._edges is not None:
            lines = np.concatenate([self._edges * [side, 1] for side in self._sides])
            cells = LineCollection(list(lines), colors="0.6", linewidths=0.4)
            ax.add_collection(cells, autolim=False)
        ax.set(xlim=self._span, ylim=self.ranges[1])
        ax.set_ylabel(self._labels[1])
        ax.figure.colorbar(image, ax=ax)

    def _style(self) -> tuple[str, str]:
        # Matplotlib would read a tracer's name as mathematics between two dollar signs.
        plain = (self.field or "").replace("$", r"\$"), "viridis"
        return plain if self.is_tracer else _STYLES.get(self.field or "", plain)

    def _aspect(self) -> float:
        return np.ptp(self.ranges[1]) / np.ptp(self._span)


def value_range(pictures: Sequence[Picture], log: bool) -> tuple[float, float]:
    """A scale that suits all pictures of one field."""
    values = np.concatenate([p.values[np.isfinite(p.values)] for p in pictures])
    field = None if pictures[0].is_tracer else pictures[0].field
    if field == "beta" and (values > 0).any():  # which has no bound at a null
        values = np.clip(values, *np.quantile(values[values > 0], [0.001, 0.98]))
    if log:
        values = np.abs(values[values != 0])
        upper = values.max() if len(values) else 1.0
        lower = upper / 10**_DECADES if field in _SPARSE or not len(values) else values.min()
        return min(lower, upper / 1.01), upper
    lower, upper = values.min(), values.max()
    if field in _POSITIVE:
        lower = max(lower, 0)  # Anything less is an undershoot between nodes.
    if field == "div_b":
        lower, upper = min(lower, -upper), max(upper, -lower)
    # A uniform field would otherwise show its round-off.
    size = max(abs(lower), abs(upper))
    spare = 0.05 * (size or 1) if upper - lower <= 1e-12 * size else 0
    if len(pictures[0].axes) == 1:
        spare = spare or 0.05 * (upper - lower)
    return lower - spare, upper + spare


def _split_view(view: Sequence[View], bounds: np.ndarray) -> tuple[dict, dict]:
    """The position of each sliced axis, and the range of each other one."""
    names = "xyz"[: len(bounds)]
    if any(choice is not None for choice in view[len(bounds) :]):
        raise ValueError(f"a {len(bounds)}D mesh has only the axes {names}")
    slices, ranges = {}, {}
    for name, choice, ends in zip(names, view, bounds, strict=False):
        given = ends if choice is None else np.asarray(choice, dtype=float)
        if given.ndim == 0:
            slices[name] = float(given)
        elif given.shape == (2,) and given[0] < given[1]:
            ranges[name] = given
        else:
            raise ValueError(f"{name} must be a number or an ascending pair, not {choice!r}")
    if len(ranges) == 3:
        unset = [name for name in "yzx" if view[names.index(name)] is None]
        name = (unset or ["y"])[0]
        slices[name] = float(ranges.pop(name).mean())
    if not ranges:
        raise ValueError("at least one axis must be left to draw along")
    return slices, ranges


def _edges(mesh: Any, ranges: np.ndarray) -> np.ndarray:
    """Those of the cells in view, as ``[edge, point, axis]``."""
    cells = Cells(mesh)
    ends = cells.shape.vertices[cells.shape.face_vertices]
    count = 2 if cells.shape.degree == 1 else 9
    points = np.linspace(ends[:, 0], ends[:, 1], count, axis=1).reshape(-1, 2)
    seen = ((cells.upper > ranges[:, 0]) & (cells.lower < ranges[:, 1])).all(axis=1)
    lines = cells.positions(points)[seen].reshape(-1, count, 2)
    return np.concatenate(mesh.comm.allgather(lines))
