"""The CPU time that the defaults need for an error, against Athena++'s, in standard runs."""

import numpy as np
from pages import check, table
from speed import in_turns

from firedrake_mhd.cases import errors, get_case

#: Athena++'s density errors at 64², 128² and 256², and its time at 256². See baseline/README.md.
ATHENA = {
    "orszag-tang": ((1.12e-2, 4.83e-3, 1.74e-3), 1.54),
    "rotor": ((1.35e-1, 6.30e-2, 2.33e-2), 0.7),
    "mild-blast": ((4.77e-2, 2.51e-2, 9.85e-3), 0.75),
}
#: The errors and times of release 2990f0c on the turbulent flow, at 64² and 96².
EARLIER_TURBULENCE = (3.56e-2, 2.14e-2), (0.392, 1.33)
MEASURES = {
    "orszag-tang": errors.orszag_tang_error,
    "rotor": errors.rotor_error,
    "mild-blast": errors.mild_blast_error,
    "turbulence": errors.turbulence_error,
}


def _cost_at(error: float, known_errors: tuple[float, ...], costs: tuple[float, ...]) -> float:
    """By the power law through two recorded runs."""
    return float(
        np.exp(np.polyval(np.polyfit(np.log(known_errors), np.log(costs), 1), np.log(error)))
    )


def athena_cost(name: str, error: float) -> float:
    """From its two finest runs, of which the coarser takes an eighth of the time."""
    known_errors, cost = ATHENA[name]
    return _cost_at(error, known_errors[1:], (cost / 8, cost))


def time_to_error() -> str:
    """Each case at 64²."""
    runs = [(case.solver(64), case.t_end, None) for case in map(get_case, MEASURES)]
    times, yardstick = in_turns(runs)
    rows, ratios = [], []
    for (name, measure), (solver, *_), seconds in zip(MEASURES.items(), runs, times, strict=True):
        error, steps = measure(solver), solver.statistics.steps - 1
        cost = seconds / yardstick["seconds"]
        if name in ATHENA:
            other, theirs = "Athena++", athena_cost(name, error)
            ratios.append(cost / theirs)
        else:
            other, theirs = "release 2990f0c", _cost_at(error, *EARLIER_TURBULENCE)
        ratio = f"{cost / theirs:.2f}" + check(cost <= theirs, f"{name} is faster than {other}")
        rows.append([name, f"{error:.2e}", steps, f"{cost:.3f}", other, f"{theirs:.3f}", ratio])
    mean = np.exp(np.log(ratios).mean())
    header = ["Case", "Density error", "Steps", "Our time", "Against", "Its time", "Ratio"]
    return (
        f"{table(header, rows)}\n\nThe geometric mean against Athena++ is {mean:.2f}"
        f"{check(mean <= 0.5, 'half the time of Athena++')}, for a target of 0.5."
    )
