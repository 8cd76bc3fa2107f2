"""What the stage kernel's loops compile to."""

import re
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

import petsctools
from mpi4py import MPI
from pages import check, table

from firedrake_mhd import EntropyFilter
from firedrake_mhd.cases.paper import OrszagTang
from firedrake_mhd.codegen.cpu.host import Host, register_width, vector_flags
from firedrake_mhd.codegen.kernel import built
from firedrake_mhd.physics.riemann import RIEMANN_SOLVERS
from firedrake_mhd.splitting import stage_kernel
from firedrake_mhd.stage.additions import Variant

#: The kernel's outermost loops, in order. Everything after them belongs to the filter.
PARTS = ["Gather neighbours", "Volume flux", "Riemann solver", *["Divergence"] * 3]
PARTS += ["Check constraints"] * 2
MUST_BE_PACKED = ("Volume flux", "Riemann solver")
REST = "Filter, Powell term and report"


def stage_source() -> str:
    """The C code of the standard run's kernel."""
    solver = OrszagTang().solver(8, entropy_filter=EntropyFilter.paper())
    kernel = stage_kernel(solver.problem, (), Variant(RIEMANN_SOLVERS[solver.riemann]))
    return built(kernel, Host(solver.mesh.comm).schedule).generate()


def part_of_each_line(source: str) -> list[str | None]:
    """``None`` for the preamble's inlined functions."""
    parts: list[str | None] = []
    loops = -1
    for line in source.splitlines():
        loops += line.startswith("  for (")
        parts.append(None if loops < 0 else PARTS[loops] if loops < len(PARTS) else REST)
    return parts


def compiler_command() -> list[str]:
    """The compiler that PyOP2 runs, with its flags."""
    # Imported after Firedrake, which chooses PyOP2's cache.
    from pyop2.compilation import sniff_compiler

    compiler = sniff_compiler(petsctools.get_petscvariables()["CC"], MPI.COMM_SELF)()
    return [compiler.cc, *compiler.cflags]


def vectorisation() -> str:
    """Count packed and scalar arithmetic in the x86-64 assembly of each loop."""
    source = stage_source()
    parts, counts, part = part_of_each_line(source), Counter(), None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stage.c")
        path.write_text(source)
        command = [*compiler_command(), *vector_flags(register_width()), "-g1", "-S", "-o", "-"]
        assembly = subprocess.run([*command, path], check=True, capture_output=True, text=True)
    for line in assembly.stdout.splitlines():
        if place := re.match(r"\s+\.loc 1 (\d+)", line):
            part = parts[int(place[1]) - 1] or part
        elif found := re.match(
            r"\s+v?(?:add|sub|mul|div|sqrt|min|max|fn?m(?:add|sub)\d+)([ps])d", line
        ):
            counts[part, found[1]] += 1
    rows = []
    for name in dict.fromkeys([*PARTS[1:], REST]):
        packed, scalar = counts[name, "p"], counts[name, "s"]
        is_met = name not in MUST_BE_PACKED or packed > 10 * scalar
        rows.append([name, packed, f"{scalar}" + check(is_met, f"{name} is vectorised")])
    return table(["Loop", "Packed instructions", "Scalar"], rows)
