"""Fields at scattered points, as NumPy arrays that are the same on all ranks."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from ufl.core.expr import Expr

from firedrake_mhd.meshes.reference import ReferenceCell
from firedrake_mhd.meshes.search import holding_pairs
from firedrake_mhd.outputs.fields import field_expression
from firedrake_mhd.outputs.live_field import LiveField
from firedrake_mhd.outputs.live_state import LiveState
from firedrake_mhd.outputs.solution import Solution

Kept = TypeVar("Kept")
#: How many sets of points, and how many named fields, a solver remembers.
REMEMBERED = 8


def sample_points(solver: Solution, field: str | Expr, points: ArrayLike) -> np.ndarray:
    """Sample a field at any points. All ranks must call it together, with the same points.

    The solver remembers the cells of the last few sets of points.

    Parameters
    ----------
    field
        As for `sample_line`.
    points
        ``[point, axis]``. In 1D it may be a list of numbers.

    Returns
    -------
    values
        ``[point, ...]``. NaN outside the mesh, and the mean of both sides on a face.
    """
    live, expression = solver.live_state, field_expression(solver, field)
    positions = checked_points(solver, points, "points")
    name = field if isinstance(field, str) else expression
    nodal = _remembered(live, LiveField, name, lambda: LiveField(solver, expression))
    key = _digest(positions), nodal.element.degree
    return _remembered(live, Stencil, key, lambda: Stencil(live, nodal.element, positions))(nodal)


def as_points(points: Any, name: str) -> np.ndarray:
    """A copy as an array of reals, or a ``ValueError``."""
    try:
        array = np.asarray(points)
    except ValueError:  # its rows differ in length
        array = np.array(None)
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2):
        raise ValueError(f"{name} must be an array of numbers, with a row for each point")
    return array.astype(float)


def checked_points(solver: Solution, points: Any, name: str) -> np.ndarray:
    """``[point, axis]``, or a ``ValueError`` on all ranks."""
    comm, dimension = solver.mesh.comm, solver.mesh.geometric_dimension
    try:
        array, fault = as_points(points, name), None
    except ValueError as error:
        array, fault = np.zeros(0), str(error)
    if array.ndim == 1 and (dimension == 1 or not array.size):
        array = array.reshape(-1, dimension)
    if array.shape[1:] != (dimension,):
        fault = f"{name} must have the shape (n, {dimension}) on this mesh, not {array.shape}"
    ranks = comm.allgather((fault, _digest(array) if comm.size > 1 else None))
    for fault, digest in ranks:
        if fault or digest != ranks[0][1]:
            raise ValueError(fault or f"{name} must be the same on every rank")
    return array


class Stencil:
    """The weights of the nodes in the values at some points. It is made and used collectively."""

    def __init__(self, live: LiveState, element: ReferenceCell, points: np.ndarray) -> None:
        self._comm = live.discretisation.comm
        holders, rows, local = holding_pairs(live.cells, points)
        self._cells, places = np.unique(holders, return_inverse=True)
        counts = self._comm.allreduce(np.bincount(rows, minlength=len(points)))
        self.is_outside, nodes = counts == 0, element.node_count
        weights = element.lagrange(local) / counts[rows, None] if len(rows) else np.zeros(0)
        columns = places[:, None] + len(self._cells) * np.arange(nodes)
        starts = nodes * np.searchsorted(rows, np.arange(len(points) + 1))
        shape = len(points), nodes * len(self._cells)
        self._matrix = csr_array((weights.ravel(), columns.ravel(), starts), shape=shape)

    def __call__(self, field: LiveField) -> np.ndarray:
        """``[point, ...]``."""
        nodal = field(self._cells)
        values = self._matrix @ nodal.reshape(len(nodal), self._matrix.shape[1]).T
        self._comm.Allreduce(MPI.IN_PLACE, values := np.ascontiguousarray(values))
        values[self.is_outside] = np.nan
        return field.finished(values.T).T.reshape(len(values), *field.shape)


def _digest(array: np.ndarray) -> bytes:
    return hashlib.sha1(array.tobytes(), usedforsecurity=False).digest()


def _remembered(live: LiveState, kind: type, key: Hashable, make: Callable[[], Kept]) -> Kept:
    kept = live.recent.setdefault(kind, {})
    kept[key] = kept.pop(key, None) or make()
    if len(kept) > REMEMBERED:
        del kept[next(iter(kept))]
    return kept[key]
