"""The constraints that a user adds to the filter's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ufl import as_vector, diff, variable
from ufl.classes import Condition
from ufl.core.expr import Expr

from firedrake_mhd.codegen.substitution import stand_in
from firedrake_mhd.physics.eos import IdealGas
from firedrake_mhd.physics.equations import COMPONENTS, State
from firedrake_mhd.physics.primitive import describe
from firedrake_mhd.problem.expressions import smooth_at_zero
from firedrake_mhd.problem.traced import Traced, called, of_any_gas

STATE = stand_in("state", COMPONENTS)


@dataclass(frozen=True)
class OwnConstraints:
    """Each ``g``, and then each one's size ``Σ|u ∂g/∂u|``, which sets its round-off."""

    traced: Traced

    @classmethod
    def of(cls, functions: Sequence[Callable], eos: IdealGas) -> "OwnConstraints | None":
        """``None`` if there are none."""
        if not functions:
            return None
        u, values = variable(STATE), []
        for number, function in enumerate(functions):
            name = f"constraints[{number}]"
            value = called(function, name, state=of_any_gas(u, eos))
            if not isinstance(value, Expr) or isinstance(value, Condition) or value.ufl_shape:
                raise ValueError(
                    f"{name} must return a UFL scalar that is to stay ≥ 0, such as "
                    f"2 - state.density, not {describe(value)}"
                )
            values.append(value)
        slopes = (diff(smooth_at_zero(value), u) for value in values)
        sizes = [sum(abs(u[c] * slope[c]) for c in range(COMPONENTS)) for slope in slopes]
        return cls(Traced.of(as_vector(values + sizes), "constraints"))

    @property
    def frozen(self) -> "OwnConstraints":
        """As a kernel takes them."""
        return replace(self, traced=self.traced.frozen)

    def __len__(self) -> int:
        return len(self.traced.expression) // 2

    def __call__(self, state: State) -> Expr:
        """Those values for a state."""
        gas = as_vector(list(state.vector)[:COMPONENTS])
        return self.traced(state, {STATE: gas})
