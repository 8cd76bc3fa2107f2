"""Read a CSV file of numbers back, also after a spreadsheet or an editor has saved it."""

import codecs
import csv
import io
import re
from collections.abc import Sequence
from math import isfinite
from pathlib import Path

DELIMITERS = ",;\t"
#: A number whose point or comma may as well separate thousands.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def read_rows(path: Path, columns: Sequence[str]) -> list[list[str]]:
    """The cells of each row under a header of `columns`, as text that ``float`` accepts.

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
    places = _places(header, columns)
    # A kill may have cut the last row short.
    if lines and not text.endswith(("\n", "\r")) and len(lines[-1][1]) <= max(places):
        lines.pop()
    numbers = "".join(cell for _, cells in lines for cell in cells)
    has_both_marks, rows = "." in numbers and "," in numbers, []
    for line, cells in lines:
        if len(cells) != max(places) + 1 or sum(map(bool, cells)) > len(columns):
            raise ValueError(f"line {line} does not have the header's {len(columns)} columns")
        try:
            rows.append([_number(cells[i], has_both_marks=has_both_marks) for i in places])
        except ValueError as error:
            raise ValueError(f"line {line} has {error}") from None
        if not isfinite(float(rows[-1][0])):
            raise ValueError(f"line {line} has the {columns[0]} {rows[-1][0]}")
    return rows


def last_row(path: Path) -> list[str]:
    """Of a file that is known to be as it was written, without reading it all."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - io.DEFAULT_BUFFER_SIZE))
        return file.read().decode("ascii", "replace").splitlines()[-1].split(",")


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


def _places(header: list[str], columns: Sequence[str]) -> list[int]:
    places: list[int] = []
    for column in columns:
        # Two tracers' names may differ by case alone, so an exact match comes first.
        name, free = column.strip(), [i for i in range(len(header)) if i not in places]
        found = [i for i in free if header[i] == name]
        found += [i for i in free if header[i].lower() == name.lower()]
        if not found:
            raise ValueError(f"its first line is not a header with the column {column!r}")
        places.append(found[0])
    if extra := [name for i, name in enumerate(header) if name and i not in places]:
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
