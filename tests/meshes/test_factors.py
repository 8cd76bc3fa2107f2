"""The blocks of a cube's matrices along its grid lines, and the halves of a simplex's."""

import numpy as np
import pytest

from firedrake_mhd.meshes.lines import lines_of
from firedrake_mhd.meshes.mirror import halves_of
from firedrake_mhd.meshes.reference import reference_cell


@pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (2, 2), (2, 3), (2, 8), (3, 2), (3, 4)])
def test_the_blocks_add_up_to_the_matrix(dimension, degree):
    cell = reference_cell(dimension, False, degree)
    others = [*cell.to_modes, *cell.to_nodes, *(matrix for matrix, _ in cell.viscous_parts)]
    for matrix, axes in [(cell.divergence, cell.divergence_axes), *((m, None) for m in others)]:
        rebuilt = np.zeros_like(matrix)
        for block, rows, columns in lines_of(matrix, axes):
            assert len(block) == degree + 1
            rebuilt[rows[:, :, None], columns[:, None]] += block
        assert rebuilt == pytest.approx(matrix, abs=1e-12 * abs(matrix).max())


@pytest.mark.parametrize(("dimension", "degree"), [(2, 3), (2, 6), (3, 2), (3, 3)])
def test_the_halves_of_a_simplex_give_its_product(dimension, degree):
    cell = reference_cell(dimension, True, degree)
    values = np.random.default_rng(0).normal(size=cell.divergence.shape[1])
    columns, even, odd, places, signs = halves_of(cell.divergence, cell.mirror)
    first, second = values[columns.T]
    of_differences = np.resize(odd @ (first - second)[: odd.shape[1]], len(even))
    found = (even @ (first + second))[places] + signs * of_differences[places]
    assert found == pytest.approx(cell.divergence @ values, abs=1e-10)
    assert even.size + odd.size < 0.6 * cell.divergence.size
    assert halves_of(cell.divergence + np.eye(*cell.divergence.shape, 1), cell.mirror) is None


def test_a_matrix_with_no_repeated_block_has_none():
    assert lines_of(reference_cell(2, True, 3).divergence) is None
    assert lines_of(np.diag([1.0, 2.0])) is None
    assert lines_of(np.zeros((2, 2))) is None
