"""A field at the nodes of some cells.

Between the nodes it is interpolated, as the scheme's fluxes are: there, the pressure of the state
itself can be far off, or negative.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from ufl import Coefficient, SpatialCoordinate, as_tensor, as_vector
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Grad
from ufl.core.expr import Expr

from firedrake_mhd.codegen.array_evaluation import ArrayFunction
from firedrake_mhd.codegen.pointwise import NotPointwiseError
from firedrake_mhd.meshes.monomials import monomials_of
from firedrake_mhd.meshes.reference import reference_cell
from firedrake_mhd.meshes.spaces import degree_of, dofs_at, interpolated, nodal_space
from firedrake_mhd.outputs.live_state import LiveState
from firedrake_mhd.physics.equations import GREATEST_BETA
from firedrake_mhd.problem.point_expression import stand_in, substitute


def beta_of(pressure: np.ndarray, field: np.ndarray) -> np.ndarray:
    """From P and ``B[axis, ...]``. Beside a null, no polynomial comes near β itself."""
    pressure = np.maximum(pressure, 1e-200)
    return pressure / np.maximum((field * field).sum(axis=0) / 2, pressure / GREATEST_BETA)


class NodalField:
    """NumPy evaluates what depends on the state, its gradient and the position alone.

    Anything else is interpolated by Firedrake on the whole mesh, so all ranks must call together.

    Attributes
    ----------
    element, basis
        The cell of the nodes, which are the state's or a finer ingredient's, and its monomials.
    """

    def __init__(self, live: LiveState, expression: Expr) -> None:
        self._live, self.shape, d = live, expression.ufl_shape, live.discretisation
        parts = [expression[i] for i in np.ndindex(self.shape)] if self.shape else [expression]
        self._betas = [i for i, part in enumerate(parts) if part is live.gas.beta]
        if self._betas:
            parts = [live.gas.pressure if i in self._betas else p for i, p in enumerate(parts)]
            parts += live.gas.magnetic_field
        self._vector, functions = as_vector(parts), extract_coefficients(expression)
        degree = max(d.degree, *map(degree_of, [d.mesh.coordinates, *functions]))
        self.element = reference_cell(d.cell.dimension, d.cell.simplex, degree)
        self.basis = monomials_of(self.element)
        self._inputs: dict[Expr, Any] = {}
        self._function: ArrayFunction | None = None
        if degree == d.degree and all(f in live.first_columns for f in functions):
            with suppress(NotPointwiseError):
                pointwise = substitute(expand_derivatives(self._vector), self._stand_in)
                self._function = ArrayFunction(pointwise, self._inputs)

    @property
    def is_live(self) -> bool:
        """Whether it may be called in the middle of a run, when the ``Function``s lag behind."""
        return self._function is not None

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        """``[component, node, cell]``: what is to be interpolated, and then `finished`."""
        size, nodes = len(self._vector), self.element.node_count
        if self._function is None:
            space = nodal_space(self._live.discretisation.mesh, self.element.degree, size)
            data = interpolated(self._vector, space).dat.data_ro.reshape(-1, size)
            return data[dofs_at(space, self.element.nodes)[cells]].T
        values = {}
        for name, terminal in self._inputs.items():
            used = self._function.columns_read(name)
            found = self._read(terminal, used, cells).reshape(len(used), nodes * len(cells))
            values[name] = dict(zip(used, found, strict=True))
        result = np.empty((size, nodes * len(cells)))
        self._function.fill(result, values)
        return result.reshape(size, nodes, len(cells))

    def finished(self, values: np.ndarray) -> np.ndarray:
        """The field's components, from ``[component, ...]``. β comes from P and B only now."""
        if not self._betas:
            return values
        values, field = values[:-3], values[-3:]
        values[self._betas] = beta_of(values[self._betas], field)
        return values

    def at(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """``[component, point]``, given each point's cell, and ``[axis, point]`` within that."""
        distinct, places = np.unique(cells, return_inverse=True)
        coefficients = self.basis.from_nodes @ self(distinct)
        return self.finished(self.basis.evaluate(coefficients.take(places, axis=2), local))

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
