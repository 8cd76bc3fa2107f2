"""The figures and tables of the paper's experiments, drawn from solvers that have run.

All ranks must call the functions that take a solver together. `save` writes a figure.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.ndimage import map_coordinates

from firedrake_mhd.cases import errors
from firedrake_mhd.meshes.location import Cells
from firedrake_mhd.outputs.plotting import describe, node_spacing, panels, plot, save
from firedrake_mhd.outputs.sampling import sample_grid, sample_line
from firedrake_mhd.solver import MHDSolver

__all__ = [
    "blast",
    "blast_front",
    "brio_wu",
    "orszag_tang",
    "pressure_cut",
    "pressure_cuts",
    "rayleigh_taylor",
    "save",
    "shock_cloud",
    "volume_rendering",
    "vortex_convergence",
    "vortex_tables",
]

#: What `errors.vortex_entries` returns, as ``[degree][cells]``.
VortexEntries = Mapping[int, Mapping[int, tuple[float, float]]]

#: The Rayleigh–Taylor problem's light and heavy densities, and their colours.
_DENSITIES, _DENSITY_COLOURS = Normalize(1, 3), colormaps["RdYlBu_r"]


def vortex_tables(entries: VortexEntries) -> tuple[str, str]:
    """The error and the largest ``1 − f`` as Markdown tables, with the paper's in brackets."""
    sizes = sorted({cells for row in entries.values() for cells in row})

    def rows(column: int, paper: Mapping[int, Mapping[int, float]]) -> list[list[str]]:
        table = [["Cells", *(f"P{degree} (paper)" for degree in entries)]]
        for cells in sizes:
            table.append([f"{cells}²"])
            for degree, row in entries.items():
                ours = row[cells][column] if cells in row else np.nan
                table[-1].append(_beside(ours, paper.get(degree, {}).get(cells, np.nan), ".2e"))
        return table

    rates = ["Rate"]
    for degree, row in entries.items():
        rate = errors.convergence_rate({cells: entry[0] for cells, entry in row.items()})
        rates.append(_beside(rate, errors.PAPER_VORTEX_RATES.get(degree, np.nan), ".2f"))
    return (
        _markdown([*rows(0, errors.PAPER_VORTEX_ERRORS), rates]),
        _markdown(rows(1, errors.PAPER_VORTEX_LIMITING)),
    )


def _beside(ours: float, theirs: float, style: str) -> str:
    return "{} ({})".format(*("–" if np.isnan(v) else format(v, style) for v in (ours, theirs)))


def _markdown(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def vortex_convergence(entries: VortexEntries) -> Figure:
    """The vortex's error against the number of cells, with the paper's dashed."""
    figure = Figure(figsize=(6.5, 4.8), layout="constrained")
    ax = figure.add_subplot(xlabel="Cells along a side", ylabel="Mean |ΔBx| + |ΔBy|")
    ticks = set()
    for degree, row in entries.items():
        (line,) = ax.loglog(list(row), [e for e, _ in row.values()], "o-", label=f"P{degree}")
        ticks |= set(row)
        if paper := errors.PAPER_VORTEX_ERRORS.get(degree):
            ax.loglog(list(paper), list(paper.values()), "--", color=line.get_color())
            ticks |= set(paper)
    ax.plot([], [], "k--", label="paper")
    ax.set_xticks(sorted(ticks), map(str, sorted(ticks)))
    ax.set_xticks([], minor=True)
    ax.legend()
    return figure


def brio_wu(solvers: Sequence[MHDSolver]) -> Figure:
    """Density, pressure and ``By`` at each resolution, beside the reference at t = 0.1."""
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    reference, t = errors.brio_wu_reference()[2::4], solvers[0].t
    titles = {"rho": "Density", "p": "Pressure", "By": "By"}
    for ax, (column, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        if np.isclose(t, 0.1):
            ax.plot(
                reference["x"],
                reference[column],
                "o",
                c="0.5",
                ms=3,
                mfc="none",
                mew=0.6,
                label="Athena++",
            )
        for solver in solvers:
            fields = {"rho": solver.density, "p": solver.pressure, "By": solver.magnetic_field[1]}
            ax.plot(*sample_line(solver, fields[column], 0, 1, 4000), lw=1, label=describe(solver))
        ax.set(title=title, xlabel="x", xlim=(0, 1))
    figure.axes[0].legend()
    figure.suptitle(f"t = {t:.4g}")
    return figure


def orszag_tang(solvers: Sequence[MHDSolver]) -> Figure:
    """Density, pressure, ``|∇·B|`` and ``1 − f``, with a column for each of several resolutions."""
    fields = ["density", "pressure", "div_b", "limiting"]
    return panels(solvers, fields, columns=max(len(solvers), 2))


def pressure_cut(solver: MHDSolver) -> tuple[np.ndarray, ...]:
    """Orszag–Tang's x and pressure along y = 0.3125, which the paper shows at t = 0.48."""
    return sample_grid(solver, "pressure", 2048, y=0.3125)


def pressure_cuts(cuts: Mapping[str, tuple[np.ndarray, ...]], t: float = 0.48) -> Figure:
    """Results of `pressure_cut`, by their labels."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    ax = figure.add_subplot(title=f"Pressure, y = 0.3125, t = {t:.4g}", xlabel="x")
    for label, cut in cuts.items():
        ax.plot(*cut, linewidth=1.2, label=label)
    ax.set(xlim=(0, 1), ylim=(0, max(0.3, ax.get_ylim()[1])))
    ax.legend()
    return figure


def shock_cloud(solver: MHDSolver) -> Figure:
    """Density, both pressures, ``|∇·B|`` and ``1 − f`` on the unit square."""
    fields = ["density", "pressure", "magnetic_pressure", "div_b", "limiting"]
    return panels([solver], fields, columns=3, view=((0, 1), (0, 1), None))


def blast(solver: MHDSolver) -> Figure:
    """Density, speed, both pressures, ``|∇·B|`` and ``1 − f``."""
    fields = ["density", "velocity", "div_b", "pressure", "magnetic_pressure", "limiting"]
    return panels([solver], fields, columns=3)


def blast_front(solvers: Sequence[MHDSolver]) -> Figure:
    """The pressure around the shock, under each mesh."""
    figure = Figure(figsize=(5.6 * len(solvers), 4.6), layout="constrained")
    for number, solver in enumerate(solvers, start=1):
        ax, title = figure.add_subplot(1, len(solvers), number), f"Pressure, {describe(solver)}"
        plot(solver, "pressure", x=(0.1, 0.25), y=(0, 0.15), edges=True, title=title, ax=ax)
    return figure


def volume_rendering(solver: MHDSolver) -> np.ndarray:
    """An RGB image of the Rayleigh–Taylor density, in which unmixed gas is transparent.

    The x axis runs to the right and towards the viewer, y to the right and away, and z up.
    """
    lengths = np.ptp(Cells(solver.mesh).bounds, axis=1)
    spacing = node_spacing(solver, lengths) / 1.5
    counts = np.clip(lengths / spacing, 8, 128 * lengths / lengths.min()).astype(int)
    density = _DENSITIES(sample_grid(solver, "density", counts.tolist())[-1]).data
    slopes = np.gradient(density, *lengths / counts)

    turn, tilt = np.radians(30), np.radians(18)
    right = np.array([np.cos(turn), np.sin(turn), 0])
    ahead = np.array([-np.sin(turn) * np.cos(tilt), np.cos(turn) * np.cos(tilt), -np.sin(tilt)])
    up = np.cross(right, ahead)
    step = np.abs(right) @ lengths / min(4 * counts[0], 400)
    across, down, depths = (
        np.arange(-(np.abs(axis) @ lengths) / 2, np.abs(axis) @ lengths / 2, step)
        for axis in (right, up, ahead)
    )
    screen = (across[:, None] * right - down[:, None, None] * up).reshape(-1, 3)
    colour, clear = np.zeros(screen.shape), np.ones(len(screen))
    for depth in depths:
        shares = (screen + depth * ahead) / lengths + 0.5
        rays = np.flatnonzero((np.abs(shares - 0.5) < 0.5).all(axis=1) & (clear > 0.01))
        index = (shares[rays] * counts - 0.5).T
        value = map_coordinates(density, index, order=1, mode="nearest")
        # A faint haze shows the box, and which gas is where.
        opacity = 1 - np.exp(-step * (0.1 + 120 * np.exp(-(((value - 0.5) / 0.15) ** 2))))
        mixed, light = np.abs(value - 0.5) < 0.35, np.ones(len(rays))
        normal = np.array(
            [map_coordinates(s, index[:, mixed], order=1, mode="nearest") for s in slopes]
        )
        light[mixed] = 0.35 + 0.65 * np.abs(ahead @ normal) / (
            np.linalg.norm(normal, axis=0) + 1e-9
        )
        colour[rays] += (clear[rays] * opacity * light)[:, None] * _DENSITY_COLOURS(value)[:, :3]
        clear[rays] *= 1 - opacity
    return np.clip(colour + clear[:, None], 0, 1).reshape(len(down), len(across), 3)


def rayleigh_taylor(images: Mapping[float, Mapping[float, np.ndarray]]) -> Figure:
    """Results of `volume_rendering` as ``[field][t]``: a row for each field strength."""
    columns = max(map(len, images.values()))
    figure = Figure(figsize=(2.3 * columns + 1.2, 4 * len(images)), layout="constrained")
    grid = figure.subplots(len(images), columns, squeeze=False)
    for ax in grid.flat:
        ax.set_axis_off()
    for axes, (field, row) in zip(grid, images.items(), strict=True):
        for ax, (t, image) in zip(axes, row.items(), strict=False):
            ax.imshow(image)
            ax.set_title(f"Bx = {field:g} Bc, t = {t:.3g}")
    colours = ScalarMappable(_DENSITIES, _DENSITY_COLOURS)
    figure.colorbar(colours, ax=grid, label="Density", shrink=1 / len(images) ** 0.5, aspect=40)
    return figure
