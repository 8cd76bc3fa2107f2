"""Put a background field on the nodes, and refuse one that the scheme cannot take as exact."""

import warnings
from typing import Any

import numpy as np
from firedrake import Function
from mpi4py import MPI
from ufl import as_vector, sqrt
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.reference import reference_cell
from firedrake_mhd.meshes.spaces import dofs_at, format_point, interpolated, nodal_space
from firedrake_mhd.physics.equations import FIELD
from firedrake_mhd.physics.primitive import as_three_vector, curl, require_mesh
from firedrake_mhd.problem.expressions import one_sided
from firedrake_mhd.runtime.parallel import raise_anywhere

NAME = "background_field"
#: ``∇·B₀`` may be this share of its gradient in a formula, and the second in data.
ROUND_OFF, TABULATED = 1e-6, 0.05
#: A field is singular in a cell if a polynomial of this degree misses it by this share.
PROBING_DEGREE, MISFIT = 4, 0.15


def background_values(d: Discretisation, given: Any) -> Function | None:
    """The six components of a `Background`, from the user's field, if there is one."""
    if given is None:
        return None
    field = as_three_vector(given, NAME)
    require_mesh(field, d.mesh, NAME)
    if d.degree == 0:
        raise ValueError(f"{NAME} needs a degree of at least 1, which has nodes on the faces")
    nodal, size = one_sided(field, d), d.cell.dimension
    slopes = [[c.dx(i) if extract_domains(c) else 0 for i in range(size)] for c in nodal]
    divergence = sum(slopes[i][i] for i in range(size))
    divergence += d.radius.divide(nodal[0]) if d.radius else 0
    steepness = sqrt(sum(slope * slope for row in slopes for slope in row))
    # The order (r, z, φ) is left-handed, and the scheme takes cross products in that order.
    current = -curl(nodal, d.radius) if d.radius else curl(nodal)
    columns = as_vector([*nodal, *current, divergence, steepness])
    found = d.interpolate(columns, nodal_space(d.mesh, d.degree, len(columns)))
    values = found.dat.data_ro_with_halos[d.dofs]
    _require_regular(d, field, values[: d.cell_count])
    _require_continuous(d, values[:, :, :3])
    _require_solenoidal(d, values[: d.cell_count], _is_tabulated(field))
    return d.interpolate(as_vector(list(found)[:6]), nodal_space(d.mesh, d.degree, 6))


def _is_tabulated(field: Expr) -> bool:
    mesh_coordinates = {domain.coordinates for domain in extract_domains(field)}
    return bool(set(extract_coefficients(field)) - mesh_coordinates)


def _refuse(d: Discretisation, is_bad: np.ndarray, fault: str) -> None:
    """On all ranks, if any owned cell is."""
    message = None
    if is_bad.any():
        message = f"{NAME} {fault.format(format_point(d.geometry.centres[is_bad.argmax()]))}"
    raise_anywhere(d.comm, message)


def _require_regular(d: Discretisation, field: Expr, values: np.ndarray) -> None:
    """A pole between the nodes shows as a field that no polynomial follows."""
    samples, cells = [], []
    for extra in 0, 1:
        degree = max(d.degree, PROBING_DEGREE) + extra
        cells.append(reference_cell(d.cell.dimension, d.cell.simplex, degree))
        space = nodal_space(d.mesh, degree, 3)
        sampled = interpolated(one_sided(field, d, degree), space).dat.data_ro
        samples.append(sampled[dofs_at(space, cells[-1].nodes)[: d.cell_count]])
    with np.errstate(all="ignore"):
        misfit = np.abs(cells[0].lagrange(cells[1].nodes) @ samples[0] - samples[1]).max(
            axis=(1, 2)
        )
        size = np.minimum(*(np.abs(sample).max(axis=(1, 2)) for sample in samples))
    # The foot of a field that dies away may be as steep as it likes.
    size = np.maximum(
        size, ROUND_OFF * d.comm.allreduce(np.nan_to_num(size).max(initial=0), MPI.MAX)
    )
    _refuse(
        d,
        ~(np.isfinite(values).all(axis=(1, 2)) & (misfit <= MISFIT * size)),
        "is singular in the cell at {}, or far too steep for it. Keep its sources, such as a "
        "dipole's centre, outside the mesh, and the cells no wider than their distance from them",
    )


def _require_continuous(d: Discretisation, field: np.ndarray) -> None:
    """`field` is ``[cell, node, component]``, with the halo."""
    around, own = d.connectivity, field[: d.cell_count, d.cell.face_nodes]
    jumps = np.abs(field[around.neighbour[..., None], around.neighbour_nodes] - own).max(
        axis=(2, 3)
    )
    size = d.comm.allreduce(np.abs(own).max(initial=0), MPI.MAX)
    _refuse(
        d,
        ((jumps > ROUND_OFF * size) & ~around.on_boundary).any(axis=1),
        "jumps at a face of the cell at {}. It must be continuous, across periodic sides too",
    )


def _require_solenoidal(d: Discretisation, values: np.ndarray, is_tabulated: bool) -> None:
    """`values` ends with the divergence and the size of the gradient."""
    masses = np.abs(d.geometry.masses(np.arange(d.cell_count)))
    divergence, steepness = ((masses * np.abs(values[:, :, c])).sum(axis=1) for c in (-2, -1))
    if is_tabulated:
        totals = d.comm.allreduce(np.array([divergence.sum(), steepness.sum()]))
        excess = (divergence - TABULATED * steepness) * (totals[0] > TABULATED * totals[1])
    else:
        excess = divergence - ROUND_OFF * steepness
    worst = d.comm.allreduce(excess.max(initial=0), MPI.MAX)
    _refuse(
        d,
        (excess == worst) & (worst > 0),
        "has a divergence, most of all near {}. Write it as the curl of a vector potential",
    )


def warn_if_background_is_missing(background: Function | None, state: Function) -> None:
    """Warn of initial data that seem to hold only the rest of the field."""
    if background is None:
        return
    fields = state.dat.data_ro[:, FIELD], background.dat.data_ro[:, :3]
    whole, exact = (state.comm.allreduce(np.abs(f).max(initial=0), MPI.MAX) for f in fields)
    if whole < exact / 2 and state.comm.rank == 0:
        warnings.warn(
            f"the initial magnetic field is far weaker than {NAME}. A Primitive holds the whole "
            "field, so add the background to it",
            stacklevel=3,
        )
