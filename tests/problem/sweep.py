"""A perturbed uniform flow, for any cell, degree, domain, boundary condition, speed and field."""

from functools import cache
from itertools import product

import firedrake as fd
import numpy as np
from support import GAMMA

from firedrake_mhd import Dirichlet, MHDSolver, Outflow, Primitive, Reflecting, Wall
from firedrake_mhd.cases.meshes import box

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
CONDITIONS = ("Outflow", "Dirichlet", "Reflecting", "Wall")
WALLS = CONDITIONS[2:]
AMPLITUDE = 1e-6


@cache
def domain(cell, shape):
    """Of unit width. In 3D a disk is a cylinder, unless it is made of tetrahedra."""
    size = {"interval": 8, "triangle": 4, "quadrilateral": 5}.get(cell, 3)
    if shape == "box":
        return box(cell, size, periodic="")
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


def along_walls(cell, shape):
    """The axes that run along every wall. A box has walls on all sides but those across x."""
    return np.array([shape == "box" and cell != "interval", cell == "interval", cell in CELLS[:3]])


def exists(cell, degree, shape, condition, mach, magnetised):
    """Whether there is such a domain, and a uniform flow that its boundaries let be."""
    runs_along = mach or (magnetised and condition == "Reflecting")
    is_blocked = condition in WALLS and runs_along and not along_walls(cell, shape).any()
    return (cell, shape) != ("interval", "disk") and not is_blocked


def is_open(cell, degree, shape, condition, mach, magnetised):
    """Whether any side is an `Outflow`."""
    return condition == "Outflow" or (condition in WALLS and along_walls(cell, shape)[0])


SET_UPS = [
    set_up
    for set_up in product(CELLS, (1, 2, 3, 4), ("box", "disk"), CONDITIONS, (0, 0.3, 2), (0, 1))
    if exists(*set_up)
]


def growth(cell, degree, shape, condition, mach, magnetised, times=(10, 20)):
    """The perturbation's size after so many sound crossings, over that at the start.

    The size is the root of its energy, which waves keep as they travel.
    """
    mesh = domain(cell, shape)
    velocity, field = np.array([0.8, 0.48, 0.36]), magnetised * np.array([0.5, -0.7, 0.4])
    if condition in WALLS:
        velocity = velocity * along_walls(cell, shape)
        field = field if condition == "Wall" else field * along_walls(cell, shape)
    velocity = mach * velocity / (np.linalg.norm(velocity) or 1)
    density, pressure = 1.0, 1 / GAMMA
    motion, magnetic = fd.Constant(velocity), fd.Constant(field)
    flow = Primitive(density=density, pressure=pressure, velocity=motion, magnetic_field=magnetic)
    conditions = {
        "Outflow": Outflow(),
        "Dirichlet": Dirichlet(flow),
        "Reflecting": Reflecting(),
        "Wall": Wall(motion),
    }
    boundaries = {"on_boundary": conditions[condition]}
    if condition in WALLS and along_walls(cell, shape)[0]:
        sides = {"tetrahedron": (5, 6), "hexahedron": ("bottom", "top")}.get(cell, ())
        boundaries = {(1, 2): Outflow(), (3, 4, *sides): conditions[condition]}
    solver = MHDSolver(mesh, flow, degree=degree, boundaries=boundaries)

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
        sound = solver.pressure - pressure
        parts = [sound, solver.density - density - sound, solver.velocity - motion]
        energy = sum(part**2 for part in [*parts, solver.magnetic_field - magnetic])
        return fd.assemble(energy * solver.dx) ** 0.5

    sizes = [size()]
    for t in times:
        solver.run(t, progress=False)
        sizes.append(size())
    return [later / sizes[0] for later in sizes[1:]]
