"""A Riemann solver from a user's script, and the checks that any such flux must pass."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ufl import as_ufl, as_vector, zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.array_evaluation import ArrayFunction
from firedrake_mhd.codegen.storage import Slot
from firedrake_mhd.codegen.substitution import stand_in
from firedrake_mhd.physics.dual_energy import carrying_speeds
from firedrake_mhd.physics.equations import COMPONENTS, State, centred_field, pad
from firedrake_mhd.physics.primitive import as_components
from firedrake_mhd.physics.riemann import (
    RIEMANN_SOLVERS,
    OwnRiemannSolver,
    RiemannSolver,
    with_normal_field,
)
from firedrake_mhd.physics.system import IdealMHD
from firedrake_mhd.problem.traced import Traced, called, of_any_gas

NAME = "riemann"
SIDES = tuple(stand_in(side, COMPONENTS) for side in ("left", "right"))
#: They are arguments of their own, since a kernel knows them and dual energy holds them fixed.
PRESSURES = Slot(["left_pressure"]), Slot(["right_pressure"])
NORMAL = stand_in("normal", 3)
COMPONENT_NAMES = "ρ", "ρv₁", "ρv₂", "ρv₃", "B₁", "B₂", "B₃", "E"
#: The random faces on which a flux is tried, and the relative error that counts as round-off.
TRIALS, TOLERANCE = 200, 1e-9


@dataclass(frozen=True, kw_only=True)
class TracedFlux(OwnRiemannSolver):
    """It is called as any other Riemann solver is."""

    traced: Traced

    def __call__(self, left: State, right: State, normal: Expr) -> Expr:
        given = {NORMAL: normal}
        for state, side, pressure in zip((left, right), SIDES, PRESSURES, strict=True):
            given |= {side: as_vector(list(state.vector)[:COMPONENTS]), pressure: state.pressure}
        return self.traced(left, given)


def for_kernels(flux: RiemannSolver) -> RiemannSolver:
    """Without the values of any ``Constant``s."""
    return replace(flux, traced=flux.traced.frozen) if isinstance(flux, TracedFlux) else flux


def constants_of(flux: RiemannSolver) -> dict[str, Any]:
    """Those values, by the names under which a kernel asks for them."""
    return dict(flux.traced.constants) if isinstance(flux, TracedFlux) else {}


def require_riemann(riemann: Any) -> None:
    """Refuse what is neither a solver's name nor a function."""
    if not (callable(riemann) or (isinstance(riemann, str) and riemann in RIEMANN_SOLVERS)):
        raise ValueError(
            f"riemann must be one of {list(RIEMANN_SOLVERS)} or a function of "
            f"(left, right, normal), not {riemann!r}"
        )


def checked_flux(riemann: str | Callable, equations: IdealMHD, dimension: int) -> RiemannSolver:
    """A named solver, or a user's that is consistent and conservative on random faces."""
    if isinstance(riemann, str):
        return RIEMANN_SOLVERS[riemann]
    left, right = (of_any_gas(side, equations.eos) for side in SIDES)
    left.pressure, right.pressure = PRESSURES
    returned = called(riemann, NAME, left=left, right=right, normal=NORMAL)
    flux = TracedFlux(traced=Traced.of(as_components(returned, NAME), NAME))

    faces = _RandomFaces(equations, dimension)
    left, right, normal = faces.left, faces.right, faces.normal
    if fault := faces.difference(flux(left, left, normal), left.flux(normal)):
        raise ValueError(
            f"riemann is not consistent: riemann(u, u, n) must be u.flux(n), but {fault}"
        )
    if fault := faces.difference(flux(left, right, normal), -flux(right, left, -normal)):
        raise ValueError(
            "riemann is not the same from both sides, so it would not conserve: "
            f"riemann(a, b, n) must be −riemann(b, a, −n), but {fault}"
        )
    speed = sum(carrying_speeds(flux, left, left, normal))
    light, heavy = (
        left.with_primitives(side.density, zero(3), left.magnetic_field, left.pressure)
        for side in (left, right)
    )
    return replace(
        flux,
        keeps_pressure_apart=not faces.difference(speed, left.normal_velocity(normal)),
        resolves_contacts=not faces.difference(1 + flux(light, heavy, normal)[0], as_ufl(1.0)),
    )


class _RandomFaces:
    """Two states and a normal, as the scheme may give them to a Riemann solver."""

    def __init__(self, equations: IdealMHD, dimension: int) -> None:
        random = np.random.default_rng(0)
        normals = random.normal(size=(TRIALS, dimension))
        direction = stand_in("direction", dimension)
        self._values = {direction: normals / np.linalg.norm(normals, axis=1, keepdims=True)}
        self.normal, states = pad(direction), []
        for side in SIDES:
            self._values[side] = values = random.normal(size=(TRIALS, COMPONENTS))
            values[:, [0, -1]] = np.exp(values[:, [0, -1]])
            parts = equations.state(side)  # which here holds ρ, v, B and P
            primitives = parts.density, 2 * parts.momentum, parts.magnetic_field, parts.energy
            states.append(parts.with_primitives(*primitives))
        if dimension == 1 or equations.shares_normal_field:
            mean = centred_field(states[0], states[1], self.normal)
            states = [with_normal_field(state, self.normal, mean) for state in states]
        self.left, self.right = states

    def difference(self, found: Expr, wanted: Expr) -> str | None:
        """How two fluxes or numbers differ, unless they do so only by round-off."""
        first, second = (
            ArrayFunction(each, self._values)(self._values) for each in (found, wanted)
        )
        if not np.isfinite(first).all():
            return "it is not finite for some admissible states"
        errors = (abs(first - second) / abs(second).max(axis=1, keepdims=True)).max(axis=0)
        if errors.max() <= TOLERANCE:
            return None
        return f"its flux of {COMPONENT_NAMES[errors.argmax()]} is off by {errors.max():.1e}"
