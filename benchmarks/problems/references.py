"""Errors against the solutions in ``data/``, and the plateaus behind shocks. All are collective."""

from pathlib import Path

import numpy as np
from firedrake import And, Constant, SpatialCoordinate, assemble, conditional
from ufl.core.expr import Expr

from firedrake_mhd import MHDSolver
from firedrake_mhd.cases.errors import density_error
from firedrake_mhd.cases.shocks import MildBlast
from firedrake_mhd.cases.standard import Rotor
from problems.turbulence import FLOWS


def rotor_error(solver: MHDSolver) -> float:
    """The mean absolute error of the density's means over 64² cells."""
    return density_error(solver, _densities("rotor_t0.15.csv"), Rotor.t_end)


def mild_blast_error(solver: MHDSolver) -> float:
    """The same for the mild blast."""
    return density_error(solver, _densities("mild_blast_t0.15.csv"), MildBlast.t_end)


def turbulence_error(solver: MHDSolver) -> float:
    """The same for a turbulent flow, or over 16³ cells. Its reference is this package's own."""
    dimension = solver.mesh.geometric_dimension
    case, _, name = FLOWS[dimension]
    return density_error(solver, _densities(name, (case.cells,) * dimension), case.t_end)


def plateau(solver: MHDSolver, value: Expr, lower: float, upper: float) -> tuple[float, float]:
    """The mean of a value between two planes of constant x, and its RMS scatter about that."""
    x = SpatialCoordinate(solver.mesh)[0]
    inside = conditional(And(x > Constant(lower), x < Constant(upper)), 1, 0)
    volume = assemble(inside * solver.dx)
    mean = assemble(inside * value * solver.dx) / volume
    return mean, (assemble(inside * (value - Constant(mean)) ** 2 * solver.dx) / volume) ** 0.5


def _densities(name: str, bins: tuple[int, ...] = (64, 64)) -> np.ndarray:
    table = np.genfromtxt(Path(__file__).parent / "data" / name, delimiter=",", names=True)
    return table["rho"].reshape(bins).T
