"""Set-ups that would run, or seem to, and not do what the user meant."""

import warnings
from contextlib import contextmanager
from functools import wraps
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from pyadjoint import continue_annotation, pause_annotation, stop_annotating
from support import smooth_flow, total

from firedrake_mhd import (
    CallbackOutput,
    CheckpointOutput,
    Conduction,
    Dirichlet,
    HistoryOutput,
    MHDSolver,
    Operators,
    Outflow,
    Primitive,
    Reflecting,
    Resistivity,
    Viscosity,
    VTKOutput,
    Wall,
    load_checkpoint,
)
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.terms.tracers.initial import MOST_TRACERS

WORLD = MPI.COMM_WORLD
STILL = Primitive(density=1, pressure=1)


def flow(**options):
    mesh = box("interval", 8)
    return MHDSolver(mesh, smooth_flow(mesh), degree=2, **options)


def tube(boundaries, **options):
    return MHDSolver(
        box("interval", 8, periodic=""), STILL, degree=2, boundaries=boundaries, **options
    )


@contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


@pytest.mark.parallel(2)
def test_ranks_may_build_their_dictionaries_in_any_order(tmp_path):
    def shuffled(pairs):
        return dict(pairs[:: 1 - 2 * WORLD.rank])

    def gas(a, b):
        return Primitive(density=1, pressure=1, velocity=3, tracers=shuffled([("a", a), ("b", b)]))

    mesh = box("interval", 8, periodic="")
    boundaries = shuffled([(1, Dirichlet(gas(0.3, 0.9))), (2, Outflow())])
    solver = MHDSolver(mesh, gas(0.1, 0.6), degree=2, boundaries=boundaries)
    fields = shuffled([("one", fd.Constant(1)), ("two", solver.velocity)])
    solver.run(0.1, outputs=[VTKOutput(Path(WORLD.bcast(tmp_path)) / "run.pvd", fields=fields)])
    assert list(solver.tracers) == ["a", "b"]
    masses = [total(solver, solver.tracers[name]) for name in "ab"]
    assert masses == pytest.approx([0.1 + 0.3 * 0.2, 0.6 + 0.3 * 0.3], rel=1e-5)

    own = Primitive(density=1, pressure=1, tracers={f"dye {WORLD.rank}": 0})
    with pytest.raises(ValueError, match="names of tracers must be the same on every rank"):
        MHDSolver(mesh, own, boundaries=boundaries)
    with pytest.raises(ValueError, match="ids of boundaries must be the same on every rank"):
        MHDSolver(mesh, STILL, boundaries={1 + WORLD.rank: Outflow()})


def test_the_adjoint_is_refused(tmp_path):
    solver = flow()
    solver.save_checkpoint(tmp_path / "run.h5")
    checkpoint, operators = load_checkpoint(tmp_path / "run.h5"), Operators(solver)
    uses = [flow, solver.step, lambda: solver.run(1), lambda: Operators(solver), operators.filter]
    uses += [lambda: operators.l1(0), lambda: MHDSolver.from_checkpoint(checkpoint)]
    continue_annotation()
    try:
        for use in uses:
            with pytest.raises(ValueError, match=r"firedrake\.adjoint is recording"):
                use()
        with stop_annotating():
            assert flow().step() > 0
    finally:
        pause_annotation()


def test_no_output_is_dropped_at_a_late_time(tmp_path):
    solver, times, hundredths = MHDSolver(box("interval", 8), STILL, degree=2), [], []
    solver._stepper.move_to(1e9)
    outputs = [HistoryOutput(tmp_path / "run.csv"), lambda solver: times.append(solver.t)]
    outputs.append(CallbackOutput(lambda solver: hundredths.append(solver.t), every=0.01))
    for t_end in 1e9 + 0.02, 1e9 + 0.0301:
        solver.run(t_end, 3e-4, outputs=outputs)
    assert len(times) == solver.statistics.steps > 100
    assert times[-1] == t_end
    assert hundredths == [1e9, 1e9 + 0.01, 1e9 + 0.02, 1e9 + 0.03, t_end]
    written = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)["time"]
    assert written.tolist() == [1e9, *times]
    with pytest.raises(ValueError, match="must not be before"):
        solver.run(t_end - 3e-4)
    with pytest.raises(ValueError, match="lost in the round-off"):
        solver.step(1e-8)


def test_a_walls_temperature_needs_conduction():
    walls = {1: Wall(temperature=2), 2: Wall()}
    with pytest.warns(UserWarning, match=r"Wall at boundary \(1,\) has no effect"):
        tube(walls)
    with no_warning():
        tube({(1, 2): Wall()})
        tube(walls, diffusion=[Conduction(0.1)])


def test_a_restart_with_other_kinds_of_boundary_warns(tmp_path):
    tube({"on_boundary": Wall()}).save_checkpoint(tmp_path / "run.h5")
    checkpoint = load_checkpoint(tmp_path / "run.h5")
    with no_warning():
        MHDSolver.from_checkpoint(checkpoint, boundaries={2: Wall(), np.int32(1): Wall()})
    with pytest.warns(UserWarning, match="condition: 2 was Wall, and is now Reflecting$"):
        MHDSolver.from_checkpoint(checkpoint, boundaries={1: Wall(), 2: Reflecting()})
    with pytest.warns(UserWarning, match="has no effect"):
        MHDSolver.from_checkpoint(checkpoint, boundaries={(1, 2): Wall(temperature=2)})
    with pytest.raises(ValueError, match="points through it"):
        MHDSolver.from_checkpoint(checkpoint, boundaries={(1, 2): Wall(1)})


@pytest.mark.parallel([1, 2])
def test_a_run_that_can_never_end_is_refused_before_it_writes(tmp_path):
    path, eta = Path(WORLD.bcast(tmp_path)) / "run.h5", fd.Constant(1e20)
    solver = flow(diffusion=[Resistivity(eta)])
    for use in (lambda: solver.run(1, outputs=[CheckpointOutput(path)]), lambda: solver.step(0.01)):
        with pytest.raises(ValueError, match=r"never end.*diffusion near .*, by Resistivity's eta"):
            use()
    solver = flow()
    with pytest.raises(ValueError, match=r"never end.*because of dt = 1e-15"):
        solver.run(1, 1e-15, outputs=[CheckpointOutput(path)])
    assert (solver.t, path.exists()) == (0, False)
    with pytest.raises(ValueError, match=r"never end.*the wave speed near"):
        solver.run(1e20)
    assert solver.statistics.steps < 300
    solver.run(solver.t + 1e-13, 1e-14)


def test_a_coefficient_of_the_state_that_is_huge_everywhere_gets_a_short_trial():
    solver = flow(diffusion=[Resistivity(lambda state, t: 1e20 * state.density)])
    with pytest.raises(ValueError, match="never end"):
        solver.run(1)
    assert solver.statistics.steps < 300


def test_a_coefficient_that_is_raised_later_is_noticed():
    eta = fd.Constant(1e-3)
    solver = flow(diffusion=[Resistivity(eta)])
    solver.step()
    eta.assign(1e20)
    with pytest.raises((ValueError, RuntimeError), match="diffusion"):
        solver.run(1)
    assert solver.statistics.steps < 300


def test_a_run_that_a_callback_is_to_end_only_gets_a_warning():
    def stop(solver):
        if solver.statistics.steps == 100:
            raise StopIteration

    with pytest.warns(UserWarning, match="unless it is stopped"), pytest.raises(StopIteration):
        flow().run(1e30, outputs=[stop])


def test_a_hot_spot_may_start_with_steps_that_would_never_end():
    mesh = box("interval", 8)
    (x,) = fd.SpatialCoordinate(mesh)
    spot = Primitive(density=1, pressure=fd.conditional(abs(x - 0.5) < 0.125, 1, 1e-3))
    spitzer = Conduction(lambda state, t: 1e13 * (state.pressure / state.density) ** 20)
    solver = MHDSolver(mesh, spot, degree=2, diffusion=[spitzer])
    assert solver.step() < 1e-14
    solver.run(0.05, progress=False)
    assert solver.t == 0.05


def test_too_many_tracers_are_refused():
    tracers = {f"c{i}": 0 for i in range(10_000)}
    with pytest.raises(ValueError, match=f"10,000 tracers.*at most {MOST_TRACERS}"):
        MHDSolver(box("interval", 8), Primitive(density=1, pressure=1, tracers=tracers))


class NoTime(Reflecting):
    def ghost(self, inner, normal):
        return inner


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: Resistivity(lambda state: 1),
            r"eta must take .*\(state, t\), but takes \(state\)",
        ),
        (lambda: Viscosity(lambda a, b, c: 1), r"mu must take .*, but takes \(a, b, c\)"),
        (lambda: Conduction(lambda: 1), "kappa must take"),
        (lambda: flow(sources=[lambda state: 0]), r"sources\[0\] must take"),
        (lambda: Wall(lambda x, t: 1), r"velocity must take the arguments \(t\)"),
        (lambda: Wall(temperature=lambda: 1), "temperature must take"),
        (lambda: Dirichlet(lambda x, t: STILL), "Dirichlet's function must take"),
        (lambda: tube({(1, 2): NoTime()}), r"ghost of .* \(inner, normal, t\)"),
        (lambda: flow().run(1, outputs=[lambda: 1]), r"must take the arguments \(solver\)"),
    ],
)
def test_a_function_with_the_wrong_arguments_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_defaults_and_decorators_are_no_wrong_arguments():
    def eta(state, t, scale):
        return scale

    supplied = wraps(eta)(lambda state, t: eta(state, t, 2.0))
    for function in supplied, lambda state, t, scale=2.0: scale, lambda *_: 2.0:
        assert float(Resistivity(function).coefficient(None, None)) == 2


def test_a_kernel_that_would_overflow_the_stack_is_refused(monkeypatch):
    solver = flow()
    monkeypatch.setattr("resource.getrlimit", lambda _: (2**18, 2**18))
    with pytest.raises(ValueError, match=r"needs a stack of .*ulimit -s"):
        solver.step()


@pytest.mark.parallel(2)
def test_ranks_may_build_one_source_in_different_ways():
    def heating(state, t):
        first, second = fd.Constant(1), fd.Constant(2)
        return [0] * 7 + [3 * first + second if WORLD.rank else 2 * second + first]

    solver = MHDSolver(box("interval", 8), STILL, degree=2, sources=[heating])
    solver.run(0.01)
    assert solver.state.dat.data_ro[:, 7] == pytest.approx(1.5 + 5 * 0.01)
