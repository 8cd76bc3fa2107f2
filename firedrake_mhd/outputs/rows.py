"""Read a CSV file of numbers back, also after a spreadsheet or an editor has saved it."""

import codecs
import csv
import io
from collections.abc import Sequence
from math import isfinite
from pathlib import Path

DELIMITERS = ",;\t"


def read_rows(path: Path, columns: Sequence[str]) -> list[list[str]]:
    """The cells of each row under a header of `columns`, as text that ``float`` accepts.

    Raises
    ------
    ValueError
        If the file holds anything else, or a number that could be read in two ways.
    """
    data = path.read_bytes()
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_wide else "utf-8-sig", "replace")
    delimiter = next((each for each in text if each in DELIMITERS), ",")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, cells) for cells in map(_trimmed, reader) if cells]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not CSV: {error}") from None
    if lines and lines.pop(0)[1] != list(columns):
        raise ValueError(f"its first line is not the header {','.join(columns)}")
    # A kill may have cut the last row short.
    if lines and not text.endswith(("\n", "\r")) and not _is_row(lines[-1][1], len(columns)):
        lines.pop()
    has_decimal_commas = delimiter != "," and "," in text
    if has_decimal_commas and "." in text:
        raise ValueError("its numbers have both commas and points, so either may be the decimal")
    rows = []
    for number, cells in lines:
        if not _is_row(cells, len(columns)) or (delimiter == "," and "," in "".join(cells)):
            raise ValueError(f"line {number} is not a row of {len(columns)} numbers")
        rows.append([cell.replace(",", ".") for cell in cells])
    return rows


def last_row(path: Path) -> list[str]:
    """Of a file that is known to be as it was written, without reading it all."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - io.DEFAULT_BUFFER_SIZE))
        return file.read().decode("ascii").splitlines()[-1].split(",")


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_row(cells: list[str], length: int) -> bool:
    try:
        numbers = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return len(numbers) == length and isfinite(numbers[0]) and "".join(cells).isascii()
