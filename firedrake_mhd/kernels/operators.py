"""Products of a reference-cell matrix with a cell's values."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from ufl import zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array


@contextmanager
def each_product(
    k: KernelBuilder, matrix: np.ndarray, values: Array
) -> Iterator[tuple[Scalar, Expr]]:
    """Loop over the rows of ``matrix @ values``, yielding the row's index and its value.

    Only nonzeros are visited. On quadrilaterals and hexahedra they lie along the grid lines through
    a node, which makes this a sum-factorised product.
    """
    rows = len(matrix)
    width = max(1, int((matrix != 0).sum(axis=1).max()))
    columns = np.sort(np.argsort(matrix == 0, axis=1, kind="stable")[:, :width], axis=1)
    # Stored term by term, so that a GPU's neighbouring work-items read neighbouring entries.
    entries = k.table(np.take_along_axis(matrix, columns, axis=1).T.ravel())
    positions = None if width == matrix.shape[1] else k.table(columns.T.ravel())
    with k.each(rows) as row:
        total = k.variable(zero(values.columns) if values.columns else 0.0)
        with k.repeat(width) as term:
            column = term if positions is None else k.index(positions[term * rows + row])
            k.set(total, total + entries[term * rows + row] * values[column])
        yield row, total
