"""A run's tracers, as the ``Function``s that users and checkpoints see."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from firedrake import Function
from mpi4py import MPI

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launcher
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.forest.scaling import draw_in, lost_share
from firedrake_mhd.meshes.spaces import degree_of, interpolated, nodal_space
from firedrake_mhd.physics.primitive import Tracers
from firedrake_mhd.problem.expressions import PointFunction
from firedrake_mhd.runtime.signals import completed
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.terms.base import Term
from firedrake_mhd.terms.tracers.launcher import TracerLauncher
from firedrake_mhd.terms.tracers.limiter import carry_tracers, limit_tracers
from firedrake_mhd.terms.tracers.ranges import NOISE, TracerRanges, flattened


@dataclass(frozen=True)
class TracerData:
    """What a run's tracers start from.

    Attributes
    ----------
    masses
        ``ρc`` by name.
    ranges
        ``[tracer, end]``: the least and the greatest c that each has been given.
    linked
        The places of those that are limited together.
    outside
        Each c in the far field, unless that is the present one.
    """

    masses: Mapping[str, Function]
    ranges: np.ndarray
    linked: Sequence[int]
    outside: Mapping[str, Function] | None = None


class TracerTerm(Term):
    """Their flux is part of the equations. This adds their limiter, and keeps their masses.

    Parameters
    ----------
    state
        The gas, whose density user code may change.
    made
        The sum of the sources that make or destroy tracers, if there are any.

    Attributes
    ----------
    fractions
        Each tracer's ``c``, as a UFL expression that writing to the state does not change.
    carrier
        The density that the masses go with.
    outside
        Each c in the far field.
    """

    def __init__(
        self, data: TracerData, ranges: TracerRanges, state: Function, made: PointFunction | None
    ) -> None:
        self.ranges, self._made = ranges, made
        self._hold({name: mass.copy(deepcopy=True) for name, mass in data.masses.items()}, state)
        self.after_store()
        self._note_sources()
        self.outside = data.outside or self._frozen_fractions()

    def beside(self, state: Function) -> "TracerTerm":
        """The same tracers in the gas of another mesh. Their masses are yet to be stored."""
        other, space = copy(self), nodal_space(state.function_space().mesh(), degree_of(state))
        other._hold({name: Function(space) for name in self.masses}, state)  # noqa: SLF001
        return other

    def additions(self, variant: Variant) -> Additions:
        return Additions(around_mass_transfer=(carry_tracers,), after_filter=(limit_tracers,))

    def launcher(self, backend: FusedBackend) -> Launcher:
        return TracerLauncher(self.ranges, backend)

    def after_store(self) -> None:
        self.carrier.dat.data_wo[:] = self._state.dat.data_ro[:, 0]

    def before_load(self) -> None:
        self._keep_fractions()
        self._note_sources()

    def take_initial(self, leaves: Discretisation, values: np.ndarray) -> None:
        fractions = values[:, :, -len(self.fields) :] / values[:, :, :1]
        highest = (fractions[..., None] * [-1, 1]).max(axis=(0, 1), initial=-np.inf)
        self.carrier.comm.Allreduce(MPI.IN_PLACE, highest, op=MPI.MAX)
        self.ranges.widen(highest * [-1, 1])
        if leaves.surface_share:
            ranges, density = (self.ranges.given, self.ranges.is_linked), values[:, :, 0]
            flat = flattened(leaves, density, np.moveaxis(fractions, 2, 0), *ranges)
            values[:, :, -len(self.fields) :] = np.moveaxis(density * flat, 0, 2)

    def limit_transfer(self, old: np.ndarray, new: np.ndarray, centre: np.ndarray) -> None:
        """One factor for all keeps any linear relation."""
        rows = slice(-len(self.fields), None)
        before, after, mean = (values[rows] / values[0] for values in (old, new, centre))
        noise, losses = NOISE * np.abs(before).max(axis=2, keepdims=True), 0
        for sign, bounds in zip((1, -1), self.ranges.ends, strict=True):
            reached = (sign * before).min(axis=2, keepdims=True)
            least = np.minimum(reached, sign * bounds[:, None, None]) - noise
            lost = lost_share(sign * after - least, sign * mean - least)
            losses = np.maximum(losses, lost.max(axis=0))
        draw_in(new[rows], mean * new[0], losses)

    def _hold(self, masses: dict[str, Function], state: Function) -> None:
        self.masses, self.fields, self._state = masses, tuple(masses.values()), state
        self.carrier = Function(self.fields[0].function_space())
        self.fractions = Tracers({name: f / self.carrier for name, f in masses.items()})

    def _frozen_fractions(self) -> dict[str, Function]:
        """The `fractions` as they are now."""
        space = self.carrier.function_space()
        return {name: interpolated(c, space) for name, c in self.fractions.items()}

    def reached_ranges(self) -> np.ndarray:
        """``[tracer, end]``: the given ranges, and how far a source has gone beyond. Collective."""
        values = [c.dat.data_ro for c in self._frozen_fractions().values()]
        highest = np.array([[(s * c).max(initial=-np.inf) for s in (-1, 1)] for c in values])
        self.carrier.comm.Allreduce(MPI.IN_PLACE, highest, op=MPI.MAX)
        return self.ranges.reached(highest * [-1, 1])

    def _keep_fractions(self) -> None:
        """Where user code has changed the density, change each tracer's mass with it."""
        old, new = self.carrier.dat.data, self._state.dat.data_ro[:, 0]
        # A density that is about to be refused must not cost the fractions.
        changed = (new != old) & np.isfinite(new) & (new > 0)
        arrays = [mass.dat.data for mass in self.fields]
        values = [mass[changed] * (new[changed] / old[changed]) for mass in arrays]

        def assign() -> None:
            for array, part in zip([*arrays, old], [*values, new[changed]], strict=True):
                array[changed] = part

        completed(assign)

    def _note_sources(self) -> None:
        """Tell the ranges which tracers a source changes, with the ``Constant``s as they are."""
        if self._made is None:
            return
        has_source = ~self._made.zeros()[-len(self.fields) :]
        if (has_source != self.ranges.has_source).any():
            reached = self.reached_ranges()
            self.ranges.has_source = has_source
            self.ranges.widen(reached)
