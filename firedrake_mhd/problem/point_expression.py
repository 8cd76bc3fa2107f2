"""A user's pointwise UFL, cut loose from its mesh and its ``Constant``s, as kernels take it."""

import hashlib
from dataclasses import dataclass, field

from ufl import as_vector
from ufl.classes import Index, Label, MultiIndex, ScalarValue, Zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.parameters import Parameter
from firedrake_mhd.codegen.storage import Slot
from firedrake_mhd.codegen.substitution import stand_in, substitute

TIME = Parameter("time")


def signature(expression: Expr) -> str:
    """A hash that is equal for expressions that differ only in the numbers of their indices."""
    numbers: dict[tuple, int] = {}
    done: dict[int, bytes] = {}

    def number(*key: object) -> int:
        return numbers.setdefault(key, len(numbers))

    def content(node: Expr) -> object:
        if isinstance(node, MultiIndex):
            return [number(Index, i.count()) if isinstance(i, Index) else str(i) for i in node]
        if isinstance(node, Label):
            return number(Label, node.count())
        if isinstance(node, Zero):
            free = [number(Index, count) for count in node.ufl_free_indices]
            return node.ufl_shape, free, node.ufl_index_dimensions
        if isinstance(node, ScalarValue):
            return node.value()
        return [visit(operand) for operand in node.ufl_operands] or repr(node)

    def visit(node: Expr) -> bytes:
        if id(node) not in done:
            text = f"{type(node).__name__} {content(node)!r}"
            done[id(node)] = hashlib.sha256(text.encode()).digest()
        return done[id(node)]

    return visit(expression).hex()


@dataclass(frozen=True)
class PointExpression:
    """An expression of `Parameter`s, and of `stand_in`s for the arguments of a call.

    Attributes
    ----------
    size, gas_size
        The number of all components, and of the gas's.
    field_count
        The number of values that vary in space, which a kernel reads at its nodes.
    """

    expression: Expr = field(compare=False, repr=False)
    signature: str
    size: int
    gas_size: int
    field_count: int
    reads_state: bool
    reads_time: bool
    reads_far_field: bool
    reads_current: bool = False

    def __call__(
        self,
        state: Expr,
        normal: Expr | None = None,
        fields: Expr | None = None,
        *,
        far_field: Expr | None = None,
        delay: Expr | None = None,
        current: Expr | None = None,
    ) -> Expr:
        """Its value for a state, a `delay` from now. See `bind` for a state of the gas alone."""
        given = {stand_in("fields", self.field_count): fields, stand_in("current", 3): current}
        given[TIME] = None if delay is None else TIME + delay
        return self.bind(state, normal, far_field, given)

    def bind(
        self, state: Expr, normal: Expr | None, far_field: Expr | None, others: dict[Slot, Expr]
    ) -> Expr:
        """Given the gas alone, all else that is evolved is zero, and a rate is the gas's alone."""
        given = others | {
            stand_in("state", self.size): self.padded(state),
            stand_in("normal", 3): normal,
            stand_in("far_field", self.size): None if far_field is None else self.padded(far_field),
        }

        def value_of(node: Expr) -> Expr | None:
            if not isinstance(node, Slot):
                return None
            if normal is None and node == stand_in("normal", 3):
                raise ValueError("only a boundary condition can depend on the FacetNormal")
            return given.get(node)

        bound = substitute(self.expression, value_of)
        if len(state) < self.size and bound.ufl_shape == (self.size,):
            return as_vector([bound[c] for c in range(self.gas_size)])
        return bound

    def padded(self, leading: Expr) -> Expr:
        """All components, from the first few."""
        if len(leading) == self.size:
            return leading
        return as_vector([leading[c] if c < len(leading) else 0 for c in range(self.size)])
