"""The command line that all demos share."""

from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, Namespace
from pathlib import Path

from firedrake import PETSc


def parse_options(description: str | None, quick: dict, paper: dict | None = None) -> Namespace:
    """Read ``cells``, ``degree``, ``t_end`` and ``output``, and make that folder.

    `quick` holds the defaults, and `paper` those that ``--paper`` changes. An option whose default
    is a list takes several values.
    """
    parser = ArgumentParser(description=description, formatter_class=ArgumentDefaultsHelpFormatter)
    for name, meaning in (("cells", "cells along the first axis"), ("degree", "polynomial degree")):
        several = isinstance(quick[name], list)
        parser.add_argument(f"--{name}", type=int, nargs="+" if several else None, help=meaning)
    parser.add_argument("--t-end", type=float, help="the time to stop at")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for pictures")
    if paper:
        parser.add_argument("--paper", action="store_true", help=f"the paper's size: {paper}")
    # PETSc reads the command line too, and would warn at exit of options that it did not use.
    for name in ("cells", "degree", "t-end", "output", "paper", "help"):
        PETSc.Options().delValue(f"--{name}")
    parser.set_defaults(**quick)
    if paper and parser.parse_args().paper:
        parser.set_defaults(**paper)
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    return options
