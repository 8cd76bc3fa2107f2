"""Regenerate the measured sections of a page in docs/."""

import argparse
import fcntl
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from run_all import LISTED, record, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[1] / "docs"

#: Measures something and returns it as Markdown.
Section = Callable[[], str]


class Checks:
    """Collects the targets that were missed, so that one miss does not hide the rest."""

    def __init__(self) -> None:
        self.missed: list[str] = []

    def __call__(self, holds: bool, target: str) -> str:
        """Record a target, and give the mark for its table cell."""
        if not holds:
            self.missed.append(target)
        return "" if holds else " **(missed)**"


check = Checks()


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def picture(figure: "Figure", name: str, caption: str) -> str:
    """Save a figure beside the docs, and return its link."""
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=80)
    return f"![{caption}](figures/{name}.png)"


def replace_section(page: str, name: str, text: str) -> None:
    """Put text between a section's two marker comments."""
    with open(DOCS / page, "r+", encoding="utf-8") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # sections may be measured side by side
        start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
        pattern = re.compile(f"{start}.*?{end}", re.DOTALL)
        content, found = pattern.subn(lambda _: f"{start}\n{text}\n{end}", file.read())
        if found != 1:
            raise ValueError(f"{page} must have one section marked {start}")
        file.seek(0)
        file.write(content)
        file.truncate()


def run_section(page: str, name: str, section: Section, *, write: bool) -> list[str]:
    """Measure a section, and say what it missed. One that crashes leaves the page as it is."""
    check.missed.clear()
    crashes = []
    try:
        text = section()
        print(f"\n## {name}\n\n{text}", flush=True)
        if write:
            replace_section(page, name, text)
    except Exception as error:
        traceback.print_exc()
        crashes.append(f"crashed with {type(error).__name__}: {error}".splitlines()[0])
    misses = [f"missed: {target}" for target in dict.fromkeys(check.missed)]
    return [f"{page}, {name}, {fault}" for fault in misses + crashes]


def main(page: str, sections: dict[str, Section], description: str | None) -> None:
    """Run the sections named on the command line, or all. Fail at the end for a miss or a crash."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}")
    parser.add_argument("--write", action="store_true", help=f"update docs/{page}")
    options = parser.parse_args()
    if petsc := sys.modules.get("petsc4py.PETSc"):
        petsc.Options().delValue("--write")  # or it would be listed as unused
    if unknown := set(options.sections) - set(sections):
        parser.error(f"unknown sections {sorted(unknown)}: choose from {list(sections)}")
    faults = []
    for name in options.sections or sections:
        found = run_section(page, name, sections[name], write=options.write)
        record(found)  # now, since a later section may kill the process
        faults += found
    if faults:
        print(summary(faults), file=sys.stderr)
        raise SystemExit(LISTED)
