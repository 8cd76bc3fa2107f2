"""The CPU time that the defaults need for an error, against Athena++'s, in standard runs."""

import numpy as np
from pages import check, table
from problems import references
from problems.turbulence import Turbulence3D
from speed import in_turns

from firedrake_mhd.cases import errors, get_case

#: For each of Athena++'s reconstructions, its density errors at 128² and 256², and its time at
#: 256². baseline/README.md has their source.
ATHENA = {
    "orszag-tang": {"linear": (4.83e-3, 1.74e-3, 1.36), "parabolic": (2.94e-3, 9.54e-4, 2.85)},
    "rotor": {"linear": (6.30e-2, 2.33e-2, 0.7)},
    "mild-blast": {"linear": (2.51e-2, 9.85e-3, 0.62), "parabolic": (1.61e-2, 5.96e-3, 1.24)},
}
#: The most that any case's ratio may be, and their geometric mean.
TARGET, MEAN_TARGET = 0.7, 0.5
MEASURES = {
    "orszag-tang": errors.orszag_tang_error,
    "rotor": references.rotor_error,
    "mild-blast": references.mild_blast_error,
    "turbulence": references.turbulence_error,
    "turbulence-3d": references.turbulence_error,
}


def athena_cost(name: str, reconstruction: str, error: float) -> float:
    """By the power law through its two runs, of which the coarser takes an eighth of the time."""
    coarse, fine, cost = ATHENA[name][reconstruction]
    return float(cost / 8 ** (np.log(error / fine) / np.log(coarse / fine)))


def comparison(results: dict[str, tuple[float, int, float]]) -> str:
    """Each case's error, steps and time, beside the cheaper of Athena++'s reconstructions."""
    rows, ratios = [], []
    for name, (error, steps, cost) in results.items():
        against = ["–"] * 3
        if name in ATHENA:
            theirs, scheme = min((athena_cost(name, each, error), each) for each in ATHENA[name])
            ratios.append(cost / theirs)
            mark = check(ratios[-1] <= TARGET, f"{name} in {TARGET} of its time")
            against = [scheme, f"{theirs:.2f}", f"{ratios[-1]:.2f}{mark}"]
        rows.append([name, f"{error:.2e}", steps, f"{cost:.3f}", *against])
    mean = np.exp(np.log(ratios).mean())
    mark = check(mean <= MEAN_TARGET, f"{MEAN_TARGET} of the time of Athena++")
    header = ["Case", "Density error", "Steps", "Our time", "Athena++", "Its time", "Ratio"]
    return (
        f"{table(header, rows)}\n\nThe geometric mean of the ratios is {mean:.2f}{mark}. "
        f"The targets are at most {MEAN_TARGET} for that, and {TARGET} for each case."
    )


def time_to_error() -> str:
    """Each case at 64², or 16³."""
    *planar, _ = MEASURES
    cases = [*((get_case(name), 64) for name in planar), (Turbulence3D(), 16)]
    for case, cells in cases:  # the kernels of shocks and of cold cells are made when first needed
        case.solver(cells).run(case.t_end, progress=False)
    runs = [(case.solver(cells), case.t_end, None) for case, cells in cases]
    times, yardstick = in_turns(runs)
    results = {}
    for (name, measure), (solver, *_), seconds in zip(MEASURES.items(), runs, times, strict=True):
        results[name] = measure(solver), solver.statistics.steps - 1, seconds / yardstick["seconds"]
    return comparison(results)
