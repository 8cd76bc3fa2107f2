"""Places in a kernel's memory, as UFL terminals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from firedrake import Constant
from ufl.constantvalue import ConstantValue

from firedrake_mhd.codegen.pointwise import Scalar


class Slot(Constant):
    """A UFL terminal that stands for places in memory, so that it can be read and assigned."""

    def __init__(self, places: Sequence[Scalar], shape: tuple[int, ...] = ()) -> None:
        ConstantValue.__init__(self)
        self.places = tuple(places)
        self._ufl_shape = shape
        # UFL orders operands by their repr, which must be the same in every run and on every rank.
        self._label = f"Slot({', '.join(map(str, places))}; {shape})"

    def __repr__(self) -> str:
        return self._label

    __str__ = __repr__

    def __hash__(self) -> int:
        return hash(self._label)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Slot) and self._label == other._label


@dataclass(frozen=True)
class Array:
    """Rows of values. Indexing gives a `Slot`, or an index expression if they are integers.

    ``array[row]`` is a scalar, or a vector if the array has columns. ``array[row, column]`` and
    ``array[row, start:stop]`` pick from a row.
    """

    locate: Callable[[Scalar], Scalar]
    integer: bool = False
    offset: Scalar = 0
    columns: int | None = None
    row_stride: int = 1
    column_stride: int = 1

    def view(self, offset: Scalar, columns: int | None = None) -> "Array":
        """Read a flat array from `offset` on, in rows of the given length."""
        return replace(self, offset=self.offset + offset, columns=columns, row_stride=columns or 1)

    def part(self, first: Scalar, columns: int) -> "Array":
        """Some consecutive columns."""
        return replace(self, offset=self.offset + self.column_stride * first, columns=columns)

    def from_row(self, first: int) -> "Array":
        """The rows from one on."""
        return replace(self, offset=self.offset + self.row_stride * first)

    def __getitem__(self, key: Any) -> Any:
        row, column = key if isinstance(key, tuple) else (key, slice(None) if self.columns else 0)
        is_vector = isinstance(column, slice)
        columns: Any = range(self.columns or 1)[column] if is_vector else [column]
        places = [
            self.locate(self.row_stride * row + (self.offset + self.column_stride * c))
            for c in columns
        ]
        if self.integer:
            return places[0]
        return Slot(places, (len(places),) if is_vector else ())
