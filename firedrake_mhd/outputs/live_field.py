"""A field that is evaluated in a few cells alone, also in the middle of a run."""

from contextlib import suppress
from typing import Any

import numpy as np
from ufl import Coefficient, SpatialCoordinate, as_tensor
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Grad
from ufl.core.expr import Expr

from firedrake_mhd.codegen.array_evaluation import ArrayFunction
from firedrake_mhd.codegen.pointwise import NotPointwiseError
from firedrake_mhd.codegen.substitution import stand_in, substitute
from firedrake_mhd.outputs.nodal_field import NodalField
from firedrake_mhd.outputs.solution import Solution


class LiveField(NodalField):
    """NumPy evaluates what depends on the state, its gradient and the position alone."""

    def __init__(self, solver: Solution, expression: Expr) -> None:
        super().__init__(solver, expression)
        self._live = live = solver.live_state
        self._inputs: dict[Expr, Any] = {}
        self._function: ArrayFunction | None = None
        is_evolved = all(f in live.first_columns for f in extract_coefficients(expression))
        if is_evolved and self.element.degree == solver.degree:
            with suppress(NotPointwiseError):
                pointwise = substitute(expand_derivatives(self._vector), self._stand_in)
                self._function = ArrayFunction(pointwise, self._inputs)

    @property
    def is_live(self) -> bool:
        """Whether it is such a field. Any other needs the solver's ``Function``s to be current."""
        return self._function is not None

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        if self._function is None:
            return super().__call__(cells)
        size, nodes = len(self._vector), self.element.node_count
        values = {}
        for name, terminal in self._inputs.items():
            used = self._function.columns_read(name)
            found = self._read(terminal, used, cells).reshape(len(used), nodes * len(cells))
            values[name] = dict(zip(used, found, strict=True))
        result = np.empty((size, nodes * len(cells)))
        self._function.fill(result, values)
        return result.reshape(size, nodes, len(cells))

    def _stand_in(self, node: Expr) -> Expr | None:
        base = node.ufl_operands[0] if isinstance(node, Grad) else node
        if not (isinstance(base, Coefficient) or isinstance(node, SpatialCoordinate)):
            return None
        known = [name for name, terminal in self._inputs.items() if terminal == node]
        entries = np.arange(int(np.prod(node.ufl_shape))).reshape(node.ufl_shape)
        name = known[0] if known else stand_in(f"input{len(self._inputs)}", entries.size)
        self._inputs[name] = node
        tensor = np.vectorize(lambda i: name[int(i)], otypes=[object])(entries).tolist()
        return as_tensor(tensor) if node.ufl_shape else tensor

    def _read(self, terminal: Expr, columns: list[int], cells: np.ndarray) -> np.ndarray:
        """``[column, node, cell]`` of a function, its gradient or the position."""
        live, element = self._live, self.element
        if isinstance(terminal, Coefficient):
            return live.read(terminal, columns, cells)
        positions = live.cells.positions(element.nodes, cells)
        if isinstance(terminal, SpatialCoordinate):
            return positions.T[columns]
        components, axes = np.divmod(np.array(columns, dtype=int), element.dimension)
        values = live.read(terminal.ufl_operands[0], components.tolist(), cells)
        derivatives = np.asarray(element.derivatives)
        inverses = np.linalg.inv(np.einsum("rnm,cmx->ncxr", derivatives, positions, optimize=True))
        return np.einsum("rknc,ncrk->knc", derivatives[:, None] @ values, inverses[..., axes])
