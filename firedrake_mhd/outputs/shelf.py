"""Keep the files that a run would replace, but did not write."""

import os
import shutil
from itertools import count
from pathlib import Path

from firedrake_mhd.outputs.progress import say
from firedrake_mhd.runtime.files import naming_failures, replacing


class Shelf:
    """New folders ``earlier-<n>``: one in each directory where a run finds another's results.

    Files keep their names there, so that a collection still finds its frames. Not collective.
    """

    def __init__(self) -> None:
        self._folders: dict[Path, Path] = {}

    def place_for(self, path: Path) -> Path:
        """Where the earlier version of a file or directory goes."""
        directory = path.parent.resolve()
        if directory not in self._folders:
            with naming_failures(path):
                self._folders[directory] = _new_folder(path.parent)
            say(f"The results that this run replaces are kept in {self._folders[directory]}")
        return self._folders[directory] / path.name

    def keep(self, path: Path) -> None:
        """Keep a file that is going to be replaced by renaming another over it."""
        if path.is_file():
            duplicate(path, self.place_for(path))


def duplicate(path: Path, second_name: Path) -> None:
    """Give a file a second name, which takes no room where there are hard links."""
    try:
        os.link(path.resolve(), second_name)
    except OSError:
        with replacing(second_name) as partial:
            shutil.copy2(path, partial)


def _new_folder(directory: Path) -> Path:
    labels = (path.name.removeprefix("earlier-") for path in directory.glob("earlier-*"))
    numbers = count(1 + max((int(label) for label in labels if label.isdecimal()), default=0))
    while True:
        folder = directory / f"earlier-{next(numbers)}"
        try:
            folder.mkdir()
        except FileExistsError:  # another job in this directory was quicker
            continue
        return folder
