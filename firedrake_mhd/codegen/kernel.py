"""A kernel as a frozen description, which is also the key of its cache."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol

from firedrake_mhd.codegen.builder import KernelBuilder

#: How many kernels are kept that have been asked for once, and how many that have been again. A
#: stage takes a second to emit, and 4 MB. In a scan whose formulas differ, none comes again.
NEW, REUSED = 24, 512


class Schedule(Hashable, Protocol):
    """How a device maps a kernel to its hardware. Equal schedules make equal kernels."""

    def builder(self, name: str, nodes: int) -> KernelBuilder:
        """An empty kernel."""


@dataclass(frozen=True)
class Kernel:
    """The statements that ``function(k, *arguments)`` emits.

    The function sees nothing else, so nothing else can change the result. Values that may differ
    between runs are `Parameter`s, which get their values by name when the kernel is bound.

    Attributes
    ----------
    function
        One at the top level of a module.
    points
        Those of a cell, or of a face, that the kernel usually loops over.
    arguments
        Frozen values.
    """

    function: Callable[..., None]
    points: int
    arguments: tuple[Hashable, ...]

    def __post_init__(self) -> None:
        assert self.function.__qualname__ == self.function.__name__, "a closure would hide inputs"

    def emit(self, k: KernelBuilder) -> None:
        """Add the statements to a builder."""
        self.function(k, *self.arguments)


class KernelCache:
    """Finished kernels, which all who ask for them share. Those least recently used are dropped."""

    def __init__(self) -> None:
        self._new: dict[tuple, KernelBuilder] = {}
        self._reused: dict[tuple, KernelBuilder] = {}
        self._seen: set[int] = set()

    def __call__(self, kernel: Kernel, schedule: Schedule) -> KernelBuilder:
        key = kernel, schedule
        k = self._new.pop(key, None) or self._reused.pop(key, None)
        if k is None:
            kernel.emit(k := schedule.builder(kernel.function.__name__, kernel.points))
            k.finish()
        kept, room = (self._reused, REUSED) if hash(key) in self._seen else (self._new, NEW)
        self._seen.add(hash(key))
        kept[key] = k
        if len(kept) > room:
            del kept[next(iter(kept))]
        return k

    def clear(self) -> None:
        """Drop them all."""
        self._new.clear()
        self._reused.clear()


built = KernelCache()
