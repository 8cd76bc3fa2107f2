"""Mass fractions that move with the gas, added to any system."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, NamedTuple

from ufl import as_vector, conditional, dot, gt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.physics.boundaries import BoundaryCondition, BoundaryState, Dirichlet, Outflow
from firedrake_mhd.physics.equations import State
from firedrake_mhd.physics.primitive import Primitive, Tracers, as_scalar
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.physics.system import IdealMHD, joined


class Range(NamedTuple):
    """What a tracer is kept within."""

    lower: Any
    upper: Any
    is_linked: Any  #: 1 if it is limited together with others, and otherwise 0
    noise: Any  #: how far it may be out of range before those others are limited for it


@dataclass(frozen=True)
class PassiveScalars(IdealMHD):
    """Adds ``ρc`` for each tracer, whose flux is the gas's mass flux times ``c``.

    That keeps a uniform c uniform (Larrouturou, 1991).

    Attributes
    ----------
    tracers
        Their names.
    bounds
        Each tracer's `Range` in turn. Last comes how far beyond it a fraction may be, and still
        cross a face.
    """

    tracers: tuple[str, ...] = field(kw_only=True)
    bounds: Any = field(kw_only=True)

    @property
    def first_tracer(self) -> int:
        """The number of components before the tracers' masses."""
        return super().size

    @property
    def size(self) -> int:
        return self.first_tracer + len(self.tracers)

    @property
    def far_field_size(self) -> int:
        return self.size

    @property
    def ranges(self) -> list[Range]:
        """One for each tracer."""
        width = len(Range._fields)
        firsts = range(0, width * len(self.tracers), width)
        return [Range(*(self.bounds[first + i] for i in range(width))) for first in firsts]

    def masses(self, vector: Expr) -> Expr:
        """The density, then that of each tracer."""
        return as_vector([vector[c] for c in (0, *range(self.first_tracer, self.size))])

    def fractions(self, state: State) -> Tracers:
        places = enumerate(self.tracers, self.first_tracer)
        return Tracers({name: state.vector[c] * state.specific_volume for c, name in places})

    def given_fractions(self, primitive: Primitive) -> list[Expr]:
        return [primitive.tracers[name] for name in self.tracers]

    def carried(self, rate: Expr, state: State) -> Expr:
        rate = self.rate(rate)
        rest = [rate[c] for c in range(self.first_tracer)]
        return joined(rest, [rate[0] * c for c in self.fractions(state).values()])

    def source_rate(self, returned: Any, state: State, name: str) -> Expr:
        """A source gives either the gas's rates, or those of some tracers' masses by name."""
        rate = super().source_rate(returned, state, name)
        if not isinstance(returned, Mapping):
            return rate
        made = [as_scalar(returned.get(c, 0), f"the rate of {c!r} in {name}") for c in self.tracers]
        return joined([0] * self.first_tracer, made)

    def squared_change(self, state: State, change: Expr) -> Expr:
        fractions = enumerate(self.fractions(state).values(), self.first_tracer)
        shifts = [(change[i] - c * change[0]) * state.specific_volume for i, c in fractions]
        return super().squared_change(state, change) + sum(shift * shift for shift in shifts)

    def checksum(self, state: State) -> Expr:
        return super().checksum(state) + sum(list(self.masses(state.vector))[1:])

    def flux(self, state: State, direction: Expr) -> Expr:
        rest = super().flux(state, direction)
        return joined(rest, [rest[0] * c for c in self.fractions(state).values()])

    def face_flux(self, riemann: RiemannSolver, left: State, right: State, normal: Expr) -> Expr:
        return self.carried_across(super().face_flux(riemann, left, right, normal), left, right)

    def carried_across(self, flux: Expr, left: State, right: State) -> Expr:
        """With the upwind fraction, of which a cell takes no more excess than it has itself."""
        rest = list(self.rate(flux))[: self.first_tracer]
        slack, leaves = self.bounds[len(self.bounds) - 1], gt(rest[0], 0)
        sides = zip(self.fractions(left).values(), self.fractions(right).values(), strict=True)
        pairs = [(conditional(leaves, a, b), conditional(leaves, b, a)) for a, b in sides]

        def allowed(value: Expr, downwind: Expr, own: Range) -> Expr:
            lower, upper = own.lower - slack, own.upper + slack
            return min_value(
                max_value(value, min_value(lower, downwind)), max_value(upper, downwind)
            )

        # Linked tracers all move towards the downwind fractions, by the share that any one needs.
        share: Expr | float = 0
        for (up, down), own in zip(pairs, self.ranges, strict=True) if len(pairs) > 1 else ():
            excess = max_value(abs(up - allowed(up, down, own)) - own.noise, 0)
            share = max_value(share, excess / max_value(abs(up - down), 1e-300))
        carried = [
            rest[0] * allowed(up + own.is_linked * share * (down - up), down, own)
            for (up, down), own in zip(pairs, self.ranges, strict=True)
        ]
        return joined(rest, carried)

    def complete_ghost(
        self,
        ghost: Expr,
        condition: BoundaryCondition,
        returned: Any,
        inner: State,
        normal: Expr,
        t: Expr,
        name: str,
    ) -> Expr:
        """Those that it does not give come from an open side's far field, or mirror the inside."""
        given = dict(returned.tracers) if isinstance(returned, Primitive) else {}
        if isinstance(condition, Dirichlet):
            given = {**condition.primitive_at(t).tracers, **given}
            if missing := [tracer for tracer in self.tracers if tracer not in given]:
                raise ValueError(
                    f"{name} has no value for the tracer {missing[0]!r}. Dirichlet data must give "
                    f"every tracer, as Primitive(..., tracers={{{missing[0]!r}: 0}})"
                )
        Tracers(inner.tracers).require_known(given, name)
        fractions = dict(inner.tracers)
        if isinstance(condition, Outflow) and isinstance(inner, BoundaryState):
            leaves, outside = gt(dot(inner.momentum, normal), 0), inner.far_field.tracers
            fractions = {key: conditional(leaves, c, outside[key]) for key, c in fractions.items()}
        return joined(ghost, [ghost[0] * c for c in (fractions | given).values()])


def with_tracers(equations: IdealMHD, names: tuple[str, ...], bounds: Expr) -> PassiveScalars:
    """The same equations, which carry tracers too."""
    settings = {each.name: getattr(equations, each.name) for each in fields(equations)}
    return _combined(type(equations))(**settings, tracers=names, bounds=bounds)  # type: ignore[arg-type]


@cache
def _combined(system: type[IdealMHD]) -> type[PassiveScalars]:
    members = {"__doc__": PassiveScalars.__doc__}
    combined = type(f"{system.__name__}WithTracers", (PassiveScalars, system), members)
    return dataclass(frozen=True)(combined)
