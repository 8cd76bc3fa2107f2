"""Find the fractions that a step's boundary data will bring, before the step limits its tracers."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launcher, StageCall
from firedrake_mhd.codegen.batches import deinterleave
from firedrake_mhd.discretisation.records import Stage
from firedrake_mhd.physics.boundaries import Outflow
from firedrake_mhd.problem import assigned
from firedrake_mhd.terms.tracers.ranges import TracerRanges

#: When to look, in steps from now: as the stages do, and one step further, since the scheme runs
#: ahead of rising data by its own error. Then the times at which a peak is sought.
USUALLY, CLOSELY = (0, 0.5, 1, 2), np.linspace(0, 2, 65)


class TracerLauncher(Launcher):
    """Keeps the ranges up to date for each stage."""

    def __init__(self, ranges: TracerRanges, backend: FusedBackend) -> None:
        self._ranges, self._backend = ranges, backend
        self._giving = {
            number: boundary
            for number, boundary in enumerate(backend.problem.boundaries)
            if boundary.condition.prescribed and type(boundary.condition) is not Outflow
        }

    def begin_stage(self, call: StageCall) -> None:
        self._ranges.guard_faces(call.follows_euler)
        if call.values[Stage.FIRST] and self._giving:
            self._admit_inflow(call.source, call.values[Stage.WHOLE_STEP])

    def _admit_inflow(self, register: int, dt: float) -> None:
        """Widen the ranges by the ghosts of a register, over the coming step and the next."""
        ranges = self._ranges
        if not any(boundary.ghost.frozen.reads_time for boundary in self._giving.values()):
            ranges.widen(self._heights(register, [0])[0] * [-1, 1])
            return
        # A record that is about to turn has its peak between the stages. Cutting it down to the
        # highest of those would be an error of second order.
        found = self._heights(register, dt * np.array(USUALLY))
        highest = found.max(axis=0)
        if ((highest >= ranges.given * [-1, 1]) & (found[-1] < highest)).any():
            highest = self._heights(register, dt * CLOSELY).max(axis=0)
        ranges.widen(highest * [-1, 1])

    def _heights(self, register: int, delays: Sequence[float] | np.ndarray) -> np.ndarray:
        """``[time, tracer, end]``, with the sign of the least reversed."""
        time = self._backend.problem.time
        found, now = np.empty((len(delays), *self._ranges.given.shape)), time.dat.data_ro[0]
        for row, delay in zip(found, delays, strict=True):
            with assigned(time, now + delay):
                values = np.vstack([self._fractions(register, number) for number in self._giving])
            row[:] = (values[:, :, None] * [-1, 1]).max(axis=0, initial=-np.inf)
        self._backend.device.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
        return found

    def _fractions(self, register: int, number: int) -> np.ndarray:
        """``[point, tracer]``, in a boundary's ghosts."""
        backend, layout = self._backend, self._backend.layout
        backend.ghost_launches[register][number]()
        first, faces = layout.boundary_starts[number], len(layout.boundary_faces[number])
        values = backend.registers[register][first : first + faces * layout.face_rows]
        rows = deinterleave(backend.device.read(values).reshape(-1, layout.face_rows, layout.lanes))
        ghosts = rows[:, : -layout.summary_rows].reshape(-1, layout.components)
        # A ghost that is not sound fails the step.
        ghosts = ghosts[np.isfinite(ghosts).all(axis=1) & (ghosts[:, 0] > 0)]
        return ghosts[:, -len(self._ranges.given) :] / ghosts[:, :1]
