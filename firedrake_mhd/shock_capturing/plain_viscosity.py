"""The modal viscosity in plain NumPy, which specifies its kernel."""

import numpy as np
from firedrake import Function

from firedrake_mhd import forms
from firedrake_mhd.meshes.spaces import interpolated, nodal_space
from firedrake_mhd.physics.equations import FIELD
from firedrake_mhd.problem import Problem


class Damping:
    """The default scheme's viscosity, which shrinks each cell's modes and keeps its mean."""

    def __init__(self, problem: Problem, u: Function, steady: Function | None) -> None:
        self._problem, self._u, self._steady = problem, u, steady
        d = problem.discretisation
        masses, space = d.masses(), nodal_space(d.mesh, d.degree)
        self._weights = masses / masses.sum(axis=1, keepdims=True)
        self._parts = [
            (
                matrix,
                d.nodal_values(interpolated(forms.inverse_size(d, directions), space)).mean(axis=1),
            )
            for matrix, directions in (d.cell.viscous_parts if problem.captures_shocks else ())
        ]

    def apply(
        self, of_gas: np.ndarray, of_field: np.ndarray, spared: np.ndarray, step: float
    ) -> None:
        """Over a step, one direction at a time, given each owned cell's viscous speeds.

        A share of the shape of any `steady` state is `spared`.
        """
        d, steady = self._problem.discretisation, self._steady
        values = d.nodal_values(self._u)
        kept = 0 if steady is None else spared[:, None, None] * d.nodal_values(steady)
        speeds = np.repeat(of_gas[:, None], values.shape[2], axis=1)
        speeds[:, FIELD] = of_field[:, None]
        for matrix, inverse_size in self._parts:
            weighted = matrix @ (values - kept)
            weighted -= np.einsum("cn,cnv->cv", self._weights, weighted)[:, None]
            loss = np.sqrt(d.cell.dimension) * step * speeds * inverse_size[:, None]
            values -= np.minimum(loss, 1)[:, None] * weighted
        self._u.dat.data[d.dofs[: d.cell_count]] = values
