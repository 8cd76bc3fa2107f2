"""One run's solution as data for another, on any mesh and at any degree."""

from typing import Any

import numpy as np
from mpi4py import MPI
from ufl import as_vector

from firedrake_mhd.meshes.location import Cells
from firedrake_mhd.meshes.reference import reference_cell
from firedrake_mhd.meshes.sampled import sampled
from firedrake_mhd.meshes.search import holding_cells, nearest_nodes
from firedrake_mhd.meshes.spaces import (
    dofs_at,
    format_point,
    interpolated,
    nodal_space,
    supported_cell,
)
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.physics.equations import COMPONENTS, DENSITY, ENERGY, FIELD, MOMENTUM, conserved
from firedrake_mhd.physics.primitive import Primitive, describe
from firedrake_mhd.physics.system import joined
from firedrake_mhd.terms.tracers.ranges import NOISE

#: A node belongs to the old cell that holds the point this share of the way to its own cell's
#: centre. So a jump between old cells stays on a face that both meshes have.
NUDGE = 1e-4
#: Points at a time, which bounds the memory.
BATCH = 1 << 14


def from_solution(mesh: Any, solver: Solution) -> Primitive:
    """A solver's present state and tracers, as data on a mesh. All ranks must call it together.

    The polynomials of ρ, v, B and P are evaluated at the new solver's nodes, whatever its degree.
    Where ρ or P would fall below half of the least nodal value of its old cell, it takes that half.
    Tracers stay within their present range.

    Parameters
    ----------
    mesh
        The solver's own, or another of the same region, on the same ranks.

    Raises
    ------
    ValueError
        On every rank, if the mesh reaches well outside the solver's.

    Examples
    --------
    >>> fine = MHDSolver(finer_mesh, from_solution(finer_mesh, coarse), gamma=coarse.gamma)
    """
    supported_cell(mesh, 0)
    if not hasattr(solver, "pressure"):
        raise ValueError(
            f"solver must be an MHDSolver, not {describe(solver)}. For a checkpoint, make one with "
            "MHDSolver.from_checkpoint"
        )
    if mesh.geometric_dimension != solver.mesh.geometric_dimension:
        raise ValueError(
            f"the mesh is {mesh.geometric_dimension}D, and the solver's is "
            f"{solver.mesh.geometric_dimension}D. To add or drop an axis, use from_grid"
        )
    if MPI.Comm.Compare(mesh.comm, solver.mesh.comm) == MPI.UNEQUAL:
        raise ValueError("the mesh must be on the same ranks as the solver's")
    data = sampled(mesh, Snapshot(solver), COMPONENTS + len(solver.tracers), solver.degree)
    velocity, field = (
        as_vector([data[i] for i in range(p.start, p.stop)]) for p in (MOMENTUM, FIELD)
    )
    return Primitive(
        density=data[DENSITY.start],
        pressure=data[ENERGY.start],
        velocity=velocity,
        magnetic_field=field,
        tracers={name: data[i] for i, name in enumerate(solver.tracers, COMPONENTS)},
    )


class Snapshot:
    """A copy of ``(ρ, v, B, P)`` and the tracers, which any rank can ask about any point."""

    def __init__(self, solver: Solution) -> None:
        self._comm, self._cells = solver.mesh.comm, Cells(solver.mesh)
        cells = self._cells
        self._element = reference_cell(cells.dimension, cells.shape.simplex, solver.degree)
        gas = conserved(solver.density, solver.velocity, solver.magnetic_field, solver.pressure)
        fields = joined(gas, list(solver.tracers.values()))
        space = nodal_space(solver.mesh, solver.degree, len(fields))
        dofs = dofs_at(space, self._element.nodes)[: cells.count]
        self._nodal = interpolated(fields, space).dat.data_ro[dofs]
        fractions = self._nodal[:, :, COMPONENTS:]
        highest = np.array([(s * fractions).max(axis=(0, 1), initial=-np.inf) for s in (-1, 1)])
        self._comm.Allreduce(MPI.IN_PLACE, highest, op=MPI.MAX)
        self._ranges = -highest[0], highest[1]

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """``[point, component]`` at this rank's ``[cell, node, axis]``. Collective."""
        inside = positions + NUDGE * (positions.mean(axis=1, keepdims=True) - positions)
        own = np.stack([positions, inside]).reshape(2, -1, positions.shape[2])
        # One rank's points at a time, so that no rank holds those of the whole mesh.
        for rank in range(self._comm.size):
            values = self._everywhere(*self._comm.bcast(own, root=rank))
            if rank == self._comm.rank:
                result = values
        return result

    def _everywhere(self, points: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """At points that are the same on all ranks, each from the rank that comes closest to it."""
        comm, values = self._comm, np.zeros((len(points), self._nodal.shape[2]))
        owners, local = holding_cells(self._cells, inside)
        held = np.flatnonzero(owners >= 0)
        for part in np.array_split(held, 1 + len(held) // BATCH) if len(held) else ():
            exact = self._cells.pull_back(owners[part], points[part])
            values[part] = self._within(owners[part], np.where(np.isnan(exact), local[part], exact))

        # A finer mesh of a curved boundary has nodes just outside the coarser one.
        distances = np.where(owners >= 0, -1.0, np.inf)
        outside = np.flatnonzero(_least(comm, distances) > 0)
        places, distances[outside] = nearest_nodes(
            self._cells, self._element.nodes, points[outside]
        )
        close = np.isfinite(distances[outside])
        values[outside[close]] = self._nodal[tuple(places[close].T)]
        least = _least(comm, distances)
        if np.isinf(least).any():
            point = format_point(points[np.isinf(least).argmax()])
            raise ValueError(f"the solver's mesh does not cover the new one, as at {point}")
        values[_least(comm, np.where(distances == least, comm.rank, np.inf)) != comm.rank] = 0
        comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def _within(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        nodal = self._nodal[cells]
        values = np.einsum("pn,pnc->pc", self._element.lagrange(local), nodal)
        for part in DENSITY, ENERGY:
            values[:, part] = np.maximum(values[:, part], nodal[:, :, part].min(axis=1) / 2)
        # One factor for all tracers keeps any linear relation between them.
        fractions, (lower, upper) = values[:, COMPONENTS:], self._ranges
        means = nodal[:, :, COMPONENTS:].mean(axis=1)
        excess = np.abs(fractions - np.clip(fractions, lower, upper))
        excess = np.maximum(excess - NOISE * np.maximum(-lower, upper), 0)
        shares = excess / np.maximum(np.abs(fractions - means), 1e-300)
        fractions += shares.max(axis=1, initial=0, keepdims=True) * (means - fractions)
        np.clip(fractions, lower, upper, out=fractions)
        return values


def _least(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    result = np.empty_like(values)
    comm.Allreduce(values, result, op=MPI.MIN)
    return result
