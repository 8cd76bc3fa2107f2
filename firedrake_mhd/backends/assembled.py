"""The reference back end: weak forms through ``assemble``, then the filter's ``par_loop``."""

from functools import partial

from firedrake import Function

from firedrake_mhd import forms
from firedrake_mhd.backends.fused import FusedBackend, Launch
from firedrake_mhd.backends.stage import limiting_stage
from firedrake_mhd.codegen.device import Device
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.problem import Problem


class AssembledBackend(FusedBackend):
    """Takes L1 and L2 from `forms`, and shares only the filter with the fused kernel."""

    def __init__(self, problem: Problem, device: Device) -> None:
        super().__init__(problem, device)
        self._input, self._work = Function(problem.space), Function(problem.space)
        self._div_b = forms.field_divergence(problem, self._input)
        self._l2 = forms.source_terms(problem, self._input, self._div_b.result[0])
        self._l1: dict[RiemannSolver, forms.WeakDivergence] = {}
        shape = self.layout.batches, self.layout.cell_rows - 1, device.lanes
        self._terms = {}
        for name in ("l1", "powell", "sources"):
            self._buffers[name] = self._nodal_buffer()
            self._terms[name] = self._buffers[name].reshape(shape)

    def _bind_stage(
        self, flux: RiemannSolver, sub_cycles: bool, source: int, target: int
    ) -> Launch:
        if flux not in self._l1:
            self._l1[flux] = forms.flux_divergence(self.problem, self._input, flux)
        describe = partial(
            limiting_stage, problem=self.problem, stage=self._stage, sub_cycles=sub_cycles
        )
        k = self._kernel("limit", describe, sub_cycles)
        limit, layout = self._bind(k, source, target), self.layout

        def launch() -> None:
            layout.unpack(layout.cell_part(self._levels[source]), self._input)
            layout.pack(self._l1[flux].solve(), self._terms["l1"])
            self._div_b.solve()
            powell, others = self._l2
            layout.pack(self._work.interpolate(powell), self._terms["powell"])
            if self.problem.source:
                layout.pack(self._work.interpolate(others), self._terms["sources"])
            limit()

        return launch
