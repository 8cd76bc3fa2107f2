"""Compile the CUDA form of the stage kernel, and tabulate what ``ptxas`` says it needs.

This needs ``nvcc``, and no GPU.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import loopy as lp
from firedrake.petsc import PETSc

from firedrake_mhd.backends.opencl import describe_stage
from firedrake_mhd.cases.meshes import DIMENSIONS, box
from firedrake_mhd.codegen.opencl.group_size import plan_groups
from firedrake_mhd.codegen.opencl.work_group import WorkGroupBuilder
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.physics.riemann import RIEMANN_SOLVERS
from firedrake_mhd.problem import Problem

ARCHITECTURES = "sm_80", "sm_90"
KERNELS = "quadrilateral:3", "quadrilateral:4", "hexahedron:3", "hexahedron:4", "triangle:4"


@dataclass(frozen=True)
class Resources:
    """Registers and bytes of stack and of spill stores for each thread, and bytes for a block."""

    registers: int
    stack: int
    spills: int
    shared: int


def stage_kernel(cell: str, degree: int, riemann: str = "hll") -> WorkGroupBuilder:
    """The stage kernel as a GPU with 48 KiB of local memory gets it."""
    problem = Problem(Discretisation(box(cell, 3), degree), 5 / 3, None)
    nodes = problem.discretisation.cell.node_count
    k = plan_groups(lambda k: describe_stage(k, problem), nodes).builder("stage", nodes)
    describe_stage(k, problem, RIEMANN_SOLVERS[riemann])
    k.finish()
    return k


def resources(k: WorkGroupBuilder) -> dict[str, Resources]:
    """What a kernel needs on each of `ARCHITECTURES`."""
    patterns = "registers", "bytes stack frame", "bytes spill stores", "bytes smem"
    found = {}
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "kernel.cu").write_text(k.generate(lp.CudaTarget()))
        for architecture in ARCHITECTURES:
            command = ["nvcc", f"-arch={architecture}", "-cubin", "-Xptxas=-v", "kernel.cu"]
            done = subprocess.run(command, cwd=directory, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
            numbers = (re.findall(rf"(\d+) {pattern}", done.stderr) for pattern in patterns)
            found[architecture] = Resources(*(max(map(int, each)) for each in numbers))
    return found


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kernels", nargs="*", default=KERNELS, metavar="CELL:DEGREE")
    parser.add_argument("--riemann", default="hll", choices=RIEMANN_SOLVERS)
    arguments = parser.parse_args()
    PETSc.Options()["options_left"] = 0  # PETSc would take the arguments for misspelt options
    for name in arguments.kernels:
        if not re.fullmatch(rf"({'|'.join(DIMENSIONS)}):\d", name):
            parser.error(f"{name!r} is not CELL:DEGREE, with a cell from {list(DIMENSIONS)}")
    if not shutil.which("nvcc"):
        parser.exit(1, "nvcc is not on the PATH: install the CUDA toolkit\n")

    titles = "Cell", "Degree", "Cells × nodes", "Target", "Registers", "Shared", "Spills", "Stack"
    print(f"| {' | '.join(titles)} |\n|{'---|' * len(titles)}")
    for cell, degree in (name.split(":") for name in arguments.kernels):
        k = stage_kernel(cell, int(degree), arguments.riemann)
        for architecture, r in resources(k).items():
            print(
                f"| {cell} | {degree} | {k.lanes} × {k.nodes} | {architecture} | {r.registers} "
                f"| {r.shared} B | {r.spills} B | {r.stack} B |",
                flush=True,
            )


if __name__ == "__main__":
    main()
