"""The paper's six experiments, for docs/validation.md."""

import time

import numpy as np
from firedrake import Function, assemble
from pages import check, picture, table

from firedrake_mhd import EntropyFilter, MHDSolver, sample_grid
from firedrake_mhd.cases import errors, figures
from firedrake_mhd.cases.paper import Blast, BrioWu, OrszagTang, RayleighTaylor, ShockCloud, Vortex
from firedrake_mhd.outputs.plotting import panels

#: From an independent C implementation of the published scheme, at 20, 25, 33 and 40 cells.
SIZES = (20, 25, 33, 40)
BASELINE_ERRORS = {
    2: (8.19e-4, 3.77e-4, 2.03e-4, 1.20e-4),
    3: (1.03e-4, 4.17e-5, 1.49e-5, 1.15e-5),
    4: (3.52e-5, 3.87e-6, 9.81e-7, 9.32e-7),
    5: (1.62e-6, 6.07e-7, 1.77e-7, 1.43e-7),
}
BASELINE_LIMITING = {
    3: (1.64e-5, 9.99e-6, 7.85e-6, 2.09e-5),
    4: (1.89e-5, 3.85e-8, 6.44e-8, 2.48e-6),
}
FILTERS = {"published": EntropyFilter.paper(), "default": EntropyFilter()}
RUN_HEADER = ["Least ρ", "Least P", "Filtered", "Steps (rejected)", "CPU s"]


def timed_run(solver: MHDSolver, t_end: float, dt: float | None = None) -> float:
    """Run, and return the CPU time."""
    start = time.process_time()
    solver.run(t_end, dt, progress=False)
    return time.process_time() - start


def least(solver: MHDSolver) -> tuple[float, float]:
    """The least nodal density and pressure."""
    pressure = Function(solver.state.function_space().sub(0).collapse()).interpolate(
        solver.pressure
    )
    return solver.state.dat.data_ro[:, 0].min(), pressure.dat.data_ro.min()


def run_columns(solver: MHDSolver, seconds: float) -> list[str]:
    """The entries under `RUN_HEADER`."""
    totals, (density, pressure) = solver.statistics, least(solver)
    return [
        f"{density:.3g}",
        f"{pressure:.3g}" + check(density > 0 and pressure > 0, "positivity"),
        f"{totals.filtered_share:.1%}",
        f"{totals.steps} ({totals.rejected_steps})",
        f"{seconds:.0f}",
    ]


def vortex() -> str:
    """The paper's two tables, and the distance from the baseline's."""
    entries = {
        degree: {cells: errors.vortex_entries(cells, degree) for cells in paper}
        for degree, paper in errors.PAPER_VORTEX_ERRORS.items()
    }
    rows = []
    for degree, expected in BASELINE_ERRORS.items():
        error, limiting = np.array([entries[degree][cells] for cells in SIZES]).T
        gaps = [np.abs(error / expected - 1).max()]
        if degree in BASELINE_LIMITING:
            gaps.append(np.abs(limiting / BASELINE_LIMITING[degree] - 1).max())
        defaults = []
        for cells in SIZES:
            solver = Vortex().solver(cells, degree=degree)
            solver.run(Vortex.t_end, 1e-4, progress=False)
            defaults.append(errors.vortex_error(solver))
        ratios = np.array(defaults) / error
        marks = [f"{gap:.1%}" + check(gap < 0.05, f"vortex P{degree}") for gap in gaps]
        verdict = check(ratios.max() < 1.005, f"default filter on the vortex, P{degree}")
        rows.append(
            [f"P{degree}", *[*marks, "–"][:2], ", ".join(f"{r:.2f}" for r in ratios) + verdict]
        )
    header = ["", "Error off the baseline by", "1 − f off by"]
    header += ["Default filter's error over the published"]
    error_table, limiting_table = figures.vortex_tables(entries)
    return "\n\n".join(
        [
            "Error:",
            error_table,
            "Largest 1 − f:",
            limiting_table,
            "At 20² to 40²:",
            table(header, rows),
        ]
    )


def brio_wu() -> str:
    """Errors at both of the paper's resolutions."""
    rows, solvers = [], []
    for name, settings in FILTERS.items():
        for cells in 200, 400:
            solver = BrioWu().solver(cells, entropy_filter=settings)
            solver.run(0.1, 0.04 / cells if name == "published" else None, progress=False)
            error, own = errors.brio_wu_error(solver), errors.brio_wu_error(solver, cells)
            variation = np.abs(np.diff(errors.mean_density(solver, (cells,)))).sum()
            mark = check(own <= 3e-3, "Brio–Wu")
            if (name, cells) == ("default", 200):
                mark = check(error <= 2.8e-3 and variation <= 1.2, "Brio–Wu with the defaults")
            rows.append([name, cells, f"{error:.2e}", f"{own:.2e}{mark}", f"{variation:.3f}"])
            solvers.append(solver)
    header = ["Filter", "Cells", "Error, 800 bins", "Error, own cells", "Total variation of ρ"]
    figure = picture(figures.brio_wu(solvers[:2]), "brio_wu", "Brio–Wu, published filter")
    return f"{table(header, rows)}\n\n{figure}"


def orszag_tang() -> str:
    """Both filters at 64² and 128², and the default on to t = 1."""
    rows, shown, cuts = [], [], {}
    for name, settings in FILTERS.items():
        solvers = []
        for cells in 64, 128:
            solver = OrszagTang().solver(cells, entropy_filter=settings)
            dt = 0.0256 / cells if name == "published" else None
            seconds = timed_run(solver, 0.48, dt)
            cuts[f"{cells}², {name}"] = figures.pressure_cut(solver)
            seconds += timed_run(solver, 0.5, dt)
            error = errors.orszag_tang_error(solver)
            drift = abs(assemble(solver.density * solver.dx) * 36 * np.pi / 25 - 1)
            mark = check(error <= (5e-3 if dt else 3.17e-3) and drift < 1e-12, "Orszag–Tang")
            row = [name, f"{cells}²", 0.5, f"{error:.2e}{mark}", f"{drift:.0e}"]
            rows.append(row + run_columns(solver, seconds))
            solvers.append(solver)
        shown.append(
            picture(figures.orszag_tang(solvers), f"orszag_tang_{name}", f"The {name} filter")
        )
    picture(panels([solver], ["density", "pressure"], columns=2), "orszag_tang", "For the README")
    seconds += timed_run(solver, 1)
    rows.append([name, "128²", 1, "–", "–", *run_columns(solver, seconds)])
    shown.append(picture(figures.orszag_tang([solver]), "orszag_tang_late", "The default at t = 1"))
    shown.append(picture(figures.pressure_cuts(cuts), "orszag_tang_cut", "The pressure cut"))
    header = ["Filter", "Cells", "t", "Density error", "Mass drift", *RUN_HEADER]
    return "\n\n".join([table(header, rows), *shown])


def finest_orszag_tang() -> str:
    """The default at the paper's finest resolution."""
    solver = OrszagTang().solver(256)
    seconds = timed_run(solver, 0.5)
    density = errors.mean_density(solver, (256, 256))
    asymmetry = np.abs(density - density[::-1, ::-1]).mean() / density.mean()
    error = errors.orszag_tang_error(solver)
    row = [f"{error:.2e}" + check(error < 1e-3, "Orszag–Tang at 256²"), f"{asymmetry:.0e}"]
    header = ["Density error", "Mean asymmetry of ρ", *RUN_HEADER]
    figure = picture(figures.orszag_tang([solver]), "orszag_tang_256", "The default at 256²")
    return f"{table(header, [row + run_columns(solver, seconds)])}\n\n{figure}"


def shock_cloud() -> str:
    """At the paper's resolution."""
    solver = ShockCloud().solver(400)
    seconds = timed_run(solver, ShockCloud.t_end)
    density = errors.mean_density(solver, (400, 800))
    asymmetry = np.abs(density - density[:, ::-1]).mean() / density.mean()
    row = [f"{asymmetry:.0e}" + check(asymmetry < 1e-3, "symmetry"), *run_columns(solver, seconds)]
    figure = picture(figures.shock_cloud(solver), "shock_cloud", "Shock–cloud")
    return f"{table(['Mean asymmetry of ρ', *RUN_HEADER], [row])}\n\n{figure}"


def blast() -> str:
    """At the coarser of the paper's two resolutions."""
    solver = Blast().solver(200)
    seconds = timed_run(solver, Blast.t_end)
    drift = abs(assemble(solver.density * solver.dx) - 1)
    row = [solver.mesh.num_cells(), f"{drift:.0e}", *run_columns(solver, seconds)]
    figure = picture(figures.blast(solver), "blast", "Blast")
    return f"{table(['Triangles', 'Mass drift', *RUN_HEADER], [row])}\n\n{figure}"


def rayleigh_taylor() -> str:
    """At a quarter of the paper's resolution, to t = 3."""
    rows, images, along = [], {}, []
    for field in 0, 0.1, 0.5:
        solver, seconds = RayleighTaylor(field).solver(16), 0.0
        images[field] = {}
        for t in 1, 2, 3:
            seconds += timed_run(solver, t)
            images[field][t] = figures.volume_rendering(solver)
        density = sample_grid(solver, "density", (64, 64, 128))[-1]
        x, y = (np.sqrt(density.var(axis=axis).mean()) for axis in (0, 1))
        along.append(x)
        mark = check(
            field < 0.5 or x < 0.1 * along[0], "the strong field suppresses modes along it"
        )
        rows.append([field, f"{x:.2e}{mark}", f"{y:.2e}", *run_columns(solver, seconds)])
    header = ["B₀/√2", "RMS variation of ρ along x", "along y", *RUN_HEADER]
    figure = picture(figures.rayleigh_taylor(images), "rayleigh_taylor", "Rayleigh–Taylor")
    return f"{table(header, rows)}\n\n{figure}"
