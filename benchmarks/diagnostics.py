"""What samples, probes, particles and a script's own scheme cost, in steps of Orszag–Tang."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from firedrake import Constant, max_value
from pages import check, table
from ufl.core.expr import Expr

from firedrake_mhd import EntropyFilter, MHDSolver, Particles, ProbeOutput, sample_points
from firedrake_mhd.cases.paper import OrszagTang
from firedrake_mhd.physics.equations import State

#: The runs take turns, each of so long a time, until the end.
TURN, END = 0.02, 0.3


def _seconds(action: Callable, *arguments: object, **options: object) -> float:
    start = time.process_time()
    action(*arguments, **options)
    return time.process_time() - start


def _rusanov(left: State, right: State, normal: Expr) -> Expr:
    speed = max_value(left.signal_speed(normal), right.signal_speed(normal))
    return (left.flux(normal) + right.flux(normal) - speed * (right - left)) / 2


def costs() -> str:
    """At 64² and P3."""
    case, points = OrszagTang(), np.random.default_rng(0).random((100_000, 2))
    mesh, cap = case.mesh(64), Constant(10)

    def solver(**options: object) -> MHDSolver:
        return MHDSolver(mesh, case.initial(mesh), **options)

    with tempfile.TemporaryDirectory() as folder:
        probes = ProbeOutput(Path(folder, "p.csv"), points[:10], ["temperature", "current_density"])
        runs = {
            "plain": (solver(), []),
            "probes": (solver(), [probes]),
            "particles": (solver(), [Particles(points[:10_000])]),
            "rusanov": (solver(riemann="rusanov"), []),
            "flux": (solver(riemann=_rusanov), []),
            "cap": (
                solver(entropy_filter=EntropyFilter(constraints=[lambda q: cap - q.density])),
                [],
            ),
        }
        turns = [
            [_seconds(s.run, t, outputs=outputs, progress=False) for s, outputs in runs.values()]
            for t in np.arange(TURN, END, TURN)
        ]
    # The median leaves out the turns that compile a kernel.
    times = dict(zip(runs, np.transpose(turns), strict=True))
    plain = runs["plain"][0]
    step = np.median(times["plain"]) * len(turns) / plain.statistics.steps
    first, *later = (_seconds(sample_points, plain, "velocity", points) / step for _ in range(6))

    def added(name: str, base: str = "plain") -> float:
        return float(np.median(times[name] / times[base]) - 1)

    figures = [
        ("`sample_points`: v at 100,000 points, the first time", first, 100),
        ("The same points again", np.median(later), 5),
        ("Ten probes of T and J, after each step", added("probes"), 0.2),
        ("10,000 particles", added("particles"), 0.5),
        ("Rusanov's flux from a script, over the built-in one", added("flux", "rusanov"), None),
        ("A cap on ρ that does not bind", added("cap"), None),
    ]
    rows = [
        [name, f"{found:.2f}" + check(most is None or found < most, name), most or "–"]
        for name, found, most in figures
    ]
    return table(["", "Adds, in steps", "Target"], rows)
