"""What dual energy adds to a stage and to a back end, in the steps that have a cold cell."""

from collections.abc import Callable, Sequence
from functools import cached_property

from firedrake import Function

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launch, Launcher, StageCall, in_turn
from firedrake_mhd.codegen.device import Buffer
from firedrake_mhd.discretisation.records import Stage
from firedrake_mhd.meshes.cell_layout import CellLayout
from firedrake_mhd.physics.dual_energy import RATES, Switches
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.stage.reference import PARTIAL_RATES
from firedrake_mhd.terms.base import Term
from firedrake_mhd.terms.dual_energy.forms import PartialRates
from firedrake_mhd.terms.dual_energy.operations import (
    PartialEnergies,
    cold_gas_speed,
    expect_rates,
    expect_stiff_rates,
    report_energy,
    return_shock_heat,
)
from firedrake_mhd.terms.dual_energy.switches import (
    SWITCHES,
    Measure,
    choose_switches,
    find_shocks,
    measure_cells,
    merge_measures,
)


class DualEnergy(Term):
    """Until a cell is cold, it has no code and no storage."""

    def additions(self, variant: Variant) -> Additions:
        if not variant.dual_energy:
            return Additions()
        return Additions(
            energy_equation=(PartialEnergies(),),
            around_rates=(expect_rates,),
            around_stiff_rates=(expect_stiff_rates,),
            gas_speeds=(cold_gas_speed,),
            before_filter=(return_shock_heat,),
            after_filter=(report_energy,),
        )

    def launcher(self, backend: FusedBackend) -> Launcher:
        return _SwitchLauncher(backend)


class _SwitchLauncher(Launcher):
    def __init__(self, backend: FusedBackend) -> None:
        self._backend = backend
        self._choices: dict[int, Launch] = {}
        self._weak_rates: dict[RiemannSolver, PartialRates] = {}

    def begin_stage(self, call: StageCall) -> None:
        if call.variant.dual_energy and call.values[Stage.FIRST]:
            if call.source not in self._choices:
                measure, *choose = self._launches
                self._choices[call.source] = in_turn([measure(call.source), *choose])
            self._choices[call.source]()

    def before_cells(self, variant: Variant, source: int) -> Sequence[Launch]:
        if not (variant.dual_energy and variant.assembled):
            return ()
        backend = self._backend
        backend.add_nodal_buffer(PARTIAL_RATES, RATES)
        if (flux := variant.flux) not in self._weak_rates:
            self._weak_rates[flux] = PartialRates(backend.problem, self._input, flux)
        rates = self._weak_rates[flux]

        def assemble() -> None:
            backend.unpack(source, self._input)
            backend.write_nodal(PARTIAL_RATES, rates.solve())

        return [assemble]

    @cached_property
    def _input(self) -> Function:
        return Function(self._backend.problem.space)

    @cached_property
    def _launches(self) -> tuple[Callable[[int], Launch], Launch, Launch]:
        """Make the arrays. The first launch is that for a register."""
        backend = self._backend
        device, layout, over_cells = backend.device, backend.layout, backend.scheme.over_cells
        cells = CellLayout(layout, len(Measure))
        measures, shocks = (device.zeros(cells.size) for _ in range(2))
        switches = device.zeros(len(layout.cells) * len(Switches._fields))
        backend.buffers[SWITCHES] = switches
        backend.add_volumes()
        neighbours = device.addresses(cells.neighbours)

        def measure(register: int) -> Launch:
            return backend.bind_input(over_cells(measure_cells), register, {"found": measures})

        def from_nearby(function: Callable[..., None], given: Buffer, found: Buffer) -> Launch:
            buffers = {"own": given, "whole": given, "neighbours": neighbours, "found": found}
            merge, sides = (
                backend.scheme.over_faces(merge_measures),
                backend.mortar_buffers(cells, given),
            )
            exchange = backend.then_mortars(backend.exchange(cells, given), merge, buffers=sides)
            return backend.bind_cells(over_cells(function), buffers, exchange)

        find = from_nearby(find_shocks, measures, shocks)
        return measure, find, from_nearby(choose_switches, shocks, switches)
