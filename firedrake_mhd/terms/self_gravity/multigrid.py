"""PETSc's conjugate gradients, with multigrid in the degree and then in the mesh."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.terms.self_gravity.nodes import vectors

#: By dimension: up to so many unknowns, Cholesky's factors are cheaper than a cycle of multigrid.
DIRECT = {1: np.inf, 2: 20_000, 3: 1_500}
#: A forest's factors last only until the next regrid, so they pay for this share of those unknowns.
SHORT_LIVED = 0.2
PREFIX = "self_gravity_"
#: Jacobi's smoother is the cheapest, and keeps a mesh's symmetries. It fails in cells that are
#: stretched by more than this, where incomplete factors do not.
STRETCHED = 2
CHEBYSHEV = {"ksp_type": "chebyshev", "ksp_chebyshev_esteig": "0,0.1,0,1.1"}
JACOBI = CHEBYSHEV | {"ksp_max_it": "2", "pc_type": "jacobi"}
INCOMPLETE = CHEBYSHEV | {"ksp_max_it": "1", "pc_type": "bjacobi", "sub_pc_type": "icc"}
CHOLESKY = {
    "pc_type": "redundant",
    "redundant_pc_type": "cholesky",
    "redundant_pc_factor_mat_solver_type": "petsc",
    "redundant_pc_factor_mat_ordering_type": "nd",
}
#: Of PETSc's algebraic multigrids, the one that every build has.
GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_coarse_eq_limit": 200,
}


class Multigrid:
    """Solves with a stiffness matrix.

    Parameters
    ----------
    interpolations
        Each from the next lower degree. They are used until a level is small enough to factorise.
    is_singular
        Whether it takes constants to zero. A right-hand side must then sum to zero.

    Attributes
    ----------
    iterations
        In all solves so far.
    """

    def __init__(
        self, d: Discretisation, matrix: Any, interpolations: list[Any], *, is_singular: bool
    ) -> None:
        self.iterations, self._sizes = 0, matrix.getSizes()[0]
        levels, direct = [matrix], DIRECT[d.cell.dimension]
        small = direct * (SHORT_LIVED if isinstance(d, Leaves) else 1)
        for interpolation in interpolations:
            if levels[-1].size[0] > small and interpolation.size[1]:
                levels.append(levels[-1].ptap(interpolation))
        coarsest = _pinned(levels[-1]) if is_singular else levels[-1]
        smoother = _prefixed("mg_levels_", INCOMPLETE if _is_stretched(d) else JACOBI)
        options: dict[str, Any] = CHOLESKY if coarsest.size[0] <= direct else GAMG | smoother

        self._ksp = ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix, matrix if levels[1:] else coarsest)
        if levels[1:]:
            options = _prefixed("mg_coarse_", options) | smoother
            ksp.pc.setType("mg")
            ksp.pc.setMGLevels(len(levels))
            ksp.pc.getMGCoarseSolve().setOperators(coarsest)
            for number, level in enumerate(levels[:-1]):
                ksp.pc.setMGInterpolation(len(levels) - 1 - number, interpolations[number])
                ksp.pc.getMGSmoother(len(levels) - 1 - number).setOperators(level)
        # This norm costs no further cycle after the last iteration.
        self._set_up(options | {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"})

    def solve(self, right: np.ndarray, reduction: float) -> np.ndarray:
        """From zero, until the residual has fallen by some factor. Collective."""
        ksp, result = self._ksp, np.zeros(len(right))
        ksp.setTolerances(rtol=reduction, atol=0, divtol=1e100)
        with vectors(ksp.comm, (right, self._sizes), (result, self._sizes)) as pair:
            ksp.solve(*pair)
        self.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            raise RuntimeError(f"SelfGravity's Poisson solver failed, with PETSc's reason {reason}")
        return result

    def _set_up(self, options: dict[str, Any]) -> None:
        """The user's own PETSc options come first, and none of ours is left behind."""
        database = PETSc.Options(PREFIX)
        ours = [name for name in options if name not in database]
        for name in ours:
            database[name] = options[name]
        try:
            self._ksp.setFromOptions()
            self._ksp.setUp()
            # Inner solvers read their options when they are first used.
            right, result = self._ksp.getOperators()[0].createVecs()
            self._ksp.pc.apply(right, result)
        finally:
            for name in ours:
                del database[name]


def _is_stretched(d: Discretisation) -> bool:
    ratios = np.linalg.cond(d.geometry.metric[: d.cell_count, 0]) if d.cell_count else np.ones(1)
    return bool(d.comm.allreduce(int(ratios.max() > STRETCHED + 1e-6)))


def _prefixed(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in options.items()}


def _pinned(matrix: Any) -> Any:
    """Doubling one diagonal entry chooses the constant, and changes nothing else."""
    pinned, diagonal = matrix.copy(), matrix.getDiagonal()
    if diagonal.getOwnershipRange()[0] == 0:
        diagonal.array[:1] *= 2
    pinned.setDiagonal(diagonal)
    return pinned
