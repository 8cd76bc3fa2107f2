"""Half of a symmetric flow, behind a mirror that the field crosses, against the whole of it."""

import firedrake as fd
import numpy as np
import pytest
from support import by_position

from firedrake_mhd import (
    Axis,
    Conduction,
    MHDSolver,
    Primitive,
    Reflecting,
    Resistivity,
    Viscosity,
    load_checkpoint,
)
from firedrake_mhd.cases.meshes import box

pytestmark = pytest.mark.filterwarnings("ignore:OpenCL finds", "ignore:the initial magnetic")
DIFFUSION = [Resistivity(0.01), Viscosity(0.01), Conduction(0.01)]


def upper_half(cell, is_whole, coordinates="cartesian", **options):
    """Symmetric about y = 0 and y = 1, or x in 1D. Its ∇·B is not zero, so that ψ takes part."""
    dimension, lower = 1 + (cell != "interval"), -1 if is_whole else 0
    periodic = "xy"[dimension - 1] * is_whole
    counts, start = (3, 4 - 4 * lower)[-dimension:], (0, lower)[-dimension:]
    mesh = box(cell, counts, start, 1, periodic=periodic)
    *others, y = fd.SpatialCoordinate(mesh)
    x = others[0] if others else 0.5
    odd, even = (0.2 * x * (1 - x) * f(fd.pi * y) for f in (fd.sin, fd.cos))

    def vector(across, along):
        return (across, along, along) if dimension == 1 else (along, across, along)

    initial = Primitive(
        density=1 + even,
        pressure=1 - even,
        velocity=vector(odd, even),
        magnetic_field=vector(1 + even * (dimension - 1), odd),
    )
    sides = {} if is_whole else {(2 * dimension - 1, 2 * dimension): Reflecting(field="normal")}
    if dimension == 2:
        sides |= {1: Axis() if coordinates == "cylindrical" else Reflecting(), 2: Reflecting()}
    solver = MHDSolver(
        mesh, initial, degree=2, boundaries=sides, coordinates=coordinates, **options
    )
    solver.run(0.1, 2e-3, progress=False)
    places, states = by_position(solver)
    return states[places[:, dimension - 1] > 0]


def mismatch(cell, **options):
    return np.abs(upper_half(cell, False, **options) - upper_half(cell, True, **options)).max()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("coordinates", ["cartesian", "cylindrical"])
def test_half_is_as_the_whole(coordinates):
    assert mismatch("quadrilateral", coordinates=coordinates) < 1e-11


@pytest.mark.parametrize(
    "backend", ["cpu", "assemble", pytest.param("opencl", marks=pytest.mark.opencl)]
)
def test_with_diffusion_on_every_back_end(backend):
    half = upper_half("interval", False, diffusion=DIFFUSION, backend=backend)
    assert np.abs(half - upper_half("interval", True, diffusion=DIFFUSION)).max() < 1e-11


@pytest.mark.slow
def test_with_diffusion_in_r_and_z():
    assert mismatch("quadrilateral", coordinates="cylindrical", diffusion=DIFFUSION) < 1e-11


def test_a_field_along_it_and_a_restart_without_it_get_warnings(tmp_path):
    mesh, gas = (
        box("interval", 8, periodic=""),
        Primitive(density=1, pressure=1, magnetic_field=(4, 0, 3)),
    )
    with pytest.warns(UserWarning, match="60% of the magnetic field lies along boundary"):
        solver = MHDSolver(mesh, gas, degree=2, boundaries={(1, 2): Reflecting(field="normal")})
    solver.save_checkpoint(tmp_path / "run.h5")
    with pytest.warns(
        UserWarning, match=r'1 was Reflecting\(field="normal"\), and is now Reflecting;'
    ):
        MHDSolver.from_checkpoint(
            load_checkpoint(tmp_path / "run.h5"), boundaries={(1, 2): Reflecting()}
        )
    with pytest.raises(ValueError, match='"tangential" or "normal"'):
        Reflecting(field="radial")
