"""The one object that says what is evolved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ufl import as_vector, zero
from ufl.core.expr import Expr

from firedrake_mhd.physics.axisymmetry import Radius
from firedrake_mhd.physics.boundaries import BoundaryCondition, BoundaryState, Dirichlet
from firedrake_mhd.physics.constraints import Node
from firedrake_mhd.physics.eos import IdealGas
from firedrake_mhd.physics.equations import COMPONENTS, State, powell_source
from firedrake_mhd.physics.primitive import Primitive, Tracers, as_components, to_state
from firedrake_mhd.physics.riemann import RiemannSolver


def joined(*vectors: Expr | list) -> Expr:
    """One vector of the components of several."""
    return as_vector([vector[i] for vector in vectors for i in range(len(vector))])


@dataclass(frozen=True)
class IdealMHD:
    """The components, fluxes, speeds, scales and constraints that the scheme is given.

    Kernels, halos, the filter and the weak forms know of no others. The eight components of `State`
    come first, then the `auxiliary` fields, then the mass of any `fractions`.

    A subclass that names auxiliary fields overrides `flux` and `face_flux`, which end with those
    fields, and whatever else they take part in. By default they have no source, bound or speed.
    """

    eos: IdealGas
    #: The gas's mean velocity out of the plane, at the start of a run in two Cartesian dimensions.
    drift: Any = field(default=0.0, kw_only=True)

    #: The number of components of the gas itself.
    gas_size: ClassVar[int] = COMPONENTS
    #: Fields of the scheme's own, which start at zero and which users' code does not see.
    auxiliary: ClassVar[tuple[str, ...]] = ()
    #: Whether a Riemann solver is given the same ``B·n`` on both sides.
    shares_normal_field: ClassVar[bool] = False

    @property
    def size(self) -> int:
        """The number of components."""
        return self.gas_size + len(self.auxiliary)

    @property
    def far_field_size(self) -> int:
        """How many of them an open side needs to know outside."""
        return self.gas_size

    @property
    def ranges(self) -> Sequence[Any]:
        """For each mass fraction, its ``lower`` and ``upper`` bounds."""
        return ()

    def under(self, riemann: RiemannSolver) -> "IdealMHD":
        """The system that goes with a Riemann solver."""
        return self

    def state(self, vector: Expr) -> State:
        """All components, with the gas's quantities as attributes."""
        return State(vector, self.eos.gamma, self.eos.is_isothermal)

    def conserved_state(self, primitive: Primitive, radius: Radius | None = None) -> State:
        """The gas of a `Primitive`."""
        return self.state(to_state(primitive, self.eos.gamma, radius).vector)

    def user_state(self, vector: Expr, far_field: Expr, radius: Radius | None) -> BoundaryState:
        """What a source, a coefficient or a boundary condition is shown of all the components."""
        state = BoundaryState(self.state(self.gas(vector)), self.gas(far_field))
        state.radius, state.tracers = radius, self.fractions(self.state(vector))
        state.far_field.tracers = self.fractions(self.state(far_field))
        return state

    def gas(self, vector: Expr) -> Expr:
        """``(ρ, ρv, B, E)`` alone."""
        if len(vector) == COMPONENTS:
            return vector
        return as_vector([vector[c] for c in range(COMPONENTS)])

    def fractions(self, state: State) -> Tracers:
        """The mass fractions that the gas carries, by name."""
        return Tracers({})

    def given_fractions(self, primitive: Primitive) -> list[Expr]:
        """A `Primitive`'s value of each."""
        return []

    def carried(self, rate: Expr, state: State) -> Expr:
        """A `rate` in which any mass that comes or goes has the state's own fractions."""
        return self.rate(rate)

    def carried_across(self, flux: Expr, left: State, right: State) -> Expr:
        """Likewise for a flux from one side of a face to the other."""
        return self.rate(flux)

    def source_rate(self, returned: Any, state: State, name: str) -> Expr:
        """Of all components, from what a user's source has `returned` for a state."""
        if not isinstance(returned, Mapping):
            rate = as_components(returned, name)
            return self.carried(
                state.isothermal_change(rate) if state.is_isothermal else rate, state
            )
        self.fractions(state).require_known(returned, name)
        return as_vector([0] * self.size)

    def squared_change(self, state: State, change: Expr) -> Expr:
        """The relative size of a small change of all components."""
        return state.squared_change(change)

    def checksum(self, state: State) -> Expr:
        """A number that is finite only if the state is."""
        return state.density + state.pressure

    def costly_parts(self, state: State) -> list[Expr]:
        """What the fluxes of a state have in common, and a kernel does well to compute once."""
        return [state.specific_volume, state.pressure]

    def flux(self, state: State, direction: Expr) -> Expr:
        """Along a three-component direction of any length."""
        return state.flux(direction)

    def face_flux(self, riemann: RiemannSolver, left: State, right: State, normal: Expr) -> Expr:
        """Through a face with a unit normal, given the Riemann solver that is in use."""
        return riemann(*self.riemann_states(left, right, normal), normal)

    def riemann_states(self, left: State, right: State, normal: Expr) -> tuple[State, State]:
        """What that solver is given."""
        return self.state(self.gas(left.vector)), self.state(self.gas(right.vector))

    def powell_source(self, state: State, div_b: Expr) -> Expr:
        """What a divergence of B adds."""
        return self.rate(powell_source(state, div_b))

    def cleaning_source(self, state: State, div_b: Expr, inverse_size: Expr) -> Expr:
        """What it adds to the auxiliary fields. `inverse_size` is the cell's."""
        return zero(self.size)

    def rate(self, leading: Expr) -> Expr:
        """All components, from the first few, such as the gas's. The rest are zero."""
        if len(leading) == self.size:
            return leading
        return joined(leading, [0] * (self.size - len(leading)))

    def ghost(self, of_gas: Expr, inner: Expr, normal: Expr, condition: BoundaryCondition) -> Expr:
        """The gas and the auxiliary fields outside a boundary. The latter copy the inside.

        Parameters
        ----------
        of_gas
            The eight components that the `condition` has given.
        inner
            All components inside.
        """
        if not self.auxiliary:
            return of_gas
        return joined(of_gas, [inner[COMPONENTS + i] for i in range(len(self.auxiliary))])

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
        """A `ghost` with any fractions, given what the condition has `returned` for `inner`."""
        given = returned
        if isinstance(condition, Dirichlet) and not callable(condition.primitive):
            given = condition.primitive
        if isinstance(given, Primitive):
            self.fractions(inner).require_known(given.tracers, name)
        return ghost

    def cfl_rate(self, state: State, directions: Sequence[Expr]) -> Expr:
        """The CFL number of a unit step: each direction's highest speed, times its length."""
        return state.cfl_rate(directions)

    def node(self, vector: Expr) -> Node:
        """What the filter's constraints ask about a state."""
        return Node.of(self.state(vector))
