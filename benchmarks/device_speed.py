"""Time an OpenCL device on the Orszag–Tang vortex at degree 3, beside the "cpu" back end."""

import argparse
from time import perf_counter

from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_mhd import MHDSolver
from firedrake_mhd.cases import get_case
from firedrake_mhd.codegen.opencl.choice import choose_device

DEGREE, STAGES = 3, 3


def nanoseconds(solver: MHDSolver, steps: int) -> float:
    """The wall time for each node and stage, without the copies that begin and end a run."""
    comm, nodes = solver.mesh.comm, solver.state.function_space().dim() // 8

    def timed(count: int) -> tuple[float, int]:
        def attempts() -> int:
            return solver.statistics.steps + solver.statistics.rejected_steps

        comm.Barrier()
        before, start = attempts(), perf_counter()
        solver.run(solver.t + count * solver.dt, progress=False)
        return comm.allreduce(perf_counter() - start, op=MPI.MAX), attempts() - before

    # These compile the kernels, and bind them to each of the levels in turn.
    solver.step()
    solver.step()
    (short, few), (long, many) = timed(1), timed(1 + steps)
    return 1e9 * (long - short) / ((many - few) * STAGES * nodes)


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", help="part of its name (default: prefer a GPU)")
    parser.add_argument("--cells", type=int, help="along a side (default: 256, or 64 on a CPU)")
    parser.add_argument("--steps", type=int, default=50, help="to time (default: 50)")
    arguments = parser.parse_args()
    PETSc.Options()["options_left"] = 0  # PETSc would take the arguments for misspelt options
    if arguments.steps < 2:
        parser.error("--steps must be at least 2")
    comm, case, fragment = MPI.COMM_WORLD, get_case("orszag-tang"), arguments.device or None
    try:
        is_cpu = "(CPU, " in comm.bcast(choose_device(comm, fragment).name)
        cells = arguments.cells or (64 if is_cpu else 256)
        mesh = case.mesh(cells)
        solvers = [
            case.solver(mesh=mesh, degree=DEGREE, backend=backend, device=device)
            for backend, device in (("opencl", fragment), ("cpu", None))
        ]
    except ValueError as error:
        parser.exit(1, f"{error}\n")

    lines = [
        f"Orszag–Tang, P{DEGREE}, {cells} × {cells} cells, {comm.size} rank(s)\n",
        "| Back end | Device | ns per node and stage | Filtered share |\n|---|---|---|---|",
    ]
    for solver in solvers:
        time, share = nanoseconds(solver, arguments.steps), solver.statistics.filtered_share
        lines.append(f"| {solver.backend} | {solver.device} | {time:.1f} | {share:.1%} |")
    if comm.rank == 0:
        print("\n".join(lines))


if __name__ == "__main__":
    main()
