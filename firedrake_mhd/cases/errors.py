"""How far a solution is from the exact or reference one, and what the paper reports.

All ranks must call the measures together, and get the same number.
"""

from collections.abc import Mapping
from importlib.resources import files
from math import isclose

import numpy as np
from firedrake import Constant, assemble, dx

from firedrake_mhd.cases.paper import BrioWu, OrszagTang, Vortex
from firedrake_mhd.meshes.location import Cells
from firedrake_mhd.outputs.sampling import sample_grid
from firedrake_mhd.physics.constraints import EntropyFilter
from firedrake_mhd.solver import MHDSolver

#: Table 1 of Dzanic and Witherden, as ``[degree][cells]``: the vortex's error in B. At P3 it is
#: below the error of the exact solution's L2 projection, in the norm that the paper states.
PAPER_VORTEX_ERRORS = {
    2: {20: 2.29e-4, 25: 1.18e-4, 33: 5.39e-5, 40: 3.04e-5, 50: 1.59e-5, 67: 6.92e-6},
    3: {20: 3.07e-5, 25: 1.17e-5, 33: 4.07e-6, 40: 2.02e-6, 50: 8.72e-7, 67: 2.99e-7},
    4: {20: 3.30e-6, 25: 1.37e-6, 33: 3.39e-7, 40: 1.44e-7, 50: 5.02e-8, 67: 1.31e-8},
    5: {20: 4.04e-7, 25: 9.36e-8, 33: 2.44e-8, 40: 9.55e-9, 50: 2.92e-9, 67: 6.51e-10},
}
#: The last row of Table 1: the rate of convergence at each degree.
PAPER_VORTEX_RATES = {2: 2.89, 3: 3.80, 4: 4.62, 5: 5.23}
#: Table 2, as ``[degree][cells]``: the largest ``1 − f`` during the run.
PAPER_VORTEX_LIMITING = {
    2: {20: 1.08e-4, 25: 3.30e-8, 33: 5.92e-8, 40: 7.69e-5, 50: 6.39e-5, 67: 2.51e-7},
    3: {20: 1.64e-5, 25: 9.99e-6, 33: 7.85e-6, 40: 2.09e-5, 50: 1.74e-5, 67: 4.21e-6},
    4: {20: 1.89e-5, 25: 3.79e-8, 33: 6.41e-8, 40: 2.46e-6, 50: 1.34e-6, 67: 2.55e-7},
    5: {20: 5.38e-7, 25: 1.09e-6, 33: 9.66e-7, 40: 3.38e-7, 50: 2.93e-7, 67: 7.53e-7},
}


def vortex_error(solver: MHDSolver) -> float:
    """The domain mean of ``|ΔBx| + |ΔBy|`` at the solver's time, by 10×10 Gauss points a cell."""
    exact = Vortex().exact(solver.mesh, Constant(solver.t)).magnetic_field
    miss = solver.magnetic_field - exact
    return float(assemble((abs(miss[0]) + abs(miss[1])) * dx(degree=19))) / 20**2


def vortex_entries(cells: int, degree: int, t_end: float = Vortex.t_end) -> tuple[float, float]:
    """Run the vortex as the paper does. Returns our entries for its Table 1 and Table 2."""
    solver = Vortex().solver(cells, degree=degree, entropy_filter=EntropyFilter.paper())
    solver.run(t_end, 1e-4, progress=False)
    return vortex_error(solver), solver.statistics.max_limiting


def convergence_rate(errors: Mapping[int, float]) -> float:
    """The order that best fits the errors at several numbers of cells, or NaN for only one."""
    if len(errors) < 2:
        return np.nan
    return float(-np.polyfit(np.log(list(errors)), np.log(list(errors.values())), 1)[0])


def brio_wu_reference() -> np.ndarray:
    """Athena++'s means over 800 cells at t = 0.1, with the fields x, rho, p, vx, vy and By."""
    return _table("brio_wu_t0.1.csv")


def orszag_tang_reference() -> np.ndarray:
    """Athena++'s means over 64² cells at t = 0.5, as ``[x, y]``, with the fields x, y, rho, p."""
    return _table("orszag_tang_t0.5.csv").reshape(64, 64).T


def brio_wu_error(solver: MHDSolver, bins: int = 800) -> float:
    """The mean absolute error of the mean density in the reference's 800 cells, or fewer bins."""
    if bins < 1 or 800 % bins:
        raise ValueError(f"bins must divide the reference's 800 cells, but is {bins}")
    reference = brio_wu_reference()["rho"].reshape(bins, -1).mean(axis=1)
    return density_error(solver, reference, BrioWu.t_end)


def orszag_tang_error(solver: MHDSolver) -> float:
    """The mean absolute error of the mean density in the reference's 64² cells."""
    return density_error(solver, orszag_tang_reference()["rho"], OrszagTang.t_end)


def _table(name: str) -> np.ndarray:
    with (files("firedrake_mhd.cases") / "data" / name).open() as file:
        return np.genfromtxt(file, delimiter=",", names=True)


def density_error(solver: MHDSolver, reference: np.ndarray, t: float) -> float:
    """The mean absolute difference from a grid of mean densities at time `t`."""
    if not isclose(solver.t, t):
        raise ValueError(f"the reference solution is at t = {t}, but the solver is at {solver.t}")
    return float(np.abs(mean_density(solver, reference.shape) - reference).mean())


def mean_density(solver: MHDSolver, bins: tuple[int, ...]) -> np.ndarray:
    """The mean density in equal bins along the mesh's first axes, midway along any others.

    It is exact on rectangular cells, whether or not they line up with the bins.
    """
    cells = Cells(solver.mesh)
    vertices = cells.positions(cells.shape.vertices)
    nodes, weights = np.polynomial.legendre.leggauss(solver.degree // 2 + 1)
    axes, sums = list(cells.bounds.mean(axis=1)), []
    for axis, count in enumerate(bins):
        lower, upper = cells.bounds[axis]
        own = np.unique(((vertices[..., axis] - lower) / (upper - lower)).round(12))
        faces = np.unique(np.concatenate(solver.mesh.comm.allgather(own)))
        if len(faces) > 2048 and len(bins) > 1:  # Unstructured: no grid can follow the faces.
            faces = np.linspace(0, 1, 513)
        cuts = np.union1d(faces, np.linspace(0, 1, count + 1).round(12))
        widths = np.diff(cuts)[:, None]
        shares = (cuts[:-1, None] + widths * (nodes + 1) / 2).ravel()
        axes[axis] = lower + (upper - lower) * shares
        in_bin = (shares * count).astype(int) == np.arange(count)[:, None]
        sums.append(in_bin * (count * widths * weights / 2).ravel())
    means = sample_grid(solver, "density", **dict(zip("xyz", axes, strict=False)))[-1]
    for matrix in sums:
        means = np.tensordot(means, matrix, axes=(0, 1))
    return means
