"""What open sides reflect, and how well walls, equilibria and fast sources keep their answers."""

import firedrake as fd
import numpy as np
from pages import check, table

from firedrake_mhd import Gravity, MHDSolver, Outflow, Primitive, Reflecting, Wall, sample_grid
from firedrake_mhd.cases.meshes import box

GAMMA = 5 / 3
OPEN = {"on_boundary": Outflow()}


def _pulse(cell: str, field: tuple, margin: int = 0) -> MHDSolver:
    """A 10% sound pulse in the unit box of 16 cells a side, with a margin of such boxes around."""
    mesh = box(cell, 16 * (1 + 2 * margin), -margin, 1 + margin, periodic="")
    r2 = sum((x - 0.5) ** 2 for x in fd.SpatialCoordinate(mesh))
    pressure = 1 + 0.1 * fd.exp(-r2 / 0.1**2)
    start = Primitive(density=pressure ** (1 / GAMMA), pressure=pressure, magnetic_field=field)
    return MHDSolver(mesh, start, boundaries=OPEN)


def _excess(solver: MHDSolver) -> np.ndarray:
    """The pressure above 1 in the unit box."""
    points = np.linspace(0.003, 0.998, 100)
    if solver.mesh.geometric_dimension == 1:
        return sample_grid(solver, "pressure", x=points)[-1] - 1
    return sample_grid(solver, "pressure", x=points, y=points)[-1] - 1


def open_box() -> str:
    """The reflection is the difference from a box three times as wide, beside the wave itself."""
    rows = []
    for cell in "interval", "quadrilateral", "triangle":
        for field in (0,), (1, 0.5):
            solver, endless = _pulse(cell, field), _pulse(cell, field, margin=1)
            wave = reflection = 0.0
            for t in np.arange(0.05, 1.01, 0.05):
                for each in solver, endless:
                    each.run(t, progress=False)
                exact = _excess(endless)
                wave = max(wave, np.abs(exact[..., [0, -1]]).max())
                reflection = max(reflection, np.abs(_excess(solver) - exact).max())
            solver.run(8, progress=False)
            motion = np.linalg.norm(solver.state.dat.data_ro[:, 1:4], axis=1).max()
            mass = fd.assemble(solver.density * solver.dx) - 1
            mark = check(motion < 1e-3 and abs(mass) < 2e-3, "the pulse leaves")
            rows.append(
                [cell, field, f"{reflection / wave:.1%}", f"{motion:.0e}", f"{mass:.0e}{mark}"]
            )
    header = ["Cell", "B", "Largest reflection in P", "Largest ρv at t = 8", "Mass − 1 at t = 8"]
    return table(header, rows)


def _mach(solver: MHDSolver) -> float:
    squared = solver.density * solver.velocity**2 / (GAMMA * solver.pressure)
    return fd.Function(solver.div_b.function_space()).interpolate(squared).dat.data_ro.max() ** 0.5


def _line_tied_loss() -> float:
    mesh = box("interval", 16, periodic="")
    shape = fd.sin(fd.pi * fd.SpatialCoordinate(mesh)[0])
    wave = Primitive(density=1, pressure=1, magnetic_field=1, velocity=(0, 1e-3 * shape))
    solver = MHDSolver(mesh, wave, boundaries={"on_boundary": Wall()})
    solver.run(2)
    return abs(fd.assemble(2e3 * solver.velocity[1] * shape * solver.dx) - 1)


def _cooling_error(tau: float, *, cut_off: bool) -> float:
    def cooling(state, t):  # noqa: ANN001, ANN202
        T = state.pressure / state.density
        rate = fd.conditional(T > 0.01, -fd.sqrt(T), 0) if cut_off else 0.01 - T
        return [0] * 7 + [state.density * rate / (GAMMA - 1) / fd.Constant(tau)]

    solver = MHDSolver(box("interval", 32), Primitive(density=1, pressure=1), sources=[cooling])
    errors = []
    for t in sorted({tau, 3 * tau, 0.05, 1}):
        solver.run(t, progress=False)
        exact = max(1 - t / tau / 2, 0.1) ** 2 if cut_off else 0.01 + 0.99 * np.exp(-t / tau)
        errors.append(abs(fd.assemble(solver.pressure * solver.dx) / exact - 1))
    return max(errors)


def exact_answers() -> str:
    """Each against its target."""
    rows = [
        ("Line-tied Alfvén wave, 16 cells: amplitude lost in a period", _line_tied_loss(), 5e-3)
    ]
    for cells in 10, 20, 40:
        mesh = box("interval", cells, 0, 20, periodic="")
        profile = fd.exp(-fd.SpatialCoordinate(mesh)[0])
        steady = Primitive(density=profile, pressure=profile)
        walls = {"on_boundary": Reflecting()}
        solver = MHDSolver(
            mesh, steady, boundaries=walls, sources=[Gravity(-1)], equilibrium=steady
        )
        solver.run(300, progress=False)
        rows.append((f"20 scale heights on {cells} cells: Mach at t = 300", _mach(solver), 1e-9))
    mesh = box("quadrilateral", 16)
    x, y = 2 * fd.pi * fd.SpatialCoordinate(mesh)
    field = -fd.sin(y), fd.sin(x), fd.cos(x) + fd.cos(y)
    steady = Primitive(density=1, pressure=5e-4, magnetic_field=field)
    solver = MHDSolver(mesh, steady, equilibrium=steady)
    solver.run(10, progress=False)
    rows.append(("Force-free field, P = 5e-4, 16²: Mach at t = 10", _mach(solver), 1e-9))
    for law, cut_off in ("−(T − 0.01)/τ", False), ("−√T/τ down to 0.01", True):
        error = max(_cooling_error(10.0**-n, cut_off=cut_off) for n in range(1, 6))
        rows.append((f"dT/dt = {law}, τ from 0.1 to 1e-5: error in T", error, 1e-2))
    return table(
        ["Problem", "Found", "Target"],
        [[name, f"{found:.1g}" + check(found < most, name), most] for name, found, most in rows],
    )
