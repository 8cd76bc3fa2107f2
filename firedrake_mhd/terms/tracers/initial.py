"""Put tracers on the nodes, and find the range of each."""

from itertools import product
from typing import Any

import numpy as np
from firedrake import Function
from mpi4py import MPI

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.reference import ReferenceCell, reference_cell
from firedrake_mhd.meshes.spaces import dofs_at, interpolated, nodal_space
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.problem.expressions import one_sided
from firedrake_mhd.problem.initial import refuse
from firedrake_mhd.runtime.parallel import in_root_order
from firedrake_mhd.terms.tracers.ranges import flattened
from firedrake_mhd.terms.tracers.term import TracerData

#: The most tracers in a run. The time to compile its kernels grows faster than their number.
MOST_TRACERS = 256
#: A peak is located to this many halvings of its cell, which finds its height to round-off.
HALVINGS = 24
#: Cells that are searched at once, which bounds the memory.
BATCH = 512
#: A tracer is linked if the others explain all but this share of it, as in tabulated species.
UNEXPLAINED = 0.1
#: Of the sums over all nodes that tell this.
ROUND_OFF = 1e-13


def initial_tracers(d: Discretisation, primitive: Primitive, state: Function) -> TracerData | None:
    """Those of the initial data, if it has any."""
    given = in_root_order(d.comm, primitive.tracers, "the names of tracers")
    if len(given) > MOST_TRACERS:
        raise ValueError(
            f"the run has {len(given):,} tracers, whose kernels would never finish compiling: "
            f"it may have at most {MOST_TRACERS}"
        )
    if not given:
        return None
    fractions, ranges = {}, []
    finer = reference_cell(d.cell.dimension, d.cell.simplex, d.degree + 1)
    scalars, finer_scalars = nodal_space(d.mesh, d.degree), nodal_space(d.mesh, finer.degree)
    for name, expression in given.items():
        fraction = d.interpolate(one_sided(expression, d), scalars)
        values, label = fraction.dat.data_ro, name.replace("{", "{{").replace("}", "}}")
        refuse(d, ~np.isfinite(values), values, f"the initial tracer {label!r} is not finite")
        samples = interpolated(one_sided(expression, d, finer.degree), finer_scalars).dat.data_ro
        samples = samples[dofs_at(finer_scalars, finer.nodes)[: d.cell_count]]
        nodal = d.nodal_values(fraction)
        doubts = 2 * np.abs(nodal @ d.cell.lagrange(finer.nodes).T - samples).max(axis=1)
        lower, upper = (sign * _peak(d, sign * nodal, doubts) for sign in (-1, 1))
        is_signed = d.comm.allreduce(int((values < 0).any()))
        ranges.append([lower if is_signed else max(lower, 0.0), upper])
        fractions[name] = fraction
    is_linked = _find_linked(d, [fraction.dat.data_ro for fraction in fractions.values()])
    if d.surface_share:
        nodal = np.array([d.nodal_values(fraction) for fraction in fractions.values()])
        flat = flattened(d, d.nodal_values(state)[:, :, 0], nodal, np.array(ranges), is_linked)
        for fraction, values in zip(fractions.values(), flat, strict=True):
            fraction.dat.data_wo[d.dofs[: d.cell_count]] = values
    masses = {name: interpolated(state[0] * c, scalars) for name, c in fractions.items()}
    linked = np.flatnonzero(is_linked).tolist()
    return TracerData(masses, np.array(ranges), linked, fractions if d.is_base else None)


def _find_linked(d: Discretisation, fractions: list[np.ndarray]) -> np.ndarray:
    """Which tracers are about a linear function of the others, or uniform.

    No other can be in a relation that holds throughout a run.
    """
    columns = np.column_stack([np.ones(len(fractions[0])), *fractions])
    own: Any = np.linalg.qr(columns, "r")
    triangle: Any = np.linalg.qr(np.vstack(d.comm.allgather(own)), "r")
    sizes, variations = (np.linalg.norm(rows[:, 1:], axis=0) for rows in (triangle, triangle[1:]))
    varies = variations > ROUND_OFF * sizes
    _, weights, directions = np.linalg.svd(triangle[1:, 1:][:, varies] / variations[varies])
    weights = np.pad(weights, (0, len(directions) - len(weights)))
    # One over the share of each one's variation that a fit by the others leaves.
    inflation = np.linalg.norm(directions / np.maximum(weights, ROUND_OFF)[:, None], axis=0)
    is_linked = ~varies
    is_linked[varies] = inflation > 1 / UNEXPLAINED
    return is_linked


def _peak(d: Discretisation, nodal: np.ndarray, doubts: np.ndarray) -> float:
    """The greatest value of the data, from ``[cell, node]`` and each polynomial's error.

    A smooth peak that lies between nodes will pass over one, and cutting it down to the highest
    node would be an error of second order. Beside a jump, the doubt outweighs the overshoot.
    """
    highest = d.comm.allreduce(nodal.max(initial=-np.inf), MPI.MAX)
    hopes = nodal.max(axis=1) + np.ptp(nodal, axis=1) - doubts
    hopeful = np.flatnonzero(hopes > highest + 1e-14 * abs(highest))
    for first in range(0, len(hopeful), BATCH):
        cells = hopeful[first : first + BATCH]
        highest = max(highest, (_polynomial_peaks(d.cell, nodal[cells]) - doubts[cells]).max())
    return float(d.comm.allreduce(highest, MPI.MAX))


def _polynomial_peaks(cell: ReferenceCell, nodal: np.ndarray) -> np.ndarray:
    """For each cell, by a search that closes in from its highest node."""
    moves = np.array(list(product((0, -1, 1), repeat=cell.dimension)))
    powers = np.array(list(product(range(cell.degree + 1), repeat=cell.dimension)))
    powers = powers[powers.sum(axis=1) <= cell.degree] if cell.simplex else powers

    def monomials(points: np.ndarray) -> np.ndarray:
        tables = (2 * points[..., None] - 1) ** np.arange(cell.degree + 1)
        return np.prod([tables[..., axis, p] for axis, p in enumerate(powers.T)], axis=0)

    coefficients = np.linalg.solve(monomials(cell.nodes), nodal.T).T
    best, each = cell.nodes[nodal.argmax(axis=1)], np.arange(len(nodal))
    for halving in range(2, HALVINGS):
        points = np.clip(best[:, None] + moves / 2**halving, 0, 1)
        if cell.simplex:
            points /= np.maximum(points.sum(axis=2, keepdims=True), 1)
        values = np.einsum("cpm,cm->cp", monomials(points), coefficients)
        best = points[each, values.argmax(axis=1)]
    return values.max(axis=1)
