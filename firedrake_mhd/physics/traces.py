"""The variables in which a state is interpolated along a face.

A polynomial of E would leave the pressure with the error of the whole energy, and one of ρv would
give a thin gas any speed.
"""

from ufl import as_vector
from ufl.core.expr import Expr

from firedrake_mhd.physics.equations import COMPONENTS, State, conserved
from firedrake_mhd.physics.system import IdealMHD, joined


def to_primitives(equations: IdealMHD, state: State) -> Expr:
    """``(ρ, v, b, P)``, any auxiliary fields, and any fractions."""
    gas = conserved(state.density, state.velocity, state.perturbation, state.pressure)
    auxiliary = list(state.vector)[COMPONENTS : COMPONENTS + len(equations.auxiliary)]
    return joined(gas, auxiliary, list(equations.fractions(state).values()))


def from_primitives(equations: IdealMHD, values: Expr, background: Expr) -> Expr:
    """The reverse, where the background field has some value."""
    parts, first = equations.state(values), COMPONENTS + len(equations.auxiliary)
    field = parts.magnetic_field + background
    gas = parts.with_primitives(parts.density, parts.momentum, field, parts.energy).vector
    rest = list(values)
    return as_vector([*gas, *rest[COMPONENTS:first], *(parts.density * c for c in rest[first:])])
