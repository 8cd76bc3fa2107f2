"""A ParaView collection on disk: the ``.pvd`` file, and the directory of its frames."""

import os
import re
import shutil
from collections.abc import Callable
from copy import deepcopy
from math import isfinite
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from firedrake_mhd.outputs.shelf import Shelf
from firedrake_mhd.runtime.files import replacing

#: The name of a collection that holds one frame, on its way into another.
STAGED = "frame.pvd"


class Collection:
    """The entries of a ``.pvd`` file, in whatever form of XML it was last saved. Not collective.

    Attributes
    ----------
    directory
        Of the frames. Frame ``n`` is ``<name>_<n>.vtu``, or a ``.pvtu`` with a piece for each rank.
    problem
        Why the file cannot be understood, if so. It then counts as having no entries.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.directory = path, path.with_suffix("")
        self._frame_name = re.compile(rf"{re.escape(path.stem)}_(\d+)(_\d+)?\.p?vtu")
        self._root, self.problem, self._count = _empty(), None, 0
        if path.is_file() and path.stat().st_size:
            try:
                self._root = _parsed(path)
            except (ElementTree.ParseError, ValueError, LookupError) as error:
                self.problem = f"it is not a ParaView collection ({error})"

    def times(self) -> list[float]:
        """Of the entries."""
        return [_time(entry) for entry in self._root.iter("DataSet")]

    def frames(self) -> dict[Path, int]:
        """The files that are named like frames, listed or not, and their numbers."""
        matches = {file: self._frame_name.fullmatch(file.name) for file in self.directory.iterdir()}
        return {file: int(match[1]) for file, match in matches.items() if match and file.is_file()}

    def cut_back(self, stays: Callable[[float], bool], shelf: Shelf, *, may_delete: bool) -> None:
        """Take out the entries of some times, with their frames, and shelve them as a collection.

        Frames that are not listed are left alone, and new ones are numbered after them.
        """
        staying, leaving = _only(self._root, stays), _only(self._root, lambda t: not stays(t))
        listed = self._numbers(leaving) - self._numbers(staying)
        going = [file for file, number in self.frames().items() if number in listed]
        if not may_delete and (self.problem or _entries(leaving)):
            shelved = self._seen_from_shelf(leaving, listed)
            if _files(shelved) == _files(self._root):
                shelf.keep(self.path)
            else:
                _write(shelved, shelf.place_for(self.path))
        for file in going:
            if may_delete:
                file.unlink()
            else:
                self._shelve(file, shelf)
        if _entries(leaving) or not _entries(staying):
            self._root = staying
            _write(staying, self.path)
        used = [*self.frames().values(), *self._numbers(staying)]
        self._count = 1 + max(used, default=-1)

    def shelve_frames(self, shelf: Shelf) -> None:
        """Move all frames away that are left, and number new ones from 0."""
        for file in self.frames():
            self._shelve(file, shelf)
        self._count = 0

    def stage(self) -> Path:
        """An empty directory, in which the next frame is to be written as `STAGED`."""
        staging = self.directory / f"{self.path.stem}_{self._count}.partial"
        shutil.rmtree(staging, ignore_errors=True)  # of a write that was killed
        (staging / STAGED).with_suffix("").mkdir(parents=True)
        return staging

    def add(self, t: float, staging: Path) -> None:
        """Move the staged frame in, under the next number, and list it."""
        (staged,) = (staging / file for file in _files(_parsed(staging / STAGED)))
        name = f"{self.path.stem}_{self._count}"
        frame = self.directory / f"{name}{staged.suffix}"
        self._count += 1
        if staged.suffix == ".pvtu":
            index = ElementTree.parse(staged).getroot()
            for rank, piece in enumerate(index.iter("Piece")):
                source = f"{name}_{rank}.vtu"
                staged.with_name(piece.attrib["Source"]).rename(frame.with_name(source))
                piece.set("Source", source)
            _write(index, frame)
        else:
            staged.rename(frame)
        listed = f"{self.directory.name}/{frame.name}"
        entries = next(self._root.iter("Collection"))
        ElementTree.SubElement(entries, "DataSet", timestep=repr(float(t)), file=listed)
        _write(self._root, self.path)

    def _shelve(self, frame: Path, shelf: Shelf) -> None:
        directory = shelf.place_for(self.directory)
        directory.mkdir(exist_ok=True)
        shutil.move(frame, directory / frame.name)

    def _number(self, entry: Element) -> int | None:
        """Of an entry's frame, unless that is some other file."""
        file = self.path.parent / entry.get("file", "").replace("\\", "/")
        match = self._frame_name.fullmatch(file.name)
        is_here = match and file.parent.resolve() == self.directory.resolve()
        return int(match[1]) if match and is_here else None

    def _numbers(self, root: Element) -> set[int]:
        return {number for number in map(self._number, _entries(root)) if number is not None}

    def _seen_from_shelf(self, root: Element, moved: set[int]) -> Element:
        root = deepcopy(root)
        for entry in _entries(root):
            file = entry.get("file", "").replace("\\", "/")
            if self._number(entry) in moved:
                entry.set("file", f"{self.directory.name}/{Path(file).name}")
            else:
                entry.set("file", os.path.join(os.pardir, file))
        return root


def _empty() -> Element:
    root = Element("VTKFile", type="Collection", version="0.1", byte_order="LittleEndian")
    ElementTree.SubElement(root, "Collection")
    return root


def _parsed(path: Path) -> Element:
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    root = ElementTree.parse(path, parser).getroot()
    if root.tag != "VTKFile" or len(root.findall("Collection")) != 1:
        raise ValueError("it must have one <Collection> in a <VTKFile>")
    if root.findall("Collection/DataSet") != _entries(root):
        raise ValueError("a <DataSet> is not directly in the <Collection>")
    for entry in _entries(root):
        _time(entry)
    return root


def _entries(root: Element) -> list[Element]:
    return list(root.iter("DataSet"))


def _files(root: Element) -> list[str]:
    return [entry.get("file", "") for entry in _entries(root)]


def _time(entry: Element) -> float:
    text = entry.get("timestep", "")
    try:
        if isfinite(t := float(text)):
            return t
    except ValueError:
        pass
    raise ValueError(f"the timestep of {entry.get('file')} is {text!r}, which is not a number")


def _only(root: Element, is_wanted: Callable[[float], bool]) -> Element:
    root = deepcopy(root)
    entries = next(root.iter("Collection"))
    entries[:] = [each for each in entries if each.tag != "DataSet" or is_wanted(_time(each))]
    return root


def _write(root: Element, path: Path) -> None:
    ElementTree.indent(root, space="")
    with replacing(path) as partial:
        partial.write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")
