"""Find the fractions that a step's boundary data will bring, before the step limits its tracers."""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from firedrake_mhd.codegen.device import Buffer, Device
from firedrake_mhd.meshes.layout import Layout, deinterleave
from firedrake_mhd.physics.boundaries import Outflow
from firedrake_mhd.problem import Problem

#: When to look, in steps from now: as the stages do, and one step further, since the scheme runs
#: ahead of rising data by its own error. Then the times at which a peak is sought.
USUALLY, CLOSELY = (0, 0.5, 1, 2), np.linspace(0, 2, 65)


def admit_inflow(
    problem: Problem,
    layout: Layout,
    device: Device,
    level: Buffer,
    ghost_launches: Sequence[Callable[[], None]],
    dt: float,
) -> None:
    """Widen the tracers' ranges by the ghosts of a level, over the coming step and the next."""
    equations, ranges, time = problem.equations, problem.tracer_ranges, problem.time.dat.data
    giving = [
        number
        for number, boundary in enumerate(problem.boundaries)
        if boundary.condition.prescribed and type(boundary.condition) is not Outflow
    ]
    if not giving or ranges is None:
        return
    now, points = time[0], layout.discretisation.cell.points_per_face

    def fractions(number: int) -> np.ndarray:
        ghost_launches[number]()
        first, faces = layout.boundary_starts[number], len(layout.boundary_faces[number])
        batches = device.read(level[first : first + faces * layout.face_rows])
        rows = deinterleave(batches.reshape(-1, layout.face_rows, layout.lanes))
        ghosts = rows[:, : points * equations.size].reshape(-1, equations.size)
        # A ghost that is not sound fails the step.
        ghosts = ghosts[np.isfinite(ghosts).all(axis=1) & (ghosts[:, 0] > 0)]
        return ghosts[:, equations.first_tracer :] / ghosts[:, :1]

    def heights(shares: Sequence[float] | np.ndarray) -> np.ndarray:
        """``[time, tracer, end]``, with the sign of the least reversed."""
        found = np.empty((len(shares), len(equations.tracers), 2))
        for row, share in zip(found, shares, strict=True):
            time[0] = now + share * dt
            values = np.vstack([fractions(number) for number in giving])
            row[:] = (values[:, :, None] * [-1, 1]).max(axis=0, initial=-np.inf)
        time[0] = now
        device.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
        return found

    if not any(problem.boundaries[number].ghost.reads_time for number in giving):
        ranges.widen(heights([0])[0] * [-1, 1])
        return
    # A record that is about to turn has its peak between the stages. Cutting it down to the
    # highest of those would be an error of second order.
    found = heights(USUALLY)
    highest = found.max(axis=0)
    if ((highest >= ranges.given * [-1, 1]) & (found[-1] < highest)).any():
        highest = heights(CLOSELY).max(axis=0)
    ranges.widen(highest * [-1, 1])
