"""Data that can be evaluated anywhere, as UFL that waits to learn the scheme's nodes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import Function
from ufl.core.expr import Expr

from firedrake_mhd.meshes.location import Cells
from firedrake_mhd.meshes.reference import reference_cell
from firedrake_mhd.meshes.spaces import dofs_at, nodal_space

#: Takes the positions ``[cell, node, axis]`` of a rank's nodes to ``[cell, node, ...]``. All ranks
#: call it together.
Evaluator = Callable[[np.ndarray], np.ndarray]
#: The solver's default, so that most runs evaluate the data only once.
USUAL_DEGREE = 3


class Sampled(Function):
    """Data at the nodes of `USUAL_DEGREE`, which a scheme of another degree asks for anew.

    Interpolating from one set of nodes to another would lose accuracy, and could lose the sign.
    If the data are piecewise polynomials, `own_degree` is theirs.
    """

    own_degree: int | None
    _source: tuple[Any, Evaluator, int | None]
    _others: dict[int, Function]

    @classmethod
    def of(
        cls, mesh: Any, evaluator: Evaluator, components: int | None, own_degree: int | None
    ) -> "Sampled":
        """Not a constructor of its own: Firedrake calls that with a ``Function``'s arguments."""
        data = cls(nodal_space(mesh, USUAL_DEGREE, components))
        data.own_degree, data._source, data._others = own_degree, (mesh, evaluator, components), {}
        data._fill(data, USUAL_DEGREE)
        return data

    def of_degree(self, degree: int) -> Function:
        """The data at the nodes of a degree."""
        mesh, _, components = self._source
        if degree != USUAL_DEGREE and degree not in self._others:
            self._others[degree] = Function(nodal_space(mesh, degree, components))
            self._fill(self._others[degree], degree)
        return self._others.get(degree, self)

    def _fill(self, function: Function, degree: int) -> None:
        mesh, evaluator, _ = self._source
        function.evaluator = evaluator  # for cells that are finer than the mesh's
        cells = Cells(mesh)
        nodes = reference_cell(cells.dimension, cells.shape.simplex, degree).nodes
        dofs, data = dofs_at(function.function_space(), nodes)[: cells.count], function.dat.data_wo
        data[dofs] = evaluator(cells.positions(nodes)).reshape(*dofs.shape, *data.shape[1:])


def sampled(
    mesh: Any, evaluator: Evaluator, components: int | None = None, own_degree: int | None = None
) -> Expr:
    """`Sampled` data as an expression, since an assignment would reach only one degree's nodes."""
    # A UFL variable would not do: `assemble` and `assign` take only weighted sums.
    return -1 * (-1 * Sampled.of(mesh, evaluator, components, own_degree))
