"""A checked statement of the ideal problem. Further terms are added to it from outside."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from numbers import Real
from typing import Any, NamedTuple

from firedrake import Constant, Function
from ufl.core.expr import Expr

from firedrake_mhd.codegen.parameters import NamedConstant, Parameter, named_constants
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import interpolated, nodal_space
from firedrake_mhd.physics.background import Background
from firedrake_mhd.physics.constraints import DENSITY_SHARE, EntropyFilter, Floors
from firedrake_mhd.physics.dual_energy import Averaging
from firedrake_mhd.physics.eos import IdealGas, IsothermalGas
from firedrake_mhd.physics.equations import State
from firedrake_mhd.physics.glm import PlaneGLMMHD, SpaceGLMMHD
from firedrake_mhd.physics.system import IdealMHD
from firedrake_mhd.problem.boundary_faces import Boundary
from firedrake_mhd.problem.expressions import Time
from firedrake_mhd.problem.far_field import FarField
from firedrake_mhd.problem.own_constraints import OwnConstraints


class Limits(NamedTuple):
    """The filter's numbers, in the order in which kernels read them."""

    density_floor: Any
    pressure_floor: Any
    entropy_tolerance: Any
    #: Positive if the floor gives way in a cell whose mean sinks towards it.
    density_gives_way: Any
    pressure_gives_way: Any
    #: Of a cell's mean density, which each node must keep.
    density_share: Any


LIMITS = Parameter("limits", (len(Limits._fields),))


def checked_filter(entropy_filter: Any) -> EntropyFilter:
    """The user's settings, or the default ones."""
    if not isinstance(entropy_filter, EntropyFilter | None):
        raise ValueError(f"entropy_filter must be an EntropyFilter or None, not {entropy_filter!r}")
    return entropy_filter or EntropyFilter()


def choose_system(discretisation: Discretisation, entropy_filter: EntropyFilter) -> type[IdealMHD]:
    """What a scheme evolves, apart from any mass fractions."""
    if not entropy_filter.damp_divergence:
        return IdealMHD
    return {1: IdealMHD, 2: PlaneGLMMHD, 3: SpaceGLMMHD}[discretisation.cell.dimension]


def choose_equations(
    d: Discretisation, gamma: Any, entropy_filter: EntropyFilter, *, is_isothermal: bool = False
) -> IdealMHD:
    """That system, for a gas."""
    if isinstance(gamma, Constant) and not gamma.ufl_shape:
        gamma = float(gamma)
    if not (isinstance(gamma, Real) and 1 < float(gamma) < inf):
        raise ValueError(f"gamma must be a number greater than 1, not {gamma!r}")
    eos = (IsothermalGas if is_isothermal else IdealGas)(NamedConstant("gamma", float(gamma)))
    return choose_system(d, entropy_filter)(eos, drift=NamedConstant("drift", 0.0))


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """The equations, boundaries and filter on a discretisation.

    Only the values in its ``Constant``s and its far field change during a run.

    Attributes
    ----------
    far_field
        What lies outside the open boundaries, or ``None`` if there are none.
    is_steady
        With an equilibrium: 1 while the boundaries are to give its ghosts, and otherwise 0.
    dual_energy
        Whether the user allows it.
    background
        The six components of a `Background` at the nodes, or ``None``.
    constraints
        Those of the `entropy_filter`, or ``None``.
    """

    discretisation: Discretisation
    equations: IdealMHD
    entropy_filter: EntropyFilter
    floors: Floors
    time: Time
    boundaries: tuple[Boundary, ...]
    far_field: FarField | None
    is_steady: Constant | None
    dual_energy: bool = False
    background: Function | None = None
    constraints: OwnConstraints | None = None

    @cached_property
    def space(self) -> Any:
        """That of all components."""
        d = self.discretisation
        return nodal_space(d.mesh, d.degree, self.equations.size)

    @cached_property
    def constants(self) -> dict[str, Constant]:
        """The values of the parameters that any kernel may read."""
        floors, settings = self.floors, self.entropy_filter
        limits = Limits(
            density_floor=floors.density,
            pressure_floor=floors.pressure,
            entropy_tolerance=min(floors.entropy_tolerance, 1e300),
            density_gives_way=settings.density_floor is None,
            pressure_gives_way=settings.pressure_floor is None,
            density_share=DENSITY_SHARE * settings.limit_density_contrast,
        )
        named = {constant.name: constant for constant in named_constants(self.equations)}
        if self.constraints:
            named |= self.constraints.traced.constants
        return named | {LIMITS.name: Constant([float(limit) for limit in limits])}

    @property
    def captures_shocks(self) -> bool:
        """Whether viscosity and bounds once a step stand in for the published He in each stage."""
        return self.entropy_filter.relax_resolved and self.discretisation.degree > 0

    @property
    def may_leave_total_energy(self) -> bool:
        """Whether a cold cell does. The published stage keeps E."""
        return self.dual_energy and self.captures_shocks

    @property
    def averaging(self) -> Averaging:
        """That of this run."""
        d = self.discretisation
        axes = 3 if d.axisymmetry else d.cell.dimension
        return Averaging(axes, self.may_leave_total_energy, self.background is not None)

    def state(self, vector: Expr, side: str | None = None) -> State:
        """For a weak form: with the background, on one `side` of an interior face."""
        state = self.equations.state(vector)
        if self.background:
            state.background = Background.of(self.background(side) if side else self.background)
        return state

    def extended(self, state: Function) -> Function:
        """A state of the gas in `space`, with zero for all else that is evolved."""
        if self.equations.size == self.equations.gas_size:
            return state
        return self.discretisation.interpolate(self.equations.rate(state), self.space)

    def gas(self, evolved: Function) -> Function:
        """The gas's components of a function."""
        if len(evolved) == self.equations.gas_size:
            return evolved
        return interpolated(self.equations.gas(evolved), self.discretisation.space)

    def of_gas(self) -> "Problem":
        """The same set-up, in which the gas alone is evolved, with its total energy."""
        return replace(self, equations=IdealMHD(self.equations.eos), dual_energy=False)

    @contextmanager
    def at_equilibrium(self) -> Iterator[None]:
        """Go back to time zero, and have the boundaries treat a state as the steady one."""
        assert self.is_steady is not None
        with assigned(self.time, 0), assigned(self.is_steady, 1):
            yield


@contextmanager
def assigned(constant: Constant, value: Any) -> Iterator[None]:
    """Give a ``Constant`` another value for a while."""
    data = constant.dat.data
    before = data.copy()
    try:
        data[...] = value
        yield
    finally:
        data[...] = before
