"""A field at the nodes of some cells.

Between the nodes it is interpolated, as the scheme's fluxes are: there, the pressure of the state
itself can be far off, or negative.
"""

import numpy as np
from ufl import as_vector
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from firedrake_mhd.meshes.monomials import monomials_of
from firedrake_mhd.meshes.reference import reference_cell
from firedrake_mhd.meshes.spaces import degree_of, dofs_at, interpolated, nodal_space
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.physics.equations import GREATEST_BETA, Beta


def beta_of(pressure: np.ndarray, field: np.ndarray) -> np.ndarray:
    """From P and ``B[axis, ...]``. Beside a null, no polynomial comes near β itself."""
    pressure = np.maximum(pressure, 1e-200)
    return pressure / np.maximum((field * field).sum(axis=0) / 2, pressure / GREATEST_BETA)


class NodalField:
    """It is evaluated on the whole mesh, so all ranks must call it together.

    Attributes
    ----------
    element, basis
        The cell of the nodes, which are the state's or a finer ingredient's, and its monomials.
    """

    def __init__(self, solver: Solution, expression: Expr) -> None:
        self._mesh, self.shape = (mesh := solver.mesh), expression.ufl_shape
        parts = [expression[i] for i in np.ndindex(self.shape)] if self.shape else [expression]
        self._size = len(parts)
        self._betas = [i for i, part in enumerate(parts) if isinstance(part, Beta) and part.parts]
        for i in self._betas:
            parts[i], field = parts[i].parts
            parts += field
        self._vector, functions = as_vector(parts), extract_coefficients(expression)
        degree = max(map(degree_of, [solver.state, mesh.coordinates, *functions]))
        self.element = reference_cell(mesh.geometric_dimension, mesh.ufl_cell().is_simplex, degree)
        self.basis = monomials_of(self.element)

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        """``[component, node, cell]``: what is to be interpolated, and then `finished`."""
        space = nodal_space(self._mesh, self.element.degree, size := len(self._vector))
        data = interpolated(self._vector, space).dat.data_ro.reshape(-1, size)
        return data[dofs_at(space, self.element.nodes)[cells]].T

    def finished(self, values: np.ndarray) -> np.ndarray:
        """The field's components, from ``[component, ...]``. β comes from P and B only now."""
        for number, i in enumerate(self._betas):
            values[i] = beta_of(values[i], values[self._size + 3 * number :][:3])
        return values[: self._size]

    def at(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """``[component, point]``, given each point's cell, and ``[axis, point]`` within that."""
        distinct, places = np.unique(cells, return_inverse=True)
        coefficients = self.basis.from_nodes @ self(distinct)
        return self.finished(self.basis.evaluate(coefficients.take(places, axis=2), local))
