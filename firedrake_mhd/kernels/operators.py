"""Products of a reference-cell matrix with a cell's values."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil

import numpy as np
from ufl import zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array

#: A dense product of fewer terms gains nothing from tiles.
LEAST_TILED_WIDTH = 24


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
    is_dense = width >= max(LEAST_TILED_WIDTH, matrix.shape[1] / 2)
    if is_dense and k.accumulators and values.columns:
        with k.scope():
            products = _tiled_product(k, matrix, values, values.columns)
            with k.each(rows) as row:
                yield row, products[row]
        return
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


def _tiled_product(k: KernelBuilder, matrix: np.ndarray, values: Array, columns: int) -> Array:
    """``matrix @ values`` in tiles that stay in registers, so that a load serves several rows."""
    tile_columns = max(count for count in (1, 2, 3) if columns % count == 0)
    tiles = ceil(len(matrix) / (k.accumulators // tile_columns))
    tile_rows, terms = ceil(len(matrix) / tiles), matrix.shape[1]
    padded = np.pad(matrix, ((0, tiles * tile_rows - len(matrix)), (0, 0)))
    entries = k.table(padded.reshape(tiles, tile_rows, terms).swapaxes(1, 2).reshape(-1, tile_rows))
    products = k.shared(len(padded), columns)
    with k.repeat(columns // tile_columns) as strip, k.repeat(tiles) as tile:
        source, target = (a.part(strip * tile_columns, tile_columns) for a in (values, products))
        totals = [k.variable(zero(tile_columns)) for _ in range(tile_rows)]
        with k.repeat(terms) as term:
            weights = entries[tile * terms + term]
            k.update({total: total + weights[i] * source[term] for i, total in enumerate(totals)})
        k.update({target[tile * tile_rows + i]: total for i, total in enumerate(totals)})
    return products
