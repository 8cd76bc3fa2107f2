"""Magnetic field lines over an image."""

import numpy as np
from matplotlib.axes import Axes

from firedrake_mhd.outputs.flux_function import flux_function
from firedrake_mhd.outputs.sampling import bin_centres, sample_grid
from firedrake_mhd.outputs.solution import Solution

#: The samples along each side, and the default number of contours.
POINTS, LINES = 256, 20
COLOUR, WIDTH = "white", 0.7


class DrawnLines:
    """Contours of the flux function in 2D. A slice of 3D has the lines of the field in its plane.

    Parameters
    ----------
    slices, ranges
        The position of each axis that is sliced, and the range of the two others.
    """

    def __init__(self, solver: Solution, slices: dict, ranges: dict, count: bool | int) -> None:
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"field_lines must be True, False or a number of lines, not {count!r}")
        if len(ranges) != 2:
            raise ValueError("field lines can only be drawn on an image")
        self._count = LINES if count is True else int(count)
        grid = {name: bin_centres(ends, POINTS) for name, ends in ranges.items()}
        self._x, self._y, field = sample_grid(solver, "magnetic_field", 1, **slices, **grid)
        self._field, self._flux = field[..., ["xyz".index(name) for name in ranges]], None
        if solver.coordinates == "cylindrical":
            self._field = self._field * self._x[:, None, None]
        if not slices and np.nan_to_num(self._field).any():
            self._flux = flux_function(self._x, self._y, self._field)

    def draw(self, ax: Axes, side: int = 1) -> None:
        """With a `side` of −1, their mirror image in the first axis."""
        if self._flux is not None:
            # A few samples beside a dipole hold most of its flux.
            lowest, highest = np.nanquantile(self._flux, [0.005, 0.995])
            levels = np.unique(np.linspace(lowest, highest, self._count + 2)[1:-1])
            x, flux = side * self._x, self._flux.T
            ax.contour(x, self._y, flux, levels, colors=COLOUR, linewidths=WIDTH, linestyles="-")
        elif np.nan_to_num(self._field).any():
            (u, v), density = self._field.T, self._count / LINES
            ax.streamplot(self._x, self._y, u, v, density=density, color=COLOUR, linewidth=WIDTH)
