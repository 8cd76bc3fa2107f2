"""Error against CPU time, for both filters and three degrees."""

import numpy as np
from matplotlib.figure import Figure
from pages import picture
from speed import baseline, seconds_to
from time_to_error import ATHENA

from firedrake_mhd import EntropyFilter
from firedrake_mhd.cases.errors import orszag_tang_error
from firedrake_mhd.cases.paper import OrszagTang
from firedrake_mhd.cases.waves import AlfvenWave

#: Orszag–Tang's cells along an axis for each degree, which give similar numbers of nodes.
SIZES = {2: (32, 48, 64, 96), 3: (24, 32, 48, 64), 4: (16, 24, 32, 48)}


def work_precision() -> str:
    """Both problems to t = 0.5, with the automatic step."""
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    wave_axes, vortex_axes = figure.subplots(1, 2)
    wave = AlfvenWave()
    for degree, sizes in SIZES.items():
        for name, settings, style in (
            ("default", None, "o-"),
            ("published", EntropyFilter.paper(), "s:"),
        ):
            for axes, case, counts, measure in (
                (wave_axes, wave, (8, 16, 32), wave.error),
                (vortex_axes, OrszagTang(), sizes, orszag_tang_error),
            ):
                solvers = [case.solver(n, degree=degree, entropy_filter=settings) for n in counts]
                points = [(seconds_to(solver, 0.5), measure(solver)) for solver in solvers]
                label, colour = f"P{degree}, {name}", f"C{degree - 2}"
                axes.loglog(*np.transpose(points), style, color=colour, label=label)
    standard_run = baseline()["seconds"]
    for (scheme, (*errors, cost)), style in zip(
        ATHENA["orszag-tang"].items(), ("k*--", "kx-."), strict=True
    ):
        seconds = standard_run * np.array([cost / 8, cost])
        vortex_axes.loglog(seconds, errors, style, label=f"Athena++, {scheme} (recorded)")
    wave_axes.set(title="Alfvén wave", xlabel="CPU seconds", ylabel="mean error")
    vortex_axes.set(title="Orszag–Tang", xlabel="CPU seconds", ylabel="density error")
    vortex_axes.legend()
    return picture(figure, "work_precision", "Error against CPU time")
