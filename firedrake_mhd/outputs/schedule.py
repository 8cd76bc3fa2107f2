"""Call each output of a run at its times, with its errors raised on all ranks."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from math import inf
from pathlib import Path
from typing import Any

from mpi4py import MPI

from firedrake_mhd.outputs.base import FileOutput, Output
from firedrake_mhd.outputs.callback import CallbackOutput
from firedrake_mhd.outputs.checkpoints import CheckpointOutput, set_aside
from firedrake_mhd.outputs.particles import Particles
from firedrake_mhd.outputs.shelf import Shelf
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.outputs.times import has_reached, is_multiple, next_multiple
from firedrake_mhd.runtime import parallel
from firedrake_mhd.runtime.files import on_root, require_writable, stamp
from firedrake_mhd.runtime.locks import claimed

#: An interval is a mistake under the first of these shares of the time to go. Under the second of
#: the end time, it drowns in round-off.
SHORTEST, UNRESOLVED = 1e-10, 1e-13


class Schedule:
    """The outputs of one call of ``run``, checked.

    Attributes
    ----------
    each_step
        Once started: whether some output needs the solver's ``Function``s after every step.
    has_failed
        Whether an output has raised an error.
    is_alone
        Whether this rank failed without the others, so that it must make no more collective calls.
    """

    def __init__(
        self, solver: Solution, comm: MPI.Comm, outputs: Iterable[Any], t_end: float
    ) -> None:
        self._solver, self._comm, self._t_end = solver, comm, t_end
        if isinstance(outputs, str) or not isinstance(outputs, Iterable):
            raise ValueError(f"outputs must be a list, such as [VTKOutput(...)], not {outputs!r}")
        given = list({id(output): output for output in outputs}.values())
        # A checkpoint comes last, so that a restart from it finds all other entries of its time.
        self._outputs = sorted(
            (_as_output(output, solver.t) for output in given),
            key=lambda output: isinstance(output, CheckpointOutput),
        )
        self._check()
        self._started: list[Output] = []
        self._cleared: list[FileOutput] = []  # those whose paths are now this run's
        self._due = [next_multiple(solver.t, output.every, solver.dt) for output in self._outputs]
        self.each_step = self.has_failed = self.is_alone = False

    def _check(self) -> None:
        timings = [(output.every, _follows_each_step(output)) for output in self._outputs]
        if any(other != timings for other in self._comm.allgather(timings)):
            raise ValueError("outputs must be the same on every rank: test the rank in a callback")
        least = max(SHORTEST * (self._t_end - self._solver.t), UNRESOLVED * self._t_end)
        for every, _ in timings:
            if every is not None and every < least:
                raise ValueError(f"every = {every} is too short for a run to t = {self._t_end}")
        if self._outputs:
            on_root(self._comm, self._check_paths)

    def _check_paths(self) -> None:
        paths = self._paths
        for path in paths:
            require_writable(path)
            if [other.resolve() for other in paths].count(path.resolve()) > 1:
                raise ValueError(f"outputs has the path {path} more than once")

    @property
    def _paths(self) -> list[Path]:
        return [output.path for output in self._outputs if output.path is not None]

    @property
    def may_be_stopped(self) -> bool:
        """Whether the run may be meant to end early: by user code, or by a signal."""
        return any(
            isinstance(output, CheckpointOutput) or not isinstance(output, FileOutput | Particles)
            for output in self._outputs
        )

    def claimed(self) -> AbstractContextManager[None]:
        """Keep other runs from the outputs' paths. All else happens inside."""
        if not self._outputs:
            return nullcontext()
        return claimed(self._comm, self._paths, self._solver.own_files)

    def prepare(self) -> None:
        """Start the outputs, which refuse what they cannot do. No file changes."""
        for output in self._outputs:
            if output.last_time != self._solver.t:
                output.last_time = None
            self._call(output.start)
            self._started.append(output)
        if self._outputs:  # one may have made a directory where another's file should go
            on_root(self._comm, self._check_paths)

    def start(self) -> None:
        """Prepare, put earlier results aside, and write the outputs that lack the present."""
        t = self._solver.t
        self.prepare()
        self.each_step = any(_follows_each_step(o) and not o._is_live for o in self._outputs)  # noqa: SLF001
        self._make_way()
        for output in self._outputs:
            if t >= self._t_end or self._wants_start(output):
                self._write(output)

    def _make_way(self) -> None:
        shelf = Shelf()
        # The checkpoint comes first, since it only gets a second name.
        for output in reversed(self._outputs):
            if isinstance(output, FileOutput):
                output.make_way(self._solver, shelf)
                self._cleared.append(output)

    def _wants_start(self, output: Output) -> bool:
        if isinstance(output, CheckpointOutput):
            # Days of work must not give way to t = 0 because a script was started by mistake.
            return not on_root(self._comm, output.path.exists)
        # A series that goes on gets only the entries that an uninterrupted run would have made.
        is_new = output.last_time is None
        t, step = self._solver.t, self._solver.dt
        return is_new or _follows_each_step(output) or is_multiple(t, output.every, step)

    def next_time(self) -> float:
        """The time at which a step must end."""
        due = min(self._due, default=inf)
        return self._t_end if has_reached(due, self._t_end, self._solver.dt) else due

    def write_live(self) -> None:
        """After a step that is no other output's turn."""
        for output in filter(_follows_each_step, self._outputs):
            self._write(output)

    def write_due(self) -> None:
        """Write the outputs whose time has come, after a step."""
        t, step = self._solver.t, self._solver.dt
        for output, due in zip(self._outputs, self._due, strict=True):
            if has_reached(t, due, step) or t >= self._t_end or _follows_each_step(output):
                self._write(output)
        # A callback may have taken steps of its own.
        t = self._solver.t
        self._due = [
            next_multiple(t, output.every, step) if has_reached(t, due, step) else due
            for output, due in zip(self._outputs, self._due, strict=True)
        ]

    def rescue(self, *, keep_earlier: bool) -> Iterator[str]:
        """Write the checkpoints of a run that stops early, and say how each went."""
        for output in self._started:
            if not isinstance(output, CheckpointOutput):
                continue
            kept: Path | None = None
            try:
                if keep_earlier and output.last_time != self._solver.t:
                    kept = on_root(self._comm, partial(set_aside, output.path))
                self._write(output)
            except Exception as error:
                if parallel.is_alone():
                    raise
                yield f"The checkpoint {output.path} could not be written: {error}"
            else:
                earlier = f", and the checkpoint before it in {kept}" if kept else ""
                yield f"The state at t = {self._solver.t:.9g} is in {output.path}{earlier}"

    def finish(self) -> None:
        """Finish every output that was started, even if another fails to."""
        if self._started and not self.is_alone:
            try:
                self._call(self._started.pop(0).finish)
            finally:
                self.finish()
        while self._cleared and self._comm.rank == 0:
            path, own = self._cleared.pop().path, self._solver.own_files
            own.stamps.add(stamp(path))
            own.ends[path] = self._solver.t

    def _write(self, output: Output) -> None:
        t = self._solver.t
        if output.last_time is None or not has_reached(output.last_time, t, self._solver.dt):
            self._call(output.write)
            output.last_time = t

    def _call(self, method: Callable[[Solution], None]) -> None:
        try:
            with parallel.shared_errors(self._comm), _exits_as_errors(self._comm.size > 1):
                method(self._solver)
        except Exception:
            self.has_failed = True
            self.is_alone |= parallel.is_alone()
            raise


@contextmanager
def _exits_as_errors(active: bool) -> Iterator[None]:
    """A rank that left quietly would keep the others waiting for ever."""
    try:
        yield
    except (SystemExit, KeyboardInterrupt) as error:
        if active:
            raise RuntimeError(f"an output raised {error!r}") from error
        raise


def _follows_each_step(output: Output) -> bool:
    return output.every is None and output.each_step


def _as_output(given: Any, t: float) -> Output:
    if isinstance(given, Output):
        return given
    if isinstance(given, type) or not callable(given):
        raise ValueError(
            "each of outputs must be VTKOutput(...), HistoryOutput(...), CheckpointOutput(...), "
            f"CallbackOutput(...), another Output or a function of the solver, not {given!r}"
        )
    output = CallbackOutput(given)
    output.last_time = t  # a bare function is called after steps only
    return output
