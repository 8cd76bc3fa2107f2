"""A cell's polynomials as sums of monomials, which are far cheaper to evaluate than its basis."""

from functools import cache
from itertools import product

import numpy as np

from firedrake_mhd.meshes.reference import ReferenceCell


class Monomials:
    """Powers of twice the distance from the cell's `centre`, along each reference axis.

    Points come last in every array, since NumPy is quick only along long rows.

    Attributes
    ----------
    powers
        ``[monomial, axis]``.
    from_nodes
        ``[monomial, node]``: takes nodal values to coefficients.
    """

    def __init__(self, cell: ReferenceCell) -> None:
        powers = np.array(list(product(range(cell.degree + 1), repeat=cell.dimension)))
        self.powers = powers[powers.sum(axis=1) <= cell.degree] if cell.simplex else powers
        self.centre, self._degree = cell.vertices.mean(axis=0)[:, None], cell.degree
        self.from_nodes = np.linalg.inv(self(cell.nodes.T).T)

    def __call__(self, points: np.ndarray, axis: int | None = None) -> np.ndarray:
        """``[monomial, point]``, or their derivatives, at ``[axis, point]``."""
        table = np.ones((self._degree + 1, *points.shape))
        for power in range(self._degree):
            table[power + 1] = table[power] * table[1] if power else 2 * (points - self.centre)
        result, *others = (
            2 * powers[:, None] * table[powers - 1, r] if r == axis else table[powers, r]
            for r, powers in enumerate(self.powers.T)
        )
        for factor in others:
            result *= factor
        return result

    def evaluate(
        self, coefficients: np.ndarray, points: np.ndarray, axis: int | None = None
    ) -> np.ndarray:
        """``[component, point]``, from each point's own ``[component, monomial, point]``."""
        return np.einsum("cmp,mp->cp", coefficients, self(points, axis))


monomials_of = cache(Monomials)
