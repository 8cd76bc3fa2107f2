"""Several kernels read a stage's input, and only the first needs to exchange its halo."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from firedrake_mhd.codegen.device import Exchange


class Halos:
    """Knows which registers have theirs, as long as nothing writes to those that are read."""

    def __init__(self) -> None:
        self.filled: set[int] | None = None

    @contextmanager
    def filled_once(self) -> Iterator[None]:
        """Around such a time."""
        self.filled = set()
        try:
            yield
        finally:
            self.filled = None

    def unless_filled(self, register: int, exchange: Exchange) -> Exchange:
        """A register's exchange, which is skipped if it would bring nothing new."""
        return _UnlessFilled(self, register, exchange)


@dataclass(frozen=True)
class EndingWith:
    """Any exchange, and then a launch that needs it."""

    exchange: Exchange | None
    launch: Callable[[], None]

    def begin(self) -> None:
        if self.exchange:
            self.exchange.begin()

    def end(self) -> None:
        if self.exchange:
            self.exchange.end()
        self.launch()


@dataclass(frozen=True)
class _UnlessFilled:
    halos: Halos
    register: int
    exchange: Exchange

    def begin(self) -> None:
        if self.register not in (self.halos.filled or ()):
            self.exchange.begin()

    def end(self) -> None:
        if self.register not in (self.halos.filled or ()):
            self.exchange.end()
        if self.halos.filled is not None:
            self.halos.filled.add(self.register)
