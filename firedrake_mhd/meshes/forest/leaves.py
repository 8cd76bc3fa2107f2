"""The tables of a rank's share of the leaves. They need no Firedrake mesh."""

from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function
from ufl.core.expr import Expr

from firedrake_mhd.meshes.connectivity import BOUNDARY, Connectivity
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.forest.broken_mesh import broken_mesh
from firedrake_mhd.meshes.forest.formulas import Formulas
from firedrake_mhd.meshes.forest.patch import Patch
from firedrake_mhd.meshes.forest.symmetries import face_images
from firedrake_mhd.meshes.forest.trees import Forest
from firedrake_mhd.meshes.mortars import Mortars


class Leaves(Discretisation):
    """The `mesh` and its spaces are there only after `make_mesh`.

    Attributes
    ----------
    evaluator
        It takes the user's formulas into the leaves.
    starts
        The `Forest.partition`.
    owned
        This rank's part of the forest's leaves.
    patch
        Those, and then the halo.
    """

    def __init__(self, forest: Forest, formulas: Formulas) -> None:
        self.forest, self.evaluator, base = forest, formulas, forest.roots.base
        self.cell, self.comm, self.degree = base.cell, base.comm, base.degree
        self.is_base, self.formulas = False, {}
        self.coordinates, self.global_cell_count = base.coordinates, len(forest)
        self.starts = forest.partition(self.comm.size)
        self.owned = slice(*self.starts[self.comm.rank : self.comm.rank + 2].tolist())
        self.cell_count = self.owned.stop - self.owned.start
        self.connectivity = connectivity = _LeafConnectivity(forest, self.owned)
        self._numbers = connectivity.numbers
        self.patch = Patch(forest.roots, forest.keys[self._numbers])
        self.geometry, self.axisymmetry = self.patch.geometry, None
        if base.axisymmetry:
            self.axisymmetry = base.axisymmetry.of_parts(self.geometry, connectivity)

    def make_mesh(self) -> None:
        """One whose cells have the leaves' order and axes, unless it is there. Collective."""
        if hasattr(self, "mesh"):
            return
        base, owned = self.forest.roots.base, slice(self.cell_count)
        ids = {k: m for k, m in base.connectivity.labelled.items() if isinstance(k, int)}
        labels = {label: self.on_faces(mask) for label, mask in ids.items()}
        positions = self.geometry.positions(self.forest.roots.shape.nodes, owned)
        shape, on_boundary = self.forest.roots.shape, self.connectivity.on_boundary
        self.take_mesh(broken_mesh(self.comm, shape, positions, on_boundary, labels))
        self.mesh.refines = base.mesh
        if self.axisymmetry:
            self.axisymmetry.take_mesh(self.mesh)

    def from_all_ranks(self, values: np.ndarray) -> np.ndarray:
        """``[leaf, ...]``, from the same for the owned ones."""
        if self.comm.size == 1:
            return values
        found = np.empty((self.global_cell_count, *values.shape[1:]), values.dtype)
        self.comm.Allgatherv(values, (found, np.diff(self.starts) * (found.size // len(found))))
        return found

    def require_unmoved(self) -> None:
        self.forest.roots.base.require_unmoved()
        if hasattr(self, "mesh"):
            super().require_unmoved()

    def batch_order(self, lanes: int) -> np.ndarray:
        """The keys' order is compact. Level by level, it keeps families whole and shocks apart."""
        return np.argsort(-self.forest.levels[self.owned].astype(np.int8), kind="stable")

    def global_numbers(self) -> np.ndarray:
        return self._numbers

    def find_remote(self, addresses: np.ndarray, cells: np.ndarray) -> np.ndarray:
        numbers = self._numbers[cells]
        everyone = self.from_all_ranks(addresses)
        ranks = np.searchsorted(self.starts, numbers, "right") - 1
        return np.stack([ranks, everyone[numbers]], axis=-1)

    def periodic_shifts(self) -> np.ndarray:
        return self._inherited(self.forest.roots.shifts)

    def on_faces(self, values: np.ndarray) -> np.ndarray:
        return self._inherited(self.forest.roots.on_faces(values))

    def values_of(self, function: Function, cells: Any = None) -> np.ndarray:
        values = self.evaluator.behind(function)(self._part(cells), self.degree)
        return values if function.ufl_shape else values[:, :, 0]

    def evaluate(self, vector: Expr, degree: int, cells: np.ndarray) -> np.ndarray:
        return self.evaluator.current(vector)(self._part(cells), degree)

    def _part(self, cells: Any) -> Patch:
        return self.own_patch if cells is None else self.patch.part(cells)

    @cached_property
    def own_patch(self) -> Patch:
        """Without the halo."""
        is_all = self.cell_count == len(self.patch)
        return self.patch if is_all else self.patch.part(slice(self.cell_count))

    def _inherited(self, values: np.ndarray) -> np.ndarray:
        """Of ``[root, face, ...]``. A face inside a root has zero."""
        found = values[self.patch.root[: self.cell_count]]
        found[~self.forest.neighbours.leaves_root[self.owned]] = 0
        return found


class _LeafConnectivity(Connectivity):
    """Behind a coarse side of a mortar, `neighbour` is one of the fine cells.

    Attributes
    ----------
    numbers
        The place in the forest of each owned cell, and then of the halo's.
    """

    def __init__(self, forest: Forest, owned: slice) -> None:
        cell, everyone, hanging = forest.roots.cell, forest.neighbours, forest.hanging
        behind, count = everyone.leaf[owned], owned.stop - owned.start
        self.on_boundary, self.neighbour_face = behind == BOUNDARY, everyone.face[owned]
        points = face_images(cell)
        nodes = cell.face_nodes[:, points].reshape(-1, cell.points_per_face).astype(np.int16)
        self.neighbour_nodes = nodes.take(
            self.neighbour_face * len(points) + everyone.turn[owned], 0
        )

        sides, faces, turns = hanging
        self.numbers = np.arange(owned.start, owned.stop)
        if count < len(forest):
            is_near = ((sides >= owned.start) & (sides < owned.stop)).any(axis=1)
            sides, faces, turns = (each[is_near] for each in hanging)
            is_halo = np.zeros(len(forest), dtype=bool)
            is_halo[behind[~self.on_boundary]] = is_halo[sides] = True
            is_halo[owned] = False
            self.numbers = np.concatenate([self.numbers, np.flatnonzero(is_halo)])
        local = np.full(len(forest) + 1, BOUNDARY)
        local[self.numbers] = np.arange(len(self.numbers))
        self.neighbour = local.take(behind)

        # The faces of intervals are points, which always match.
        if cell.dimension > 1:
            self.mortars = Mortars(local[sides], faces, np.argsort(points)[turns])
