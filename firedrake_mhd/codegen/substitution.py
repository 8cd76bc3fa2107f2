"""Replace parts of a UFL expression."""

from collections.abc import Callable

from ufl.core.expr import Expr

from firedrake_mhd.codegen.storage import Slot


def substitute(expression: Expr, replacement: Callable[[Expr], Expr | None]) -> Expr:
    """Replace the outermost subexpressions for which a replacement is offered."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if id(node) not in done:
            new = replacement(node)
            if new is None:
                operands = [visit(operand) for operand in node.ufl_operands]
                same = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
                new = node if same else node._ufl_expr_reconstruct_(*operands)
            done[id(node)] = new
        return done[id(node)]

    return visit(expression)


def stand_in(name: str, size: int) -> Slot:
    """For a vector that a caller will give."""
    return Slot([f"{name}_{i}" for i in range(size)], (size,))
