"""Find the fractions that a step's boundary data will bring, before the step limits its tracers."""

from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from firedrake_mhd.codegen.device import Buffer, Device
from firedrake_mhd.meshes.layout import Layout, deinterleave
from firedrake_mhd.physics.boundaries import Outflow
from firedrake_mhd.problem import Problem


def admit_inflow(
    problem: Problem,
    layout: Layout,
    device: Device,
    level: Buffer,
    ghost_launches: Sequence[Callable[[], None]],
    dt: float,
) -> None:
    """Widen the tracers' ranges by the ghosts of a level, at the times of a step's stages."""
    equations, time = problem.equations, problem.time.dat.data
    giving = [
        (number, boundary)
        for number, boundary in enumerate(problem.boundaries)
        if boundary.condition.prescribed and type(boundary.condition) is not Outflow
    ]
    if not giving or problem.tracer_ranges is None:
        return
    now, highest = time[0], np.full((2, len(equations.tracers)), -np.inf)
    for number, boundary in giving:
        size = len(layout.boundary_faces[number]) * layout.face_rows
        first = layout.boundary_starts[number]
        for share in (1, 0.5, 0) if boundary.ghost.reads_time else (0,):
            time[0] = now + share * dt
            ghost_launches[number]()
            batches = device.read(level[first : first + size])
            faces = deinterleave(batches.reshape(-1, layout.face_rows, layout.lanes))
            points = layout.discretisation.cell.points_per_face
            ghosts = faces[:, : points * equations.size].reshape(-1, equations.size)
            # A ghost that is not sound fails the step.
            ghosts = ghosts[np.isfinite(ghosts).all(axis=1) & (ghosts[:, 0] > 0)]
            fractions = ghosts[:, equations.first_tracer :] / ghosts[:, :1]
            found = np.stack([-fractions, fractions]).max(axis=1, initial=-np.inf)
            np.maximum(highest, found, out=highest)
    device.comm.Allreduce(MPI.IN_PLACE, highest, op=MPI.MAX)
    problem.tracer_ranges.widen(highest.T * [-1, 1])
