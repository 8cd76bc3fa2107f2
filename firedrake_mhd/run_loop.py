"""The loops of `MHDSolver.run` and `MHDSolver.step`."""

import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from firedrake_mhd.outputs.progress import Progress, say
from firedrake_mhd.outputs.schedule import Schedule
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.runtime.signals import StopRequests, as_exception, requested_by
from firedrake_mhd.splitting import Stepper
from firedrake_mhd.time_stepping.diagnosis import PositivityError
from firedrake_mhd.time_stepping.endless import EndlessRunGuard

#: Calls a function that takes steps. User code may only run outside, where the state is current.
Advance = Callable[[Callable[[], None]], None]


def step(stepper: Stepper, advance: Advance, dt: float | None) -> None:
    """Advance by `dt`, in as many steps as that takes, or by one stable step."""

    def take_steps() -> None:
        if dt is None:
            stepper.step()
            return
        t_end, guard = stepper.t + dt, EndlessRunGuard(stepper.comm)
        if t_end == stepper.t:
            raise ValueError(f"dt = {dt:.3g} is lost in the round-off of t = {stepper.t:.9g}")
        while stepper.t < t_end and not stepper.polled:
            guard.check(dt, stepper.diagnosis, dt)
            stepper.step(t_end, dt)

    stepper.polled = 0
    if stepper.comm.size == 1 or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        advance(take_steps)
        return
    # Ctrl-C reaches the ranks at different moments, and must find them all after the same step.
    with _polling(stepper, StopRequests(may_insist=False, numbers=[signal.SIGINT])) as requests:
        advance(take_steps)
        if stepper.comm.allreduce(requests.poll()):
            raise KeyboardInterrupt


@contextmanager
def _polling(stepper: Stepper, requests: StopRequests) -> Iterator[StopRequests]:
    """Let each step's reduction tell all ranks of a signal."""
    before, stepper.poll, stepper.polled = stepper.poll, requests.poll, 0
    try:
        with requests:
            yield requests
    finally:
        stepper.poll = before


def run(
    solver: Solution,
    stepper: Stepper,
    advance: Advance,
    t_end: float,
    dt: float | None,
    outputs: Iterable[Any],
    progress: bool | None,
) -> None:
    """Step to `t_end`, and write the outputs on the way."""
    if progress not in (True, False, None):
        raise ValueError(f"progress must be True, False or None, not {progress!r}")
    schedule, comm = Schedule(solver, stepper.comm, outputs, t_end), stepper.comm
    guard = EndlessRunGuard(comm, is_open_ended=schedule.may_be_stopped)
    with ExitStack() as stack:
        stack.enter_context(schedule.claimed())
        requests = stack.enter_context(_polling(stepper, StopRequests(may_insist=comm.size == 1)))
        advance(
            lambda: guard.check(t_end - stepper.t, stepper.diagnosis, dt)
        )  # before any file changes
        stack.callback(schedule.finish)
        schedule.start()
        try:
            with closing(Progress(stepper, t_end, progress)) as report:
                _alternate(stepper, advance, t_end, dt, schedule, report, guard)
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


def _alternate(
    stepper: Stepper,
    advance: Advance,
    t_end: float,
    dt: float | None,
    schedule: Schedule,
    report: Progress,
    guard: EndlessRunGuard,
) -> None:
    """Alternate between stepping and writing, until the end or until a rank asks to stop."""
    origin, count = stepper.t, 0

    def take_steps() -> None:
        nonlocal origin, count
        t_stop = schedule.next_time()
        while True:
            guard.check(t_end - stepper.t, stepper.diagnosis, dt)
            stepper.step(t_stop, dt)
            # Adding up a million fixed steps would drift, and leave a sliver for one more.
            count += 1
            if dt and stepper.t < t_stop and _is_near(stepper.t, origin + count * dt):
                stepper.move_to(origin + count * dt)
            else:
                origin, count = stepper.t, 0
            report.update()
            if stepper.t >= t_stop or schedule.each_step or stepper.polled:
                return
            schedule.write_live()

    while stepper.t < t_end and not stepper.polled:
        advance(take_steps)
        schedule.write_due()


def _is_near(a: float, b: float) -> bool:
    return abs(a - b) <= 4 * sys.float_info.epsilon * b
