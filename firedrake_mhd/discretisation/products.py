"""Products of a reference-cell matrix with a cell's values."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from math import ceil

import numpy as np
from ufl import zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array
from firedrake_mhd.meshes.lines import Lines, lines_of
from firedrake_mhd.meshes.mirror import Halves, halves_of

#: On simplices, tiles were measured to change a stage by under 2% from 10 to 22 terms.
LEAST_TILED_WIDTH = 12
#: The fewest rows that have been seen to gain from a mirror.
LEAST_MIRRORED_ROWS = 10
#: The most sums and components in a tile. With its operands, they fill 16 registers.
TILE_SUMS, TILE_WIDTH = 12, 3


def multiply(
    k: KernelBuilder,
    matrix: np.ndarray,
    values: Array,
    products: Array,
    axes: np.ndarray | None = None,
    mirror: np.ndarray | None = None,
) -> None:
    """Store what `each_product` would yield."""
    halves, blocked = _halves(k, matrix, values, mirror), _blocked(k, matrix, values, axes)
    if blocked and not halves:
        blocked(products)
        return
    with _each_row(k, matrix, values, halves, blocked) as (row, value):
        k.set(products[row], value)


def each_product(
    k: KernelBuilder,
    matrix: np.ndarray,
    values: Array,
    axes: np.ndarray | None = None,
    mirror: np.ndarray | None = None,
) -> AbstractContextManager[tuple[Scalar, Expr]]:
    """Loop over the rows of ``matrix @ values``, yielding the row's index and its value.

    Only nonzeros are visited. On quadrilaterals and hexahedra they lie along the grid lines through
    a node, which makes this a sum-factorised product.

    Parameters
    ----------
    axes
        If a tensor-product cell's matrix acts along several axes: that of each column.
    mirror
        On a simplex: each row's image when two axes are swapped.
    """
    halves, blocked = _halves(k, matrix, values, mirror), _blocked(k, matrix, values, axes)
    return _each_row(k, matrix, values, halves, blocked)


@contextmanager
def _each_row(
    k: KernelBuilder,
    matrix: np.ndarray,
    values: Array,
    halves: Halves | None,
    blocked: Callable[[Array], None] | None,
) -> Iterator[tuple[Scalar, Expr]]:
    if halves or blocked:
        with k.scope():
            if halves:
                row_of = _mirrored_product(k, halves, values)
            elif blocked:
                blocked(products := k.shared(len(matrix), values.columns))
                row_of = products.__getitem__
            with k.each(len(matrix)) as row:
                yield row, row_of(row)
        return
    rows, width = len(matrix), _width(matrix)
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


def _width(matrix: np.ndarray) -> int:
    return max(1, int((matrix != 0).sum(axis=1).max()))


def _blocked(
    k: KernelBuilder, matrix: np.ndarray, values: Array, axes: np.ndarray | None
) -> Callable[[Array], None] | None:
    """A way to store the product in which each load serves several rows, if there is one."""
    if not (k.is_sequential and values.columns):
        return None
    if parts := lines_of(matrix, axes):
        return partial(_line_product, k, parts, values, values.columns)
    if _width(matrix) >= max(LEAST_TILED_WIDTH, matrix.shape[1] / 2):
        return partial(_tiled_product, k, matrix, values, values.columns)
    return None


def _halves(
    k: KernelBuilder, matrix: np.ndarray, values: Array, mirror: np.ndarray | None
) -> Halves | None:
    if mirror is None or not (k.is_sequential and values.columns):
        return None
    return halves_of(matrix, mirror) if len(matrix) >= LEAST_MIRRORED_ROWS else None


def _mirrored_product(k: KernelBuilder, halves: Halves, values: Array) -> Callable[[Scalar], Expr]:
    """From the sums and differences of mirrored values. Returns a way to read a row."""
    width, pairs = values.columns or 1, len(halves.columns)
    even, odd = (k.shared(len(half), width) for half in (halves.even, halves.odd))
    with k.scope():
        sums, differences = k.shared(pairs, width), k.shared(pairs, width)
        with k.repeat(pairs) as i:
            first, second = (values[k.index(k.table(side)[i])] for side in halves.columns.T)
            k.update({sums[i]: first + second, differences[i]: first - second})
        _tiled_product(k, halves.even, sums, width, even)
        _tiled_product(k, halves.odd, differences, width, odd)

    def row_of(row: Scalar) -> Expr:
        places = halves.places, np.minimum(halves.places, len(halves.odd) - 1)
        in_even, in_odd = (k.index(k.table(place)[row]) for place in places)
        return even[in_even] + k.table(halves.signs)[row] * odd[in_odd]

    return row_of


def _line_product(
    k: KernelBuilder, parts: list[Lines], values: Array, columns: int, products: Array
) -> None:
    """One line and component at a time, with the block's entries as literals."""
    for part in parts:
        with k.repeat(len(part.rows)) as line:
            targets, sources = (
                [k.index(k.table(places)[line]) for places in table.T]
                for table in (part.rows, part.columns)
            )
            with k.repeat(columns) as c:
                sums = {}
                for target, entries in zip(targets, part.block, strict=True):
                    terms = (float(a) * values[j, c] for a, j in zip(entries, sources, strict=True))
                    place = products[target, c]
                    sums[place] = sum(terms, 0 if part is parts[0] else place)
                k.update(sums)


def _tiled_product(
    k: KernelBuilder, matrix: np.ndarray, values: Array, columns: int, products: Array
) -> None:
    """In tiles of rows and components, which stay in registers."""

    def tiles(first_row: int, height: int, count: int, first: int, width: int, strips: int) -> None:
        block = matrix[first_row : first_row + height * count]
        terms = matrix.shape[1]
        entries = k.table(block.reshape(count, height, terms).swapaxes(1, 2).reshape(-1, height))
        with k.repeat(strips) as strip, k.repeat(count) as tile:
            source, target = (a.part(first + strip * width, width) for a in (values, products))
            totals = [k.variable(zero(width)) for _ in range(height)]
            with k.repeat(terms) as term:
                # One weight at a time, or the compiler would want a register for each.
                operand = k.variable(source[term])
                for i, total in enumerate(totals):
                    k.set(total, total + entries[tile * terms + term, i] * operand)
            k.update({target[first_row + tile * height + i]: t for i, t in enumerate(totals)})

    for first, width, strips in _cuts(columns, TILE_WIDTH):
        for cut in _cuts(len(matrix), TILE_SUMS // width):
            tiles(*cut, first, width, strips)


def _cuts(length: int, most: int) -> list[tuple[int, int, int]]:
    """The fewest pieces of nearly one size: the start, size and number of those of each size."""
    count = ceil(length / most)
    size, larger = divmod(length, count)
    cuts = [(0, size + 1, larger), (larger * (size + 1), size, count - larger)]
    return [cut for cut in cuts if cut[2]]
