"""Seeded random Riemann problems with the defaults: none may fail.

Density and pressure ratios go up to 1e8, Mach numbers up to 100, and β down to 1e-8.
"""

import argparse
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import firedrake as fd
import numpy as np

from firedrake_mhd import Isothermal, MHDSolver, Outflow, PositivityError, Primitive, Refinement
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.cases.paper import either

#: Cell type, cells along an axis, and degree. The problems take turns among these.
GRIDS = [
    ("interval", 48, 2),
    ("quadrilateral", 12, 2),
    ("interval", 48, 3),
    ("quadrilateral", 10, 3),
    ("interval", 32, 4),
    ("triangle", 8, 3),
    ("interval", 48, 1),
    ("triangle", 6, 4),
    ("hexahedron", 4, 2),
    ("tetrahedron", 3, 2),
    ("hexahedron", 3, 3),
]
#: Likewise with refinement, and then the levels.
REFINED_GRIDS = [
    ("interval", 6, 2, 4),
    ("quadrilateral", 4, 2, 2),
    ("interval", 6, 3, 3),
    ("quadrilateral", 3, 3, 3),
    ("quadrilateral", 5, 1, 3),
    ("hexahedron", 3, 2, 1),
    ("quadrilateral", 4, 4, 2),
    ("triangle", 3, 2, 2),
    ("triangle", 3, 3, 2),
    ("tetrahedron", 3, 2, 1),
    ("triangle", 4, 1, 2),
]
#: One problem in so many has open sides. It has no factor in common with the number of grids.
OPEN_EVERY = 8


@dataclass(frozen=True)
class Outcome:
    """How one problem went. `error` is empty if it finished, positive and with its mass."""

    seed: int
    steps: int
    rejected_steps: int
    error: str


def solve(
    seed: int, mesh: fd.MeshGeometry, degree: int, is_open: bool, isothermal: bool, levels: int = 0
) -> Outcome:
    """Two random states in bands, until the fastest wave crosses a fifth of the box.

    With refinement it crosses four fifths, so that there are several regrids.
    """
    random = np.random.default_rng(seed)
    gamma = random.choice([1.4, 5 / 3, 2])
    x = fd.SpatialCoordinate(mesh)
    choices = [(1, 0, 0), (1, 1, 0), (1, 2, 0), (1, 1, 1)][: {1: 1, 2: 3, 3: 4}[len(x)]]
    waves = np.array(choices[random.integers(len(choices))])
    normal = waves / np.linalg.norm(waves)

    def direction() -> np.ndarray:
        vector = random.normal(size=3)
        return vector / np.linalg.norm(vector)

    density, pressure = 10 ** random.uniform(-8, 0, (2, 2))
    if seed % 5 == 0:  # the extremes themselves
        density, pressure = random.permutation([1, 1e-8]), random.permutation([1, 1e-8])
    if isothermal:
        pressure = density
    sound = np.sqrt((1 if isothermal else gamma) * pressure / density)
    velocity = [direction() * c * 10 ** random.uniform(-1, 2) for c in sound]
    field = np.array([direction() * np.sqrt(2 * p / 10 ** random.uniform(-8, 2)) for p in pressure])
    # Both sides share the weaker normal field, so that div B = 0 and β stays in range.
    along = field @ normal
    field += (along[np.abs(along).argmin()] - along)[:, None] * normal

    left, right = (
        Primitive(density=d, pressure=p, velocity=fd.Constant(v), magnetic_field=fd.Constant(b))
        for d, p, v, b in zip(density, pressure, velocity, field, strict=True)
    )
    phase = sum(fd.Constant(n) * coordinate for n, coordinate in zip(waves, x, strict=False))
    initial = either(fd.sin(2 * fd.pi * phase + fd.Constant(random.uniform(0, 1))) > 0, left, right)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the initial magnetic field")  # a staircase of nodes
        warnings.filterwarnings("ignore", ".*open side")
        sides = {"on_boundary": Outflow()} if is_open else {}
        eos = Isothermal(1) if isothermal else None
        solver = MHDSolver(
            mesh,
            initial,
            degree=degree,
            gamma=gamma,
            eos=eos,
            boundaries=sides,
            refinement=Refinement(levels) if levels else None,
        )
    fast = np.sqrt(sound**2 + (field**2).sum(axis=1) / density)
    mass, error = fd.assemble(solver.density * solver.dx), ""
    try:
        fastest = (np.linalg.norm(velocity, axis=1) + fast).max()
        solver.run((0.8 if levels else 0.2) / fastest, progress=False)
    except PositivityError as failure:
        error = str(failure)
    nodes = solver.state.function_space().sub(0).collapse()
    least = fd.Function(nodes).interpolate(fd.min_value(solver.density, solver.pressure))
    if not least.dat.data_ro.min() > 0:
        error = "the density or the pressure is not positive"
    elif not is_open and not abs(fd.assemble(solver.density * solver.dx) / mass - 1) < 1e-11:
        error = "mass is not conserved"
    return Outcome(seed, solver.statistics.steps, solver.statistics.rejected_steps, error)


def soak(seeds: Iterable[int], *, isothermal: bool = False, refined: bool = False) -> list[Outcome]:
    """Solve the problems of some seeds."""
    outcomes = []
    for seed in seeds:
        grids = REFINED_GRIDS if refined else GRIDS
        cell, cells, degree, *levels = grids[seed % len(grids)]
        is_open = seed % OPEN_EVERY == 1
        outcomes.append(
            solve(seed, _mesh(cell, cells, is_open), degree, is_open, isothermal, *levels)
        )
    return outcomes


@cache
def _mesh(cell: str, cells: int, is_open: bool) -> fd.MeshGeometry:
    return box(cell, cells, periodic="" if is_open else "xyz")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--isothermal", action="store_true")
    parser.add_argument("--refined", action="store_true")
    options = parser.parse_args()
    outcomes = soak(range(options.count), isothermal=options.isothermal, refined=options.refined)
    for outcome in outcomes:
        if outcome.error:
            print(outcome)
    print(f"{sum(bool(o.error) for o in outcomes)} of {len(outcomes)} failed")
    raise SystemExit(any(outcome.error for outcome in outcomes))
