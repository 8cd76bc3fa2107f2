"""Mass fractions that move with the gas, added to any system."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from ufl import conditional, dot, gt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.physics.boundaries import BoundaryCondition, BoundaryState, Dirichlet, Outflow
from firedrake_mhd.physics.equations import State
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.physics.system import IdealMHD, joined


@dataclass(frozen=True, eq=False)
class Carrying(IdealMHD):
    """Adds ``ρc`` for each tracer, whose flux is the gas's mass flux times ``c``.

    Attributes
    ----------
    bounds
        Each tracer's least and greatest fraction in turn. Last comes how far beyond them a
        fraction may be, and still cross a face.
    """

    bounds: Expr = field(kw_only=True)

    def range_of(self, number: int) -> tuple[Expr, Expr]:
        """The least and the greatest fraction of a tracer."""
        return self.bounds[2 * number], self.bounds[2 * number + 1]

    def flux(self, state: State, direction: Expr) -> Expr:
        rest = super().flux(state, direction)
        return joined(rest, [rest[0] * c for c in self.fractions(state).values()])

    def face_flux(self, riemann: RiemannSolver, left: State, right: State, normal: Expr) -> Expr:
        """With the upwind fraction, of which a cell takes no more excess than it has itself."""
        rest = super().face_flux(riemann, left, right, normal)
        slack = self.bounds[2 * len(self.tracers)]
        leaves, carried = gt(rest[0], 0), []
        sides = zip(self.fractions(left).values(), self.fractions(right).values(), strict=True)
        for number, (inner, outer) in enumerate(sides):
            upwind, downwind = conditional(leaves, inner, outer), conditional(leaves, outer, inner)
            lower, upper = self.range_of(number)
            lower, upper = min_value(lower - slack, downwind), max_value(upper + slack, downwind)
            carried.append(rest[0] * min_value(max_value(upwind, lower), upper))
        return joined(rest, carried)


@cache
def with_tracers(system: type[IdealMHD], names: tuple[str, ...]) -> type[Carrying]:
    """A subclass of a system that carries tracers too. The same arguments give the same class."""
    members = {"tracers": names, "__doc__": Carrying.__doc__}
    combined = type(f"{system.__name__}WithTracers", (Carrying, system), members)
    return dataclass(frozen=True, eq=False)(combined)


def require_known(given: Mapping[Any, Any], known: Mapping[str, Any], name: str) -> None:
    """Refuse values for a tracer that the run has not got."""
    if unknown := [tracer for tracer in given if tracer not in known]:
        raise ValueError(
            f"{name} gives the tracer {unknown[0]!r}, but the run's tracers are {list(known)}. "
            "Name each in the initial data, as Primitive(..., tracers={...})"
        )


def add_outer_tracers(
    ghost: Expr,
    condition: BoundaryCondition,
    returned: Any,
    inner: State,
    normal: Expr,
    t: Expr,
    name: str,
) -> Expr:
    """A ghost with its tracers, given what the condition's own ``ghost`` has `returned`.

    Those that it does not give come from an open side's surroundings, or else mirror the inside.
    """
    given = returned.tracers if isinstance(returned, Primitive) else {}
    # A function of time is not called again for a run without tracers.
    if isinstance(condition, Dirichlet) and (inner.tracers or not callable(condition.primitive)):
        given = {**condition.primitive_at(t).tracers, **given}
        if missing := [tracer for tracer in inner.tracers if tracer not in given]:
            raise ValueError(
                f"{name} has no value for the tracer {missing[0]!r}. Dirichlet data must give "
                f"every tracer, as Primitive(..., tracers={{{missing[0]!r}: 0}})"
            )
    require_known(given, inner.tracers, name)
    if not inner.tracers:
        return ghost
    fractions = dict(inner.tracers)
    if isinstance(condition, Outflow) and isinstance(inner, BoundaryState):
        leaves = gt(dot(inner.momentum, normal), 0)
        outside = inner.surroundings.tracers
        fractions = {key: conditional(leaves, c, outside[key]) for key, c in fractions.items()}
    return joined(ghost, [ghost[0] * c for c in {**fractions, **given}.values()])
