"""The reference back end: weak forms through ``assemble``, then the filter's ``par_loop``."""

from firedrake import Function

from firedrake_mhd import forms
from firedrake_mhd.backends.fused import FusedBackend, Stages
from firedrake_mhd.backends.launcher import Launch, in_turn
from firedrake_mhd.codegen.device import Device
from firedrake_mhd.physics.energies import whole_rate
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.problem import Problem
from firedrake_mhd.stage.additions import Variant
from firedrake_mhd.stage.reference import FLUXES, POWELL


class AssembledBackend(FusedBackend):
    """Takes L1 and Powell's term from `forms`. Each further term does likewise for its own rate."""

    assembles = True

    def __init__(self, problem: Problem, stages: Stages, device: Device) -> None:
        super().__init__(problem, stages, device)
        self._input, self._work = Function(problem.space), Function(problem.space)
        self._div_b = forms.field_divergence(problem, self._input)
        self._l1: dict[RiemannSolver, forms.WeakDivergence] = {}
        for name in FLUXES, POWELL:
            self.add_nodal_buffer(name)

    def _bind_stage(self, variant: Variant, source: int, target: int, mixed_in: int) -> Launch:
        if (flux := variant.flux) not in self._l1:
            self._l1[flux] = forms.flux_divergence(self.problem, self._input, flux)
        arguments = self.problem, self._input, self._div_b.result[0], flux
        cleaning, powell = forms.cleaning_source(*arguments), forms.powell_term(*arguments)

        def assemble() -> None:
            self.unpack(source, self._input)
            l1 = self._l1[flux].solve()
            self._div_b.solve()
            if self.problem.background:
                l1.assign(self._work.interpolate(whole_rate(l1, self.problem.state(self._input))))
            if self.problem.equations.auxiliary:
                l1 += self._work.interpolate(cleaning)
            self.write_nodal(FLUXES, l1)
            self.write_nodal(POWELL, self._work.interpolate(powell))

        return in_turn([assemble, super()._bind_stage(variant, source, target, mixed_in)])
