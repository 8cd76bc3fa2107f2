"""Points that move with the gas."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from firedrake_mhd.backends.points import PointVelocities
from firedrake_mhd.meshes.walking import Places, Walker
from firedrake_mhd.outputs.base import Output
from firedrake_mhd.outputs.fields import by_name, field_expression, followed
from firedrake_mhd.outputs.live_field import LiveField
from firedrake_mhd.outputs.live_state import LiveState
from firedrake_mhd.outputs.points import as_points, checked_points
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.runtime.parallel import in_root_order


class Record(NamedTuple):
    """What particles have at one time."""

    t: float
    positions: np.ndarray
    values: Mapping[str, np.ndarray]


class Particles(Output):
    """Points that move with the gas, by Heun's method in each of its steps.

    From the first run that has them among its outputs, they are in ``solver.particles``. They then
    move in every step, and checkpoints keep them. After a restart, new ones with the same
    `positions` take up the saved ones. Walls hold them in, and at other sides they become NaN.

    Parameters
    ----------
    positions
        ``[particle, axis]``: where they start.
    fields
        What to record at them: as for `ProbeOutput`.
    every
        The interval between records. ``None`` is after each step if there are `fields`, and
        otherwise only at the start and the end of a run.
    """

    def __init__(
        self,
        positions: ArrayLike,
        fields: str | Sequence[str] | Mapping[str, Any] = (),
        *,
        every: float | None = None,
    ) -> None:
        super().__init__(every=every)
        self._seeds, self._fields = as_points(positions, "positions"), by_name(fields)
        self.each_step = bool(self._fields)  # type: ignore[misc]
        self._records: list[Record] = []
        self._motion: _Motion | None = None
        self._is_unclaimed = False

    @property
    def positions(self) -> np.ndarray:
        """``[particle, axis]``: where they are now, in the order given and on every rank."""
        present = self._seeds if self._motion is None else self._motion.places.positions.T
        return present.reshape(self._seeds.shape).copy()

    @property
    def times(self) -> np.ndarray:
        """Those of the records."""
        return np.array([record.t for record in self._records])

    @property
    def paths(self) -> np.ndarray:
        """``[time, particle, axis]``: the positions at those times."""
        return np.reshape(
            [r.positions for r in self._records], (len(self._records), *self._seeds.shape)
        )

    @property
    def values(self) -> dict[str, np.ndarray]:
        """``[time, particle, ...]`` for each field. It is NaN where it was not recorded."""
        last = {name: each for record in self._records for name, each in record.values.items()}
        return {
            name: np.array([record.values.get(name, np.nan * like) for record in self._records])
            for name, like in last.items()
        }

    def start(self, solver: Solution) -> None:
        """Join the solver's particles, or take up saved ones."""
        own = solver.particles
        seeds = checked_points(solver, self._seeds, "positions")
        if self not in own or self._is_unclaimed:
            self._sample(solver)
        if self not in own:
            self._join(solver, seeds)
        self._is_unclaimed = False
        self.last_time = self._records[-1].t if self._records else None

    def write(self, solver: Solution) -> None:
        """Add a record."""
        assert self._motion is not None, "start comes first"
        if self._live is not solver.live_state:
            self._sample(solver)
        values = {name: self._motion.values_of(field) for name, field in self._sampled.items()}
        self._records.append(Record(solver.t, self.positions, values))

    def follow_step(self) -> None:
        """The solver calls this after each step."""
        assert self._motion is not None
        self._motion.follow_step()

    def follow_change(self) -> None:
        """And this when user code has written to the state."""
        assert self._motion is not None
        self._motion.look()

    def saved(self) -> dict[str, Any]:
        """What a checkpoint keeps. Fields that are given as UFL are code."""
        names = {name: field for name, field in self._fields.items() if isinstance(field, str)}
        records = {"times": self.times, "paths": self.paths, "values": self.values}
        settings = {"seeds": self._seeds, "fields": names, "every": self.every}
        return settings | records | {"positions": self.positions}

    @classmethod
    def restore(cls, solver: Solution, saved: Mapping[str, Any]) -> None:
        """Give a resumed solver such particles."""
        particles = cls(saved["seeds"], saved["fields"], every=saved["every"])
        particles._records = [
            Record(t, saved["paths"][i], {name: each[i] for name, each in saved["values"].items()})
            for i, t in enumerate(saved["times"].tolist())
        ]
        particles._motion = _Motion(solver, checked_points(solver, saved["positions"], "positions"))
        particles._is_unclaimed = True
        solver.particles.append(particles)

    def _sample(self, solver: Solution) -> None:
        self._sampled = {
            name: LiveField(solver, field_expression(solver, followed(solver, field)))
            for name, field in in_root_order(solver.mesh.comm, self._fields, "fields").items()
        }
        self._live = solver.live_state
        self._is_live = all(field.is_live for field in self._sampled.values())

    def _join(self, solver: Solution, seeds: np.ndarray) -> None:
        own, earlier = solver.particles, self._motion
        saved = next((each for each in own if each._is_continued_by(seeds)), None)  # noqa: SLF001
        if saved is not None:
            self._seeds = saved._seeds.reshape(self._seeds.shape)  # noqa: SLF001
            self._motion, self._records = saved._motion, saved._records  # noqa: SLF001
            own.remove(saved)
        else:
            self._motion, self._records = _Motion(solver, seeds), []
        if earlier is not None and self in earlier.stepper.followers:
            earlier.stepper.followers.remove(self)
        own.append(self)

    def _is_continued_by(self, seeds: np.ndarray) -> bool:
        return self._is_unclaimed and any(
            np.array_equal(each.ravel(), seeds.ravel(), equal_nan=True)
            for each in (self._seeds, self.positions)
        )


class _Motion:
    """Where the particles are in one solver, and the gas's velocity there."""

    places: Places
    _velocity: np.ndarray
    _steps: int
    _live: LiveState
    _walker: Walker
    _velocities: PointVelocities

    def __init__(self, solver: Solution, positions: np.ndarray) -> None:
        self._solver, self.stepper = solver, solver.live_state.stepper
        self._settle(self._find(np.ascontiguousarray(positions.T)))

    def look(self) -> None:
        """At a state that no step has made."""
        self._settle(self._present_places())

    def follow_step(self) -> None:
        """Doing so twice changes nothing more."""
        if self._steps == self.stepper.statistics.steps:
            return
        places, dt, before = self._present_places(), self.stepper.last_step, self._velocity
        walker = self._walker
        euler = walker.move(places.cells, places.positions + dt * before)
        after = walker.values(euler, self._velocities)
        self._settle(walker.move(euler.cells, euler.positions + dt / 2 * (after - before)))

    def values_of(self, field: LiveField) -> np.ndarray:
        """``[particle, ...]``."""
        places = self._present_places()
        return self._walker.values(places, field.at).T.reshape(len(places.cells), *field.shape)

    def _present_places(self) -> Places:
        """Refinement may have changed the cells."""
        if self._live is not self._solver.live_state:
            self._find(self.places.positions)
        return self.places

    def _find(self, positions: np.ndarray) -> Places:
        live = self._solver.live_state
        velocities = PointVelocities(self.stepper.backend, max(positions.shape[1], 1))
        walker = live.walled_walker
        vars(self).update(
            places=walker.find(positions), _live=live, _walker=walker, _velocities=velocities
        )
        return self.places

    def _settle(self, places: Places) -> None:
        velocity = self._walker.values(places, self._velocities)
        # In one instruction, so that no signal can leave them a step apart.
        vars(self).update(places=places, _velocity=velocity, _steps=self.stepper.statistics.steps)
