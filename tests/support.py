"""Small problems and measures that several test files share."""

import firedrake as fd
import numpy as np

from firedrake_mhd import EntropyFilter, Gravity, MHDSolver, Outflow, Primitive, Reflecting, Wall
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.meshes.spaces import interpolated, nodal_space

GAMMA = 5 / 3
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


def explosion(mesh, field=1.0, far_density=0.2):
    """A pressure jump of 1000 across a circle that cuts through cells, in a thin gas."""
    r2 = sum((x - 0.5) ** 2 for x in fd.SpatialCoordinate(mesh))
    pressure = fd.conditional(r2 < 0.27**2, 100, 0.1)
    density = fd.conditional(r2 < 0.42**2, 1, far_density)
    return Primitive(
        density=density, pressure=pressure, magnetic_field=fd.Constant((field, field / 2))
    )


def slow_sources(mesh):
    """Of the state, the position and the time, but linear: sub-cycling is another kernel."""
    x, gain = fd.SpatialCoordinate(mesh)[0], fd.as_vector([0.1, 0, 0, 0, 0, 0, 0.1, 1])

    def decay(state, t):
        return t * gain - 0.1 * (1 + x) * fd.as_vector([*list(state)[:7], state.density])

    return [Gravity((0.1, -1)), decay]


def everything(comm=None, backend="cpu", cell="quadrilateral"):
    """A stirred atmosphere with an equilibrium, fast drag, and each kind of wall and open side."""
    mesh = box(cell, 5, periodic="", **{"comm": comm} if comm else {})
    x, y = fd.SpatialCoordinate(mesh)
    steady = dict(density=fd.exp(-y), pressure=fd.exp(-y), magnetic_field=(0, 0.5))
    stirred = Primitive(**steady, velocity=(0.1 * fd.sin(5 * y), 0.1 * fd.cos(4 * x), 0.05))
    return MHDSolver(
        mesh,
        stirred,
        degree=2,
        equilibrium=Primitive(**steady),
        backend=backend,
        **code_of_everything(mesh),
    )


def code_of_everything(mesh):
    x = fd.SpatialCoordinate(mesh)[0]

    def drag(state, t):
        return [0, *(-300 * x * state.momentum), 0, 0, 0, 0]

    wall = Wall(lambda t: (0.1 * t, 0, 0.1))
    boundaries = {1: Reflecting(), (2, 4): Outflow(), 3: wall}
    return {"boundaries": boundaries, "sources": [Gravity((0, -1)), drag]}


def total(solver, expression):
    return fd.assemble(expression * solver.dx)


def pressure_of(u, gamma=GAMMA):
    """Of an array whose last axis is the state."""
    motion, field = (u[..., 1:4] ** 2).sum(axis=-1) / u[..., 0], (u[..., 4:7] ** 2).sum(axis=-1)
    return (gamma - 1) * (u[..., 7] - motion / 2 - field / 2)


def mach_number(solver):
    """The highest on any rank."""
    u = solver.state.dat.data_ro
    squares = (u[:, 1:4] ** 2).sum(axis=1) / (u[:, 0] * solver.gamma * pressure_of(u, solver.gamma))
    return max(solver.mesh.comm.allgather(squares.max(initial=0))) ** 0.5


def distance(solver, computed, exact):
    """In L2, by a quadrature that is finer than the scheme's."""
    return fd.assemble((computed - exact) ** 2 * fd.dx(degree=2 * solver.degree + 3)) ** 0.5


def orders(errors):
    """Between meshes that are each twice as fine."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def is_positive(solver):
    u = solver.state.dat.data_ro
    return bool((u[:, 0] > 0).all() and (pressure_of(u, solver.gamma) > 0).all())


def difference(a, b):
    """The largest difference of two solvers' states on one mesh, relative to the largest value."""
    first, second = a.state.dat.data_ro, b.state.dat.data_ro
    return np.abs(first - second).max() / np.abs(first).max()


def by_position(solver):
    """The positions and states of all ranks' nodes, in an order that is the same on any of them."""
    mesh, space = solver.mesh, solver.state.function_space()
    x = fd.SpatialCoordinate(mesh)
    cells = fd.VectorFunctionSpace(mesh, solver.limiting.ufl_element(), dim=len(x))
    centre = fd.Function(cells).interpolate(x)
    padding = [0] * (8 - 2 * len(x))
    keys = fd.Function(space).interpolate(fd.as_vector([*centre, *x, *padding])).dat.data_ro
    keys, values = (np.vstack(mesh.comm.allgather(a)) for a in (keys, solver.state.dat.data_ro))
    order = np.lexsort((keys + 1e-11).round(8).T[::-1])
    return keys[order, : 2 * len(x)], values[order]


def density_and_temperature(solver):
    """At this rank's nodes."""
    u = solver.state.dat.data_ro
    return u[:, 0].copy(), pressure_of(u, solver.gamma) / u[:, 0]


def drift(solver, t_end):
    """The largest relative change of a node's density or temperature, on any rank, in a run."""
    before = np.array(density_and_temperature(solver))
    solver.run(t_end, progress=False)
    change = np.abs(density_and_temperature(solver) / before - 1).max(initial=0)
    return max(solver.mesh.comm.allgather(change))


def at_nodes(solver, expression):
    return interpolated(expression, nodal_space(solver.mesh, solver.degree)).dat.data_ro
