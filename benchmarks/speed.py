"""Time per node and stage, in turns with the C baseline."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
from experiments import timed_run
from original_filter import original_algorithm
from pages import check, table

from firedrake_mhd import EntropyFilter, MHDSolver
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.cases.paper import OrszagTang, RayleighTaylor

BASELINE = Path(__file__).parent / "baseline" / "run"
#: The fixed step at 64², for each degree. The paper's is unstable at P4.
STEPS = {2: 4e-4, 3: 4e-4, 4: 3e-4}
#: So many turns, and the seconds that the baseline has for each.
TURNS, BASELINE_TURN = 20, 0.4

#: A solver, its end, and its step.
Run = tuple[MHDSolver, float, float | None]


def _start_baseline(degree: int) -> subprocess.Popen:
    command = [BASELINE, str(degree), "orszag-tang", "64", str(STEPS[degree]), "0.5", "hll"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True)


def _report_of(process: subprocess.Popen) -> dict:
    output = process.communicate()[0]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return json.loads(output)


def baseline(degree: int = 3) -> dict:
    """The baseline's report on Orszag–Tang at 64², to t = 0.5."""
    return _report_of(_start_baseline(degree))


def in_turns(runs: list[Run], degree: int = 3) -> tuple[np.ndarray, dict]:
    """The CPU times of some runs, and the baseline's report.

    A shared machine's speed drifts within seconds, so they and the baseline all run in short turns.
    """
    for solver, *_ in runs:
        solver.step(1e-9)  # compiles its kernel
    seconds, process = np.zeros(len(runs)), _start_baseline(degree)

    def send(number: int) -> None:
        if process.poll() is None:
            os.killpg(process.pid, number)

    try:
        for turn in range(1, TURNS + 1):
            time.sleep(BASELINE_TURN)
            send(signal.SIGSTOP)
            seconds += [timed_run(solver, turn / TURNS * end, dt) for solver, end, dt in runs]
            send(signal.SIGCONT)
        return seconds, _report_of(process)
    finally:
        send(signal.SIGKILL)


def seconds_to(solver: MHDSolver, t_end: float, dt: float | None = None) -> float:
    """The CPU time of `run`, after a tiny step that compiles its kernel."""
    solver.step(1e-9)
    return timed_run(solver, t_end, dt)


def _for_each_node(solver: MHDSolver, seconds: float) -> float:
    """Rejected steps cost time, but do not count."""
    return 1e9 * seconds / (3 * (solver.statistics.steps - 1) * len(solver.state.dat.data_ro))


def stage_times() -> str:
    """Every case of the speed table."""
    quadrilaterals = box("quadrilateral", 64)
    # Name, mesh, degree, step and target, in groups that share a run of the baseline.
    groups = [
        [("Quadrilaterals, P2, 64²", quadrilaterals, 2, STEPS[2], 1.0)],
        [("Quadrilaterals, P4, 64²", quadrilaterals, 4, STEPS[4], 1.0)],
        [
            ("Quadrilaterals, P3, 64²", quadrilaterals, 3, STEPS[3], 0.55),
            ("Quadrilaterals, P3, 16²", box("quadrilateral", 16), 3, 16e-4, 1.5),
            ("Bent quadrilaterals, P3, 64²", bent(quadrilaterals, 0.03), 3, 4e-4, 1.3),
        ],
        [
            ("Triangles, P3, 2×48²", box("triangle", 48), 3, 4e-4, 1.0),
            (
                "Hexahedra, P3, 24²×3",
                box("hexahedron", (24, 24, 3), 0, (1, 1, 1 / 8)),
                3,
                8e-4,
                0.75,
            ),
            (
                "Tetrahedra, P3, 6×16²×3",
                box("tetrahedron", (16, 16, 3), 0, (1, 1, 3 / 16)),
                3,
                6e-4,
                1.4,
            ),
        ],
    ]
    rows, paper = [], EntropyFilter.paper()
    for group in groups:
        runs = [
            (OrszagTang().solver(mesh=mesh, degree=degree, entropy_filter=paper), 0.5, dt)
            for _, mesh, degree, dt, _ in group
        ]
        times, yardstick = in_turns(runs, group[0][2])
        for (name, *_, target), (solver, *_), seconds in zip(group, runs, times, strict=True):
            ours, theirs = _for_each_node(solver, seconds), yardstick["ns_per_node_stage"]
            ratio = f"{ours / theirs:.2f}" + check(ours <= target * theirs, name)
            share = f"{solver.statistics.filtered_share:.0%}"
            rows.append([name, share, f"{ours:.0f}", f"{theirs:.0f}", ratio, target])
    return table(["Case", "Filtered", "ns", "Baseline's ns", "Ratio", "Target"], rows)


def filter_algorithms() -> str:
    """Whole runs of weakly magnetised Rayleigh–Taylor with each algorithm."""
    rows = []
    for degree, cells in (3, 6), (4, 5):
        fast, original = (
            RayleighTaylor(0.1).solver(cells, degree=degree, entropy_filter=EntropyFilter.paper())
            for _ in range(2)
        )
        with original_algorithm():
            original.step(1e-9)
        fast.step(1e-9)
        seconds, gap = np.zeros(2), None
        for t in 0.02, 0.25, 0.5, 0.75, 1:
            seconds += [seconds_to(solver, t, 2e-3) for solver in (fast, original)]
            if gap is None:  # later on, the instability amplifies the root finder's tolerance
                gap = np.abs(fast.state.dat.data_ro - original.state.dat.data_ro).max()
        rows.append(
            [
                f"P{degree}, {cells}×{cells}×{2 * cells}",
                f"{fast.statistics.filtered_share:.0%}",
                *(f"{s:.1f}" for s in seconds),
                f"{seconds[1] / seconds[0]:.1f}",
                f"{gap:.0e}" + check(gap < 1e-5, "the two algorithms agree"),
            ]
        )
    return table(["Mesh", "Filtered", "Fast, s", "Original, s", "Gain", "Difference"], rows)
