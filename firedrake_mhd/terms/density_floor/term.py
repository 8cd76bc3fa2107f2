"""The user's floor, checked, and what it adds to a run."""

from typing import Any

import numpy as np
from ufl import as_vector, max_value, zero
from ufl.core.expr import Expr

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launcher
from firedrake_mhd.meshes.spaces import interpolated, nodal_space
from firedrake_mhd.physics.equations import COMPONENTS, State
from firedrake_mhd.physics.primitive import as_positive, require_mesh
from firedrake_mhd.problem.expressions import PointFunction, one_sided
from firedrake_mhd.problem.initial import refuse
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.terms.density_floor.operation import BUDGET, FIELDS, FillVacuum
from firedrake_mhd.terms.sources.base import Setting, SourceModel, SourceTerm
from firedrake_mhd.terms.sources.budget import BudgetLauncher


class DensityFloor(SourceModel):
    """Adds gas to a vacuum, at the local velocity and temperature.

    ``statistics.added_mass`` is the total. Each parameter is a number, a ``Constant`` or a UFL
    expression of the position, and one or both may be given.

    Parameters
    ----------
    density
        The least ρ.
    alfven_speed
        The greatest ``|B|/√ρ``.
    """

    def __init__(self, density: Any = None, *, alfven_speed: Any = None) -> None:
        if density is None and alfven_speed is None:
            raise ValueError("DensityFloor needs a density, an alfven_speed, or both")
        self.density, self.alfven_speed = (
            None if value is None else as_positive(value, f"DensityFloor's {name}")
            for name, value in (("density", density), ("alfven_speed", alfven_speed))
        )

    def least_density(self, state: State) -> Expr:
        """At a point."""
        if self.alfven_speed is None:
            return self.density
        of_field = 2 * state.magnetic_pressure / self.alfven_speed**2
        return of_field if self.density is None else max_value(self.density, of_field)

    def term(self, setting: Setting) -> SourceTerm:
        d = setting.discretisation
        for name, given in ("density", self.density), ("alfven_speed", self.alfven_speed):
            if given is not None:
                require_mesh(given, d.mesh, f"DensityFloor's {name}")
                values = interpolated(
                    one_sided(given, d), nodal_space(d.mesh, d.degree)
                ).dat.data_ro
                is_good = np.isfinite(values) & (values >= 0 if name == "density" else values > 0)
                refuse(d, ~is_good, values, f"DensityFloor's {name} is {{}}, not positive,")

        def least(state: State, *_: Expr) -> Expr:
            return as_vector([self.least_density(state)])

        rule = PointFunction(least, d, setting.equations, "DensityFloor", "floor")
        return _FloorTerm(rule, setting.place)


class _FloorTerm(SourceTerm):
    is_explicit, needs_steps = False, True

    def __init__(self, rule: PointFunction, place: int) -> None:
        self._rule, self._place = rule, place

    def __call__(self, state: State, t: Expr) -> Expr:
        return zero(COMPONENTS)

    def additions(self, variant: Variant) -> Additions:
        return Additions(last=(FillVacuum(self._rule.frozen),))

    def launcher(self, backend: FusedBackend) -> Launcher:
        return _FloorLauncher(backend, self._rule, self._place)


class _FloorLauncher(BudgetLauncher):
    def __init__(self, backend: FusedBackend, rule: PointFunction, place: int) -> None:
        super().__init__(backend, BUDGET, place)
        self._backend, self._rule = backend, rule
        backend.buffers |= rule.constants
        if rule.field_count:
            self._fill_fields()

    def read_fields(self) -> None:
        if self._rule.can_change:
            self._fill_fields()

    def _fill_fields(self) -> None:
        backend, d = self._backend, self._backend.problem.discretisation
        values = self._rule.field_values(d, d.degree, backend.layout.cells)
        backend.device.refill(backend.buffers, FIELDS, values)
