"""A continuous Lagrange space as tables, and sparse matrices in PETSc's numbering."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from ufl import Form, grad, inner

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.measures import RevolvedMeasure
from firedrake_mhd.meshes.spaces import dofs_at

#: An entry under this share of the largest in its row is the round-off of zero.
NOISE = 1e-12


class ContinuousNodes:
    """The Gauss–Lobatto nodes of some degree, which neighbouring cells share.

    Attributes
    ----------
    count, first
        How many this rank owns, and the global number of the first.
    numbers
        ``[cell, node]``: the global numbers, halo included.
    """

    def __init__(self, d: Discretisation, degree: int) -> None:
        self._d, self.cell = d, d.cell.of_degree(degree)
        self.space = fd.FunctionSpace(d.mesh, "CG", degree, variant="gll")
        self.count = int(self.space.dof_dset.size)
        self.first = d.comm.scan(self.count) - self.count
        self.numbers = self.space.dof_dset.lgmap.indices[dofs_at(self.space, self.cell.nodes)]
        # One cell and node for each that this rank owns.
        found, places = np.unique(self.numbers, return_index=True)
        self._homes = np.divmod(places[self.owns(found)], self.cell.node_count)

    def owns(self, numbers: np.ndarray) -> np.ndarray:
        """Which of some global numbers are this rank's."""
        return (self.first <= numbers) & (numbers < self.first + self.count)

    def on_faces(self, faces: np.ndarray) -> np.ndarray:
        """``[pair, 2]``, for all ranks: the first node of each face in a mask, with each other."""
        cells, sides = np.nonzero(faces)
        own = self.numbers[cells[:, None], self.cell.face_nodes[sides]]
        pairs = np.column_stack([own[:, 0].repeat(own.shape[1]), own.ravel()])
        return np.vstack(self._d.comm.allgather(pairs))

    def are_on(self, faces: np.ndarray) -> np.ndarray:
        """Which of this rank's nodes lie on such faces."""
        return np.isin(self.first + np.arange(self.count), self.on_faces(faces))

    def positions(self) -> np.ndarray:
        """``[node, axis]``. One on a periodic side is in either of its places."""
        return self._d.geometry.positions(self.cell.nodes)[self._homes]

    def interpolation_from(self, coarse: "ContinuousNodes") -> Any:
        """The matrix that takes a function of a lower degree to these nodes."""
        cells, nodes = self._homes
        values = coarse.cell.lagrange(self.cell.nodes)[nodes]
        return self._matrix(values, coarse.numbers[cells], coarse.count)

    def stiffness(self) -> Any:
        """The matrix of the `stiffness_form`."""
        rows = fd.assemble(stiffness_form(self._d, self.space), mat_type="aij").petscmat
        compressed = rows.getValuesCSR()
        rows.destroy()  # it holds all of each cell's block, zeros too
        return sparse_matrix(self._d.comm, compressed, self.count)

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        """``[owned cell, node]``, from this rank's values. Collective."""
        return product(self._copies, values).reshape(-1, self.cell.node_count)

    def summed(self, parts: np.ndarray) -> np.ndarray:
        """The transpose of that."""
        return product(self._copies, parts.ravel(), transposed=True)

    def from_cells(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `in_cells`, from values that include the halo's."""
        return values[self._homes]

    @cached_property
    def _copies(self) -> Any:
        columns = self.numbers[: self._d.cell_count].reshape(-1, 1)
        return self._matrix(np.ones(columns.shape), columns, self.count)

    def _matrix(self, values: np.ndarray, columns: np.ndarray, width: int) -> Any:
        starts = np.arange(len(values) + 1) * values.shape[1]
        return sparse_matrix(self._d.comm, (starts, columns.ravel(), values.ravel()), width)


def stiffness_form(d: Discretisation, space: Any) -> Form:
    """``∫∇Φ·∇w``. Collocated in a rectangular cell, it couples nodes only along grid lines."""
    degree = max(d.degree, 1)
    if d.cell.simplex:
        dx = fd.dx(d.mesh, degree=2 * (degree + d.geometry.order) - 3)
    else:
        dx = fd.dx(d.mesh, scheme="lump", degree=degree)
    integrand = inner(grad(fd.TrialFunction(space)), grad(fd.TestFunction(space)))
    return integrand * (RevolvedMeasure.of(dx) if d.axisymmetry else dx)


def sparse_matrix(comm: Any, rows: tuple[np.ndarray, ...], width: int) -> Any:
    """From this rank's compressed `rows`, without their zeros. It owns `width` columns."""
    starts, columns, values = rows
    sizes = np.abs(values)
    limits = NOISE * np.maximum.reduceat(sizes, starts[:-1])
    kept = np.flatnonzero(sizes > np.repeat(limits, np.diff(starts)))
    shape = len(starts) - 1, comm.allreduce(width)
    own = csr_array((values[kept], columns[kept], np.searchsorted(kept, starts)), shape=shape)
    own.sum_duplicates()
    compressed = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ(((shape[0], None), (width, None)), csr=compressed, comm=comm)


def submatrix(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    """By masks of this rank's rows and columns."""
    firsts = matrix.getOwnershipRange()[0], matrix.getOwnershipRangeColumn()[0]
    numbers = (first + np.flatnonzero(m) for first, m in zip(firsts, (rows, columns), strict=True))
    sets = [PETSc.IS().createGeneral(each.astype(PETSc.IntType), matrix.comm) for each in numbers]
    return matrix.createSubMatrix(*sets)


def product(matrix: Any, values: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """A matrix times this rank's part of a vector. Collective."""
    sizes = matrix.getSizes()
    result = np.empty(sizes[transposed][0])
    with vectors(matrix.comm, (values, sizes[not transposed]), (result, sizes[transposed])) as pair:
        (matrix.multTranspose if transposed else matrix.mult)(*pair)
    return result


@contextmanager
def vectors(comm: Any, *arrays: tuple[np.ndarray, tuple[int, int]]) -> Iterator[list]:
    """PETSc's views of some arrays, each given with its local and its global size.

    They are destroyed at once: on several ranks, Python's collector would only queue them.
    """
    views = [PETSc.Vec().createWithArray(array, size, comm=comm) for array, size in arrays]
    yield views
    for view in views:
        view.destroy()
