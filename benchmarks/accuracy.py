"""Orders of accuracy and the standard and robustness tests, for docs/validation.md."""

from dataclasses import replace

import firedrake as fd
import numpy as np
from experiments import RUN_HEADER, run_columns, timed_run
from matplotlib.figure import Figure
from pages import check, picture, table
from soak import soak

from firedrake_mhd import EntropyFilter, MHDSolver, plot
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.meshes import DIMENSIONS, bent, box
from firedrake_mhd.cases.waves import LinearWave, Wave

NO_ENTROPY_BOUND = EntropyFilter(entropy_tolerance=1e300)
WAVES = ["alfven", "density", "fast", "slow", "linear-alfven", "entropy"]
T_END = 0.1


def wave_error(case: Wave, mesh: fd.MeshGeometry, degree: int, settings: EntropyFilter) -> float:
    """The error, with a step that keeps the error in time far below that in space."""

    def solve(wave: Wave) -> MHDSolver:
        solver = wave.solver(mesh=mesh, degree=degree, entropy_filter=settings)
        dt = solver._stepper.stable_step() / max(1, 2 ** (degree - 3))
        solver.run(T_END, dt, progress=False)
        return solver

    if degree < 4 or not isinstance(case, LinearWave) or case.flow:
        return case.error(solve(case))
    # The part that is odd in the amplitude has no quadratic term, which would hide the error.
    case = replace(case, amplitude=1e-5)
    up, down = solve(case), solve(replace(case, amplitude=-case.amplitude))
    rest = replace(case, amplitude=0).solver(mesh=mesh, degree=degree)
    up.state.dat.data[:] = (
        rest.state.dat.data_ro + (up.state.dat.data_ro - down.state.dat.data_ro) / 2
    )
    return case.error(up)


def _case(name: str, cell: str) -> Wave:
    case = replace(get_case(f"{name}-wave"), wave_numbers=(1,) * DIMENSIONS[cell])
    return replace(case, amplitude=1e-4) if name == "entropy" else case


def _order(errors: list[float], counts: tuple[int, int], degree: int, label: str) -> str:
    order = np.log(errors[0] / errors[1]) / np.log(counts[1] / counts[0])
    return f"{order:.2f}" + check(abs(order - degree - 1) <= 0.5, f"order of {label}, P{degree}")


def cell_orders() -> str:
    """The Alfvén wave on bent meshes of every cell type, with no entropy bound."""
    rows = []
    for cell, size in DIMENSIONS.items():
        row = [cell]
        for degree in range(7 if size < 3 else 5):
            finest = {1: 64, 2: 32, 3: 12}[size] if degree < 3 else {1: 16, 2: 12, 3: 8}[size]
            finest *= (4, 2)[degree] if degree < 2 else 1
            counts, case = (finest // 2, finest), _case("alfven", cell)
            meshes = [bent(box(cell, count), 0.03) for count in counts]
            errors = [wave_error(case, mesh, degree, NO_ENTROPY_BOUND) for mesh in meshes]
            row.append(_order(errors, counts, degree, cell))
        rows.append(row + ["–"] * (8 - len(row)))
    return table(["", *(f"P{degree}" for degree in range(7))], rows)


def wave_orders() -> str:
    """Each wave with the default filter: the order, and the error over that with no bound."""
    grids = [(cell, p) for cell in ("quadrilateral", "triangle") for p in (2, 3, 4, 5)]
    rows = []
    for cell, degree in [*grids, ("hexahedron", 3), ("tetrahedron", 3)]:
        coarse = 16 if degree == 2 else 8
        counts = {2: (32, 64), 3: (16, 32), 4: (12, 24), 5: (8, 16)}[degree]
        if DIMENSIONS[cell] == 3:
            counts = 8, 12
        meshes = {count: bent(box(cell, count), 0.03) for count in (coarse, *counts)}
        row = [f"{cell} P{degree}, {counts[0]} to {counts[1]}"]
        for name in WAVES:
            case = _case(name, cell)
            found = {
                n: wave_error(case, mesh, degree, EntropyFilter()) for n, mesh in meshes.items()
            }
            errors = [found[count] for count in counts]
            ratio = found[coarse] / wave_error(case, meshes[coarse], degree, NO_ENTROPY_BOUND)
            mark = check(abs(ratio - 1) <= 0.1, f"error of {name} on {cell}, P{degree}")
            row.append(f"{_order(errors, counts, degree, f'{name} on {cell}')} ({ratio:.2f}){mark}")
        rows.append(row)
        print(*row, flush=True)
    return table(["", *WAVES], rows)


def standard_tests() -> str:
    """The cases that are not from the paper, with the defaults."""
    runs = [(name, None, None) for name in ("leblanc", "vacuum", "field-loop", "rotor", "jet")]
    runs += [("blast", 24, riemann) for riemann in ("rusanov", "hll", "hllc", "hlld")]
    figure, rows = Figure(figsize=(15, 5), layout="constrained"), []
    panels = dict(zip(("field-loop", "rotor", "jet"), figure.subplots(1, 3), strict=True))
    for name, cells, riemann in runs:
        case = get_case(name)
        solver = case.solver(cells, riemann=riemann)
        mass = fd.assemble(solver.density * solver.dx)
        seconds = timed_run(solver, case.t_end)
        drift = abs(fd.assemble(solver.density * solver.dx) / mass - 1)
        kept = (
            "inflow" if name == "jet" else f"{drift:.0e}" + check(drift < 1e-12, f"mass of {name}")
        )
        size = f"{cells or case.cells}, P{case.degree}"
        rows.append([name, size, solver.riemann, kept, *run_columns(solver, seconds)])
        if name in panels:
            field = solver.magnetic_field
            shown = {"field-loop": fd.dot(field, field), "jet": fd.ln(solver.density)}
            plot(solver, shown.get(name, "density"), ax=panels[name])
            panels[name].set_title(
                {"field-loop": "|B|²", "jet": "ln ρ"}.get(name, "ρ") + f", {name}"
            )
    header = ["Case", "Cells", "Flux", "Mass drift", *RUN_HEADER]
    return f"{table(header, rows)}\n\n{picture(figure, 'standard_tests', 'Loop, rotor and jet')}"


def random_problems() -> str:
    """The soak."""
    outcomes = soak(range(200))
    failed = [outcome.seed for outcome in outcomes if outcome.error]
    row = [
        len(outcomes),
        f"{len(failed)}" + check(not failed, f"the soak fails for the seeds {failed}"),
        sum(outcome.rejected_steps > 0 for outcome in outcomes),
        sum(outcome.steps for outcome in outcomes),
        sum(outcome.rejected_steps for outcome in outcomes),
    ]
    return table(["Problems", "Failed", "Needed a retry", "Steps", "Rejected steps"], [row])
