"""A CSV file of numbers: its header, and its rows also after a spreadsheet has saved it."""

import codecs
import csv
import io
import re
from collections.abc import Mapping, Sequence
from math import isfinite
from pathlib import Path

DELIMITERS = ",;\t"
#: The characters of a number as it is written here, with its comma.
LONGEST_CELL = 25
#: A number whose point or comma may as well separate thousands.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
#: A formula, a truth value, or what could be a number or a date.
NOT_TEXT = re.compile(r"[-=+@＝＋－＠]|(true|false|[\d\W]+(e[-+]?\d+)?)$", re.IGNORECASE)
NEEDS_QUOTES = re.compile(f'[{DELIMITERS}"\r\n]')


def header_line(columns: Sequence[str]) -> str:
    """A name that a spreadsheet would evaluate or convert gets an apostrophe in front."""
    names = (f"'{name}" if NOT_TEXT.match(name.strip()) else name for name in columns)
    cells = ('"' + n.replace('"', '""') + '"' if NEEDS_QUOTES.search(n) else n for n in names)
    return ",".join(cells) + "\n"


def read_rows(path: Path, columns: Sequence[str], absent: Mapping[str, float]) -> list[list[str]]:
    """The cells of each row under a header of `columns`, as text that ``float`` accepts.

    The file may lack the columns that `absent` has a value for.

    Raises
    ------
    ValueError
        If the file holds anything else, or a number that could be read in two ways.
    """
    data = path.read_bytes()
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:  # Excel's plain CSV is in the Windows code page
        text = data.decode("utf-16" if is_wide else "cp1252", "replace")
    lines = _filled_lines(text)
    if not lines:
        return []
    (_, header), *lines = lines
    found = _places(header, columns, absent)
    places = [place for place in found if place is not None]
    # A kill may have cut the last row short.
    if lines and not text.endswith(("\n", "\r")) and len(lines[-1][1]) <= max(places):
        lines.pop()
    numbers = "".join(cell for _, cells in lines for cell in cells)
    has_both_marks, rows = "." in numbers and "," in numbers, []
    for line, cells in lines:
        if len(cells) != max(places) + 1 or sum(map(bool, cells)) > len(places):
            raise ValueError(f"line {line} does not have the header's {len(places)} columns")
        try:
            rows.append(
                [
                    repr(absent[name])
                    if i is None
                    else _number(cells[i], has_both_marks=has_both_marks)
                    for name, i in zip(columns, found, strict=True)
                ]
            )
        except ValueError as error:
            raise ValueError(f"line {line} has {error}") from None
        if not isfinite(float(rows[-1][0])):
            raise ValueError(f"line {line} has the {columns[0]} {rows[-1][0]}")
    return rows


def last_row(path: Path, columns: Sequence[str]) -> list[str] | None:
    """Of a file that was written with this header, without reading it all. Else ``None``."""
    header = header_line(columns).encode()
    with path.open("rb") as file:
        if file.read(len(header)) != header:
            return None
        file.seek(max(len(header), path.stat().st_size - LONGEST_CELL * (len(columns) + 1)))
        rows = file.read().decode("ascii", "replace").splitlines()
    return rows[-1].split(",") if rows else None


def _filled_lines(text: str) -> list[tuple[int, list[str]]]:
    """The number and the cells of each line, without the empty cells at its end."""
    delimiter = next((each for each in text if each in DELIMITERS), ",")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    lines = []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and cells != ["sep="]:  # which tells Excel the delimiter
                lines.append((reader.line_num, cells))
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not CSV: {error}") from None
    return lines


def _places(
    header: list[str], columns: Sequence[str], optional: Mapping[str, float]
) -> list[int | None]:
    places: list[int | None] = []
    exact: dict[str, list[int]] = {}
    folded: dict[str, list[int]] = {}
    taken: set[int] = set()
    for i, cell in enumerate(header):
        for name in {cell, cell.removeprefix("'").strip()}:
            exact.setdefault(name, []).append(i)
            folded.setdefault(name.lower(), []).append(i)
    for column in columns:
        # Two tracers' names may differ by case alone, so an exact match comes first.
        name = column.strip()
        found = [i for i in exact.get(name, []) + folded.get(name.lower(), []) if i not in taken]
        if not found and column not in optional:
            raise ValueError(f"its first line is not a header with the column {column!r}")
        places.append(found[0] if found else None)
        taken.update(found[:1])
    if extra := [name for i, name in enumerate(header) if name and i not in taken]:
        raise ValueError(f"its header has the further column {extra[0]!r}")
    return places


def _number(cell: str, *, has_both_marks: bool) -> str:
    if has_both_marks and GROUPED.fullmatch(cell):
        raise ValueError(f"{cell!r}, which is ambiguous among both commas and points")
    number = cell.replace(",", ".")
    try:
        float(number.encode("ascii"))
    except ValueError:
        raise ValueError(f"{cell!r}, which is not a number") from None
    return number
