"""Orders of accuracy, for docs/validation.md."""

from dataclasses import replace
from math import factorial

import firedrake as fd
import numpy as np
from pages import check, table
from problems.manufactured import Manufactured

from firedrake_mhd import EntropyFilter, MHDSolver
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.meshes import DIMENSIONS, bent, box
from firedrake_mhd.cases.waves import AlfvenWave, LinearWave, SlowWave, Wave, mean_length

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
#: For `wave_orders` in each dimension: cell types, degrees, and two numbers of cells along an axis.
WAVE_GRIDS = {
    2: [
        (cell, degree, (count, 2 * count))
        for cell in ("quadrilateral", "triangle")
        for degree, count in ((2, 32), (3, 16), (4, 12), (5, 10))
    ],
    3: [("hexahedron", 3, (8, 16)), ("tetrahedron", 3, (8, 12))],
}


def wave_error(case: Wave, cell: str, count: int, degree: int, settings: EntropyFilter) -> float:
    """The error on a bent box, with a step that keeps the error in time far below that in space."""
    mesh, half_phase = bent(box(cell, count), 0.03), np.pi * np.linalg.norm(case.wave_numbers)
    spatial_error = (half_phase / count) ** (degree + 1) / factorial(degree + 1)
    accurate_step = (0.03 * spatial_error) ** (1 / 3) / (2 * half_phase * case.speed)

    def solve(wave: Wave) -> MHDSolver:
        solver, probe = (
            wave.solver(mesh=mesh, degree=degree, entropy_filter=settings) for _ in range(2)
        )
        solver.run(T_END, min(accurate_step, probe.step()), progress=False)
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


def _order(errors: list[float], degree: int, label: str, refinement: float = 2) -> str:
    order = np.log(errors[0] / errors[1]) / np.log(refinement)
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


def manufactured_orders() -> str:
    """Each quantity of the manufactured solution at P3, and the order in time."""
    case, names = Manufactured(), ("density", "velocity", "magnetic_field", "pressure")
    errors = []
    for count in 32, 64:
        solver = case.solver(count, entropy_filter=UNBOUNDED)
        solver.run(case.t_end, 0.02 / count, progress=False)
        exact = case.exact(solver.mesh, fd.Constant(case.t_end))
        errors.append([mean_length(getattr(solver, q) - getattr(exact, q), 3) for q in names])
    row = [_order(pair, 3, name) for name, *pair in zip(names, *errors, strict=True)]

    states = []
    for dt in 2e-3, 1e-3, 5e-4:
        solver = case.solver(3, entropy_filter=UNBOUNDED)
        solver.run(case.t_end, dt, progress=False)
        states.append(solver.state.dat.data_ro)
    changes = [float(np.linalg.norm(change)) for change in np.diff(states, axis=0)]
    return table(["ρ", "v", "B", "P", "In time"], [[*row, _order(changes, 2, "SSPRK3")]])


def wave_orders(dimension: int) -> str:
    """Each wave with the default filter: the order, and the error over that with no bound."""
    rows = []
    for cell, degree, (coarse, fine) in WAVE_GRIDS[dimension]:
        row = [f"{cell} P{degree}, {coarse} to {fine}"]
        for name in WAVES:
            case, label = get_case(f"{name}-wave"), f"{name} on {cell}"
            if dimension == 3:
                case = replace(case, wave_numbers=(1, 1, 1))
            if name == "entropy":  # It is exact at any amplitude, so it can stay clear of noise.
                case = replace(case, amplitude=1e-4)
            errors = [wave_error(case, cell, n, degree, DEFAULT) for n in (coarse, fine)]
            ratio = errors[0] / wave_error(case, cell, coarse, degree, UNBOUNDED)
            mark = check(abs(ratio - 1) <= 0.1, f"error of {label}, P{degree}")
            row.append(f"{_order(errors, degree, label, fine / coarse)} [{ratio:.2f}]{mark}")
        rows.append(row)
        print(*row, flush=True)
    return table(["", *WAVES], rows)


def coarse_waves() -> str:
    """The default filter's error over that with no bound, at 8² cells and the automatic step."""
    rows = []
    for cell, degree, _ in WAVE_GRIDS[2]:
        count = 16 if degree == 2 else 8
        mesh, row = bent(box(cell, count), 0.03), [f"{cell} P{degree}, {count}"]
        for name in WAVES:
            case, errors = get_case(f"{name}-wave"), []
            for settings in DEFAULT, UNBOUNDED:
                solver = case.solver(mesh=mesh, degree=degree, entropy_filter=settings)
                solver.run(case.t_end, progress=False)
                errors.append(case.error(solver))
            ratio = errors[0] / errors[1]
            row.append(f"{ratio:.2f}" + check(abs(ratio - 1) <= 0.1, f"coarse {name}, {row[0]}"))
        rows.append(row)
    return table(["", *WAVES], rows)


def aligned_field() -> str:
    """The slow wave at P2, turned so that the field lies along the cells' edges."""
    case, rows = SlowWave((1, 1), amplitude=1e-7), []
    for riemann in "hll", "hlld":
        errors = []
        for count in 32, 64:
            mesh = bent(box("quadrilateral", count), 0.03)
            solver = case.solver(mesh=mesh, degree=2, riemann=riemann)
            solver.run(T_END, progress=False)
            errors.append(case.error(solver) / case.amplitude)
        rows.append([riemann, f"{errors[1]:.1e}", f"{np.log2(errors[0] / errors[1]):.2f}"])
    return table(["Flux", "Error over amplitude at 64²", "Order from 32²"], rows)
