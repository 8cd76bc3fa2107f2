"""The weak forms of the partial energies and of ``J×B``."""

from functools import partial

from firedrake import Function

from firedrake_mhd.forms import WeakDivergence
from firedrake_mhd.meshes.spaces import nodal_space
from firedrake_mhd.physics import dual_energy
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.problem import Problem


class PartialRates:
    """The `partial_rates` of `u`: weak divergences, then products at the nodes."""

    def __init__(self, problem: Problem, u: Function, riemann: RiemannSolver) -> None:
        d, equations = problem.discretisation, problem.equations.under(riemann)
        face_flux = partial(dual_energy.face_flux, equations, riemann)
        width, vectors = dual_energy.WIDTH, dual_energy.column_vectors()
        self._divergence = WeakDivergence(
            problem, u, dual_energy.volume_flux, face_flux, width, vectors
        )
        columns = dual_energy.Columns.of(self._divergence.result)
        self._rates = dual_energy.partial_rates(problem.state(u), columns)
        self._result = Function(nodal_space(d.mesh, d.degree, dual_energy.RATES))

    def solve(self) -> Function:
        """For `u` as it now is."""
        self._divergence.solve()
        return self._result.interpolate(self._rates)
