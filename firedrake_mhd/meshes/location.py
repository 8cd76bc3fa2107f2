"""Find the cell that holds a point, and the point's place in it."""

from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from firedrake_mhd.meshes.monomials import monomials_of
from firedrake_mhd.meshes.reference import reference_cell
from firedrake_mhd.meshes.spaces import degree_of, owned_cell_count, values_at

#: A point this close to a cell, as a share of the cell's size, is in it.
TOLERANCE = 1e-8


class Cells:
    """Where this rank's own cells are. All ranks must make one together.

    Attributes
    ----------
    shape
        The reference cell of the coordinates' degree.
    lower, upper
        ``[cell, axis]``: the corners of boxes that hold the cells with a little to spare.
    bounds
        ``[axis, end]``: the box around the whole mesh.
    """

    def __init__(self, mesh: Any) -> None:
        self.dimension, self.count = mesh.geometric_dimension, owned_cell_count(mesh)
        order, simplex = degree_of(mesh.coordinates), mesh.ufl_cell().is_simplex
        self.shape = reference_cell(self.dimension, simplex, order)
        self._nodes = values_at(mesh.coordinates, self.shape.nodes)[: self.count]
        self._basis = monomials_of(self.shape)

        lower, upper = self._nodes.min(axis=1), self._nodes.max(axis=1)
        ends = np.stack([-lower.min(axis=0, initial=np.inf), upper.max(axis=0, initial=-np.inf)])
        mesh.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        self.bounds = ends.T * [-1, 1]
        # A curved cell bulges between its nodes, by less than twice as much as at them.
        straight = self.shape.vertex_weights(self.shape.nodes) @ self.positions(self.shape.vertices)
        bulge = np.abs(self._nodes - straight).max(axis=1)
        spare = 2 * bulge + TOLERANCE * (upper - lower).max(axis=1, keepdims=True)
        self.lower, self.upper = lower - spare, upper + spare

    def positions(self, points: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """``[cell, point, axis]``: where reference points lie."""
        return self._basis(points.T).T @ self._basis.from_nodes @ self._nodes[cells]

    def pull_back(self, cells: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """``[point, axis]``: each position's reference coordinates in its cell, or NaN outside."""
        found, has_converged = self.reference_points(cells, positions.T)
        is_inside = has_converged & (self.beyond_faces(found) <= TOLERANCE).all(axis=0)
        return np.where(is_inside, found, np.nan).T

    def reference_points(
        self, cells: np.ndarray, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for ``[axis, point]``, by Newton's method, and whether that has converged.

        If it has not, the result is still beyond a face that the position is beyond.
        """
        basis, (maps, inverses, is_curved) = self._basis, self._maps
        targets = positions - self._origins.take(cells, axis=1)
        # The map's linear part gives the first guess, which is the answer in an affine cell.
        offsets = targets - maps[:, 0].take(cells, axis=1)
        found = basis.centre + np.einsum("rxp,xp->rp", inverses.take(cells, axis=2), offsets)
        has_converged = ~is_curved[cells]
        active = np.flatnonzero(~has_converged)
        guess = np.clip(found[:, active], 0, 1)
        for _ in range(30):
            if not len(active):
                break
            own, axes = maps.take(cells[active], axis=2), (None, *range(self.dimension))
            mapped, *slopes = (basis.evaluate(own, guess, axis) for axis in axes)
            steps = _solve(slopes, targets[:, active] - mapped)
            found[:, active] = guess + steps
            has_converged[active] = done = np.abs(steps).max(axis=0) < TOLERANCE
            # Far outside its cell, the map can fold over.
            moved = np.clip(guess + steps, -0.1, 1.1)
            going = ~done & (np.abs(moved - guess).max(axis=0) > TOLERANCE / 2)
            active, guess = active[going], moved[:, going]
        return found, has_converged

    def mapped(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The reverse: ``[axis, point]``."""
        return self._origins[:, cells] + self._basis.evaluate(self._maps[0][:, :, cells], points)

    def beyond_faces(self, points: np.ndarray) -> np.ndarray:
        """``[face, point]``: how far reference points ``[axis, point]`` are outside each face."""
        normals = self.shape.face_normals
        return normals @ points - (normals @ self.shape.vertices.T).max(axis=1, keepdims=True)

    def least_widths(self) -> np.ndarray:
        """Each cell's least distance from a face to what lies opposite, as at its centre."""
        gradients = np.einsum("fr,rxc->fxc", self.shape.face_normals, self._maps[1])
        return 1 / np.linalg.norm(gradients, axis=1).max(axis=0)

    @cached_property
    def _origins(self) -> np.ndarray:
        return np.ascontiguousarray(self._nodes[:, 0].T)

    @cached_property
    def _maps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``[axis, monomial, cell]``, the inverse of its linear part, and whether there is more."""
        basis, degrees = self._basis, self._basis.powers.sum(axis=1)
        maps = basis.from_nodes @ (self._nodes - self._nodes[:, :1]).T
        linear = 2 * maps[:, degrees == 1][:, ::-1]
        inverses = np.linalg.inv(linear.transpose(2, 0, 1)).transpose(1, 2, 0)
        rest = np.abs(maps[:, degrees > 1]).max(axis=(0, 1), initial=0)
        is_curved = rest > 2e-14 * np.abs(linear).max(axis=(0, 1), initial=0)
        return maps, np.ascontiguousarray(inverses), is_curved


def _solve(columns: list[np.ndarray], right: np.ndarray) -> np.ndarray:
    """By Cramer's rule at each point, since LAPACK is slow on many small matrices."""

    def determinant(vectors: list[np.ndarray]) -> np.ndarray:
        if len(vectors) == 1:
            return vectors[0][0]
        minors = ([v[1:] for v in vectors[:i] + vectors[i + 1 :]] for i in range(len(vectors)))
        return sum((-1) ** i * vectors[i][0] * determinant(m) for i, m in enumerate(minors))  # type: ignore[return-value]

    whole = determinant(columns)
    parts = [determinant([*columns[:i], right, *columns[i + 1 :]]) for i in range(len(columns))]
    return np.where(whole == 0, right, parts / np.where(whole == 0, 1, whole))
