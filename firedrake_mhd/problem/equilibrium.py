"""Check that a state which the user calls an equilibrium is one."""

import warnings
from dataclasses import dataclass
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
from ufl import FacetNormal, Form, JacobianInverse, as_vector, inner, sqrt

from firedrake_mhd.meshes.measures import boundary_measure, interior_measures
from firedrake_mhd.meshes.spaces import format_point, interpolated, nodal_space
from firedrake_mhd.physics.balance import as_force, hoop_rate, squared_stress_gradient
from firedrake_mhd.physics.equations import COMPONENTS, State, pad
from firedrake_mhd.physics.primitive import Primitive, to_state
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.expressions import one_sided
from firedrake_mhd.runtime.parallel import raise_anywhere

#: If what is left of the forces is above the first of these shares, the user is told. Above the
#: second the state is refused. Data on a coarse mesh can be wrong by the first.
DOUBTFUL, UNSTEADY = 0.01, 0.1
#: The degree of the quadrature, enough for a cell that spans several scale heights.
QUADRATURE = 7
#: A force under this share of the energy density over the cell's size is round-off.
NOISE = 1e-10
#: All combinations of up to so many sources are tried, to find those that hold the state up.
MOST_SOURCES = 6


@dataclass(frozen=True)
class _Budget:
    """Integrals over each owned cell, in units of force over the cell's energy density."""

    fluxes: np.ndarray
    sources: list[np.ndarray]
    forces: np.ndarray

    def left_over(self, chosen: Any) -> np.ndarray:
        """Of the fluxes and the sources for which `chosen` is true."""
        terms = (term for term, is_in in zip(self.sources, chosen, strict=True) if is_in)
        return np.linalg.norm(sum(terms, start=self.fluxes), axis=1)


def check_steady(problem: Problem, primitive: Primitive) -> tuple[int, ...]:
    """Refuse a state that is not steady, and return the sources that are no part of its balance.

    Those are too weak to make it plainly unsteady, such as a small driving force, and must not be
    cancelled along with the scheme's error.
    """
    d, count = problem.discretisation, len(problem.sources)
    budget = _budget(problem, primitive)

    def total(values: np.ndarray) -> float:
        return d.comm.allreduce(float(values.sum()))

    everything = (True,) * count
    left_over = budget.left_over(everything)
    if not (share := total(left_over) / total(budget.forces)) <= UNSTEADY:
        raise ValueError(
            f"equilibrium is not steady under the given sources and boundaries: "
            f"{_describe(problem, share, left_over)}"
        )
    choices = product((True, False), repeat=count) if count <= MOST_SOURCES else [everything]
    best = min(choices, key=lambda chosen: total(budget.left_over(chosen)))
    left_over = budget.left_over(best)
    if (share := total(left_over) / total(budget.forces)) > DOUBTFUL:
        message = _describe(problem, share, left_over)
        if d.comm.rank == 0:
            warnings.warn(
                f"equilibrium is only roughly steady, but will be held as it is: {message}",
                stacklevel=3,
            )
    return tuple(number for number, is_in in enumerate(best) if not is_in)


def require_resolved(comm: Any, filtered_at: np.ndarray | None) -> None:
    """Refuse an equilibrium that the filter alters somewhere, on any rank."""
    message = None
    if filtered_at is not None:
        message = (
            f"equilibrium cannot be kept: within the cell at {format_point(filtered_at)} its "
            "density or pressure falls so far that the filter acts. Refine the mesh there"
        )
    raise_anywhere(comm, message)


def _describe(problem: Problem, share: float, left_over: np.ndarray) -> str:
    d = problem.discretisation
    worst = [(left_over[i], tuple(d.geometry.centres[i])) for i in np.argsort(left_over)[-1:]]
    _, point = max(d.comm.allreduce(worst))
    amount = f"{share:.0%} of its forces are" if share < 1 else "its forces are"
    return f"{amount} not balanced, most of all near {format_point(np.array(point))}"


def _budget(problem: Problem, primitive: Primitive) -> _Budget:
    """From the state as it was written, not its interpolant, so that coarse cells do not matter.

    The mean of the fluxes on the two sides of a face lets a contact stand, but no other jump.
    """
    d, mesh, gamma = problem.discretisation, problem.discretisation.mesh, problem.gamma
    u = one_sided(to_state(primitive, gamma, d.radius).vector, d)
    state, normal = State(u, gamma), pad(FacetNormal(mesh))
    options = {"degree": QUADRATURE, "metadata": {"mode": "vanilla"}}
    space, cells = nodal_space(mesh, 0, COMPONENTS), d.cell_dofs[: d.cell_count]
    w, dx = fd.TestFunction(space), fd.dx(mesh, **options)
    units = as_force(state, as_vector([1] * COMPONENTS)) / state.energy
    scales = interpolated(units, space).dat.data_ro[cells]

    def integrals(form: Form) -> np.ndarray:
        return fd.assemble(form).dat.data_ro[cells] if form.arguments() else 0 * scales

    outward = state.flux(normal)
    crossing = inner(outward("+") - outward("-"), w("+") - w("-")) / 2
    fluxes = sum(-crossing * dS for dS in interior_measures(mesh, options))
    for boundary in problem.boundaries:
        ghost = u if boundary.ghost.reads_surroundings else boundary.ghost(u, normal)
        leaving = inner(outward + State(ghost, gamma).flux(normal), w) / 2
        fluxes += sum(-leaving * boundary_measure(mesh, i, options) for i in boundary.ids)
    if d.radius:
        fluxes += inner(hoop_rate(state, d.radius), w) * dx
    parts = [problem.sum_of_sources([number]) for number in range(len(problem.sources))]
    sources = [scales * integrals(inner(part(u), w) * dx) for part in parts if part]

    noise = NOISE * state.energy * sqrt(JacobianInverse(mesh) ** 2)
    stresses = integrals((sqrt(squared_stress_gradient(state)) + noise) * w[1] * dx) * scales
    forces = np.linalg.norm([stresses, *sources], axis=2).max(axis=0)
    with problem.at_equilibrium():
        return _Budget(scales * integrals(fluxes), sources, forces)
