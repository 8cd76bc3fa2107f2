"""The standard and robustness tests, for docs/validation.md."""

import firedrake as fd
from experiments import RUN_HEADER, run_columns, timed_run
from matplotlib.figure import Figure
from pages import check, picture, table
from soak import soak

from firedrake_mhd import plot
from firedrake_mhd.cases import get_case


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
    outcomes = soak(range(2000))
    failed = [outcome.seed for outcome in outcomes if outcome.error]
    row = [
        len(outcomes),
        f"{len(failed)}" + check(not failed, f"the soak fails for the seeds {failed}"),
        sum(outcome.rejected_steps > 0 for outcome in outcomes),
        sum(outcome.steps for outcome in outcomes),
        sum(outcome.rejected_steps for outcome in outcomes),
    ]
    return table(["Problems", "Failed", "Needed a retry", "Steps", "Rejected steps"], [row])
