"""Find the cell that holds a point, and the point's place in it."""

from itertools import product
from typing import Any

import numpy as np
from mpi4py import MPI

from firedrake_mhd.meshes.reference import reference_cell
from firedrake_mhd.meshes.spaces import degree_of, owned_cell_count, values_at

#: A point this close to a cell, as a share of the cell's size, is in it.
_TOLERANCE = 1e-8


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
        powers = np.array(list(product(range(order + 1), repeat=self.dimension)))
        self._powers = powers[powers.sum(axis=1) <= order] if simplex else powers
        self._centre = self.shape.vertices.mean(axis=0)
        self._to_monomials = np.linalg.inv(self._monomials(self.shape.nodes))

        lower, upper = self._nodes.min(axis=1), self._nodes.max(axis=1)
        ends = np.stack([-lower.min(axis=0, initial=np.inf), upper.max(axis=0, initial=-np.inf)])
        mesh.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        self.bounds = ends.T * [-1, 1]
        # A curved cell bulges between its nodes, by less than twice as much as at them.
        straight = self.shape.vertex_weights(self.shape.nodes) @ self.positions(self.shape.vertices)
        bulge = np.abs(self._nodes - straight).max(axis=1)
        spare = 2 * bulge + _TOLERANCE * (upper - lower).max(axis=1, keepdims=True)
        self.lower, self.upper = lower - spare, upper + spare

    def positions(self, points: np.ndarray) -> np.ndarray:
        """``[cell, point, axis]``: where reference points lie."""
        return self.shape.lagrange(points) @ self._nodes

    def pull_back(self, cells: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Each position's reference coordinates in its cell by Newton's method; NaN if outside."""
        shape, origins = self.shape, self._nodes[cells, 0]
        unique, cells = np.unique(cells, return_inverse=True)
        maps = self._to_monomials @ (self._nodes[unique] - self._nodes[unique, :1])
        targets = positions - origins

        # The map's linear part gives the first guess, which is the answer in an affine cell.
        degrees = self._powers.sum(axis=1)
        linear = maps[:, degrees == 1][:, ::-1]
        offsets = targets - maps[cells, 0]
        found = self._centre + np.einsum("px,pxr->pr", offsets, np.linalg.inv(linear)[cells])
        rest = np.abs(maps[:, degrees > 1]).max(axis=(1, 2), initial=0)
        active = np.flatnonzero((rest > 1e-13 * np.abs(linear).max(axis=(1, 2)))[cells])
        guess = np.clip(found[active], 0, 1)
        found[active] = np.nan
        for _ in range(30):
            if not len(active):
                break
            terms = [self._monomials(guess, axis) for axis in (None, *range(self.dimension))]
            mapped = np.stack(terms, axis=1) @ maps[cells[active]]
            jacobians = mapped[:, 1:].transpose(0, 2, 1)
            jacobians[np.linalg.det(jacobians) == 0] = np.eye(self.dimension)
            misses = targets[active] - mapped[:, 0]
            steps = np.linalg.solve(jacobians, misses[..., None])[..., 0]
            done = np.abs(steps).max(axis=1) < _TOLERANCE
            found[active[done]] = (guess + steps)[done]
            # Far outside its cell, the map can fold over.
            moved = np.clip(guess + steps, -0.1, 1.1)
            going = ~done & (np.abs(moved - guess).max(axis=1) > _TOLERANCE / 2)
            active, guess = active[going], moved[going]
        heights = (shape.vertices @ shape.face_normals.T).max(axis=0)
        found[(found @ shape.face_normals.T > heights + _TOLERANCE).any(axis=1)] = np.nan
        return found

    def _monomials(self, points: np.ndarray, axis: int | None = None) -> np.ndarray:
        """``[point, monomial]``, or their derivatives: far cheaper than the nodal basis."""
        points = points - self._centre
        result = np.ones((len(points), len(self._powers)))
        for number, powers in enumerate(self._powers.T):
            table = np.vander(points[:, number], self.shape.degree + 1, increasing=True)
            result *= powers * table[:, powers - 1] if number == axis else table[:, powers]
        return result
