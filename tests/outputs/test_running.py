"""The loop of ``run``: its times, its report, and the ways in which it stops."""

import io
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

from firedrake_mhd import (
    CallbackOutput,
    CheckpointOutput,
    MHDSolver,
    Output,
    PositivityError,
    load_checkpoint,
    run_loop,
)
from firedrake_mhd.cases import get_case
from firedrake_mhd.outputs import progress
from firedrake_mhd.time_stepping import controller

WORLD = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def usual_handlers():
    """A shell starts a background job with SIGINT ignored."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture
def solver():
    return get_case("orszag-tang").solver(6, degree=2)


def before_step(solver, number, action):
    """Act inside the loop, where no user code runs."""
    step = solver._stepper.step

    def wrapped(*arguments):
        if solver.statistics.steps + 1 == number:
            action()
        step(*arguments)

    solver._stepper.step = wrapped


def test_outputs_hit_their_times_exactly(solver):
    tenths, thirds, ends = [], [], []
    outputs = [
        CallbackOutput(lambda s: tenths.append(s.t), every=0.1),
        CallbackOutput(lambda s: thirds.append(s.t), every=0.1 * 3),
        CallbackOutput(lambda s: ends.append(s.t), every=np.inf),
        lambda s: steps.append(s.dt),
    ]
    steps = []
    solver.run(0.35, outputs=outputs)
    solver.run(0.1 * 6, outputs=outputs)
    assert tenths == [0, 0.1, 0.2, 0.3, 0.35, 0.4, 0.5, 0.1 * 6]
    assert thirds == [0, 0.3, 0.35, 0.1 * 6]
    assert ends == [0, 0.35, 0.1 * 6]
    assert len(steps) == solver.statistics.steps
    assert min(steps) > 1e-9


def test_a_fixed_step_is_taken_a_whole_number_of_times(solver):
    solver.run(0.03, 1e-4, outputs=[CallbackOutput(lambda _: None, every=0.007)])
    assert (solver.t, solver.statistics.steps) == (0.03, 300)


def test_fixed_steps_do_not_drift_into_one_more():
    class Clock(SimpleNamespace):
        def move_to(self, t):
            self.t = t

        def step(self, t_stop, dt):
            self.t = t_stop if t_stop - self.t <= dt * (1 + controller.STRETCH) else self.t + dt
            self.steps += 1

    plain, clock = Clock(t=0.0, steps=0), Clock(t=0.0, steps=0, polled=0, diagnosis=None)
    while plain.t < 1:
        plain.step(1, 2e-6)
    schedule = SimpleNamespace(
        next_time=lambda: 1.0, each_step=False, write_due=lambda: None, write_live=lambda: None
    )
    idle = SimpleNamespace(update=lambda: None, check=lambda *_: None)
    run_loop._alternate(clock, lambda take_steps: take_steps(), 1.0, 2e-6, schedule, idle, idle)
    assert (plain.steps, clock.steps) == (500_001, 500_000)


def test_a_callback_may_write_to_the_state(solver):
    def add_mass(solver):
        solver.state.dat.data[:, 0] += 0.5

    solver.run(0.003, 0.001, outputs=[add_mass])
    assert fd.assemble(solver.density * solver.dx) == pytest.approx(25 / (36 * np.pi) + 1.5, 1e-14)


@pytest.mark.parametrize(
    ("number", "stop"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_ends_the_step_and_leaves_a_checkpoint(solver, tmp_path, capsys, number, stop):
    handler = signal.getsignal(number)
    before_step(solver, 3, lambda: signal.raise_signal(number))
    with pytest.raises(stop) as stopped:
        solver.run(0.1, outputs=[CheckpointOutput(tmp_path / "run.h5")])
    assert getattr(stopped.value, "code", 143) == 143
    assert signal.getsignal(number) is handler
    assert f"Stopped by {number.name}" in capsys.readouterr().err
    assert solver.statistics.steps == 3

    resumed = MHDSolver.from_checkpoint(load_checkpoint(tmp_path / "run.h5"))
    assert resumed.t == solver.t
    for each in (solver, resumed):
        each.run(0.1)
    np.testing.assert_array_equal(resumed.state.dat.data_ro, solver.state.dat.data_ro)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_the_caller_ignores_stays_ignored(solver, number):
    signal.signal(number, signal.SIG_IGN)
    solver.run(0.003, 0.001, outputs=[lambda _: signal.raise_signal(number)])
    assert (solver.t, signal.getsignal(number)) == (0.003, signal.SIG_IGN)


def test_the_callers_handler_is_called_once_the_checkpoint_is_written(solver, tmp_path):
    path, seen = tmp_path / "run.h5", []
    signal.signal(signal.SIGTERM, lambda *_: seen.append(load_checkpoint(path).t))
    before_step(solver, 2, lambda: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit):
        solver.run(0.1, 0.001, outputs=[CheckpointOutput(path)])
    assert seen == [0.002]


def test_a_signal_after_the_last_step_is_not_lost(solver):
    with pytest.raises(SystemExit):
        solver.run(0.001, outputs=[lambda _: signal.raise_signal(signal.SIGTERM)])


def test_a_second_interrupt_does_not_wait(solver):
    sent = []

    def stuck(_):
        for _ in range(3):
            signal.raise_signal(signal.SIGINT)
            sent.append(True)

    with pytest.raises(KeyboardInterrupt):
        solver.run(0.1, outputs=[stuck])
    assert len(sent) == 1


def test_a_failure_is_saved_beside_the_checkpoint_before_it(solver, tmp_path, monkeypatch):
    path = tmp_path / "run.h5"
    path.with_name("run.before-failure.h5").write_text("of an earlier failure")
    # No step is small enough from here on.
    before_step(solver, 6, lambda: monkeypatch.setattr(controller, "HOPELESS", 2.0))
    with pytest.raises(PositivityError, match=r"run\.before-failure-2\.h5"):
        solver.run(0.1, 0.001, outputs=[CheckpointOutput(path, every=0.003)])
    assert load_checkpoint(path).t == solver.t == pytest.approx(0.005)
    assert load_checkpoint(path.with_name("run.before-failure-2.h5")).t == 0.003
    assert path.with_name("run.before-failure.h5").read_text() == "of an earlier failure"


def test_a_callback_that_spoils_the_state_spoils_no_checkpoint(solver, tmp_path):
    def spoil(solver):
        solver.state.dat.data[:, 0] = -1
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError, match="could not be written"):
        solver.run(0.1, outputs=[spoil, CheckpointOutput(tmp_path / "run.h5")])
    assert load_checkpoint(tmp_path / "run.h5").t == 0


class Counting:
    """A communicator that counts what is asked of it."""

    def __init__(self, comm):
        self.comm, self.calls = comm, 0

    def __getattr__(self, name):
        self.calls += callable(getattr(self.comm, name))
        return getattr(self.comm, name)


@pytest.mark.parallel(2)
def test_what_happens_on_one_rank_stops_all(solver, tmp_path, capsys):
    path, is_last = Path(WORLD.bcast(tmp_path)) / "run.h5", WORLD.rank == 1
    before_step(solver, 2, lambda: is_last and signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit):
        solver.run(0.1, outputs=[CheckpointOutput(path)], progress=True)
    assert load_checkpoint(path).statistics.steps == solver.statistics.steps == 2
    assert (capsys.readouterr().err == "") == is_last

    class Failing(Output):
        finished = False

        def write(self, solver):
            if is_last and solver.t == 0.05:
                raise KeyError("only here")

        def finish(self, solver):
            self.finished = True

    failing = Failing(every=0.05)
    with pytest.raises(KeyError, match="only here"):
        solver.run(0.1, outputs=[failing, CheckpointOutput(path)])
    assert failing.finished
    assert load_checkpoint(path).t == 0.05

    with pytest.raises(RuntimeError, match="SystemExit"):
        solver.run(0.1, outputs=[lambda _: is_last and sys.exit()])
    with pytest.raises(ValueError, match="same on every rank"):
        solver.run(0.1, outputs=[print] * WORLD.rank)
    with pytest.raises(ValueError, match="cannot be written"):
        solver.run(0.1, outputs=[CheckpointOutput(path / "run.h5")])

    # The step's own reduction is the only one that grows with the number of steps.
    solver._stepper.comm = counting = Counting(solver._stepper.comm)
    solver.run(solver.t + 0.02, 0.001, progress=True)
    assert counting.calls == 20 + 2


def test_a_short_run_is_silent_and_a_long_one_reports(solver, capsys, monkeypatch):
    solver.run(0.02)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "QUIET", 0)
    solver.run(0.04, progress=False)
    assert capsys.readouterr() == ("", "")
    solver.run(0.05, 0.001)
    line, summary = capsys.readouterr().err.removesuffix("\n").split("\n")
    assert line.startswith(" 20%  t=0.042 dt=1.00e-03 min P=")
    assert line.endswith(" left")
    assert summary.startswith("Reached t = 0.05 in 10 steps")


def test_a_terminal_gets_a_bar(solver, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    solver.run(0.02, progress=True)
    assert "\r100%|" in terminal.getvalue()


def test_a_notebook_gets_a_bar_that_is_not_an_error(solver, monkeypatch, capsys):
    ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setattr(progress, "find_spec", lambda _: None)
    solver.run(0.02, progress=True)
    printed = capsys.readouterr()
    assert ("\r100%|" in printed.out, printed.err) == (True, "")
