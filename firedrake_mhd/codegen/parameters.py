"""Values that a kernel reads at each launch, and knows only by name."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from firedrake import Constant

from firedrake_mhd.codegen.storage import Slot

Frozen = TypeVar("Frozen")


class Parameter(Slot):
    """Stands for whichever ``Constant`` a kernel is bound to under this name."""

    def __init__(self, name: str, shape: tuple[int, ...] = ()) -> None:
        super().__init__([name], shape)
        self.name = name


class NamedConstant(Constant):
    """A ``Constant`` that all parts of a kernel know as one `Parameter`."""

    def __init__(self, name: str, value: Any) -> None:
        super().__init__(value, name=name)
        self.parameter = Parameter(name, self.ufl_shape)


def with_parameters(value: Frozen) -> Frozen:
    """A dataclass with the `Parameter` of each `NamedConstant` in it, at any depth."""
    if isinstance(value, NamedConstant):
        return value.parameter  # type: ignore[return-value]
    if not is_dataclass(value) or isinstance(value, type):
        return value
    return replace(
        value, **{f.name: with_parameters(getattr(value, f.name)) for f in fields(value)}
    )


def named_constants(value: Any) -> Iterator[NamedConstant]:
    """Those that `with_parameters` replaces."""
    if isinstance(value, NamedConstant):
        yield value
    elif is_dataclass(value):
        for each in fields(value):
            yield from named_constants(getattr(value, each.name))
