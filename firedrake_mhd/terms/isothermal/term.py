"""The user's sound speed on the nodes, and the E that goes with it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import Function
from mpi4py import MPI

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launcher
from firedrake_mhd.codegen.array_evaluation import ArrayFunction
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import interpolated, nodal_space
from firedrake_mhd.physics.constraints import ROUND_OFF, EntropyFilter
from firedrake_mhd.physics.equations import ENERGY
from firedrake_mhd.physics.primitive import (
    Primitive,
    as_positive,
    as_scalar,
    at_temperature,
    describe,
    require_mesh,
    require_primitive,
)
from firedrake_mhd.physics.system import IdealMHD
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.expressions import one_sided
from firedrake_mhd.problem.initial import refuse
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.terms.base import Term
from firedrake_mhd.terms.dual_energy.operations import cold_gas_speed
from firedrake_mhd.terms.dual_energy.term import DualEnergy
from firedrake_mhd.terms.isothermal.operations import TEMPERATURES, NoEnergyEquation
from firedrake_mhd.terms.isothermal.strong_field import MagneticForces, report_force

#: A pressure that is given, and is off by this share, was meant for another gas.
OTHER_PRESSURE = 0.05


@dataclass(frozen=True, eq=False)
class Isothermal:
    """The equation of state ``P = ρ c²``, for a solver's ``eos``.

    Parameters
    ----------
    sound_speed
        c: a positive number, or a UFL expression of the position. It is read once.
    """

    sound_speed: Any

    def __post_init__(self) -> None:
        as_positive(self.sound_speed, "sound_speed")


def checked_eos(eos: Any) -> Isothermal | None:
    """Refuse anything else."""
    if not isinstance(eos, Isothermal | None):
        raise ValueError(
            f"eos must be Isothermal(sound_speed), or None for an ideal gas, not {describe(eos)}"
        )
    return eos


def refuse_if_isothermal(equations: IdealMHD, name: str) -> None:
    """For a term that needs an energy equation."""
    if equations.eos.is_isothermal:
        raise ValueError(
            f"{name} needs an energy equation, and with eos=Isothermal(...) there is none"
        )


def warn_if_unprotected(d: Discretisation, entropy_filter: EntropyFilter) -> None:
    """The published scheme has nothing but its bound on the entropy against shocks."""
    if not entropy_filter.relax_resolved and d.degree and d.comm.rank == 0:
        warnings.warn(
            "an isothermal gas has no entropy to bound, so this entropy_filter only keeps the "
            "density positive. A flow with shocks needs the default one",
            stacklevel=4,
        )


def nodal_sound_speed(d: Discretisation, eos: Isothermal) -> Function:
    """Or a ``ValueError`` on all ranks."""
    given = as_scalar(eos.sound_speed, "sound_speed")
    require_mesh(given, d.mesh, "sound_speed")
    speed = d.interpolate(one_sided(given, d), nodal_space(d.mesh, d.degree))
    values = speed.dat.data_ro
    is_bad = ~(np.isfinite(values) & (values > 0))
    refuse(d, is_bad, values, "sound_speed is {}, not positive and finite,")
    return speed


def with_its_pressure(d: Discretisation, eos: Isothermal, given: Any, name: str) -> Primitive:
    """``ρc²``, with a warning if another pressure is `given`."""
    require_primitive(given, d.mesh, name)
    primitive = at_temperature(given, as_scalar(eos.sound_speed, "sound_speed") ** 2)
    if given.pressure is not None and primitive.pressure:
        ratio = one_sided(given.pressure / primitive.pressure, d)
        ratios = interpolated(ratio, nodal_space(d.mesh, d.degree)).dat.data_ro
        worst = d.comm.allreduce(float(np.abs(ratios - 1).max(initial=0)), MPI.MAX)
        if worst > OTHER_PRESSURE and d.comm.rank == 0:
            warnings.warn(
                f"the pressure of {name} is not used, and differs from the isothermal "
                f"density × sound_speed² by up to {worst:.0%}. Leave it out",
                stacklevel=4,
            )
    return primitive


class IsothermalTerm(Term):
    """Keeps the E of a `state` that of its ρ, v and B, whatever user code writes to those."""

    def __init__(self, sound_speed: Function, problem: Problem, state: Function) -> None:
        self.sound_speed, self._state = sound_speed, state
        self.dual_energy = problem.may_leave_total_energy
        energy = problem.equations.state(state).at_temperature(sound_speed * sound_speed).energy
        self._energy = ArrayFunction(energy, self._values())
        self.before_load()

    def additions(self, variant: Variant) -> Additions:
        if not (variant.dual_energy and self.dual_energy):
            return Additions(energy_equation=(NoEnergyEquation(),))
        return Additions(
            energy_equation=(MagneticForces(),),
            gas_speeds=(cold_gas_speed,),
            after_filter=(report_force,),
        )

    def launcher(self, backend: FusedBackend) -> Launcher:
        backend.add_nodal_buffer(TEMPERATURES, 1)
        speeds = backend.problem.discretisation.values_of(self.sound_speed)
        backend.write_nodal(TEMPERATURES, speeds * speeds)
        return DualEnergy().launcher(backend) if self.dual_energy else Launcher()

    def before_load(self) -> None:
        with np.errstate(all="ignore"):
            wanted = self._energy(self._values())[:, 0]
            # Round-off is no write, and a density that is about to be refused has no energy.
            is_kept = np.isclose(self._state.dat.data_ro[:, ENERGY.start], wanted, 8 * ROUND_OFF, 0)
        changed = ~is_kept & np.isfinite(wanted) & (self._state.dat.data_ro[:, 0] > 0)
        self._state.dat.data[changed, ENERGY.start] = wanted[changed]

    def _values(self) -> dict[Function, np.ndarray]:
        speed = self.sound_speed
        return {self._state: self._state.dat.data_ro, speed: speed.dat.data_ro[:, None]}
