"""Wherever an interrupt lands, the state is that of the solver's time."""

import signal
import sys
from itertools import count

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import smooth_flow

from firedrake_mhd import MHDSolver, Primitive
from firedrake_mhd.cases.meshes import box

DT = 1e-3


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def dyed(mesh):
    (x,) = fd.SpatialCoordinate(mesh)
    data = Primitive(**vars(smooth_flow(mesh)) | {"tracers": {"dye": x * (1 - x)}})
    return MHDSolver(mesh, data, degree=2)


def interrupted(action, line):
    """Raise at the given line that the package runs. Says whether it ran so many."""
    lines = count()

    def trace(frame, event, _):
        if "firedrake_mhd" not in frame.f_code.co_filename:
            return None
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        action()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


@pytest.mark.parametrize("way", ["step", "run"])
def test_an_interrupt_at_any_line_leaves_state_and_time_together(way):
    mesh = box("interval", 4)
    solver, twin = dyed(mesh), dyed(mesh)

    def advance():
        if way == "step":
            solver.step(DT)
        else:
            solver.run(solver.t + DT, DT, progress=False)

    for _ in range(4):  # these compile and bind the kernels
        advance()
    for line in count():
        was_cut = interrupted(advance, line)
        while twin.t < solver.t - DT / 2:
            twin.step(DT)
        assert solver.statistics.steps == twin.statistics.steps
        assert np.allclose(solver.state.dat.data_ro, twin.state.dat.data_ro, rtol=0, atol=1e-10)
        if not was_cut:
            break
    assert line > 300
    dyes = [fd.assemble(s.density * s.tracers["dye"] * s.dx) for s in (solver, twin)]
    assert dyes[0] == pytest.approx(dyes[1], rel=1e-13)


@pytest.mark.parallel(2)
def test_ctrl_c_on_one_rank_stops_all_after_the_same_step():
    mesh = box("interval", 4)
    solver, twin = dyed(mesh), dyed(mesh)
    step = solver._stepper.step

    def signalled(*arguments):
        if MPI.COMM_WORLD.rank == 1:
            signal.raise_signal(signal.SIGINT)
        step(*arguments)

    solver._stepper.step = signalled
    with pytest.raises(KeyboardInterrupt):
        solver.step()
    twin.step()
    assert solver.t == twin.t
    assert np.array_equal(solver.state.dat.data_ro, twin.state.dat.data_ro)
