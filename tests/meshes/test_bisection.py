"""Batches of cells are compact, whatever the number of cells."""

import numpy as np
import pytest

from firedrake_mhd.meshes.bisection import batch_order


def shuffled_grid(*counts):
    points = np.indices(counts).reshape(len(counts), -1).T.astype(float)
    random = np.random.default_rng(0)
    return random.permutation(points) + 1e-13 * random.normal(size=points.shape)


def extents(points, lanes):
    batches = points[batch_order(points, lanes)][: len(points) // lanes * lanes]
    return np.ptp(batches.reshape(-1, lanes, points.shape[1]), axis=1).round()


@pytest.mark.parametrize(("counts", "lanes"), [((16, 16), 4), ((8, 8, 8), 8), ((31,), 2)])
def test_a_regular_grid_falls_into_cubes(counts, lanes):
    assert (extents(shuffled_grid(*counts), lanes) == 1).all()


@pytest.mark.parametrize("counts", [(37, 53), (80, 80), (11, 13, 7)])
def test_no_batch_is_scattered(counts):
    assert extents(shuffled_grid(*counts), 8).max() <= 5


@pytest.mark.parametrize("count", [0, 1, 8, 9, 100])
def test_each_cell_comes_once(count):
    points = np.random.default_rng(count).random((count, 2))
    assert sorted(batch_order(points, 8)) == list(range(count))
