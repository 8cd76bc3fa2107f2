"""What a solver has left on the disk, which tells its own files from another run's."""

from dataclasses import dataclass, field
from pathlib import Path

from firedrake_mhd.runtime.files import Stamp


@dataclass(eq=False)
class OwnFiles:
    """One for each solver, which also stands for it in `claimed`.

    Attributes
    ----------
    stamps
        Of the files that it wrote or was resumed from, which its outputs may replace.
    ends
        For each path, the solver's time at the end of its last run that wrote there.
    """

    stamps: set[Stamp | None] = field(default_factory=set)
    ends: dict[Path, float] = field(default_factory=dict)
