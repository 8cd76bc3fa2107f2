"""Put a state on the nodes, check it, and choose floors that scale with it."""

import warnings

import numpy as np
from firedrake import Function
from mpi4py import MPI
from ufl import as_vector
from ufl.core.expr import Expr

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import format_point, interpolated, nodal_space
from firedrake_mhd.physics.constraints import ROUND_OFF, EntropyFilter, Floors
from firedrake_mhd.physics.equations import (
    DENSITY,
    ENERGY,
    FIELD,
    MOMENTUM,
    conserved,
)
from firedrake_mhd.physics.primitive import Primitive, curl, pressure_of, require_primitive
from firedrake_mhd.physics.system import IdealMHD
from firedrake_mhd.problem.expressions import one_sided
from firedrake_mhd.runtime.parallel import raise_anywhere

#: Default floors are this share of the geometric mean of the initial data.
FLOOR_SHARE = 1e-8
#: B is far from divergence-free if ∇·B is above this share of its gradient.
DIVERGENT = 0.25
PRIMITIVES = {"density": DENSITY, "velocity": MOMENTUM, "magnetic field": FIELD, "pressure": ENERGY}


def initial_state(
    d: Discretisation, equations: IdealMHD, primitive: Primitive, name: str = "initial"
) -> Function:
    """Interpolate primitive variables, refusing any that are not finite or not positive."""
    require_primitive(primitive, d.mesh, name)
    field = primitive.magnetic_field
    if primitive.vector_potential is not None:
        field = field + _discrete_curl(d, primitive.vector_potential)
    given = conserved(primitive.density, primitive.velocity, field, pressure_of(primitive, name))
    nodal = d.interpolate(one_sided(given, d), d.space)
    _check(d, nodal.dat.data_ro, f"the {name}")

    parts = equations.state(nodal)  # the slots of ρv and E hold v and P
    state = parts.with_primitives(parts.density, parts.momentum, parts.magnetic_field, parts.energy)
    result = d.interpolate(state.vector, d.space)
    result.rename("state")
    d.flatten_hollow_cells(result)
    return result


def check_state(d: Discretisation, equations: IdealMHD, state: Function, name: str) -> np.ndarray:
    """Refuse an inadmissible conserved state, and return its pressure at each degree of freedom."""
    pressure = interpolated(equations.state(state).pressure, nodal_space(d.mesh, d.degree))
    values = pressure.dat.data_ro
    data = state.dat.data_ro
    refuse(d, ~np.isfinite(data).all(axis=1), data[:, 0], f"{name} is not finite")
    refuse(d, ~(data[:, 0] > 0), data[:, 0], f"the density of {name} is {{}}, not positive,")
    lost = ~(values > ROUND_OFF * data[:, 7])
    problem_with = "is {}, which is not positive or is lost in the round-off of the energy,"
    refuse(d, lost, values, f"the pressure of {name} {problem_with}")
    return values


def choose_floors(
    d: Discretisation, equations: IdealMHD, state: Function, settings: EntropyFilter
) -> Floors:
    """The filter's own values where it has them, and otherwise values that scale with the state."""
    pressure = check_state(d, equations, state, "the initial state")
    dofs, masses = d.dofs[: d.cell_count], d.masses()
    # Some simplex nodes have negative weights, which do not suit a geometric mean.
    weights = np.abs(masses)
    volume = d.comm.allreduce(weights.sum())
    log_density, log_pressure = np.log(state.dat.data_ro[:, 0][dofs]), np.log(pressure[dofs])

    def scaled(logarithms: np.ndarray) -> float:
        mean = d.comm.allreduce(np.vdot(weights, logarithms)) / volume
        least = d.comm.allreduce(logarithms.min(initial=np.inf), MPI.MIN)
        return float(min(FLOOR_SHARE * np.exp(mean), np.exp(least) / 2))

    def floor(name: str, logarithms: np.ndarray) -> float:
        given = getattr(settings, name)
        if given is None:
            return scaled(logarithms)
        too_high = np.zeros(len(pressure), dtype=bool)
        too_high[dofs[logarithms.max(axis=1, initial=-np.inf) < np.log(given)]] = True
        message = (
            f"{name} is {given:g}, above the initial values of a whole cell (None would scale)"
        )
        refuse(d, too_high, pressure, message)
        return float(given)

    tolerance = settings.entropy_tolerance
    if tolerance is None:
        tolerance = scaled(equations.eos.log_entropy(log_density, log_pressure))
    return Floors(
        floor("density_floor", log_density), floor("pressure_floor", log_pressure), float(tolerance)
    )


def mean_drift(d: Discretisation, state: Function) -> float:
    """The velocity of the centre of mass out of the plane, or zero if there is no such motion."""
    if d.cell.dimension != 2 or d.axisymmetry:
        return 0.0
    masses, dofs, data = np.abs(d.masses()), d.dofs[: d.cell_count], state.dat.data_ro
    own = [np.vdot(masses, data[:, c][dofs]) for c in (DENSITY.start, MOMENTUM.stop - 1)]
    mass, momentum = d.comm.allreduce(np.array(own))
    return float(momentum / mass)


def warn_if_divergent(d: Discretisation, state: Function, div_b: Function) -> None:
    """Warn if ``∇·B`` is a large part of all the variation of B."""
    geometry, divergence, variation = d.geometry, 0.0, 0.0
    for cells in np.array_split(np.arange(d.cell_count), 1 + d.dofs.size // 2**16):
        field, masses = state.dat.data_ro[d.dofs[cells], FIELD], np.abs(geometry.masses(cells))
        steepness = (
            np.linalg.norm(geometry.metric[cells], axis=3) / geometry.jacobian[cells, :, None]
        )
        # The offset stands for round-off or, at degree 0, for the variation from cell to cell.
        offset = (1e-8 if d.degree else 0.05) * np.linalg.norm(field, axis=2)
        for axis, derivative in enumerate(d.cell.derivatives):
            slopes = np.linalg.norm(derivative @ field, axis=2) + offset
            variation += np.vdot(masses * steepness[:, :, axis], slopes)
        divergence += np.vdot(masses, np.abs(div_b.dat.data_ro[d.dofs[cells]]))
    divergence, variation = d.comm.allreduce(np.array([divergence, variation]))
    if divergence > DIVERGENT * variation and d.comm.rank == 0:
        warnings.warn(
            "the initial magnetic field is far from divergence-free: ∇·B makes up "
            f"{divergence / max(divergence, variation):.0%} of its variation. Check B, or give "
            "a vector_potential. Where B crosses a boundary, use Wall(), not Reflecting()",
            stacklevel=3,
        )


def _discrete_curl(d: Discretisation, potential: Expr) -> Expr:
    """The curl of the potential's interpolant, in the highest degree whose curl the nodes hold."""
    degree = max(1, d.degree + (d.cell.simplex or d.cell.dimension == 1))
    given = one_sided(potential, d, degree)
    nodal = d.with_formula(Function(nodal_space(d.mesh, degree, 3)).interpolate(given), given)
    if not (d.radius and d.cell.simplex):
        return curl(as_vector([nodal[i] for i in range(3)]), d.radius)
    # A triangle's nodes hold the curl of r times a polynomial, but not the quotient of one by r.
    degree = max(1, d.degree)
    quotient = d.radius.divide(one_sided(potential[2], d, degree))
    a = Function(nodal_space(d.mesh, degree)).interpolate(quotient)
    poloidal = d.radius.value * as_vector([-a.dx(1), a.dx(0), 0]) + as_vector([0, 2 * a, 0])
    return poloidal + curl(as_vector([nodal[0], nodal[1], 0]), d.radius)


def _check(d: Discretisation, primitives: np.ndarray, name: str) -> None:
    for quantity, columns in PRIMITIVES.items():
        values = primitives[:, columns]
        refuse(
            d, ~np.isfinite(values).all(axis=1), values[:, 0], f"{name} {quantity} is not finite"
        )
        if values.shape[1] == 1:
            refuse(d, values[:, 0] <= 0, values[:, 0], f"{name} {quantity} is {{}}, not positive,")


def refuse(d: Discretisation, is_bad: np.ndarray, values: np.ndarray, message: str) -> None:
    """Raise on all ranks if any degree of freedom is bad, saying where it is."""
    found = None
    if is_bad.any():
        cell, node = np.argwhere(is_bad[d.dofs[: d.cell_count]])[0]
        point = d.geometry.place(d.cell.nodes[node], [cell])[0]
        found = f"{message.format(f'{values[d.dofs[cell, node]]:.6g}')} at {format_point(point)}"
    raise_anywhere(d.comm, found)
