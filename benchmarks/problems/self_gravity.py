"""Self-gravitating gas with exact solutions, and collapses that must keep their energy."""

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from ufl import conditional, erf, exp, ln, max_value, pi, sin, sqrt
from ufl.core.expr import Expr

from firedrake_mhd import (
    Axis,
    EntropyFilter,
    Isothermal,
    MHDSolver,
    Outflow,
    Primitive,
    Refinement,
    Reflecting,
    SelfGravity,
)
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import interpolated
from firedrake_mhd.problem import choose_equations
from firedrake_mhd.problem.boundary_faces import assign_boundaries
from firedrake_mhd.problem.expressions import Time
from firedrake_mhd.terms.sources.base import Setting

WALLS = {"on_boundary": Reflecting()}
#: Gives the initial data on a mesh.
Gas = Callable[[Any], Primitive]


def total(solver: MHDSolver, expression: Expr) -> float:
    return fd.assemble(expression * solver.dx)


def distance_from(mesh: Any, centre: Any = 0.0) -> Expr:
    """Never quite zero."""
    x = fd.SpatialCoordinate(mesh)
    offset = x - fd.Constant(np.broadcast_to(centre, len(x)).astype(float))
    return sqrt(offset**2 + 1e-24)


class Jeans:
    """A wave along the diagonal of the periodic unit box, with ρ = c = 1 and 4πG = `ratio` k².

    So ω² = k² (1 − ratio): it is a travelling wave, or else the mode that grows.
    """

    def __init__(self, mesh: Any, ratio: float, amplitude: float = 1e-6, **settings: Any) -> None:
        x = fd.SpatialCoordinate(mesh)
        self.phase, k = 2 * pi * sum(x), 2 * np.pi * len(x) ** 0.5
        self.grows, self.rate = ratio > 1, k * abs(1 - ratio) ** 0.5
        along, across = fd.Constant((0, -1) if self.grows else (1, 0))
        size, speed = fd.Constant(amplitude), fd.Constant(amplitude * self.rate / k / len(x) ** 0.5)
        wave, flow = (
            size * fd.cos(self.phase),
            along * fd.cos(self.phase) + across * sin(self.phase),
        )
        gas = Primitive(density=1 + wave, pressure=0.6 + wave, velocity=[speed * flow] * len(x))
        sources = [SelfGravity(ratio * k**2 / (4 * np.pi)), *settings.pop("sources", ())]
        self.solver = MHDSolver(mesh, gas, sources=sources, **settings)

    def amplitude(self) -> complex:
        excess = self.solver.density - 1
        return complex(*(total(self.solver, excess * f(self.phase)) for f in (fd.cos, sin)))

    def rate_error(self) -> float:
        """Relative, over two e-foldings or two radians."""
        before, t_end = self.amplitude(), 2 / self.rate
        self.solver.run(t_end, progress=False)
        change = np.log(self.amplitude() / before)
        return (change.real if self.grows else change.imag) / 2 - 1


def gaussian_ball(mesh: Any, centre: Any, width: float) -> tuple[Expr, Expr]:
    """The density and the potential of a unit mass in space, with G = 1."""
    r, a = distance_from(mesh, centre), fd.Constant(width)
    return exp(-((r / a) ** 2)) / (a**3 * pi**1.5), -erf(r / a) / r


def soft_rod(mesh: Any, centre: Any, radius: float) -> tuple[Expr, Expr]:
    """Likewise in the plane, with ρ ∝ (1 − r²/a²)⁴ out to r = a."""
    r, a = distance_from(mesh, centre), fd.Constant(radius)
    left = max_value(1 - (r / a) ** 2, 0)
    inside = sum(left**n / n for n in range(1, 6))
    return 5 * left**4 / (pi * a**2), 2 * ln(max_value(r, a)) - inside


def uniform_box(mesh: Any, lower: Any, upper: Any) -> Expr:
    """The potential of a unit density in a rectangle or a cuboid, with G = 1."""
    x, potential = fd.SpatialCoordinate(mesh), 0
    for corner in np.ndindex(*[2] * len(x)):
        ends = np.where(corner, np.add(upper, 1e-7), np.subtract(lower, 1e-7))
        s, sign = fd.Constant(ends) - x, (-1) ** (len(x) - sum(corner))
        if len(x) == 2:
            angles = s[0] ** 2 * fd.atan(s[1] / s[0]) + s[1] ** 2 * fd.atan(s[0] / s[1])
            potential += sign * (s[0] * s[1] * (ln(s**2) - 3) + angles)
            continue
        for a, b, c in ((s[i], s[(i + 1) % 3], s[(i + 2) % 3]) for i in range(3)):
            rise = fd.sign(c) * ln((abs(c) + sqrt(s**2)) / sqrt(a**2 + b**2))
            potential -= sign * (a * b * rise - a**2 / 2 * fd.atan(b * c / (a * sqrt(s**2))))
    return potential


def polytrope(mesh: Any, centre: Any = 0.0, velocity: Any = 0.0, halo: float = 1e-5) -> Primitive:
    """That of index 1 and radius 1, with ρ = 1 at its centre, in a thin halo. G = 1 and γ = 2."""
    r = distance_from(mesh, centre)
    star = conditional(r < 1, sin(pi * r) / (pi * r), 0)
    # The halo is as hot as it must be to stand in the star's potential.
    depth = 4 / pi * conditional(r < 1, 1 + star, 1 / r)
    return Primitive(
        density=star + halo, pressure=2 / pi * star**2 + halo * depth, velocity=velocity
    )


def quadrant(
    cells: int, width: float, gas: Gas, cell: str = "quadrilateral", **settings: Any
) -> MHDSolver:
    """A body in r–z, above its equator."""
    mesh = box(cell, cells, 0, width, periodic="")
    sides = {1: Axis(), (2, 3, 4): Reflecting()}
    code = {"boundaries": sides, "sources": [SelfGravity(1, mirrors=[3])]}
    return MHDSolver(mesh, gas(mesh), coordinates="cylindrical", **code, **settings)


def octant(
    cells: int, width: float, gas: Gas, cell: str = "hexahedron", **settings: Any
) -> MHDSolver:
    """An eighth of it in 3D."""
    mesh = box(cell, cells, 0, width, periodic="")
    mirrors = [1, 3, "bottom" if mesh.extruded else 5]
    sources = [SelfGravity(1, mirrors=mirrors)]
    return MHDSolver(mesh, gas(mesh), boundaries=WALLS, sources=sources, **settings)


def soft_cloud(mesh: Any) -> Primitive:
    """It has too little heat to stand, and contracts smoothly."""
    density = exp(-4 * distance_from(mesh) ** 2) + 1e-3
    return Primitive(density=density, pressure=0.1 * density ** (5 / 3))


def evrard(mesh: Any) -> Primitive:
    """The cold sphere of Evrard (1988), with ρ ∝ 1/r and M = R = G = 1. Its cusp is rounded."""
    r = distance_from(mesh)
    density = conditional(r < 1, 1 / (2 * pi * sqrt(r**2 + 0.05**2)), 1e-4)
    return Primitive(density=density, pressure=density / 30)


def energies(solver: MHDSolver) -> np.ndarray:
    """The gas's, and the potential energy ½∫ρΦ."""
    binding = solver.density * solver.gravitational_potential / 2
    return np.array([total(solver, solver.state[7]), total(solver, binding)])


def term_of(
    mesh: Any,
    density: Any,
    sides: dict = WALLS,
    degree: int = 2,
    coordinates: str = "cartesian",
    **options: Any,
) -> tuple:
    """The term and a state alone, which need no kernel of a stage."""
    d = Discretisation(mesh, degree, coordinates)
    equations = choose_equations(d, 1.4, EntropyFilter())
    state = interpolated(fd.as_vector([density, *[0] * 7]), d.space)
    boundaries = assign_boundaries(sides, d, equations, Time(), None)
    return SelfGravity(1, **options).term(Setting(d, equations, boundaries, state, {})), state


def error_of(mesh: Any, density: Any, exact: Expr, *arguments: Any, **options: Any) -> float:
    """Of the potential: the largest at a node, over the range of the exact one."""
    term, state = term_of(mesh, density, *arguments, **options)
    found = term.potential(state)
    wanted = fd.Function(found.function_space()).interpolate(exact).dat.data_ro
    return np.abs(found.dat.data_ro - wanted).max() / np.ptp(wanted)


def iterations(solver: MHDSolver) -> int:
    return solver.model.sources.terms[0].poisson.system.solver.iterations


def drift_of_polytrope(cells: int, **settings: Any) -> float:
    """The L¹ change of ρ by t = 2, in which sound crosses the star about once."""
    solver = quadrant(cells, 1.5, polytrope, gamma=2, **settings)
    before = solver.state.copy(deepcopy=True)
    solver.run(2, progress=False)
    return total(solver, abs(solver.density - before[0])) / total(solver, before[0])


def errors_of_moving_polytrope(cells: int, **settings: Any) -> np.ndarray:
    """After it has gone its radius along the axis: of momentum, of heat, and of ρ in L¹."""
    mesh = box("quadrilateral", (cells, 2 * cells), (0, -2), 2, periodic="")
    sides = {1: Axis(), (2, 3, 4): Outflow()}
    first, last = (polytrope(mesh, (0, z), (0, 1), halo=1e-8) for z in (-0.5, 0.5))
    code = {"boundaries": sides, "sources": [SelfGravity(1)]}
    solver = MHDSolver(mesh, first, gamma=2, coordinates="cylindrical", **code, **settings)
    kept = solver.state[2], solver.pressure
    before = [total(solver, each) for each in kept]
    solver.run(1, progress=False)
    moved = total(solver, abs(solver.density - last.density)) / total(solver, solver.density)
    return np.append(np.divide([total(solver, each) for each in kept], before) - 1, moved)


def runaway_collapse(densities: Sequence[float], max_cells: int) -> np.ndarray:
    """An isothermal cloud in r–z. Each row is ``ρ, t, level`` as its centre passes a ρ.

    In the limit of Larson (1969) and Penston (1969), 4πGρ(t₀ − t)² is 1.667 there.
    """
    mesh = box("quadrilateral", 8, 0, 2, periodic="")
    solver = MHDSolver(
        mesh,
        Primitive(density=3 * (1 + (distance_from(mesh) / 0.7) ** 2) ** -1.5),
        eos=Isothermal(0.7),
        coordinates="cylindrical",
        boundaries={1: Axis(), 3: Reflecting(), (2, 4): Outflow()},
        sources=[SelfGravity(1)],
        refinement=Refinement(12, max_cells=max_cells),
    )
    stepper, rows = solver.live_state.stepper, []
    for density in densities:
        while (central := stepper.backend.store_rows()[0, 0]) < density:
            stepper.step()
        forest = stepper.backend.problem.discretisation.forest
        rows.append((central, stepper.t, forest.levels.max()))
    return np.array(rows)


def larson_penston_numbers(rows: np.ndarray) -> np.ndarray:
    """That product between each two rows, which needs no t₀."""
    return (np.diff(rows[:, 1]) / np.diff((4 * np.pi * rows[:, 0]) ** -0.5)) ** 2
