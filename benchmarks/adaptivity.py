"""Measure the figures in docs/refinement.md. The machine should be otherwise idle."""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from itertools import zip_longest

import firedrake as fd
import numpy as np
import pages
from matplotlib.figure import Figure
from mpi4py import MPI
from pages import check, picture, table
from problems import localised
from problems.localised import SmallBlast, alfven_wave
from problems.self_gravity import energies, larson_penston_numbers, runaway_collapse
from soak import soak

from firedrake_mhd import MHDSolver, Refinement, plot
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.errors import mean_density
from firedrake_mhd.cases.meshes import bent, box

#: The runs of a comparison take so many turns, since a shared machine's speed drifts.
TURNS = 40
COMPARED = "Problem", "Cells", "Times faster", "Regrids", "Difference"


class TimedRun:
    """The CPU time of a run's steps and regrids, and the part of it that regrids add."""

    def __init__(
        self, case: Case, cells: int, levels: int = 0, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> None:
        def solver() -> MHDSolver:
            refinement = Refinement(levels) if levels else None
            return case.solver(mesh=case.mesh(cells, comm), refinement=refinement)

        solver().run(case.t_end / 50, progress=False)  # compiles the kernels
        self.solver, self._t_end = solver(), case.t_end
        self._stepper = self.solver.live_state.stepper
        self.seconds: list[float] = []
        self.cells: list[int] = []

    def advance(self, t: float) -> None:
        """To some time or just beyond, so that the turns add no steps."""
        while self._stepper.t < t:
            start = time.perf_counter()
            self._stepper.step(self._t_end)
            self.seconds.append(time.perf_counter() - start)
            self.cells.append(self._stepper.backend.problem.discretisation.global_cell_count)

    def regrid_share(self) -> float:
        """A regrid also slows the two steps after it, which bind their kernels anew."""
        interval = self._stepper.regrid.interval
        rounds = np.reshape(
            self.seconds[: len(self.seconds) // interval * interval], (-1, interval)
        )
        return 1 - interval * rounds[:, 2:].mean(axis=1).sum() / rounds.sum()


def in_turns(runs: Sequence[TimedRun], t_end: float) -> list[float]:
    """Each run's time."""
    for t in np.linspace(0, t_end, TURNS + 1)[1:]:
        for run in runs:
            run.advance(t)
    return [sum(run.seconds) for run in runs]


def _divergence(solver: MHDSolver) -> float:
    return fd.assemble(abs(solver.div_b) * solver.dx)


def _totals(solver: MHDSolver) -> np.ndarray:
    """Less the energy that cold cells give up, on a uniform mesh too."""
    totals = np.array([fd.assemble(solver.state[c] * solver.dx) for c in (0, 1, 7)])
    return totals - [0, 0, solver.statistics.dual_energy_error]


class Comparison:
    """A refined run beside the uniform one of its finest level, both at their end."""

    def __init__(self, name: str, case: Case, cells: int, levels: int, kept: Callable) -> None:
        finest = cells << levels
        # These also compile any kernel that is needed only late in a run.
        (half := case.solver(finest // 2)).run(case.t_end, progress=False)
        case.solver(cells, refinement=Refinement(levels)).run(case.t_end, progress=False)
        runs = uniform, refined = TimedRun(case, finest), TimedRun(case, cells, levels)
        self.solvers, dimension = [run.solver for run in runs], half.mesh.geometric_dimension
        before, seconds = [kept(each) for each in self.solvers], in_turns(runs, case.t_end)
        for solver in self.solvers:
            solver.run(case.t_end, progress=False)
        self.drifts = [
            np.abs(kept(solver) - first).max() / np.abs(first).max()
            for solver, first in zip(self.solvers, before, strict=True)
        ]
        wanted, *others = (mean_density(s, (finest,) * dimension) for s in (*self.solvers, half))
        own, of_half = (np.abs(each - wanted).mean() for each in others)
        gain, share, power = seconds[0] / seconds[1], refined.regrid_share(), "²³"[dimension - 2]
        self.row = [
            f"{name}, {cells}{power} to {finest}{power}",
            f"{np.mean(refined.cells) / uniform.cells[0]:.0%}",
            f"{gain:.1f}" + check(gain >= 4 or name != "Small blast", f"gain on {name}"),
            f"{share:.0%}" + check(share < 0.2, f"regrids' share on {name}"),
            f"{own / of_half:.2g}" + check(own < of_half / 4, f"difference on {name}"),
        ]


def gains() -> str:
    """Against the uniform mesh of the finest level."""
    rows, figure = [], Figure(figsize=(15, 4.4), layout="constrained")
    problems = [
        ("Small blast", localised.SmallBlast(), 16, 3),
        ("Rotor", get_case("rotor"), 16, 3),
        ("Current sheet", localised.CurrentSheet(), 16, 3),
        ("Blast in 3D", localised.SmallBlast3D(), 8, 2),
        ("Small blast on triangles", localised.SmallBlastOnTriangles(), 12, 3),
        ("Blast on tetrahedra", localised.SmallBlastOnTetrahedra(), 5, 2),
    ]
    for problem, ax in zip_longest(problems, figure.subplots(1, 3)):
        found, name = Comparison(*problem, _totals), problem[0]
        (uniform, refined), drift = found.solvers, found.drifts[1]
        divergence = _divergence(refined) / _divergence(uniform)
        rows.append(
            [
                *found.row,
                f"{divergence:.2f}" + check(divergence <= 2, f"∇·B on {name}"),
                f"{drift:.0e}" + check(drift < 1e-11, f"conservation on {name}"),
            ]
        )
        if ax:
            plot(refined, "density", edges=True, title=name, ax=ax)
    header = [*COMPARED, "∇·B", "Drift"]
    return f"{table(header, rows)}\n\n{picture(figure, 'refinement', 'Density and cells')}"


def cold_sphere() -> str:
    """The same with self-gravity."""
    found = Comparison("Cold sphere", localised.ColdSphere(), 12, 3, lambda s: energies(s).sum())
    row = [*found.row, *(f"{drift:.0e}" for drift in found.drifts[::-1])]
    return table([*COMPARED, "Change of energy", "On the uniform mesh"], [row])


def runaway() -> str:
    """Through twelve levels."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "refinement has reached max_cells")
        found = runaway_collapse(10.0 ** np.arange(2, 8), 1500)
    rows = [
        [f"{density:.0e}", f"{t:.5f}", int(level), f"{number:.2f}"]
        for (density, t, level), number in zip(
            found[1:], larson_penston_numbers(found), strict=True
        )
    ]
    return table(["Central ρ", "t", "Finest level", "4πGρ(t₀ − t)²"], rows)


def hanging_orders() -> str:
    """An Alfvén wave crosses a refined ball."""
    rows = []
    grids = [("quadrilateral", degree, False, (8, 16, 32)) for degree in (1, 2, 3, 4)]
    grids += [("quadrilateral", 3, True, (8, 16, 32)), ("hexahedron", 2, False, (4, 8, 16))]
    grids += [("triangle", degree, degree == 3, (8, 16, 32)) for degree in (1, 2, 3)]
    grids += [("tetrahedron", 2, False, (6, 12))]
    for cell, degree, is_curved, sizes in grids:
        errors = []
        for cells in sizes:
            mesh = bent(box(cell, cells), 0.03, 2) if is_curved else box(cell, cells)
            region = sum((x - 0.5) ** 2 for x in fd.SpatialCoordinate(mesh)) < 0.3**2
            refinement = Refinement(1, indicator=False, region=region)
            solver = MHDSolver(mesh, alfven_wave(mesh, 0), degree=degree, refinement=refinement)
            solver.run(
                0.5, dt=0.05 / cells ** ((degree + 1) / 3) if degree > 2 else None, progress=False
            )
            error = solver.magnetic_field - alfven_wave(solver.mesh, 0.5).magnetic_field
            errors.append(fd.assemble(error**2 * fd.dx(degree=2 * degree + 3)) ** 0.5)
        order, name = np.log2(errors[-2] / errors[-1]), f"{'curved ' * is_curved}{cell}"
        mark = check(order >= degree + 0.5, f"order of P{degree} on {name} cells")
        rows.append([name, f"P{degree}", sizes[-1], f"{errors[-1]:.1e}", f"{order:.2f}{mark}"])
    return table(["Cells", "Degree", "Along a side", "L2 error of B", "Order"], rows)


def hard_problems() -> str:
    """The paper's blast, the jet, and the soak."""
    rows, figure = [], Figure(figsize=(15, 5), layout="constrained")
    meshes = {"blast": box("quadrilateral", 16, -0.5, 0.5), "jet": get_case("jet").mesh(8)}
    meshes["blast on its own triangles"] = get_case("blast").mesh(8)
    for (name, mesh), ax in zip(meshes.items(), figure.subplots(1, 3), strict=True):
        solver = (case := get_case(name.split()[0])).solver(mesh=mesh, refinement=Refinement(3))
        solver.run(case.t_end, progress=False)
        rows.append([name, 1, 0, solver.statistics.steps, solver.statistics.rejected_steps])
        plot(solver, "density", log=name == "jet", title=f"ρ, {name}", ax=ax)
    outcomes = soak(range(300), refined=True)
    failed = [outcome.seed for outcome in outcomes if outcome.error]
    mark = check(not failed, f"the refined soak fails for the seeds {failed}")
    steps = np.sum([(each.steps, each.rejected_steps) for each in outcomes], axis=0)
    rows.append(["random Riemann problems", len(outcomes), f"{len(failed)}{mark}", *steps])
    header = ["Problem", "Runs", "Failed", "Steps", "Rejected steps"]
    return f"{table(header, rows)}\n\n{picture(figure, 'refined_blast_and_jet', 'Blast and jet')}"


def _efficiency() -> float:
    """The small blast on all ranks together, and in turn on each alone."""
    world, case = MPI.COMM_WORLD, SmallBlast()
    runs = [TimedRun(case, 16, 3, comm) for comm in (MPI.COMM_SELF, world)]
    for t in np.linspace(0, case.t_end, TURNS + 1)[1:]:
        for run in runs:
            world.Barrier()
            run.advance(t)
    alone, together = np.mean(world.allgather([sum(run.seconds) for run in runs]), axis=0)
    return alone / together / world.size


def _print_efficiencies() -> None:
    shares = [_efficiency() for _ in range(7)]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(shares))


def two_ranks() -> str:
    """Against two serial runs side by side."""
    script = "import adaptivity; adaptivity._print_efficiencies()"
    command = "mpiexec", "-n", "2", sys.executable, "-c", script
    # Starting MPI has added variables behind Python's back, with which a child's own would fail.
    output = subprocess.check_output(command, cwd=os.path.dirname(__file__), env=dict(os.environ))
    least, share, most = np.percentile(json.loads(output.splitlines()[-1]), (0, 50, 100))
    mark = check(share >= 0.75, "two ranks with refinement")
    return (
        f"On the small blast, two ranks reach {share:.0%}{mark} of the throughput of two serial "
        f"runs side by side. That is the median of seven runs, from {least:.0%} to {most:.0%}."
    )


SECTIONS = {
    "gains": gains,
    "cold-sphere": cold_sphere,
    "runaway": runaway,
    "refined-ranks": two_ranks,
    "hanging-orders": hanging_orders,
    "refined-robustness": hard_problems,
}

if __name__ == "__main__":
    pages.main("refinement.md", SECTIONS, __doc__)
