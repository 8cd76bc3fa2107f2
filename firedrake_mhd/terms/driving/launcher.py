"""Before each stage, scale the pattern to the power and take out its net momentum."""

from enum import IntEnum
from math import floor, sqrt
from typing import NamedTuple

import numpy as np
from firedrake import Constant, Function
from mpi4py import MPI
from ufl import as_vector, dot
from ufl.core.expr import Expr

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launch, Launcher, StageCall
from firedrake_mhd.codegen.builder import KernelBuilder
from firedrake_mhd.codegen.parameters import Parameter
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.records import Stage
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.physics.equations import pad
from firedrake_mhd.terms.driving.pattern import KNOTS, Pattern
from firedrake_mhd.terms.sources.explicit import FIELDS
from firedrake_mhd.terms.sources.term import SourceLauncher


class Control(IntEnum):
    """The numbers that turn the pattern at two knots into the force."""

    AMPLITUDE = 0
    ODD_SHARE = 1  #: the weight of the knot whose number is odd
    MEAN = 2  #: the first of three components


CONTROL = Parameter("driving_control", (Control.MEAN + 3,))
#: The array of each cell's ∫ρ, ∫ρv·f, ∫ρ|f|², ∫ρf and ∫ρv, where f is the pattern.
MOMENTS, MOMENT_COUNT = "driving_moments", 9


class Force(NamedTuple):
    """The acceleration, and all that it is made from."""

    pattern: Pattern
    knots: tuple[Function, Function]  #: the pattern at an even one, and at an odd one
    control: Constant
    power: float
    correlation_time: float

    @property
    def acceleration(self) -> Expr:
        """With three components."""
        mean = as_vector([self.control[Control.MEAN.value + i] for i in range(3)])
        return self.control[Control.AMPLITUDE.value] * (_between(*self.knots, self.control) - mean)


def _between(even: Expr, odd: Expr, control: Expr) -> Expr:
    return pad(even + control[Control.ODD_SHARE.value] * (odd - even))


def moments(
    k: KernelBuilder, scheme: Scheme, components: int, places: tuple[tuple[int, int], ...]
) -> None:
    """Fill their array. `places` says where the two knots are among the sources' fields."""
    cell, columns = Cell(k, scheme), places[0][0]
    fields = k.cell_argument(FIELDS, cell.nodes * columns).view(0, columns)

    def at(n: Scalar) -> Expr:
        even, odd = (fields[n, first : first + components] for _, first in places)
        f, gas = _between(even, odd, CONTROL), cell.equations.state(cell.current[n])
        weighted = gas.density * f
        scalars = gas.density, dot(gas.momentum, f), dot(weighted, f)
        return as_vector([*scalars, *weighted, *gas.momentum])

    totals = k.cell_argument(MOMENTS, MOMENT_COUNT, written=True).view(0, MOMENT_COUNT)[0]
    k.set(totals, cell.volume * cell.mean_of(at, MOMENT_COUNT))


def amplitude(work: float, inertia: float, power: float, dt: float) -> float:
    """The A with ``A × work + A² × inertia × dt/2 = power``, as in Mac Low (1999).

    A flow that runs against the pattern gets the opposite one, rather than being turned round.
    """
    kick = sqrt(max(2 * power * inertia * dt, 0))
    if not kick:
        return 0.0
    root = sqrt(work * work + kick * kick)
    return 2 * power / (work + (root if work > -kick else -root))


class DrivingLauncher(Launcher):
    """A step has the pattern of its middle, and one amplitude."""

    def __init__(self, force: Force, backend: FusedBackend) -> None:
        self._force, self._backend, self._control = force, backend, force.control.dat.data
        totals = backend.device.zeros(len(backend.layout.cells) * MOMENT_COUNT)
        backend.buffers |= {CONTROL.name: force.control, MOMENTS: totals}
        self._sum = backend.device.reducer(totals, MOMENT_COUNT, 0)
        self._held: list[int | None] = [None, None]
        self._launches: dict[int, Launch] = {}

    def begin_stage(self, call: StageCall) -> None:
        backend, dt, is_first = (
            self._backend,
            *(call.values[i] for i in (Stage.WHOLE_STEP, Stage.FIRST)),
        )
        if is_first:
            self._move_to(backend.problem.time.dat.data_ro.item() + dt / 2)
        (mass, work, inertia), weighted, momentum = self._moments(call.source).reshape(3, 3)
        mean = weighted / mass
        if backend.scheme.shape.is_axisymmetric:
            mean[0] = 0  # a radial force adds no momentum
        self._control[Control.MEAN :] = mean
        if is_first:
            work, inertia = work - mean @ momentum, inertia - mean @ weighted
            self._control[Control.AMPLITUDE] = amplitude(
                work, inertia, self._force.power * mass, dt
            )

    def _move_to(self, t: float) -> None:
        force = self._force
        before = floor(position := t * KNOTS / force.correlation_time)
        for knot in before, before + 1:
            if self._held[knot % 2] != knot:
                self._held[knot % 2] = None  # in case this is interrupted
                force.pattern.fill(knot, (function := force.knots[knot % 2]).dat.data_wo)
                values = self._backend.problem.discretisation.values_of(function)
                SourceLauncher.of(self._backend).refill(function, values)
                self._held[knot % 2] = knot
        self._control[Control.ODD_SHARE] = abs(position - before - before % 2)

    def _moments(self, register: int) -> np.ndarray:
        backend, force = self._backend, self._force
        if register not in self._launches:
            places = tuple(map(SourceLauncher.of(backend).place_of, force.knots))
            kernel = backend.scheme.over_cells(moments, force.pattern.components, places)
            buffers = backend.register_buffers(register, register - 1, register)  # it has no result
            self._launches[register] = backend.bind_cells(kernel, buffers)
        self._launches[register]()
        totals = np.array(self._sum())
        backend.device.comm.Allreduce(MPI.IN_PLACE, totals)
        return totals
