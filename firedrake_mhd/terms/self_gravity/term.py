"""Self-gravity as a source: ``(0, ρg, 0, ρv·g)``, with a g that is found once a step."""

from collections.abc import Mapping, Sequence
from math import inf
from numbers import Integral, Real
from typing import Any

import numpy as np
from firedrake import Constant, Function
from ufl.core.expr import Expr

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launcher
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.meshes.spaces import nodal_space
from firedrake_mhd.physics.equations import State, pad
from firedrake_mhd.runtime.parallel import raise_anywhere
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.terms.base import Term
from firedrake_mhd.terms.self_gravity import work
from firedrake_mhd.terms.self_gravity.launcher import LeafLauncher, PoissonLauncher
from firedrake_mhd.terms.self_gravity.poisson import Poisson
from firedrake_mhd.terms.self_gravity.sides import Sides
from firedrake_mhd.terms.self_gravity.warm_start import MEMORY
from firedrake_mhd.terms.sources.base import Setting, SourceModel, SourceTerm
from firedrake_mhd.terms.sources.gravity import Gravity

#: Beyond this order, the series' powers would overflow.
HIGHEST_ORDER = 64


class SelfGravity(SourceModel):
    """The gas's own gravity, ``g = −∇Φ`` with ``∇²Φ = 4πGρ``.

    In a periodic box, ρ is less its mean. Beyond any other side there is empty space, unless
    that side is a mirror. `MHDSolver.gravitational_potential` is Φ.

    Parameters
    ----------
    G
        The constant of gravitation, in the run's units.
    mirrors
        The ids of the sides behind which the gas has a mirror image. ``None`` takes each flat
        `Reflecting` side whose opposite side is not `Reflecting`.
    multipoles
        The highest order of the series that gives Φ on the boundary. ``None`` is 8 in 3D, and
        32 in 2D.
    """

    def __init__(
        self,
        G: float,
        *,
        mirrors: Sequence[int | str] | None = None,
        multipoles: int | None = None,
    ) -> None:
        value: Any = float(G) if isinstance(G, Constant) and not G.ufl_shape else G
        if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < inf):
            raise ValueError(f"SelfGravity's G must be a positive number, not {G!r}")
        if mirrors is not None and not (
            isinstance(mirrors, list | tuple)
            and all(isinstance(m, Integral | str) for m in mirrors)
        ):
            raise ValueError(f"SelfGravity's mirrors must be a list of ids, not {mirrors!r}")
        if multipoles is not None and (
            isinstance(multipoles, bool)
            or not (isinstance(multipoles, Integral) and 0 <= multipoles <= HIGHEST_ORDER)
        ):
            raise ValueError(
                f"SelfGravity's multipoles must be an integer from 0 to {HIGHEST_ORDER}, "
                f"not {multipoles!r}"
            )
        self.G, self.multipoles = float(value), multipoles
        self.mirrors = None if mirrors is None else tuple(sorted(set(mirrors), key=str))

    def term(self, setting: Setting) -> SourceTerm:
        comm, own = setting.discretisation.comm, _arguments(self)
        message = "SelfGravity's arguments must be the same on every rank"
        raise_anywhere(comm, None if own == comm.bcast(own) else message)
        return SelfGravityTerm(self, setting)


def _arguments(model: SelfGravity) -> tuple:
    mirrors = model.mirrors and tuple(m if isinstance(m, str) else int(m) for m in model.mirrors)
    return model.G, mirrors, model.multipoles and int(model.multipoles)


class SelfGravityTerm(SourceTerm):
    """It holds over a step the g of the density that is predicted for the step's middle.

    That is of second order in time, as a leapfrog is, and depends on no earlier step.

    Attributes
    ----------
    arguments
        Those of its `SelfGravity`, as plain data.
    poisson
        That of the user's mesh.
    """

    is_approximate = True

    def __init__(self, model: SelfGravity, setting: Setting) -> None:
        self.G, self.place, self._d = model.G, setting.place, (d := setting.discretisation)
        self.arguments = _arguments(model)
        self.poisson = Poisson(d, Sides(d, setting.boundaries, model.mirrors), model.multipoles)
        self.acceleration = Function(nodal_space(d.mesh, d.degree, d.cell.dimension))
        self.changing, self._potential = (self.acceleration,), Function(self.poisson.nodes.space)
        self._potential.rename("gravitational_potential")
        # At degree 0, Φ has more nodes in a cell than a kept function does.
        parts = self.poisson.nodes.cell.node_count // d.cell.node_count
        self._names = [[f"potential_{age}_{i}" for i in range(parts)] for age in range(MEMORY)]
        if all(name in setting.kept for names in self._names for name in names):
            self.poisson.start_from(
                np.array([self._restored(setting.kept, n) for n in self._names])
            )
        else:
            self.poisson.start_from(np.tile(self._solve(setting.state), (MEMORY, 1)))

    def __call__(self, state: State, t: Expr) -> Expr:
        return Gravity(pad(self.acceleration))(state, t)

    def additions(self, variant: Variant) -> Additions:
        return work.ADDITIONS

    def launcher(self, backend: FusedBackend) -> Launcher:
        if isinstance(d := backend.problem.discretisation, Leaves):
            return LeafLauncher(self, backend, d)
        return PoissonLauncher(self, backend, self.poisson)

    def follow(self, u: Function, t: float) -> None:
        self.take(self.poisson.nodes.in_cells(self.G * self._solve(u)))

    def potential(self, u: Function) -> Function:
        """Φ of some state, in a ``Function`` that each call writes again. Collective."""
        self._potential.dat.data_wo[:] = self.G * self._solve(u)
        return self._potential

    def take(self, potential: np.ndarray) -> None:
        """Make g that of a Φ, given as ``[owned cell, node]``."""
        d, pull = self._d, self.poisson.transfer.acceleration(potential)
        data = self.acceleration.dat.data_wo.reshape(-1, d.cell.dimension)
        data[d.dofs[: d.cell_count]] = pull.swapaxes(1, 2)

    def kept(self) -> Mapping[str, Function]:
        d, found = self._d, {}
        for names, solution in zip(self._names, self.poisson.remembered(), strict=True):
            parts = np.split(self.poisson.nodes.in_cells(solution), len(names), axis=1)
            for name, part in zip(names, parts, strict=True):
                found[name] = Function(nodal_space(d.mesh, d.degree))
                found[name].dat.data_wo[d.dofs[: d.cell_count]] = part
        return found

    def _restored(self, kept: Mapping[str, Function], names: Sequence[str]) -> np.ndarray:
        parts = [kept[name].dat.data_ro_with_halos[self._d.dofs] for name in names]
        return self.poisson.nodes.from_cells(np.hstack(parts))

    def _solve(self, u: Function) -> np.ndarray:
        return self.poisson.of_density(u.dat.data_ro[self._d.dofs[: self._d.cell_count], 0])


def self_gravity_among(terms: Sequence[Term]) -> SelfGravityTerm | None:
    """A run has one at most."""
    return next((term for term in terms if isinstance(term, SelfGravityTerm)), None)
