"""A list of statements in a fixed order, and the loopy kernel that it makes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import islpy as isl
import loopy as lp
import numpy as np
from constantdict import constantdict
from loopy.codegen import generate_code_for_a_single_kernel
from loopy.kernel import KernelState
from loopy.kernel.data import Iname, parse_tag
from loopy.preprocess import check_for_writes_to_predicates
from loopy.schedule import CallKernel, EnterLoop, LeaveLoop, ReturnFromKernel, RunInstruction
from pymbolic import primitives as p

from firedrake_mhd.codegen.functions import CallResolver
from firedrake_mhd.codegen.pointwise import Scalar

#: Stands for a barrier until the target, on which its spelling depends, is known.
BARRIER = "barrier"


class _Kernel(lp.LoopKernel):
    """Loopy's own hash digests every instruction, only for the kernel to be found in a dict."""

    def __hash__(self) -> int:
        return hash((self.name, len(self.instructions)))


class Program:
    """Loopy instructions, together with their linearisation.

    The order is given rather than searched for: loopy's scheduler would take minutes over a
    thousand instructions, and cannot know that a ``break`` must stay where it is.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self._instructions: list[lp.InstructionBase] = []
        self._order: list[Any] = []
        self._extents: dict[str, int | str] = {}
        self._hardware_axes: dict[str, str] = {}
        self._temporaries: dict[str, tuple] = {}
        self._values: dict[str, type] = {}
        self._loops: list[str] = []
        self._tests: list[Scalar] = []

    def declare(self, name: str, dtype: Any, size: int = 0, *, local: bool = False) -> Scalar:
        """A private scalar or array, or an array that a work-group shares."""
        self._temporaries[name] = dtype, size, local
        return p.Variable(name)

    @property
    def array_entries(self) -> int:
        """How many all the declared arrays have."""
        return sum(size for _, size, _ in self._temporaries.values())

    def value_argument(self, name: str, dtype: type) -> Scalar:
        """A scalar that is passed by value, after the arrays."""
        self._values[name] = dtype
        return p.Variable(name)

    @property
    def value_arguments(self) -> dict[str, type]:
        """The types of all that is passed by value, in order: the axes' extents come last."""
        sizes = [extent for extent in self._extents.values() if isinstance(extent, str)]
        return self._values | dict.fromkeys(sizes, np.int32)

    @property
    def position(self) -> int:
        """Where the next statement will go."""
        return len(self._order)

    def hardware_axis(self, name: str, extent: int | str, tag: str) -> Scalar:
        """An index that runs across a device's work-items or work-groups."""
        self._extents[name], self._hardware_axes[name] = extent, tag
        return p.Variable(name)

    @contextmanager
    def loop(self, index: str, extent: int) -> Iterator[Scalar]:
        """A loop around the statements made inside."""
        self._extents[index] = extent
        self._loops.append(index)
        self._order.append(EnterLoop(iname=index))
        yield p.Variable(index)
        self._order.append(LeaveLoop(iname=self._loops.pop()))

    @contextmanager
    def group_loop(self, test: Scalar) -> Iterator[None]:
        """A ``while`` loop with a barrier before each test. It cannot stand under a `condition`."""
        self.directive("for (;;) {")
        self.barrier(self.position)
        with self.condition(p.LogicalNot(test)):
            self.directive("break;")
        yield
        self.directive("}")

    @contextmanager
    def condition(self, test: Scalar) -> Iterator[None]:
        """A test around the statements made inside, which must not change its outcome."""
        self._tests.append(test)
        yield
        self._tests.pop()

    def assign(self, place: Scalar, value: Scalar) -> None:
        """Add an assignment."""
        self._add(lp.Assignment(place, value, **self._context()))

    def keep(self, names: list[str]) -> None:
        """Keep arguments in the kernel's signature even if nothing uses them."""
        self._add(lp.CInstruction((), "", read_variables=frozenset(names), **self._context()))

    def directive(self, text: str) -> None:
        """Add what loopy has no instruction for: a ``break`` or a pragma."""
        self._add(lp.CInstruction((), text, **self._context()))

    def barrier(self, position: int) -> None:
        """Make a work-group wait, at a `position` in the same block as the present one."""
        self.directive(BARRIER)
        self._order.insert(position, self._order.pop())

    def describe(self) -> str:
        """Everything that the generated code depends on."""
        # Not the repr of an expression, which leaves out its deeper levels.
        statements = [
            (i.code if isinstance(i, lp.CInstruction) else f"{i.assignee} = {i.expression}")
            for i in self._instructions
        ]
        tests = [sorted(map(str, instruction.predicates)) for instruction in self._instructions]
        parts = self.name, statements, tests, self._order, self._extents, self._temporaries
        return repr((*parts, self._values, self._hardware_axes))

    def generate(
        self, arguments: list, target: lp.TargetBase, own_functions: Mapping[str, Any]
    ) -> str:
        """The code that loopy makes of the kernel, given what the target's own functions return.

        Every type and the order are known, so loopy's earlier passes are left out. They would
        walk every expression twenty times and change nothing.
        """
        calls = CallResolver(own_functions)
        instructions = [
            _spelt(instruction, target).with_transformed_expressions(calls)
            for instruction in self._instructions
        ]
        kernel = self._kernel(instructions, arguments, target)
        check_for_writes_to_predicates(kernel)
        functions = constantdict(calls.functions | {self.name: lp.CallableKernel(kernel)})
        code = generate_code_for_a_single_kernel(kernel, functions, target, is_entrypoint=True)
        return code.device_code()

    def _kernel(self, instructions: list, arguments: list, target: lp.TargetBase) -> lp.LoopKernel:
        sizes = [extent for extent in self._extents.values() if isinstance(extent, str)]
        domains = [
            isl.BasicSet(f"[{', '.join(sizes)}] -> {{ [{index}] : 0 <= {index} < {extent} }}")
            for index, extent in self._extents.items()
        ]
        temporaries = {
            name: lp.TemporaryVariable(
                name,
                dtype,
                shape=(size,) if size else (),
                address_space=lp.AddressSpace.LOCAL if local else lp.AddressSpace.PRIVATE,
                alignment=64 if size else None,
            )
            for name, (dtype, size, local) in self._temporaries.items()
        }
        tags = {index: frozenset([parse_tag(tag)]) for index, tag in self._hardware_axes.items()}
        positive = " and ".join(f"{size} > 0" for size in sizes)
        values = [lp.ValueArg(name, dtype) for name, dtype in self.value_arguments.items()]
        return _Kernel(
            domains=domains or [isl.BasicSet("{ [] }")],
            instructions=instructions,
            args=[*arguments, *values],
            assumptions=isl.BasicSet(f"[{', '.join(sizes)}] -> {{ : {positive} }}"),
            temporary_variables=temporaries,
            inames={index: Iname(index, tags.get(index, frozenset())) for index in self._extents},
            substitutions={},
            options=lp.Options(),
            target=target,
            tags=frozenset(),
            name=self.name,
            linearization=[CallKernel(self.name), *self._order, ReturnFromKernel(self.name)],
            state=KernelState.LINEARIZED,
        )

    def _context(self) -> dict[str, Any]:
        number = len(self._instructions)
        return {
            "id": f"s{number}",
            "depends_on": frozenset([f"s{number - 1}"] if number else []),
            "depends_on_is_final": True,
            "within_inames": frozenset([*self._hardware_axes, *self._loops]),
            "predicates": frozenset(self._tests),
        }

    def _add(self, instruction: lp.InstructionBase) -> None:
        self._instructions.append(instruction)
        self._order.append(RunInstruction(insn_id=instruction.id))


def _spelt(instruction: lp.InstructionBase, target: lp.TargetBase) -> lp.InstructionBase:
    if getattr(instruction, "code", None) != BARRIER:
        return instruction
    # Loopy's spelling for OpenCL orders either local or global memory, and both are needed.
    fences = "CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE"
    is_cuda = isinstance(target, lp.CudaTarget)
    return instruction.copy(code="__syncthreads();" if is_cuda else f"barrier({fences});")
