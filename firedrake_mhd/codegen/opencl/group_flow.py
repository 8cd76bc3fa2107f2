"""Control flow that a whole work-group follows, and that may therefore hold barriers.

All of it is made of ``while`` loops, whose only exit follows a barrier at their head. OpenCL allows
a barrier under an ``if`` or after a ``break`` too, but PoCL then copies all the code that follows,
and takes minutes to compile a stage.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import count

import numpy as np
from pymbolic import primitives as p

from firedrake_mhd.codegen.opencl.barriers import Barriers
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.program import Program


@dataclass
class _Block:
    #: Whether the innermost loop goes on.
    running: Scalar
    #: The tests that skip what follows a break, which last until the block's end.
    guards: ExitStack = field(default_factory=ExitStack)
    has_break: bool = False


class GroupFlow:
    """`KernelBuilder.repeat`, `only_if` and `break_if`, outside the phases of `Barriers`."""

    def __init__(self, program: Program, barriers: Barriers) -> None:
        self._program, self._barriers = program, barriers
        self._blocks, self._numbers = [_Block(None)], count()

    @contextmanager
    def repeat(self, extent: int) -> Iterator[Scalar]:
        """A sequential loop."""
        trip, running = self._integer(0), self._integer(1)
        test = p.LogicalAnd((_is_set(running), p.Comparison(trip, "<", extent)))
        with self._barriers.loop_while(test):
            with self._block(running):
                yield trip
            self._program.assign(trip, trip + 1)

    @contextmanager
    def only_if(self, test: Scalar) -> Iterator[None]:
        """A block that runs if a test holds."""
        with self._once_if(test), self._block(self._blocks[-1].running) as block:
            yield
        if block.has_break:
            self._skip_the_rest()

    def break_if(self, test: Scalar) -> None:
        """Leave the innermost `repeat` if a test holds."""
        self._program.assign(self._blocks[-1].running, p.If(test, 0, 1))
        self._skip_the_rest()

    def _skip_the_rest(self) -> None:
        block = self._blocks[-1]
        block.has_break = True
        block.guards.enter_context(self._once_if(_is_set(block.running)))

    @contextmanager
    def _once_if(self, test: Scalar) -> Iterator[None]:
        due = self._integer(p.If(test, 1, 0))
        with self._barriers.loop_while(_is_set(due)):
            yield
            self._program.assign(due, 0)

    @contextmanager
    def _block(self, running: Scalar) -> Iterator[_Block]:
        self._blocks.append(block := _Block(running))
        with block.guards:
            yield block
        self._blocks.pop()

    def _integer(self, value: Scalar) -> Scalar:
        place = self._program.declare(f"flow{next(self._numbers)}", np.int32)
        self._program.assign(place, value)
        return place


def _is_set(flag: Scalar) -> Scalar:
    return p.Comparison(flag, ">", 0)
