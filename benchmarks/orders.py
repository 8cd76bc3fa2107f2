"""Orders of accuracy, for docs/validation.md."""

from dataclasses import replace
from math import factorial

import numpy as np
from pages import check, table

from firedrake_mhd import EntropyFilter, MHDSolver
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.meshes import DIMENSIONS, bent, box
from firedrake_mhd.cases.waves import AlfvenWave, LinearWave, Wave, mean_length

DEFAULT, UNBOUNDED = EntropyFilter(), EntropyFilter(entropy_tolerance=1e300)
WAVES = ["alfven", "density", "fast", "slow", "linear-alfven", "entropy"]
T_END = 0.25
#: For each degree from 0, the cells along an axis of the coarser mesh. The finer has twice as many.
COARSE = {
    "interval": (128, 32, 16, 8, 8, 6, 4),
    "triangle": (64, 32, 24, 12, 8, 8, 6),
    "quadrilateral": (64, 32, 24, 12, 8, 8, 6),
    "tetrahedron": (16, 8, 6, 6, 4),
    "hexahedron": (24, 12, 8, 6, 4),
}
#: The same for `wave_orders`, whose 2D waves are shorter.
WAVE_GRIDS = [
    *(
        (cell, degree, count)
        for cell in ("quadrilateral", "triangle")
        for degree, count in ((2, 32), (3, 16), (4, 12), (5, 10))
    ),
    ("hexahedron", 3, 8),
    ("tetrahedron", 3, 6),
]


def wave_error(case: Wave, cell: str, count: int, degree: int, settings: EntropyFilter) -> float:
    """The error on a bent box, with a step that keeps the error in time far below that in space."""
    mesh, half_phase = bent(box(cell, count), 0.03), np.pi * np.linalg.norm(case.wave_numbers)
    spatial_error = (half_phase / count) ** (degree + 1) / factorial(degree + 1)
    accurate_step = (0.03 * spatial_error) ** (1 / 3) / (2 * half_phase * case.speed)

    def solve(wave: Wave) -> MHDSolver:
        solver = wave.solver(mesh=mesh, degree=degree, entropy_filter=settings)
        solver.run(T_END, min(accurate_step, solver._stepper.stable_step()), progress=False)
        return solver

    if not isinstance(case, LinearWave) or case.flow:
        return case.error(solve(case))
    # The exact solution is linear in the amplitude, so the quadratic term would hide the error.
    if degree < 4:
        weak = replace(case, amplitude=1e-7)
        return weak.error(solve(weak))
    # Here it would do so at any amplitude above round-off, but the odd part has no such term.
    up, down = replace(case, amplitude=1e-5), replace(case, amplitude=-1e-5)
    return mean_length((up.miss(solve(up)) - down.miss(solve(down))) / 2, degree)


def _order(errors: list[float], degree: int, label: str) -> str:
    order = np.log2(errors[0] / errors[1])
    return f"{order:.2f}" + check(abs(order - degree - 1) <= 0.5, f"order of {label}, P{degree}")


def cell_orders() -> str:
    """The Alfvén wave on bent meshes of every cell type, with no entropy bound."""
    rows = []
    for cell, counts in COARSE.items():
        row, case = [cell], AlfvenWave((1,) * DIMENSIONS[cell])
        for degree, count in enumerate(counts):
            errors = [wave_error(case, cell, n, degree, UNBOUNDED) for n in (count, 2 * count)]
            row.append(f"{_order(errors, degree, cell)} ({count})")
        rows.append(row + ["–"] * (8 - len(row)))
        print(*row, flush=True)
    return table(["", *(f"P{degree}" for degree in range(7))], rows)


def wave_orders() -> str:
    """Each wave with the default filter: the order, and the error over that with no bound."""
    rows = []
    for cell, degree, count in WAVE_GRIDS:
        row = [f"{cell} P{degree} ({count})"]
        for name in WAVES:
            case, label = get_case(f"{name}-wave"), f"{name} on {cell}"
            if DIMENSIONS[cell] == 3:
                case = replace(case, wave_numbers=(1, 1, 1))
            if name == "entropy":  # It is exact at any amplitude, so it can stay clear of noise.
                case = replace(case, amplitude=1e-4)
            errors = [wave_error(case, cell, n, degree, DEFAULT) for n in (count, 2 * count)]
            ratio = errors[0] / wave_error(case, cell, count, degree, UNBOUNDED)
            mark = check(abs(ratio - 1) <= 0.1, f"error of {label}, P{degree}")
            row.append(f"{_order(errors, degree, label)} [{ratio:.2f}]{mark}")
        rows.append(row)
        print(*row, flush=True)
    return table(["", *WAVES], rows)
