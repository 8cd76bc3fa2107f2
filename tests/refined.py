"""Small problems with refinement, which several test files share."""

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI

from firedrake_mhd import (
    Conduction,
    Gravity,
    MHDSolver,
    Outflow,
    Primitive,
    Refinement,
    SelfGravity,
    Viscosity,
    Wall,
)
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.meshes.forest.symmetries import images
from firedrake_mhd.meshes.reference import reference_cell


def scrambled(dimension, cells=3, comm=MPI.COMM_WORLD):
    """A unit box whose cells are cut into unequal ones round a vertex, each turned at random."""
    corners = reference_cell(dimension, False, 1).vertices
    pieces = []
    for origin in np.ndindex(*[cells] * dimension):
        # Two triangles of three quadrilaterals each, which a cube extrudes.
        for triangle in np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]]):
            for a, b, c in (np.roll(triangle, i, axis=0) for i in range(3)):
                plane = np.array([a, (a + c) / 2, (a + b) / 2, (a + b + c) / 3])
                piece = plane if dimension == 2 else np.c_[plane.repeat(2, axis=0), corners[:, 2]]
                pieces.append((origin + piece) / cells)
    turns = images(reference_cell(dimension, False, 1), corners)
    turns = turns[
        [
            np.linalg.det((corners[t] - corners[t[0]])[2 ** np.arange(dimension)[::-1]]) > 0
            for t in turns
        ]
    ]
    random = np.random.default_rng(0)
    pieces = np.array([piece[random.choice(turns)] for piece in pieces])
    points, numbers = np.unique(
        pieces.reshape(-1, dimension).round(14), axis=0, return_inverse=True
    )
    order = {2: [0, 2, 3, 1], 3: [0, 2, 6, 4, 1, 5, 7, 3]}[dimension]
    plex = plex_from_cell_list(dimension, numbers.reshape(len(pieces), -1)[:, order], points, comm)
    return fd.Mesh(plex, comm=comm)


def radius(mesh, centre=0.5):
    return fd.sqrt(sum((x - fd.Constant(centre)) ** 2 for x in fd.SpatialCoordinate(mesh)))


def ball(mesh, size=0.2):
    return radius(mesh, 0.45) < fd.Constant(size)


def blast(mesh, pressure=10.0, size=0.1):
    """A warm one, which is its own image under a half turn."""
    hot = fd.Constant(pressure) * (1 - fd.tanh(10 * (radius(mesh) / fd.Constant(size) - 1))) / 2
    field = (0.5, 0.5) if mesh.geometric_dimension > 1 else (0.5, 0.5, 0.1)
    return Primitive(density=1, pressure=0.2 + hot, magnetic_field=field)


def blast_solver(
    cells=8, levels=2, comm=MPI.COMM_WORLD, backend="cpu", cell="quadrilateral", **settings
):
    mesh = box(cell, cells, comm=comm)
    refinement = Refinement(levels, **settings)
    return MHDSolver(mesh, blast(mesh), degree=2, refinement=refinement, backend=backend)


def atmosphere(comm=MPI.COMM_WORLD, backend="cpu", bump=3.0, levels=2, cells=4):
    """Cold, with an equilibrium, a background, an open top, diffusion, a tracer and a region."""
    mesh = box("quadrilateral", cells, periodic="x", comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    wave = 2 * fd.pi * x
    field = fd.as_vector(
        [6 + fd.cos(wave) * fd.exp(-2 * fd.pi * y), -fd.sin(wave) * fd.exp(-2 * fd.pi * y), 0]
    )
    steady = dict(density=fd.exp(-2 * y), magnetic_field=field)
    spot = fd.exp(-((radius(mesh) / 0.08) ** 2))
    initial = Primitive(
        **steady,
        pressure=fd.exp(-2 * y) / 2 * (1 + fd.Constant(bump) * spot),
        tracers={"dye": fd.conditional(x < 0.45, 1, 0)},
    )
    return MHDSolver(
        mesh,
        initial,
        degree=2,
        equilibrium=Primitive(**steady, pressure=fd.exp(-2 * y) / 2),
        background_field=field,
        refinement=Refinement(levels, region=radius(mesh, 0.8) < 0.05, max_cells=150),
        backend=backend,
        **code_of_atmosphere(),
    )


def code_of_atmosphere():
    return {
        "boundaries": {3: Wall(), 4: Outflow()},
        "sources": [Gravity((0, -1))],
        "diffusion": [Viscosity(1e-4), Conduction(1e-3)],
    }


GRAVITY = {"sources": [SelfGravity(6)]}


def clump(comm=MPI.COMM_WORLD, backend="cpu"):
    """On triangles. It falls in on itself."""
    mesh = box("triangle", 4, comm=comm)
    density = 1 + 8 * fd.exp(-((radius(mesh) / 0.15) ** 2))
    gas = Primitive(density=density, pressure=0.3 * density, magnetic_field=(0.2, 0.2))
    return MHDSolver(mesh, gas, degree=2, refinement=Refinement(2), backend=backend, **GRAVITY)


def leaves(solver):
    return solver._backend.problem.discretisation


def totals(solver):
    """Of all eight components, from one kernel."""
    space = fd.FunctionSpace(solver.mesh, solver.state.ufl_element().sub_elements[0])
    weights = fd.assemble(fd.TestFunction(space) * solver.dx).dat.data_ro
    return solver.mesh.comm.allreduce(weights @ solver.state.dat.data_ro)


def whole(solver):
    """The keys of all leaves, and ``[leaf, node, component]``, in the forest's order."""
    cells = leaves(solver)
    values = solver.mesh.comm.allgather(cells.nodal_values(solver.state))
    return cells.forest.keys, np.concatenate(values)
