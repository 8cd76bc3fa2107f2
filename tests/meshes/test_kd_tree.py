"""SciPy's own tree never ends on points at 0, once a kernel has turned subnormals off."""

import firedrake as fd
import numpy as np
import pytest

from firedrake_mhd.meshes.kd_tree import nearest


@pytest.fixture
def points():
    """Most lie at x = 0, which is the median of the widest axis."""
    fd.assemble(1 * fd.dx(fd.UnitIntervalMesh(1)))
    return np.column_stack([np.repeat([0.0, 9.0], [40, 8]), np.arange(48)[::-1] / 48])


def test_only_near_points_are_found(points):
    wanted = np.vstack([points[[5, 44]] + 1e-4, [-3, 0]])
    assert nearest(wanted, points, 1e-3).tolist() == [5, 44, -1]
    assert nearest(wanted, points[:0], 1e-3).tolist() == [-1, -1, -1]
