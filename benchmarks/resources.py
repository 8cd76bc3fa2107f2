"""Memory, start-up time and scaling. Each measurement runs this file in a fresh process."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from pages import check, table

from firedrake_mhd import MHDSolver
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.cases.paper import OrszagTang, RayleighTaylor
from firedrake_mhd.splitting import backend_for


def _peak() -> int:
    """Unlike ``getrusage``'s, this does not start at the parent's."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _resident() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def _solver(mesh: object) -> MHDSolver:
    return OrszagTang().solver(mesh=mesh)


def measure_start(cell: str, cells: str) -> dict:
    """Seconds from constructing the solver to the end of its first step."""
    mesh, start = box(cell, int(cells)), time.perf_counter()
    _solver(mesh).step()
    return {"seconds": time.perf_counter() - start}


def measure_size(cells: str) -> dict:
    """Memory and time for a number of cells along each axis."""
    imports, start = _peak(), time.process_time()
    solver = _solver(box("quadrilateral", int(cells)))
    dt = solver.step()
    setup, nodes = time.process_time() - start, len(solver.state.dat.data_ro)
    steps, start = min(100, max(40, 10**7 // nodes)), time.process_time()
    solver.run(
        solver.t + steps * dt / 3, dt / 3, progress=False
    )  # so short a step has three stages
    return {
        "nodes": nodes,
        "bytes": (_peak() - imports) / nodes,
        "ns": 1e9 * (time.process_time() - start) / (3 * steps * nodes),
        "setup": 1e6 * setup / int(cells) ** 2,
    }


def measure_growth() -> dict:
    """Bytes gained over 10,000 steps."""
    solver = _solver(box("quadrilateral", 16))
    solver.run(0.01, 1e-4, progress=False)
    before = _resident()
    solver.run(0.11, 1e-5, progress=False)
    return {"bytes": _resident() - before}


def measure_ranks() -> dict:
    """Wall times of one 128×64 run on two ranks, and of a 64² run on each rank by itself."""
    world = MPI.COMM_WORLD
    together = _solver(box("quadrilateral", (128, 64), 0, (2, 1)))
    apart = _solver(box("quadrilateral", 64, comm=MPI.COMM_SELF))
    seconds = {"together": 0.0, "apart": 0.0}
    for solver in together, apart:
        solver.step(4e-4)
    for t in np.linspace(0.04, 0.4, 10):
        for name, solver in zip(seconds, (together, apart), strict=True):
            world.Barrier()
            start = time.perf_counter()
            solver.run(t, 4e-4, progress=False)
            seconds[name] += world.allreduce(time.perf_counter() - start) / world.size
    return seconds


def measure_halo() -> dict:
    """The values that a rank receives in each stage of Rayleigh–Taylor, and through what faces."""
    problem = RayleighTaylor().solver(8).problem
    layout, d = backend_for(problem, (), "cpu", None).layout, problem.discretisation
    faces = int((d.connectivity.neighbour >= d.cell_count).sum())
    return {"faces": faces, "bytes": 8 * len(layout.star_forest.getGraph()[1])}


def _fresh(*arguments: object, ranks: int = 1, cache: str | None = None) -> dict:
    environment = dict(os.environ)
    if cache:
        names = "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"
        environment |= {name: f"{cache}/{name}" for name in names}
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, *map(str, arguments)]
    done = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def start_up() -> str:
    """With an empty kernel cache, and again with that cache."""
    rows = []
    for cell, cells, targets in ("quadrilateral", 64, (30, 3)), ("hexahedron", 8, (90, 5)):
        with tempfile.TemporaryDirectory() as cache:
            times = [_fresh("start", cell, cells, cache=cache)["seconds"] for _ in targets]
        marks = [
            f"{seconds:.1f} ({target})" + check(seconds <= target, f"start-up on a {cell}")
            for seconds, target in zip(times, targets, strict=True)
        ]
        rows.append([f"P3 {cell}, {cells} a side", *marks])
    return table(["", "Cold, s (target)", "Warm, s (target)"], rows)


def size() -> str:
    """A tenth of a million nodes against a million."""
    _fresh("size", 8)  # so that neither run compiles
    small, large = _fresh("size", 80), _fresh("size", 253)
    marks = {
        "bytes": check(large["bytes"] < 450, "memory"),
        "ns": check(large["ns"] <= 1.1 * small["ns"], "time per node at ten times the size"),
        "setup": check(large["setup"] <= 1.2 * small["setup"], "set-up at ten times the size"),
    }
    rows = [
        [f"{run['nodes']:,}", *(f"{run[key]:.0f}" + marks[key] * (run is large) for key in marks)]
        for run in (small, large)
    ]
    growth = _fresh("growth")["bytes"]
    header = ["Nodes", "Peak bytes a node", "ns a node and stage", "Set-up, µs a cell"]
    return (
        f"{table(header, rows)}\n\nOver 10,000 steps at 16², resident memory grows by "
        f"{growth // 1024} KB{check(growth < 2**20, 'no growth in memory')}."
    )


def ranks() -> str:
    """Two ranks against two serial runs, and the halo's volume."""
    seconds, halo = _fresh("ranks", ranks=2), _fresh("halo", ranks=2)
    share = seconds["apart"] / seconds["together"]
    return (
        f"Two ranks reach {share:.0%}{check(share >= 0.9, 'two ranks')} of the throughput of two "
        f"serial runs side by side, with 64² P3 cells each. On P3 hexahedra, a rank with "
        f"{halo['faces']} faces towards another receives {halo['bytes']:,} bytes a stage: "
        f"{halo['bytes'] / halo['faces']:.0f} a face."
    )


if __name__ == "__main__":
    result = globals()[f"measure_{sys.argv[1]}"](*sys.argv[2:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
