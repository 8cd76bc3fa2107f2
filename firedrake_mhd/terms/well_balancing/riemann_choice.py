"""The Riemann solver that an equilibrium with jumps needs."""

import warnings

import numpy as np
from firedrake import Function

from firedrake_mhd.meshes.spaces import interpolated
from firedrake_mhd.physics.equations import FIELD, MOMENTUM, conserved
from firedrake_mhd.physics.riemann import RiemannSolver, resolves_contacts
from firedrake_mhd.problem import Problem

#: A jump between cells that is this share of ρ, or of √(P/ρ) in v or B/√ρ, must not be smeared.
JUMP = 0.5


def riemann_for(
    problem: Problem, equilibrium: Function, chosen: str | RiemannSolver, flux: RiemannSolver
) -> str | RiemannSolver:
    """The user's choice, or one that lets the equilibrium's jumps between cells stand.

    Cancelling a solver's smearing of a jump is unstable, since that changes with the least
    disturbance of the thinner or colder side.
    """
    d, around = problem.discretisation, problem.discretisation.connectivity
    gas = problem.equations.state(equilibrium)
    primitives = conserved(gas.density, gas.velocity, gas.magnetic_field, gas.pressure)
    values = interpolated(primitives, d.space).dat.data_ro_with_halos[d.dofs]
    own = values[: d.cell_count, d.cell.face_nodes][~around.on_boundary]
    jumps = values[around.neighbour[..., None], around.neighbour_nodes][~around.on_boundary] - own
    density, pressure = own[..., 0], own[..., -1]
    motion, field = ((jumps[..., part] ** 2).sum(axis=-1) for part in (MOMENTUM, FIELD))
    contact = np.maximum((jumps[..., 0] / density) ** 2, density * motion / pressure)
    for name, squares in ("hlld", field / pressure), ("hllc", contact):
        if d.degree and d.comm.allreduce(int((squares > JUMP**2).any())):
            if isinstance(chosen, str):
                return name
            if d.comm.rank == 0 and not resolves_contacts(flux):
                warnings.warn(
                    "the equilibrium jumps between cells, and your riemann smears such jumps. "
                    f'That is unstable: use riemann="{name}"',
                    stacklevel=4,
                )
            break
    return chosen
