"""Cold gas in strong fields, for docs/validation.md, and dual energy's cost, for performance.md."""

import runpy
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import firedrake as fd
import numpy as np
from diffusion_costs import MESHES, step_time
from pages import DOCS, check, table
from problems import low_beta
from problems.low_beta import Shock, nodal

from firedrake_mhd import MHDSolver, Primitive, sample_grid
from firedrake_mhd.cases.meshes import box

#: The columns of most tables.
SCHEMES = {
    "P2": {"degree": 2},
    "P3": {},
    "P4": {"degree": 4},
    "P3 triangles": {"cell": "triangle"},
}
#: Rayleigh's, for a wind at Mach 5 with P = 0.6.
STAGNATION_PRESSURE = 22.3


def _percent(error: float, target: float | None = None, name: str = "") -> str:
    mark = check(target is None or abs(error) <= target, f"{name} within {target}")
    return f"{float(f'{100 * abs(error):.2g}'):g}{mark}"


def _row(name: str, problem: Callable[..., float], target: float, on_triangles: float = 0) -> list:
    targets = [on_triangles or target if "cell" in each else target for each in SCHEMES.values()]
    errors = [
        _percent(problem(**options), most, f"{name}, {scheme}")
        for (scheme, options), most in zip(SCHEMES.items(), targets, strict=True)
    ]
    return [name, f"{100 * target:g}" + f" ({100 * on_triangles:g})" * bool(on_triangles), *errors]


def smooth_flows() -> str:
    """Each problem with each scheme, and with total energy alone."""
    force_free, arcade = low_beta.force_free, low_beta.arcade
    sheared = partial(arcade, shear=0.01, t_end=20)
    exact = {"exact": "background_field"}

    def any_pressure(**options: object) -> float:
        pressures = 1e-7, 1e-5, 1e-3, 0.01, 0.015, 0.02, 0.03, 0.04, 0.06, 0.1, 0.3, 1
        return max(force_free(pressure=each, **options) for each in pressures)

    problems = [
        ("Force-free field, 16²", force_free, 0.01, 0.05),
        ("The same, 32²", partial(force_free, 32), 0.01, 0.05),
        ("P = 5e-6, to t = 20", partial(force_free, pressure=5e-6, t_end=20), 0.01, 0.05),
        ("The worst P from 1e-7 to 1", any_pressure, 0.05),
        ("Bent cells", partial(force_free, is_bent=True), 0.05),
        *((f"Drifting rope, {n}²", partial(low_beta.drifting_rope, n), 0.03) for n in (12, 24)),
        ("Alfvén wave, 8²", low_beta.alfven_wave, 0.01),
        *((f"β = 1e-7, {n}²", partial(low_beta.alfven_wave, n, 1e-7), 0.01) for n in (8, 16)),
        ("Gas pulse, 16²", low_beta.gas_pulse, 0.02),
        ("Slosh, 32²", low_beta.slosh, 0.1),
        ("Arcade, 16²", arcade, 0.05),
        ("With `background_field`", partial(arcade, **exact), 1e-9),
        ("Sheared arcade, 16²", sheared, 0.1),
        ("With `background_field`", partial(sheared, **exact), 0.1),
    ]
    rows = [[*_row(*each), _percent(each[1](dual_energy=False))] for each in problems]
    cubes = force_free(12, cell="hexahedron")
    return (
        table(["Error in %", "Target", *SCHEMES, "P3 with `dual_energy=False`"], rows)
        + f"\n\nAn ABC field on 12³ P3 hexahedra errs by {_percent(cubes)}%, and the heat of "
        f"resistive decay at β = 1e-4 by {_percent(low_beta.resistive_decay(), 0.01, 'decay')}%."
    )


def shocks() -> str:
    """The worst of a few of each kind, and then some blasts."""
    angles = 5, 15, 30, 45, 70, 90
    kinds = {
        "Gas shocks along B, Mach 1.2 to 10": [
            Shock.of(mach, 1e-3, 0, slow=True) for mach in (1.2, 2, 10)
        ],
        "Slow shocks at 20° and 45°": [Shock.of(2, 1e-3, a, slow=True) for a in (20, 45)],
        "Fast shocks at Mach 1.1, 5° to 90°": [Shock.of(1.1, 1e-4, a) for a in angles],
        "At Mach 1.3 to 10": [Shock.of(m, 1e-4, a) for m in (1.3, 2, 10) for a in (30, 90)],
    }

    def worst(some: list[Shock], **options: object) -> float:
        return max(abs(low_beta.shock_jump(shock, 96, **options)) for shock in some)

    rows = [_row(name, partial(worst, some), 0.01) for name, some in kinds.items()]
    weak = [worst([Shock.of(1.05, 1e-4, 90)], **options) for options in SCHEMES.values()]
    rows.append(["At Mach 1.05", "–", *map(_percent, weak)])
    for inside, field, t_end in (1e4, 1000, 1e-3), (1e3, 100, 0.01):
        name = f"Blast at β = {0.8 * np.pi / field**2:.2g}, 48²: energy"
        rows.append(_row(name, partial(low_beta.blast, inside, field, t_end), 1e-4))
    return table(["Error in %", "Target", *SCHEMES], rows)


def magnetosphere() -> str:
    """The demo on a finer mesh, for longer."""
    demos, rows = DOCS.parent / "demos", []
    with tempfile.TemporaryDirectory() as folder:
        words = ["magnetosphere", "--cells", "32", "--t-end", "24", "--output", folder]
        with patch.object(sys, "argv", words), patch.object(sys, "path", [str(demos), *sys.path]):
            solver = runpy.run_path(str(demos / "magnetosphere.py"))["solver"]
    magnetic = solver.magnetic_field**2 / 2
    line = partial(sample_grid, solver, x=np.linspace(-20, -2, 1801), y=0)
    for t in 24, 32, 40, 48:
        solver.run(t, progress=False)
        (x, density), (_, gas), (_, field) = map(line, ("density", "pressure", magnetic))
        shock, nose = np.argmax(density > 2.3), np.argmax(field > gas)
        total = (gas + field)[nose] / STAGNATION_PRESSURE
        is_inside = nodal(solver, magnetic - solver.pressure) > 0
        speed = np.sqrt(nodal(solver, solver.velocity**2)[is_inside].max()) / 5
        marks = check(abs(total - 1) < 0.1, "the nose's pressure"), check(speed < 1, "the speed")
        rows.append(
            [
                t,
                f"{-x[shock]:.1f}",
                f"{-x[nose]:.1f}",
                *map("{:.2f}{}".format, (total, speed), marks),
            ]
        )
    header = ["t", "Bow shock", "Nose", "P + B²/2 there, over the stagnation pressure"]
    return table([*header, "Top speed inside, over the wind's"], rows)


def costs() -> str:
    """Of a step of a smooth flow, over that with ``dual_energy=False``."""
    rows = []
    for cell, degree, cells in MESHES:
        mesh = box(cell, cells)
        x, y, *_ = 2 * np.pi * fd.SpatialCoordinate(mesh)
        flow = {
            "velocity": (-fd.sin(y) / 10, fd.sin(x) / 10),
            "magnetic_field": (1, fd.sin(x) / 10),
        }
        solvers = [
            MHDSolver(mesh, Primitive(density=1, pressure=p, **flow), degree=degree, dual_energy=on)
            for p, on in ((1, False), (1, True), (1e-3, True))
        ]
        plain, *others = np.min([[step_time(s) for s in solvers] for _ in range(30)], axis=0)
        ratios = [
            f"{time / plain:.2f}" + check(time < most * plain, f"dual energy on {cell}s")
            for time, most in zip(others, (1.05, 1.4), strict=True)
        ]
        rows.append([f"P{degree} {cell}", *ratios])
    return table(["Cell", "No cell is cold (target 1.05)", "All are (target 1.4)"], rows)
