"""The command ``firedrake-mhd``. Firedrake is imported only once the arguments are good."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from difflib import get_close_matches
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from firedrake_mhd.cases import CASES, get_case
from firedrake_mhd.physics.riemann import RIEMANN_SOLVERS
from firedrake_mhd.runtime.versions import versions

if TYPE_CHECKING:
    from firedrake_mhd.solver import MHDSolver

PROGRAM = "firedrake-mhd"
PICTURE, VTK, HISTORY = "overview.png", "solution.pvd", "history.csv"
CHECKPOINT, SETTINGS = "checkpoint.h5", "settings.json"
FILES = (SETTINGS, CHECKPOINT, HISTORY, VTK, PICTURE)
#: Frames in a run by default, and rows of the history for each.
FRAMES, ROWS = 10, 10
#: The settings that a resumed run cannot change, and those that it can.
FIXED, FREE = ("case", "cells", "degree", "riemann"), ("t_end", "every", "backend", "fields")
#: Launchers of MPI jobs set one of these.
LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
FAILED, MISTAKE, INTERRUPTED = 1, 2, 130
PETSC_OUT_OF_MEMORY = 55


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        parser = _parser()
        options = parser.parse_args(arguments)
        if options.help or options.list or options.version:
            software = "\n".join(f"{name} {version}" for name, version in versions().items())
            _say(parser.format_help() if options.help else _cases() if options.list else software)
            return 0
        if options.case is None:
            raise ValueError(f"name a CASE: one of {', '.join(CASES)}")
        return _run(options)
    except ValueError as error:
        _complain(error)
        return MISTAKE
    except OSError as error:
        _complain(error)
        return FAILED
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and getattr(error, "ierr", None) != PETSC_OUT_OF_MEMORY:
            raise
        advice = "use fewer cells, a lower degree or more machines"
        _complain(MemoryError(f"the memory ran out: {advice}"), is_shared=False)
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED


# Arguments


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        usage=f"{PROGRAM} CASE [options]",
        description="Run a standard ideal MHD problem. Options default to the case's own values.",
        epilog=f"cases:\n{_cases()}\n\nexample:\n  {PROGRAM} orszag-tang --cells 64 --output out",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )
    count = _number(int, lambda n: n > 0, "a positive whole number")
    degree = _number(int, lambda n: n >= 0, "a whole number from 0 up")
    time = _number(float, lambda t: 0 <= t < inf, "a finite time ≥ 0")
    interval = _number(float, lambda t: 0 < t < inf, "a positive, finite time")
    add = parser.add_argument
    add("case", nargs="?", type=_case, metavar="CASE", help="one of the cases below")
    add("--cells", type=count, metavar="N", help="cells along the first axis")
    add("--degree", type=degree, metavar="P", help="polynomial degree")
    add("--t-end", type=time, metavar="T", help="end time")
    add("--riemann", metavar="FLUX", help=f"one of {', '.join(RIEMANN_SOLVERS)}")
    add("--backend", metavar="NAME", help="cpu (the default), assemble or opencl")
    add("--device", metavar="NAME", help="for opencl: part of the device's name")
    add("--output", type=Path, metavar="DIR", help="directory of the results (default: ./CASE)")
    add("--every", type=interval, metavar="T", help="time between frames (default: a tenth)")
    add("--fields", type=_names, metavar="A,B", help="more to write and draw: beta,vorticity")
    earlier = parser.add_mutually_exclusive_group().add_argument
    earlier("--resume", action="store_true", help="continue the run in DIR from its checkpoint")
    earlier("--overwrite", action="store_true", help="replace the run in DIR")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add("--list", action="store_true", help="list the cases")
    add("--version", action="store_true", help="show the versions in use")
    add("-h", "--help", action="store_true", help="show this help")
    return parser


def _cases() -> str:
    return "\n".join(f"  {name:<23}{entry[-1]}" for name, entry in CASES.items())


def _case(name: str) -> str:
    if name not in CASES:
        close = get_close_matches(name.lower(), CASES, n=1)
        hint = f" (did you mean {close[0]}?)" if close else ""
        raise argparse.ArgumentTypeError(f"{name!r} is unknown{hint}: use {', '.join(CASES)}")
    return name


def _names(text: str) -> list[str]:
    return list(dict.fromkeys(filter(None, map(str.strip, text.split(",")))))


def _number(kind: type, is_valid: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if is_valid(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return parse


# Messages


def _world() -> Any:
    """All ranks, or ``None`` where there is no need to start MPI."""
    if any(name in os.environ for name in LAUNCHER_VARIABLES) or "mpi4py.MPI" in sys.modules:
        from mpi4py import MPI

        return MPI.COMM_WORLD
    return None


def _say(text: str, stream: Any = None) -> None:
    """Print on one rank, and hold back the others: mpiexec ends the job when one of them fails."""
    comm = _world()
    if comm is None or comm.rank == 0:
        print(text.rstrip("\n"), file=stream, flush=True)
    if comm is not None:
        comm.Barrier()


def _complain(error: Exception, *, is_shared: bool = True) -> None:
    """Report an error in one line. A rank that has it alone ends the job, which would hang."""
    text = ". ".join([str(error), *getattr(error, "__notes__", ())])
    line, comm = f"{PROGRAM}: error: {' '.join(text.split())}", _world()
    if comm is not None and comm.size > 1:
        from firedrake_mhd.runtime.parallel import is_alone

        if is_alone() or not is_shared:
            print(line, file=sys.stderr, flush=True)
            comm.Abort(FAILED)
    _say(line, sys.stderr)


def _import_firedrake() -> None:
    """Import Firedrake with warnings of one line, and with no options for PETSc."""
    if "firedrake" in sys.modules:
        return
    warnings.formatwarning = lambda message, *_: f"{PROGRAM}: warning: {message}\n"  # type: ignore[assignment]
    # PETSc would take our arguments for its own, and list them as unused.
    arguments, sys.argv = sys.argv, sys.argv[:1]
    try:
        import firedrake  # noqa: F401
    finally:
        sys.argv = arguments


# The run


def _run(options: argparse.Namespace) -> int:
    directory = (options.output or Path(options.case)).expanduser()
    given = {name: getattr(options, name) for name in (*FIXED, *FREE)}
    given = {name: value for name, value in given.items() if value is not None}
    # No rank writes before all have built the solver, so they all see the same directory here.
    if options.resume:
        given = _resumed_settings(directory, given)
    elif not options.overwrite and _holds_results(directory):
        raise ValueError(
            f"{directory} holds an earlier run: add --resume to continue it, --overwrite to "
            "replace it, or choose another --output"
        )

    _import_firedrake()
    from firedrake_mhd import (
        CheckpointOutput,
        HistoryOutput,
        PositivityError,
        VTKOutput,
        overview,
        plot,
    )
    from firedrake_mhd.outputs.schedule import Schedule
    from firedrake_mhd.runtime.files import on_root

    report = (lambda _: None) if options.quiet else _say
    solver, settings = _build(given, options.device, directory if options.resume else None, report)
    every, status = settings["every"], 0
    # Either flag asks to replace what is in the way, and without one nothing is.
    overwrite = options.overwrite or options.resume
    more = [name for name in settings["fields"] if name not in solver.tracers]
    pictures = [f"{name}.png" for name in settings["fields"]]
    outputs = [
        VTKOutput(directory / VTK, every=every, fields=more, overwrite=overwrite),
        HistoryOutput(directory / HISTORY, every=_part(every, ROWS), overwrite=overwrite),
        CheckpointOutput(directory / CHECKPOINT, every=every, overwrite=overwrite),
    ]
    schedule = Schedule(solver, solver.mesh.comm, outputs, settings["t_end"])
    with schedule.claimed():
        # Whatever a run would refuse is refused before an earlier one is removed.
        schedule.prepare()
        comm = solver.mesh.comm
        on_root(comm, lambda: _prepare(directory, settings, overwrite=options.overwrite))
        report(
            f"{options.case}: {settings['cells']} cells across, degree {solver.degree}, "
            f"{solver.riemann}, {solver.backend}, from t = {solver.t:g} to {settings['t_end']:g}"
        )
        try:
            solver.run(settings["t_end"], outputs=outputs, progress=not options.quiet)
        except PositivityError as error:
            _complain(error)
            status = FAILED
        overview(solver, directory / PICTURE)
        for name, picture in zip(settings["fields"], pictures, strict=True):
            plot(solver, name, directory / picture, log=name == "beta")
    if not status:
        report(f"Wrote {', '.join([*pictures, *reversed(FILES)])} in {directory}")
    return status


def _holds_results(directory: Path) -> bool:
    has_frames = any((directory / VTK).with_suffix("").glob("*"))
    return has_frames or any((directory / name).exists() for name in FILES)


def _resumed_settings(directory: Path, given: dict[str, Any]) -> dict[str, Any]:
    for name in (CHECKPOINT, SETTINGS):
        if not (directory / name).is_file():
            raise ValueError(f"there is no run to --resume in {directory}: it has no {name}")
    try:
        saved = json.loads((directory / SETTINGS).read_bytes())
        saved = {"fields": [], **saved}  # which an earlier release did not write
        saved["fields"] = ",".join(saved["fields"])
        # Saved values get the same checks as typed ones.
        words = [f"--{name.replace('_', '-')}={saved[name]}" for name in (*FIXED[1:], *FREE)]
        checked = vars(_parser().parse_args([str(saved["case"]), *words]))
    except (ValueError, KeyError, TypeError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{directory / SETTINGS} is damaged: {reason}") from None
    for name in FIXED:
        if given.get(name, checked[name]) != checked[name]:
            raise ValueError(
                f"--resume cannot change {name} to {given[name]}: the run in {directory} has "
                f"{checked[name]}"
            )
    return {name: checked[name] for name in (*FIXED, *FREE)} | given


def _build(
    given: dict[str, Any],
    device: str | None,
    resume_from: Path | None,
    report: Callable[[str], None],
) -> tuple["MHDSolver", dict[str, Any]]:
    """The solver, and the settings with the case's defaults filled in."""
    from firedrake_mhd import MHDSolver, load_checkpoint
    from firedrake_mhd.cases.footprint import footprint
    from firedrake_mhd.runtime.memory import gigabytes, require_memory

    case = get_case(given["case"])
    cells, backend = given.get("cells", case.cells), given.get("backend", "cpu")
    t_end = given.get("t_end", case.t_end)
    degree, comm = given.get("degree", case.degree), _world()
    needs = footprint(case, cells, degree, backend, comm)
    require_memory(needs.here, f"a run of {needs.cells:,} cells of degree {degree}", comm)
    size = f"about {needs.cells:,} cells. The run needs about {gigabytes(needs.total)} of memory"
    setting_up = "Setting up the solver, and compiling the kernels that are new"
    if resume_from is None:
        report(f"Building a mesh of {size}")
        mesh = case.mesh(cells)
        report(setting_up)
        solver = case.solver(
            mesh=mesh, degree=degree, riemann=given.get("riemann"), backend=backend, device=device
        )
    else:
        report(f"Reading a checkpoint of {size}")
        saved = load_checkpoint(resume_from / CHECKPOINT)
        if t_end < saved.t:
            raise ValueError(f"--t-end is {t_end}, but the run has already reached t = {saved.t}")
        report(setting_up)
        boundaries, sources = case.boundaries(saved.mesh), case.sources(saved.mesh)
        solver = MHDSolver.from_checkpoint(
            saved,
            boundaries=boundaries,
            sources=sources,
            diffusion=case.diffusion(saved.mesh),
            backend=backend,
            device=device,
        )
    return solver, {
        "case": given["case"],
        "cells": cells,
        "degree": solver.degree,
        "riemann": solver.riemann,
        "t_end": t_end,
        "every": given.get("every", _part(t_end or case.t_end, FRAMES)),
        "backend": solver.backend,
        "fields": given.get("fields", []),
        "device": solver.device,
        "gamma": solver.gamma,
        "entropy_filter": asdict(solver.entropy_filter),
        "floors": asdict(solver.floors),
        "ranks": solver.mesh.comm.size,
        "versions": versions(),
    }


def _part(interval: float, parts: int) -> float:
    """A part of an interval, rid of the round-off that would show in the times of outputs."""
    return float(f"{interval / parts:.15g}")


def _prepare(directory: Path, settings: dict[str, Any], *, overwrite: bool) -> None:
    """Record the settings, and remove what the outputs would leave of a run that is replaced."""
    from firedrake_mhd.runtime.files import replacing, require_writable

    for name in FILES:
        require_writable(directory / name)
    # The old checkpoint goes only once there has been room for the settings, and never joins them.
    with replacing(directory / SETTINGS) as partial:
        partial.write_text(json.dumps(settings, indent=2) + "\n", encoding="utf-8")
        for name in (CHECKPOINT, PICTURE) if overwrite else ():
            (directory / name).unlink(missing_ok=True)
