"""A perturbed uniform flow, for any cell, degree, domain, boundary condition, speed and field."""

from functools import cache
from itertools import product

import firedrake as fd
import numpy as np
from support import GAMMA, pressure_of

from firedrake_mhd import Dirichlet, MHDSolver, Outflow, Primitive, Reflecting, Wall
from firedrake_mhd.cases.meshes import box

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
CONDITIONS = ("Outflow", "Dirichlet", "Reflecting", "Wall")
AMPLITUDE = 1e-6
#: Each as (cell, degree, domain, condition, Mach number, whether there is a field).
SET_UPS = [
    set_up
    for set_up in product(CELLS, (1, 2, 3, 4), ("box", "disk"), CONDITIONS, (0, 0.3, 2), (0, 1))
    if (set_up[0], set_up[2]) != ("interval", "disk")
]


@cache
def domain(cell, shape, periodic=""):
    """Of unit width. In 3D a disk is a cylinder, unless it is made of tetrahedra."""
    size = {"interval": 8, "triangle": 4, "quadrilateral": 5}.get(cell, 3)
    if shape == "box":
        return box(cell, size, periodic=periodic)
    if cell == "hexahedron":
        return fd.ExtrudedMesh(domain("quadrilateral", "disk"), 2)
    if cell == "quadrilateral":
        mesh = fd.SquareMesh(size, size, 2, quadrilateral=True)
        x = mesh.coordinates.dat.data
        x -= 1
        # A rounded square, since the corner cells of a full circle would be flat.
        x *= np.sqrt(1 - 0.45 * x[:, ::-1] ** 2)
    else:
        mesh = fd.UnitDiskMesh(1) if cell == "triangle" else fd.UnitBallMesh(1)
    mesh.coordinates.dat.data[:] /= 2
    return mesh


def uniform_flow(cell, shape, condition, mach, magnetised):
    """The mesh, and a velocity and field that its boundaries let be, or None if there are none."""
    flow, field = np.array([0.8, 0.48, 0.36]), np.array([0.5, -0.7, 0.4])
    periodic = ""
    if condition in ("Reflecting", "Wall"):
        # Only these directions run along every wall.
        along = np.array([0, cell == "interval", cell in CELLS[:3]], dtype=float)
        if shape == "box" and cell != "interval":
            periodic, along[0] = "x", 1
        if not along.any() and (mach or (magnetised and condition == "Reflecting")):
            return None
        flow = along * flow / (np.linalg.norm(along * flow) or 1)
        field = field if condition == "Wall" else along * field
    return domain(cell, shape, periodic), mach * flow, magnetised * field


def growth(cell, degree, shape, condition, mach, magnetised):
    """The perturbation's largest value after 10 and 20 sound crossings, over that at the start."""
    mesh, velocity, field = uniform_flow(cell, shape, condition, mach, magnetised)
    density, pressure = 1.0, 1 / GAMMA
    motion, magnetic = fd.Constant(velocity), fd.Constant(field)
    flow = Primitive(density=density, pressure=pressure, velocity=motion, magnetic_field=magnetic)
    conditions = {
        "Outflow": Outflow(),
        "Dirichlet": Dirichlet(flow),
        "Reflecting": Reflecting(),
        "Wall": Wall(motion),
    }
    solver = MHDSolver(mesh, flow, degree=degree, boundaries={"on_boundary": conditions[condition]})

    # Noise at every node, and a wave as long as the domain, in the density, motion and pressure.
    u, rng = solver.state.dat.data, np.random.default_rng(degree)
    x = fd.SpatialCoordinate(mesh)
    points = fd.Function(solver.state.function_space())
    points.interpolate(fd.as_vector([*x, *[0] * (8 - len(x))]))
    waves = np.sin(points.dat.data_ro @ rng.uniform(-5, 5, (8, 5)) + rng.uniform(0, 6, 5))
    change = AMPLITUDE * (waves + rng.uniform(-1, 1, waves.shape))
    u[:, 0] += change[:, 0]
    u[:, 1:4] = u[:, :1] * (velocity + change[:, 1:4])
    kinetic = (u[:, 1:4] ** 2).sum(axis=1) / u[:, 0] / 2
    u[:, 7] = (pressure + change[:, 4]) / (GAMMA - 1) + kinetic + field @ field / 2

    def size():
        u = solver.state.dat.data_ro
        parts = [u[:, 0] - density, u[:, 1:4] / u[:, :1] - velocity, u[:, 4:7] - field]
        return np.linalg.norm(np.column_stack([*parts, pressure_of(u) - pressure]), axis=1).max()

    sizes = [size()]
    for t in 10, 20:
        solver.run(t, progress=False)
        sizes.append(size())
    return sizes[1] / sizes[0], sizes[2] / sizes[0]
