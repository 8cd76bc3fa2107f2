"""What the shock viscosity adds to a stage and to a back end."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from firedrake import Constant, Function
from mpi4py import MPI

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launch, Launcher, Overlap, StageCall, in_turn
from firedrake_mhd.codegen.batches import deinterleave
from firedrake_mhd.codegen.device import Buffer
from firedrake_mhd.codegen.kernel import Kernel
from firedrake_mhd.discretisation.records import Stage
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.meshes.cell_layout import CellLayout
from firedrake_mhd.meshes.face_layout import FaceLayout
from firedrake_mhd.physics.equations import COMPONENTS
from firedrake_mhd.physics.riemann import flux_fallback
from firedrake_mhd.shock_capturing.jump_indicator import INDICATORS
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.stage.reference import Reference
from firedrake_mhd.terms.base import Term
from firedrake_mhd.terms.shock_viscosity import mortars, passes, records
from firedrake_mhd.terms.shock_viscosity.forms import ShockViscosityForm
from firedrake_mhd.terms.shock_viscosity.operations import (
    HAS_SHOCKS,
    add_shock_rate,
    keep_shock_rate,
)
from firedrake_mhd.terms.shock_viscosity.sensor import sense_shocks


class ShockViscosity(Term):
    """It must be a run's last term: its rate waits in a register that others may use for trials.

    Parameters
    ----------
    spared
        Any steady state, whose own jumps are no shocks.
    """

    def __init__(self, spared: Reference) -> None:
        self._spared = spared

    def additions(self, variant: Variant) -> Additions:
        return Additions(before_fluxes=(keep_shock_rate,), after_fluxes=(add_shock_rate,))

    def launcher(self, backend: FusedBackend) -> Launcher:
        return (_AssembledLauncher if backend.assembles else _FusedLauncher)(backend, self._spared)

    def largest_kernels(self, scheme: Scheme) -> Sequence[Kernel]:
        return [scheme.over_cells(passes.shock_fluxes, True)]


class _FusedLauncher(Launcher):
    """Until there is a shock, the passes have no code and no storage."""

    def __init__(self, backend: FusedBackend, spared: Reference) -> None:
        self._backend, self._spared = backend, spared
        device, layout, cells = backend.device, backend.layout, len(backend.layout.cells)
        self._cells = CellLayout(layout, records.MARK_ROWS)
        marks, has_shocks = device.zeros(self._cells.size), Constant(0.0)
        self._has_shocks = has_shocks.dat.data
        backend.add_nodal_buffer(records.VISCOSITY, 1)
        device.refill(
            backend.buffers, records.FIXED, records.fixed_rows(backend.problem, layout.cells)
        )
        backend.buffers |= {
            HAS_SHOCKS.name: has_shocks,
            INDICATORS: device.zeros(2 * cells),
            records.SHARES: device.zeros(cells),
            records.HAS_RATE: device.zeros(cells),
            records.MARKS: marks,
            f"all_{records.MARKS}": marks,
            records.NEIGHBOURS: device.addresses(self._cells.neighbours),
        }
        self._greatest_share = device.reducer(backend.buffers[records.SHARES], 1, 1)
        self._launches: dict[tuple, Launch] = {}
        self._mortar_buffers: dict[str, Buffer] = {}

    def begin_stage(self, call: StageCall) -> None:
        backend, source = self._backend, call.source
        if call.values[Stage.FIRST]:
            self._sense(source, has_switches=call.variant.dual_energy)
            # The argument for the positivity of the last resort knows of no other flux.
            is_found = self._greatest_share()[0] > 0 and call.variant.flux is not flux_fallback
            self._has_shocks[0] = backend.device.comm.allreduce(bool(is_found), MPI.LOR)
            if self._has_shocks[0]:
                self._share_marks()
        if self._has_shocks[0]:
            if (key := (source, call.target)) not in self._launches:
                self._launches[key] = self._bind_rates(*key)
            self._launches[key]()

    def _sense(self, source: int, *, has_switches: bool) -> None:
        if (key := (sense_shocks, source, has_switches)) not in self._launches:
            kernel = self._backend.scheme.over_cells(sense_shocks, self._spared, has_switches)
            self._launches[key] = self._backend.bind_input(kernel, source, {})
        self._launches[key]()

    def _share_marks(self) -> None:
        if self._marks_exchange:
            self._marks_exchange[1].begin()
            self._marks_exchange[1].end()

    def _bind_rates(self, source: int, target: int) -> Launch:
        backend, over_cells = self._backend, self._backend.scheme.over_cells
        exchange, registers = self._face_exchange, backend.register_buffers(source, target, source)
        if backend.mortars:
            join = backend.scheme.over_faces(mortars.join_halves)
            exchange = backend.then_mortars(exchange, join, source, self._mortar_buffers)
        first = over_cells(passes.shock_fluxes, bool(backend.problem.boundaries))
        second = backend.bind_cells(over_cells(passes.shock_rates), registers, exchange)
        return in_turn([backend.bind_input(first, source, registers), second])

    @cached_property
    def _marks_exchange(self) -> Overlap | None:
        backend, marks = self._backend, self._backend.buffers[records.MARKS]
        self._mortar_buffers = backend.mortar_buffers(self._cells, marks)
        merge, exchange = (
            backend.scheme.over_faces(mortars.merge_marks),
            backend.exchange(self._cells, marks),
        )
        return backend.then_mortars(exchange, merge, buffers=self._mortar_buffers)

    @cached_property
    def _face_exchange(self) -> Overlap | None:
        """Make the passes' arrays."""
        backend, device = self._backend, self._backend.device
        faces, shape = FaceLayout(backend.layout, COMPONENTS), backend.scheme.shape
        halves = device.zeros(faces.size)
        backend.buffers |= dict.fromkeys((passes.HALF_FLUXES, f"all_{passes.HALF_FLUXES}"), halves)
        backend.buffers[passes.ACROSS] = device.addresses(faces.across)
        if shape.is_axisymmetric:
            rows = (shape.cell.node_count + 1) * backend.layout.components
            backend.buffers[passes.GEOMETRIC] = device.zeros(len(backend.layout.cells) * rows)
        if backend.mortars:
            backend.mortars.add_fluxes(records.crossing_mortars(backend.scheme))
            self._mortar_buffers = self._mortar_buffers | backend.mortar_buffers(faces, halves)
        return backend.exchange(faces, halves)


class _AssembledLauncher(_FusedLauncher):
    def _share_marks(self) -> None:
        backend, form = self._backend, self._weak_form[1]
        layout, d = backend.layout, backend.problem.discretisation
        marks = backend.buffers[records.MARKS][: len(layout.cells) * records.MARK_ROWS]
        marks = marks.reshape(layout.batches, records.MARK_ROWS, layout.lanes)
        form.marks.dat.data_wo[d.cell_dofs[layout.cells]] = deinterleave(marks)
        nodal = backend.buffers[records.VISCOSITY].reshape(
            len(marks), d.cell.node_count, layout.lanes
        )
        layout.unpack(np.where(marks[:, records.Marks.SHARE, None] > 0, nodal, 0), form.viscosity)
        backend.buffers[records.HAS_RATE][:] = 1

    def _bind_rates(self, source: int, target: int) -> Launch:
        backend, (state, form) = self._backend, self._weak_form

        def assemble() -> None:
            backend.unpack(source, state)
            backend.layout.pack(form.solve(), backend.layout.cell_part(backend.registers[target]))

        return assemble

    @cached_property
    def _weak_form(self) -> tuple[Function, ShockViscosityForm]:
        state = Function(self._backend.problem.space)
        return state, ShockViscosityForm(self._backend.problem, state)
