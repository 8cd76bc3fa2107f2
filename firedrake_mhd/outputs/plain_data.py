"""Numbers, text and arrays in a checkpoint, without pickle."""

import io
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

WHAT_IS_KEPT = "numbers, strings, None, NumPy arrays of those, and lists, tuples and dicts of these"


def packed(data: Any, name: str) -> list[np.ndarray]:
    """Arrays of bytes: the data's structure in JSON, then each array in NumPy's own format.

    Raises
    ------
    ValueError
        If some part would not come back as it is.
    """
    blocks: list[bytes] = []

    def structure(value: Any, place: str, within: tuple[int, ...]) -> Any:
        if id(value) in within:
            raise ValueError(f"a checkpoint cannot hold {place}, which contains itself")
        within = (*within, id(value))
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) in (list, tuple):
            items = [structure(each, f"{place}[{i}]", within) for i, each in enumerate(value)]
            return {type(value).__name__: items}
        if isinstance(value, dict):
            pairs = ((k, each, f"{place}[{k!r}]") for k, each in value.items())
            return {
                "dict": [[structure(k, at, within), structure(v, at, within)] for k, v, at in pairs]
            }
        if type(value) is complex:
            return {"complex": [value.real, value.imag]}
        # A subclass would lose its mask or its units.
        if (
            type(value) is np.ndarray or isinstance(value, np.generic)
        ) and not value.dtype.hasobject:
            np.save(file := io.BytesIO(), value, allow_pickle=False)
            blocks.append(file.getvalue())
            return {"scalar" if isinstance(value, np.generic) else "array": len(blocks)}
        kind = "an array of objects" if type(value) is np.ndarray else f"a {type(value).__name__}"
        raise ValueError(f"a checkpoint cannot hold {place}, which is {kind}: use {WHAT_IS_KEPT}")

    first = json.dumps(structure(data, name, ())).encode()
    return [np.frombuffer(block, np.uint8) for block in (first, *blocks)]


def unpacked(blocks: Sequence[np.ndarray]) -> Any:
    """The reverse."""

    def array(number: int) -> np.ndarray:
        return np.load(io.BytesIO(blocks[number].tobytes()), allow_pickle=False)

    makers: dict[str, Any] = {
        "list": list,
        "tuple": tuple,
        "dict": dict,
        "complex": lambda parts: complex(*parts),
        "array": array,
        "scalar": lambda number: array(number)[()],
    }

    def value(tagged: dict[str, Any]) -> Any:
        ((kind, contents),) = tagged.items()
        return makers[kind](contents)

    return json.loads(blocks[0].tobytes(), object_hook=value)
