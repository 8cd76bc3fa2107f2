"""Describe what a kernel does to one cell, and leave the mapping to hardware to a schedule.

A kernel works on a batch of cells, its *lanes*, which all follow the same control flow. Every
array interleaves them: entry ``i`` of lane ``l`` is at ``i * lanes + l``.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import count
from math import prod
from pathlib import Path
from typing import Any

import loopy as lp
import numpy as np
from loopy.symbolic import TypeCast
from pymbolic import primitives as p
from ufl import Coefficient, as_ufl, as_vector, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen import pointwise
from firedrake_mhd.codegen.parameters import Parameter
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.program import Program
from firedrake_mhd.codegen.storage import Array, Slot

LANE = p.Variable("lane")


@cache
def _generator_revision() -> str:
    """A hash of all that turns statements into code, so that no change can leave a stale cache."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    return hashlib.sha256(b"".join([repr(lp.VERSION).encode(), *sources])).hexdigest()


@dataclass(frozen=True)
class Reduction:
    """How values are combined, and what to start from."""

    combine: Callable[[Expr, Expr], Expr]
    neutral: float

    def start(self, shape: tuple[int, ...]) -> Expr | float:
        """The neutral scalar or vector."""
        return as_vector([self.neutral] * shape[0]) if shape else self.neutral


SUM = Reduction(lambda a, b: a + b, 0.0)
MIN = Reduction(min_value, 1e300)
MAX = Reduction(max_value, -1e300)


@dataclass(frozen=True)
class Argument:
    """A kernel argument: ``rows`` values for each cell, or a whole array if that is ``None``."""

    name: str
    rows: int | None
    integer: bool
    written: bool

    @property
    def dtype(self) -> type:
        """The NumPy type of an entry."""
        return np.int32 if self.integer else np.float64


class KernelBuilder(ABC):
    """Collects the statements of one kernel.

    Real values are UFL expressions of `Slot`s and `Parameter`s. Indices are pymbolic.

    Parameters
    ----------
    name
        The kernel's name.
    lanes
        The number of cells in a batch.
    nodes
        The number of nodes in a cell: the usual extent of `each`.
    """

    #: The loopy target that the schedule is written for.
    target: lp.TargetBase
    #: Whether one thread takes a cell's nodes in turn. It has memory to spare, but waits for each
    #: slow operation. Otherwise threads share the nodes, and the reverse holds.
    is_sequential = False
    #: The type of a cell's real value.
    _real: Any = np.float64

    def __init__(self, name: str, lanes: int, nodes: int) -> None:
        self.lanes, self.nodes = lanes, nodes
        self.program = Program(name)
        self.arguments: list[Argument] = []
        self.constants: list[Expr] = []
        self._tables: dict[bool, list[np.ndarray]] = {False: [], True: []}
        self._placed: dict[tuple, Array] = {}
        self._reductions: dict[Slot, Reduction] = {}
        self._stored: list[tuple[Expr, Expr]] = []
        self._own_functions: Mapping[str, Any] = {}
        self._numbers = count()
        self._scratch_used = self._scratch_rows = 0
        self._parameters = self.whole_argument("parameters")
        self._table_arguments = {
            False: self.whole_argument("reals"),
            True: self.whole_argument("integers", integer=True),
        }

    # What a schedule decides

    @abstractmethod
    def each(self, extent: int) -> AbstractContextManager[Scalar]:
        """A loop whose iterations are independent. Variables set in it are lost at its end."""

    @abstractmethod
    def nodal(self, columns: int | None = None) -> Array:
        """An array whose row ``n`` only iteration ``n`` of ``each(nodes)`` touches."""

    @abstractmethod
    def staged(self, array: Array, rows: int) -> AbstractContextManager[Array]:
        """A fast working copy of the first rows of an output, which is written back at the end."""

    @abstractmethod
    def index(self, value: Scalar) -> Scalar:
        """Name an integer, or turn a UFL value that is a whole number into one."""

    @abstractmethod
    def finish(self) -> None:
        """Close the kernel."""

    @abstractmethod
    def _cell_entry(self, argument: Argument, row: Scalar) -> Scalar:
        """The place of this cell's row of an argument."""

    @abstractmethod
    def _scratch(self, first: int, rows: int, columns: int | None) -> Array:
        """An array in this cell's part of the scratch space."""

    @abstractmethod
    def _emit(self, place: Scalar, value: Scalar) -> None:
        """Assign a real value in every lane."""

    @abstractmethod
    def _any(self, condition: Expr) -> Scalar:
        """A test, the same in all lanes, of whether a condition holds in any of them."""

    def _argument_dtype(self, argument: Argument) -> np.dtype | type:
        return argument.dtype

    # Memory

    def cell_argument(
        self, name: str, rows: int, *, integer: bool = False, written: bool = False
    ) -> Array:
        """Declare an argument of which the kernel sees this cell's rows."""
        argument = self._declared(Argument(name, rows, integer, written))
        return Array(partial(self._cell_entry, argument), integer)

    def whole_argument(self, name: str, *, integer: bool = False, written: bool = False) -> Array:
        """Declare an argument that all cells see whole."""
        self._declared(Argument(name, None, integer, written))
        return Array(lambda index: p.Variable(name)[index], integer)

    def cached(self, array: Array, rows: int) -> Array:
        """The first rows of an input that is read often: a fast copy, if the schedule has one."""
        return array

    def strided(self, register: Array, address: Scalar, components: int) -> Slot:
        """A vector in a whole array of batches, from the address of its first component."""
        first = self.index(address)
        places = [register.locate(first + c * self.lanes) for c in range(components)]
        return Slot(places, (components,))

    def table(self, values: Any) -> Array:
        """A read-only array of one or two dimensions."""
        values = np.asarray(values)
        integer = values.dtype.kind == "i"
        key = integer, values.shape, values.tobytes()
        if key not in self._placed:
            offset = sum(table.size for table in self._tables[integer])
            self._tables[integer].append(values.ravel())
            columns = values.shape[1] if values.ndim == 2 else None
            self._placed[key] = self._table_arguments[integer].view(offset, columns)
        return self._placed[key]

    def tables(self) -> dict[str, np.ndarray]:
        """The values of the two arguments that hold all tables."""
        return {
            "reals": np.concatenate([*self._tables[False], [0]], dtype=np.float64),
            "integers": np.concatenate([*self._tables[True], [0]]).astype(np.int32),
        }

    def parameter(self, constant: Expr) -> Slot:
        """A `Parameter`, or a ``Constant``, whose value is read at each launch."""
        if constant not in self.constants:
            self.constants.append(constant)
        earlier = self.constants[: self.constants.index(constant)]
        offset = sum(prod(known.ufl_shape) for known in earlier)
        size = prod(constant.ufl_shape)
        places = [self._parameters.locate(offset + i) for i in range(size)]
        return Slot(places, constant.ufl_shape)

    def variable(self, value: Any) -> Slot:
        """A scalar or vector of each cell, with its first value."""
        value = as_ufl(value)
        size = len(value) if value.ufl_shape else 1
        slot = Slot([self._declare("v") for _ in range(size)], value.ufl_shape)
        self.set(slot, value)
        return slot

    def shared(self, rows: int, columns: int | None = None) -> Array:
        """An array of each cell, which lasts until the end of the enclosing `scope`."""
        array = self._scratch(self._scratch_used, rows, columns)
        self._scratch_used += rows * (columns or 1)
        self._scratch_rows = max(self._scratch_rows, self._scratch_used)
        return array

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Free the `shared` arrays made inside, for later ones to reuse."""
        used = self._scratch_used
        yield
        self._scratch_used = used

    # Statements

    def set(self, slot: Slot, value: Any) -> None:
        """Assign a value."""
        self.update({slot: value})

    def update(self, assignments: Mapping[Slot, Any]) -> None:
        """Assign several values at once: each is computed from what held before."""
        places = [place for slot in assignments for place in slot.places]
        lowered = self._lower(list(assignments.values()), places)
        values = [value for components in lowered for value in components]
        for place, value in zip(places, values, strict=True):
            self._emit(place, value)

    @contextmanager
    def knowing(self, values: Sequence[Expr], slot: Slot) -> Iterator[None]:
        """Inside, some scalars are read from a slot rather than computed again."""
        before = self._stored
        self._stored = [*before, *zip(values, slot, strict=True)]
        yield
        self._stored = before

    def reduction(self, kind: Reduction, components: int | None = None) -> Slot:
        """A variable that `accumulate` fills over the next `each` loop."""
        slot = self.variable(kind.start((components,) if components else ()))
        self._reductions[slot] = kind
        return slot

    def restart(self, *slots: Slot) -> None:
        """Empty `reduction`s, to use them again."""
        self.update({slot: self._reductions[slot].start(slot.ufl_shape) for slot in slots})

    def accumulate(
        self, contributions: Mapping[Slot, Expr], also: Mapping[Slot, Expr] | None = None
    ) -> None:
        """Add to `reduction`s, and make other assignments that share work with that."""
        combined = {
            slot: self._reductions[slot].combine(slot, value)
            for slot, value in contributions.items()
        }
        self.update(combined | dict(also or {}))

    def prefetch(self, slot: Slot) -> None:  # noqa: B027
        """Hint that values will soon be needed. A schedule may ignore this."""

    def real(self, index: Scalar) -> Slot:
        """An integer as a real value."""
        return Slot([TypeCast(np.float64, index)])

    # Control flow

    def repeat(self, extent: int) -> AbstractContextManager[Scalar]:
        """A sequential loop."""
        return self.program.loop(self._name("i"), extent)

    def only_if(self, test: Scalar) -> AbstractContextManager[None]:
        """A block that runs if a pymbolic test holds, which must be the same in all lanes."""
        return self.program.condition(test)

    def if_any(self, condition: Expr) -> AbstractContextManager[None]:
        """A block that all lanes run if any of them needs it."""
        return self.only_if(self._any(condition))

    def break_if(self, test: Scalar) -> None:
        """Leave a `repeat` loop if a pymbolic test holds, which must be the same in all lanes."""
        with self.only_if(test):
            self.program.directive("break;")

    def break_unless_any(self, condition: Expr) -> None:
        """Leave a `repeat` loop once no lane needs it."""
        self.break_if(p.LogicalNot(self._any(condition)))

    # Results

    @cached_property
    def fingerprint(self) -> str:
        """A hash that tells kernels apart, and is far quicker to find than their code."""
        schedule = _generator_revision(), type(self), self.lanes
        text = f"{schedule} {self.arguments} {self.program.describe()}"
        return hashlib.sha256(text.encode()).hexdigest()

    def generate(self, target: lp.TargetBase | None = None) -> str:
        """The finished kernel's code, for the schedule's own target unless another is given."""
        arguments = [
            lp.GlobalArg(
                a.name,
                self._argument_dtype(a),
                shape=None,
                strides=(1,),
                is_input=True,
                is_output=a.written,
            )
            for a in self.arguments
        ]
        return self.program.generate(arguments, target or self.target, self._own_functions)

    def _declared(self, argument: Argument) -> Argument:
        """Two parts of a kernel may ask for the same argument."""
        if argument not in self.arguments:
            self.arguments.append(argument)
        return argument

    def _name(self, prefix: str) -> str:
        return f"{prefix}{next(self._numbers)}"

    def _declare(self, prefix: str) -> Scalar:
        return self.program.declare(self._name(prefix), self._real)

    def _let(self, value: Scalar) -> Scalar:
        place = self._declare("t")
        self._emit(place, value)
        return place

    def _lower(self, values: list[Any], targets: list[Scalar] | None = None) -> list[list[Scalar]]:
        def places_of(constant: Expr) -> tuple[Scalar, ...]:
            if isinstance(constant, Coefficient):
                raise pointwise.NotPointwiseError(f"a kernel cannot read the function {constant}")
            is_placed = isinstance(constant, Slot) and not isinstance(constant, Parameter)
            return (constant if is_placed else self.parameter(constant)).places

        expressions = [as_ufl(v) for v in values]
        return pointwise.lower(expressions, places_of, self._let, targets or (), self._stored)
