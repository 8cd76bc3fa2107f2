"""The loop of `MHDSolver.run`."""

import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack, closing
from typing import Any

from firedrake_mhd.outputs.progress import Progress, say
from firedrake_mhd.outputs.schedule import Schedule
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.runtime.signals import StopRequests, as_exception, requested_by
from firedrake_mhd.splitting import PositivityError, Stepper


def run(
    solver: Solution,
    stepper: Stepper,
    advancing: Callable[[], AbstractContextManager[None]],
    t_end: float,
    dt: float | None,
    outputs: Iterable[Any],
    progress: bool | None,
) -> None:
    """Step to `t_end`. User code may only run outside `advancing`, where the state is current."""
    if progress not in (True, False, None):
        raise ValueError(f"progress must be True, False or None, not {progress!r}")
    schedule, comm = Schedule(solver, outputs, t_end), stepper.comm
    with ExitStack() as stack:
        requests = stack.enter_context(StopRequests(may_insist=comm.size == 1))
        stack.callback(setattr, stepper, "poll", stepper.poll)
        stepper.poll, stepper.polled = requests.poll, 0
        stack.callback(schedule.finish)
        schedule.start()
        try:
            with closing(Progress(stepper, t_end, progress)) as report:
                _advance(stepper, advancing, t_end, dt, schedule, report)
        except Exception as error:
            # The solver raises these two on all ranks. Of others, only an output's are shared.
            is_shared = isinstance(error, PositivityError | ValueError) or schedule.has_failed
            schedule.is_alone |= comm.size > 1 and not is_shared
            if not schedule.is_alone:
                # The present state may be doomed, so the checkpoint before it is kept too.
                for note in schedule.rescue(keep_earlier=True):
                    error.add_note(note)
            raise

        # A signal may also have come since the last step's reduction.
        if total := comm.allreduce(requests.poll()):
            number = requested_by(total)
            notes = list(schedule.rescue(keep_earlier=False)) or ["No checkpoint is configured"]
            if comm.rank == 0:
                say(". ".join([f"Stopped by {number.name} at t = {stepper.t:.9g}", *notes]))
            comm.Barrier()  # mpiexec ends the job as soon as one rank exits
            requests.pass_on()
            raise as_exception(number)


def _advance(
    stepper: Stepper,
    advancing: Callable[[], AbstractContextManager[None]],
    t_end: float,
    dt: float | None,
    schedule: Schedule,
    report: Progress,
) -> None:
    """Alternate between stepping and writing, until the end or until a rank asks to stop."""
    origin, count = stepper.t, 0
    while stepper.t < t_end and not stepper.polled:
        t_stop = schedule.next_time()
        with advancing():
            while True:
                stepper.step(t_stop, dt)
                # Adding up a million fixed steps would drift, and leave a sliver for one more.
                count += 1
                if dt and stepper.t < t_stop and _is_near(stepper.t, origin + count * dt):
                    stepper.move_to(origin + count * dt)
                else:
                    origin, count = stepper.t, 0
                report.update()
                if stepper.t >= t_stop or schedule.each_step or stepper.polled:
                    break
        schedule.write_due()


def _is_near(a: float, b: float) -> bool:
    return abs(a - b) <= 4 * sys.float_info.epsilon * b
