"""What diffusion adds to a stage, to a back end and to an equilibrium's budget."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np
from firedrake import Function
from ufl.core.expr import Expr

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.codegen.kernel import Kernel
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.problem import Problem, assigned
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.terms.base import Term
from firedrake_mhd.terms.diffusion.balance import DiffusiveBalance
from firedrake_mhd.terms.diffusion.first_pass import first_pass_kernel
from firedrake_mhd.terms.diffusion.forms import DiffusiveRate
from firedrake_mhd.terms.diffusion.heat_limiter import protect_cold_gas
from firedrake_mhd.terms.diffusion.launcher import AssembledLauncher, DiffusionLauncher
from firedrake_mhd.terms.diffusion.records import DIFFUSION
from firedrake_mhd.terms.diffusion.second_pass import (
    AddDiffusion,
    PrefetchFirstPass,
    Rate,
    leave_to_super_step,
)
from firedrake_mhd.terms.diffusion.set_up import DiffusionSetUp
from firedrake_mhd.terms.well_balancing.budget import Budget, Share
from firedrake_mhd.terms.well_balancing.term import Recorder


class Diffusion(Term):
    """The sum of some `DiffusionTerm`s."""

    name = DIFFUSION
    balanced: tuple[int, ...] = ()

    def __init__(self, set_up: DiffusionSetUp) -> None:
        self.set_up = set_up

    def additions(self, variant: Variant) -> Additions:
        flux = self.set_up.flux
        limiters = Additions(before_filter=() if flux.heat is None else (protect_cold_gas,))
        if variant.super_steps:
            return limiters + Additions(rates=(leave_to_super_step,))
        rate = Rate(flux, is_given=variant.assembled)
        prefetches = () if rate.is_given else (PrefetchFirstPass(flux),)
        return limiters + Additions(rates=(AddDiffusion(rate),), prefetches=prefetches)

    def launcher(self, backend: FusedBackend) -> DiffusionLauncher:
        kind = AssembledLauncher if backend.assembles else DiffusionLauncher
        return kind(self.set_up, backend)

    def weak_rate(self, problem: Problem, u: Function) -> Callable[[], Function]:
        return DiffusiveRate(problem, self.set_up, u).solve

    def largest_kernels(self, scheme: Scheme) -> Sequence[Kernel]:
        return [first_pass_kernel(scheme, self.set_up)]

    def varying_data(self) -> Sequence[Expr]:
        """Whatever in the coefficients varies in space."""
        fields = self.set_up.coefficients.fields()
        return [] if fields is None else [fields]

    def share_in(self, budget: Budget) -> Share | None:
        """That of the kinds of diffusion which are part of an equilibrium's balance."""
        balance = DiffusiveBalance(self.set_up, budget)
        if not balance.forces:
            return None
        recorder = self.recorder([rows.start for rows in balance.forces])
        return Share(balance.rate(), np.max(list(balance.forces.values()), axis=0), recorder)

    def recorder(self, balanced: Sequence[int]) -> Recorder:
        """With the present ``Constant``s. Each `balanced` kind is known by its first row."""
        self.balanced, set_up = tuple(balanced), self.set_up
        values = {c: c.dat.data_ro.copy() for c in set_up.coefficients.constants.values()}

        def record(backend: FusedBackend, register: int) -> None:
            launcher = backend.launcher(DiffusionLauncher)
            assert launcher is not None
            with ExitStack() as stack:
                for constant, value in values.items():
                    stack.enter_context(assigned(constant, value))
                with set_up.at_equilibrium([term.rows.start in balanced for term in set_up.terms]):
                    launcher.record_residual(register)

        return record
