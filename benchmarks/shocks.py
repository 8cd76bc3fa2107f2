"""Shocks and contacts with the defaults, against their known values, for docs/validation.md."""

from functools import partial

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from pages import check, picture, table
from problems import references, strong_shocks
from problems.drifting_loop import DriftingLoop
from time_to_error import MEASURES

from firedrake_mhd import MHDSolver, plot
from firedrake_mhd.cases import errors, get_case
from firedrake_mhd.cases.case import Case
from firedrake_mhd.cases.contacts import Cloud, DenseStream, Fingers
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.cases.paper import BrioWu, OrszagTang
from firedrake_mhd.cases.shocks import ColdWave, MildBlast, Noh, ObliqueTube
from firedrake_mhd.cases.standard import Rotor


def finished(case: Case, cells: int | None = None, **options: object) -> MHDSolver:
    """A case at its end."""
    solver = case.solver(cells, **options)
    solver.run(case.t_end, progress=False)
    return solver


def oblique_tubes() -> str:
    """The plateaus of B behind shocks that cross the mesh."""
    runs = [(cell, None, n) for cell in ("quadrilateral", "triangle") for n in (64, 256)]
    runs += [(cell, beta, 64) for beta in (0.1, 1e-3) for cell in ("quadrilateral", "triangle")]
    runs += [("quadrilateral", 0.1, 256), ("hexahedron", None, 32)]
    rows, worst = [], {}
    for cell, beta, cells in runs:
        solver = finished(ObliqueTube(cell, beta), cells)
        misses, scatters = np.transpose(list(_plateau_errors(solver, beta)))
        miss = worst[cell, beta, cells] = abs(misses).max()
        is_closer = miss <= worst.get((cell, beta, 64), miss)
        mark = check(beta == 1e-3 or (miss < 0.01 and is_closer), f"the tube on {cells} {cell}s")
        bx, by = (f"{abs(misses[i::2]).max():.3%}" for i in range(2))
        scatter = ", ".join(f"{scatters[i::2].max():.1%}" for i in range(2))
        share = f"{solver.statistics.powell_share:.0e}"
        rows.append([cell, beta or "published", cells, bx, by + mark, scatter, share])
    header = ["Cell", "β", "Cells", "Bx off by", "By off by", "Scatter of Bx, By", "Powell share"]
    return table(header, rows)


def _plateau_errors(solver: MHDSolver, beta: float | None) -> list[tuple[float, float]]:
    """For Bx and By on each plateau in turn: the relative error of the mean, and the scatter."""
    plateaus = [(lower, upper, ObliqueTube.field, by) for lower, upper, by in ObliqueTube.plateaus]
    if beta is not None:
        line = finished(ObliqueTube("interval", beta), 1024)
        field = [references.plateau(line, line.magnetic_field[i], 0.57, 0.67)[0] for i in range(2)]
        plateaus = [(0.33, 0.43, *field), (0.57, 0.67, *field)]
    found = []
    for lower, upper, *field in plateaus:
        for axis, right in enumerate(field):
            mean, scatter = references.plateau(solver, solver.magnetic_field[axis], lower, upper)
            found.append((mean / right - 1, scatter / right))
    return found


def quiet_shocks() -> str:
    """The scatter behind strong shocks, and what their viscosity costs the waves behind another."""
    problems = {
        "Magnetised Noh": (strong_shocks.magnetised_noh, 128, 0.02),
        "Slow shock": (strong_shocks.slow_shock, 64, 0.002),
        "Skew shock": (strong_shocks.skew_shock, 64, 0.05),
        "On triangles": (partial(strong_shocks.skew_shock, cell="triangle"), 64, 0.1),
    }
    rows = []
    for name, (scatter, cells, target) in problems.items():
        found = [scatter(cells, degree=degree) for degree in (3, 2, 4)] + [scatter(4 * cells)]
        texts = [f"{100 * each:.2g}" for each in found]
        texts[0] += check(found[0] < target, name)
        if name in ("Magnetised Noh", "Skew shock"):
            texts[-1] += check(found[-1] < max(found[0] / 2, 0.005), f"{name}, refined")
        rows.append([f"{name}, {cells} cells", f"{100 * target:g}", *texts])
    fine = strong_shocks.shu_osher(3200, 400)
    misses = [
        abs(strong_shocks.shu_osher(n, n) - fine.reshape(n, -1).mean(axis=1)).mean()
        for n in (200, 400)
    ]
    mark = check(misses[0] < 0.0142 and misses[1] < 0.0073, "Shu–Osher")
    return (
        table(["Scatter in %", "Target", "P3", "P2", "P4", "P3, four times the cells"], rows)
        + f"\n\nShu and Osher's problem errs by {misses[0]:.4f} on 200 cells and {misses[1]:.4f} "
        f"on 400, against 3,200 cells{mark}. The targets are 0.0142 and 0.0073."
    )


def contacts() -> str:
    """The range of the nodal density, at three degrees and on triangles."""
    cases = {
        "cloud": (Cloud(), 0.97, 10.2),
        "dense-stream": (DenseStream(), 0.92, 2.2),
        "fingers": (Fingers(), 0.9, 3.2),
        "rotor": (Rotor(), 0.42, np.inf),
    }
    figure, rows = Figure(figsize=(16, 4), layout="constrained"), []
    for (name, (case, least, most)), axes in zip(cases.items(), figure.subplots(1, 4), strict=True):
        cells, corner = (64, -0.5) if name == "rotor" else (16, 0)
        wraps = "x" if name == "fingers" else "xy"
        triangles = box("triangle", cells, corner, corner + 1, periodic=wraps)
        solvers = [finished(case, cells, degree=degree) for degree in (3, 2, 4)]
        solvers += [finished(case, mesh=triangles)]
        solvers += [] if name == "rotor" else [finished(case, 48)]
        ranges = [_range(solver) for solver in solvers]
        ranges[0] = _range(solvers[0], least, most, name)
        if name == "cloud":
            ranges[1], ranges[3] = (_range(solvers[i], 0.95, most, name) for i in (1, 3))
        rows.append([f"{name}, {cells}²", f"[{least}, {most}]", *ranges, "–"][:7])
        plot(solvers[0 if name == "rotor" else -1], "density", ax=axes)
    in_space = _range(finished(Fingers(3), 16), 0.9, 3.2, "fingers in 3D")
    rows.append(["fingers, 16³", "[0.9, 3.2]", in_space, *"––––"])
    header = ["Case", "Target", "P3", "P2", "P4", "P3 triangles", "P3, 48²"]
    return (
        f"{table(header, rows)}\n\n{picture(figure, 'contacts', 'Density at 48², and the rotor')}"
    )


def _range(solver: MHDSolver, least: float = 0, most: float = np.inf, name: str = "") -> str:
    density = solver.state.dat.data_ro[:, 0]
    mark = check(least <= density.min() and density.max() <= most, f"the density of {name}")
    return f"[{density.min():.3f}, {density.max():.3f}]{mark}"


def ringing() -> str:
    """Shocks and a cold wave on intervals, conservation, errors in 2D, and the loop."""
    rows = []

    def add(what: str, values: list[float], target: float, form: str = ".3g") -> None:
        mark = check(max(values) <= target, what)
        rows.append([what, ", ".join(f"{v:{form}}" for v in values) + mark, f"{target:.3g}"])

    means = [errors.mean_density(finished(BrioWu(), n), (n,)) for n in (200, 400, 800)]
    variations = [abs(np.diff(density)).sum() for density in means]
    add("Brio–Wu, 200, 400 and 800 cells: total variation of ρ", variations, 1.2, ".3f")
    solvers = [finished(Noh(), cells) for cells in (400, 800)]
    misses = [
        references.plateau(s, (s.density / 4 - 1) ** 2, -0.19, 0.19)[0] ** 0.5 for s in solvers
    ]
    add("Noh, 400 and 800 cells: RMS error of ρ = 4, over 4", misses, 0.02)
    solver = finished(ColdWave())
    nodes = solver.state.function_space().sub(0).collapse()
    entropy = fd.Function(nodes).interpolate(solver.pressure / solver.density**solver.gamma)
    add("Cold wave: largest change of σ", [abs(entropy.dat.data_ro / 1e-6 - 1).max()], 0.05)

    for name, case, measure, target in (
        ("Orszag–Tang", OrszagTang(), errors.orszag_tang_error, 1.1 * 2.88e-3),
        ("Rotor", Rotor(), references.rotor_error, 1.1 * 3.55e-2),
        ("Mild blast", MildBlast(), references.mild_blast_error, 1.1 * 1.46e-2),
    ):
        solver = case.solver(32)
        before = fd.assemble(solver.state[7] * solver.dx)
        solver.run(case.t_end, progress=False)
        drift = abs(fd.assemble(solver.state[7] * solver.dx) / before - 1)
        add(f"{name}, 32²: drift of the energy", [drift], 2e-5, ".0e")
        add(f"{name}, 64²: density error", [measure(finished(case, 64))], target)

    loops = [finished(DriftingLoop(), cells) for cells in (12, 24, 48)]
    largest = [abs(solver.state.dat.data_ro[:, 6]).max() for solver in loops]
    add("Drifting loop, 12², 24² and 48²: largest Bz", largest, 1e-15, ".0e")
    return table(["Measure", "Found", "Target"], rows)


def riemann_solvers() -> str:
    """The density error at 64² with each flux."""
    fluxes = "rusanov", "hll", "hllc", "hlld"
    rows = []
    for name in "orszag-tang", "mild-blast", "turbulence":
        found = [MEASURES[name](finished(get_case(name), 64, riemann=flux)) for flux in fluxes]
        rows.append([name, *(f"{each:.2e}" for each in found)])
        rows[-1][-1] += check(found[3] <= found[1], f"HLLD on {name}")
    return table(["Case", *fluxes], rows)
