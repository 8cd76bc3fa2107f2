"""Small problems and measures that several test files share."""

import firedrake as fd
import numpy as np

from firedrake_mhd import EntropyFilter, Primitive

#: Positivity alone: the entropy bound never binds.
NO_ENTROPY_BOUND = EntropyFilter(entropy_tolerance=1e300)


def smooth_flow(mesh, t=0):
    """Periodic on the unit box, with every component varying and div B ≠ 0."""
    phase = 2 * fd.pi * sum(fd.SpatialCoordinate(mesh)) + t
    s, c = fd.sin(phase), fd.cos(phase)
    return Primitive(
        density=1 + 0.2 * s,
        velocity=(0.3 + 0.1 * c, 0.2 * s, -0.1 * c),
        magnetic_field=(0.5 + 0.02 * s, 0.3 - 0.02 * s + 0.005 * c, 0.3 * c),
        pressure=1 + 0.3 * c,
    )


def explosion(mesh, field=1.0):
    """A pressure jump of 1000 across a circle that cuts through cells."""
    r2 = sum((x - 0.5) ** 2 for x in fd.SpatialCoordinate(mesh))
    pressure = fd.conditional(r2 < 0.27**2, 100, 0.1)
    return Primitive(density=1, pressure=pressure, magnetic_field=(field, field / 2))


def total(solver, expression):
    return fd.assemble(expression * solver.dx)


def nodal(solver, expression):
    """The values of a scalar at this rank's nodes."""
    return fd.Function(solver.state.sub(0).function_space().collapse()).interpolate(expression).dat.data_ro


def difference(a, b):
    """The largest difference of two solvers' states on one mesh, relative to the largest value."""
    first, second = a.state.dat.data_ro, b.state.dat.data_ro
    return np.abs(first - second).max() / np.abs(first).max()
