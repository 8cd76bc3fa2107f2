"""Measure the costs in docs/diffusion.md, as CPU time. The machine should be otherwise idle."""

import time

import numpy as np
import pages
from pages import check, table
from problems.damped_waves import DampedAlfvenWave

from firedrake_mhd import Conduction, MHDSolver, Resistivity, Viscosity
from firedrake_mhd.cases.meshes import DIMENSIONS, box
from firedrake_mhd.time_stepping.runge_kutta import FOUR_STAGES

#: The cell, the degree, and the cells along an axis.
MESHES = (
    ("quadrilateral", 3, 64),
    ("triangle", 3, 48),
    ("hexahedron", 3, 12),
    ("tetrahedron", 2, 10),
)


def step_time(solver: MHDSolver, steps: int = 3) -> float:
    """Without the copies that frame a run."""
    start = time.process_time()
    for _ in range(steps):
        solver._stepper.step()  # noqa: SLF001
    return (time.process_time() - start) / steps


def stage_costs() -> str:
    """A smooth wave, on which the filter is idle and the ideal stage is at its cheapest."""
    both = [Resistivity(1e-5), Viscosity(1e-5)]
    choices = [], both, [*both, Conduction(1e-5, along_field=True)]
    rows = []
    for cell, degree, cells in MESHES:
        mesh = box(cell, cells)
        start = DampedAlfvenWave((1,) * DIMENSIONS[cell]).initial(mesh)
        solvers = [MHDSolver(mesh, start, degree=degree, diffusion=terms) for terms in choices]
        ideal, two, three = np.min([[step_time(s) for s in solvers] for _ in range(12)], axis=0)
        nodes = len(solvers[0].state.dat.data_ro)
        mark = check(two <= 2 * ideal, f"a stage on {cell}s costs at most twice an ideal one")
        rows.append(
            [
                f"P{degree} {cell}",
                nodes,
                f"{ideal / len(FOUR_STAGES.stages) / nodes * 1e9:.0f}",
                f"{two / ideal:.2f}{mark}",
                f"{three / ideal:.2f}",
            ]
        )
    header = ["Cell", "Nodes", "Ideal stage, ns a node", "With η and μ (target 2)", "And κ along B"]
    return table(header, rows)


def speed_up() -> str:
    """A damped Alfvén wave on 32² cells of P3, for 20 of the waves' steps."""
    mesh, rows = box("quadrilateral", 32), []
    # A first step is explicit, and its inverse is the sum of those of the two limits.
    of_waves, of_both = (DampedAlfvenWave((1, 1), size).solver(mesh=mesh).step() for size in (0, 1))
    for ratio in 20, 100:
        case, times, errors = DampedAlfvenWave((1, 1), ratio / (of_waves / of_both - 1)), [], []
        for dt in None, of_waves / (ratio + 1):
            case.solver(mesh=mesh).run(2 * of_waves, dt, progress=False)  # compiles the kernels
            solver, start = case.solver(mesh=mesh), time.process_time()
            solver.run(20 * of_waves, dt, progress=False)
            times.append(time.process_time() - start)
            errors.append(case.error(solver) / 0.1)
        gain = times[1] / times[0]
        mark = check(ratio != 100 or gain >= 4, "super-steps are 4 times faster at a ratio of 100")
        rows.append([ratio, f"{gain:.1f}{mark}", *(f"{error:.0e}" for error in errors)])
    header = ["Waves' step over diffusion's", "Speed-up", "Error over amplitude", "If explicit"]
    return table(header, rows)


if __name__ == "__main__":
    pages.main("diffusion.md", {"stage-costs": stage_costs, "speed-up": speed_up}, __doc__)
