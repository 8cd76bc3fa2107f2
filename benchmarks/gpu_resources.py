"""Compile the CUDA form of the stage kernel, and tabulate what ``ptxas`` says it needs.

This needs ``nvcc``, and no GPU. The table of local memory needs neither.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import loopy as lp
from firedrake.petsc import PETSc

from firedrake_mhd import Conduction, EntropyFilter, Primitive, Resistivity, Viscosity
from firedrake_mhd.cases.meshes import DIMENSIONS, box
from firedrake_mhd.codegen.kernel import built
from firedrake_mhd.codegen.opencl.group_size import _DryRun, plan_groups
from firedrake_mhd.codegen.opencl.work_group import WorkGroupBuilder
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.physics.riemann import RIEMANN_SOLVERS
from firedrake_mhd.problem import choose_equations
from firedrake_mhd.splitting import largest_kernels
from firedrake_mhd.splitting import stage_kernel as described_stage
from firedrake_mhd.stage.additions import Variant
from firedrake_mhd.terms.model import Model, build_model, initial_start

ARCHITECTURES = "sm_80", "sm_90"
KERNELS = "quadrilateral:3", "quadrilateral:4", "hexahedron:3", "hexahedron:4", "triangle:4"
#: Those that need most local memory.
LARGEST = "quadrilateral:8", "tetrahedron:6", "hexahedron:3", "hexahedron:4", "hexahedron:5"


@dataclass(frozen=True)
class Resources:
    """Registers and bytes of stack and of spill stores for each thread, and bytes for a block."""

    registers: int
    stack: int
    spills: int
    shared: int


def model_of(cell: str, degree: int, diffusion: Sequence = (), **tracers: float) -> Model:
    """A periodic problem with the default filter, for which no kernel is compiled yet."""
    d, settings = Discretisation(box(cell, 3), degree), EntropyFilter()
    equations, gas = (
        choose_equations(d, 5 / 3, settings),
        Primitive(density=1, pressure=1, tracers=tracers),
    )
    start = initial_start(d, equations, settings, gas, None)
    return build_model(
        d, equations, settings, start, boundaries={}, sources=(), diffusion=diffusion
    )


def stage_kernel(
    cell: str, degree: int, riemann: str = "hll", *, is_cold: bool = False
) -> WorkGroupBuilder:
    """The stage kernel as a GPU with 48 KiB of local memory gets it."""
    model, variant = model_of(cell, degree), Variant(RIEMANN_SOLVERS[riemann], dual_energy=is_cold)
    kernel = described_stage(model.problem, model.terms, variant)
    return built(kernel, plan_groups(kernel.emit, kernel.points))


def local_bytes(model: Model) -> int:
    """The least local memory with which a problem runs: one cell's, with no copy of the input."""
    sizes = []
    for kernel in largest_kernels(model.problem, model.terms):
        kernel.emit(k := _DryRun("dry_run", 1, kernel.points, caches=False))
        sizes.append(k.local_bytes)
    return max(sizes)


def local_memory_row(cell: str, degree: int) -> str:
    """In KiB: for ideal MHD, what each tracer adds, and with two sets of diffusion terms."""
    both = [Resistivity(1), Viscosity(1)]
    ideal, traced, *diffusive = (
        local_bytes(model_of(cell, degree, **options)) / 1024
        for options in (
            {},
            {"dye": 0},
            {"diffusion": both},
            {"diffusion": [*both, Conduction(1, along_field=True)]},
        )
    )
    sizes = " | ".join(f"{size:.1f}" for size in (ideal, traced - ideal, *diffusive))
    return f"| {cell} | {degree} | {sizes} |"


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
    parser.add_argument("kernels", nargs="*", metavar="CELL:DEGREE")
    parser.add_argument("--riemann", default="hll", choices=RIEMANN_SOLVERS)
    parser.add_argument("--cold", action="store_true", help="the kernel of dual energy")
    parser.add_argument("--local-memory", action="store_true", help="tabulate that instead")
    arguments = parser.parse_args()
    arguments.kernels = arguments.kernels or (LARGEST if arguments.local_memory else KERNELS)
    PETSc.Options()["options_left"] = 0  # PETSc would take the arguments for misspelt options
    for name in arguments.kernels:
        if not re.fullmatch(rf"({'|'.join(DIMENSIONS)}):\d", name):
            parser.error(f"{name!r} is not CELL:DEGREE, with a cell from {list(DIMENSIONS)}")
    if arguments.local_memory:
        print("| Cell | Degree | Ideal | Each tracer adds | With η and μ | And κ along B |")
        print("|---" * 6 + "|")
        for cell, degree in (name.split(":") for name in arguments.kernels):
            print(local_memory_row(cell, int(degree)), flush=True)
        return
    if not shutil.which("nvcc"):
        parser.exit(1, "nvcc is not on the PATH: install the CUDA toolkit\n")

    titles = "Cell", "Degree", "Cells × nodes", "Target", "Registers", "Shared", "Spills", "Stack"
    print(f"| {' | '.join(titles)} |\n|{'---|' * len(titles)}")
    for cell, degree in (name.split(":") for name in arguments.kernels):
        k = stage_kernel(cell, int(degree), arguments.riemann, is_cold=arguments.cold)
        for architecture, r in resources(k).items():
            print(
                f"| {cell} | {degree} | {k.lanes} × {k.nodes} | {architecture} | {r.registers} "
                f"| {r.shared} B | {r.spills} B | {r.stack} B |",
                flush=True,
            )


if __name__ == "__main__":
    main()
