"""The arrays and launches that diffusion adds to a back end."""

from collections.abc import Sequence
from functools import cached_property
from math import isfinite

import numpy as np
from firedrake import Constant, Function
from mpi4py import MPI

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launch, Launcher, Overlap, StageCall, in_turn
from firedrake_mhd.codegen.batches import deinterleave, interleave
from firedrake_mhd.codegen.device import Buffer
from firedrake_mhd.discretisation.ghosts import face_rows
from firedrake_mhd.discretisation.records import Stage
from firedrake_mhd.meshes.face_layout import FaceLayout
from firedrake_mhd.meshes.gradients import axis_factor
from firedrake_mhd.meshes.spaces import place_of_highest
from firedrake_mhd.stage.additions import Variant
from firedrake_mhd.stage.reference import Reference
from firedrake_mhd.terms.diffusion import records
from firedrake_mhd.terms.diffusion.boundary_kernels import answer_fluxes, mirror_values
from firedrake_mhd.terms.diffusion.first_pass import first_pass_kernel, record_rows
from firedrake_mhd.terms.diffusion.forms import DiffusiveRate
from firedrake_mhd.terms.diffusion.mortars import join_halves
from firedrake_mhd.terms.diffusion.records import DiffusionReport, Evaluation
from firedrake_mhd.terms.diffusion.second_pass import Rate, store_rate
from firedrake_mhd.terms.diffusion.set_up import DiffusionSetUp
from firedrake_mhd.terms.diffusion.super_stage import (
    ARRAYS,
    SWEEP_START,
    finish_super_step,
    super_stage,
)
from firedrake_mhd.terms.diffusion.sweeps import shortest_sweep
from firedrake_mhd.terms.well_balancing.residuals import EquilibriumReference, residual_name
from firedrake_mhd.time_stepping.reduction import combine_over_ranks
from firedrake_mhd.time_stepping.rkl2 import SuperStage
from firedrake_mhd.time_stepping.super_steps import LONGEST, StiffReport, StiffTerm

EXTREMES = [DiffusionReport.INVERSE_COLDEST, DiffusionReport.HOTTEST]


class DiffusionLauncher(Launcher, StiffTerm):
    """Finds the diffusive rate of a register, for a stage or for the stages of a super-step.

    Attributes
    ----------
    extremes
        One over the least T that conduction may reach, and the greatest.
    """

    name = records.DIFFUSION

    def __init__(self, set_up: DiffusionSetUp, backend: FusedBackend) -> None:
        self._set_up, self._backend, self._scheme = set_up, backend, backend.scheme
        layout, device, shape = backend.layout, backend.device, backend.scheme.shape
        self._rate, self.extremes = Rate(set_up.flux, is_given=backend.assembles), np.zeros(2)
        coefficients = set_up.coefficients.frozen
        self.is_fixed = not (
            coefficients.reads_state or coefficients.reads_time or coefficients.reads_current
        )
        self.is_dispersive = set_up.flux.is_dispersive
        # The axis shortens explicit steps, which is no reason to shorten a super-step.
        self.longest = LONGEST * axis_factor(backend.problem.discretisation)
        self.shortest_sweep = shortest_sweep(shape, set_up.flux, set_up.has_open_faces)

        evaluation, weights = (Constant(np.zeros(len(rows))) for rows in (Evaluation, SuperStage))
        self._flags, self._weights = evaluation.dat.data, weights.dat.data
        shares = Constant(np.zeros(3))
        self._cold_shares, self._is_cold = shares.dat.data, False
        self._faces = faces = FaceLayout(layout, records.face_columns(set_up.flux))
        values, cells = device.zeros(faces.size), len(layout.cells)
        # Boundary faces report after the cells.
        ends = np.cumsum([cells, *map(len, layout.boundary_faces)]) * len(DiffusionReport)
        self._report = report = device.zeros(int(ends[-1]))
        self._combine = device.reducer(report, len(DiffusionReport), DiffusionReport.CHECKSUM)
        self._last_report = np.zeros(len(DiffusionReport))
        backend.buffers |= set_up.coefficients.constants | {
            records.EVALUATION.name: evaluation,
            records.WEIGHTS.name: weights,
            records.COLD_SHARES.name: shares,
            records.EXTREMES.name: set_up.extremes,
            "face_values": values,
            "outgoing": values,
            "across": device.addresses(faces.across),
            "inner_rates": device.zeros(cells * records.inner_rows(shape, set_up.flux)),
            "diffusion_report": report,
            "temperature_range": device.zeros(2 * cells),
        }
        self._fill_record()
        if backend.mortars:
            backend.mortars.add_fluxes(records.crossing_mortars(set_up.flux))
        self._boundary_buffers = [
            backend.face_buffers(boundary, pairs)
            | {
                "sent": device.addresses(interleave(faces.addresses(pairs), device.lanes)),
                "answers": values[first:],
                "diffusion_report": report[int(end) :],
            }
            for boundary, pairs, first, end in zip(
                set_up.boundaries, layout.boundary_faces, faces.boundary_starts, ends, strict=False
            )
        ]
        self._launches: dict[tuple, Launch] = {}
        self._ends = 0, 0  # the registers of a stage's start and of its result
        self._last = 0  # that of the last stage of RKL2

    # For the back end

    def take_over(self, earlier: "DiffusionLauncher") -> None:
        self.extremes = earlier.extremes

    def read_fields(self) -> None:
        backend = self._backend
        if self._set_up.coefficients.can_change:
            self._fill_record()
        for boundary, pairs, buffers in zip(
            self._set_up.boundaries,
            backend.layout.boundary_faces,
            self._boundary_buffers,
            strict=True,
        ):
            if boundary.ghost.can_change:
                backend.device.refill(buffers, "faces", face_rows(backend.problem, boundary, pairs))

    def survey(self, register: int) -> None:
        self._flags[:] = True, False
        self._first_pass(register)()

    def begin_stage(self, call: StageCall) -> None:
        self._flags[:], self._ends = (call.values[Stage.FIRST], False), (call.start, call.target)
        self._is_cold = call.variant.dual_energy and not self._scheme.equations.eos.is_isothermal
        self._set_up.set_extremes(*self.extremes)

    def before_cells(self, variant: Variant, source: int) -> Sequence[Launch]:
        return [] if variant.super_steps else [self._first_pass(source)]

    def overlap(self, variant: Variant) -> Overlap | None:
        return None if variant.super_steps else self._face_exchange

    def record_residual(self, register: int) -> None:
        """Store the rate of a register that holds an equilibrium."""
        self.survey(register)
        self._set_up.set_extremes(*self._global_report()[EXTREMES])
        self.survey(register)
        kernel = self._scheme.over_cells(store_rate, self._rate, residual_name(self.name))
        self._backend.bind_cells(kernel, self._buffers_for(register, 0), self._face_exchange)()

    # For the step controller

    def sweep_rate(self) -> float:
        if self._flags[Evaluation.FIRST]:
            self._first_pass(self._ends[0])()
        return float(self._global_report()[DiffusionReport.SWEEP_RATE])

    def super_stage(self, weights: Sequence[float], shares: Sequence[float], sweep: int) -> None:
        self._weights[:], self._cold_shares[:] = weights, shares if self._is_cold else 0
        source = self._ends[0] if weights[SuperStage.FIRST] and not sweep else self._last
        self._last = self._own_registers[source == self._own_registers[0]]
        variant = sweep > 0, self._is_cold and self._set_up.flux.heats_at_nodes
        if (key := ("super", *variant, source, *self._ends)) not in self._launches:
            if sweep and SWEEP_START not in self._backend.buffers:
                self._backend.add_nodal_buffer(SWEEP_START)
            reference = EquilibriumReference() if self._set_up.has_equilibrium else Reference()
            kernel = self._scheme.over_cells(super_stage, self._rate, reference, *variant)
            first_pass, buffers = self._first_pass(source), self._buffers_for(source, self._last)
            second = self._backend.bind_cells(kernel, buffers, self._face_exchange)
            self._launches[key] = in_turn([first_pass, second])
        self._launches[key]()
        self._flags[:] = False, True

    def finish_super_step(self) -> None:
        if (key := ("finish", self._last, *self._ends)) not in self._launches:
            kernel = self._scheme.over_cells(finish_super_step, self._set_up.flux)
            buffers = self._buffers_for(self._last, self._ends[1])
            self._launches[key] = self._backend.bind_cells(kernel, buffers)
        self._launches[key]()

    def report(self, t: float) -> StiffReport:
        self._last_report = report = self._global_report()
        for row in DiffusionReport.CHECKSUM, DiffusionReport.FIRST_RATE:
            if not isfinite(report[row]):
                raise ValueError(
                    f"at t = {t:.6g}, {self._names} is not finite near {self._place(row)}"
                )
        if (number := int(report[DiffusionReport.NEGATIVE])) > 0:
            raise ValueError(
                f"at t = {t:.6g}, {self._set_up.terms[number - 1].name} is negative near "
                f"{self._place(DiffusionReport.NEGATIVE)}. Diffusion cannot run backwards"
            )
        rows = (DiffusionReport[name.upper()] for name in StiffReport._fields)
        return StiffReport(*(float(report[row]) for row in rows))

    def adopt_report(self, share: float = 1.0) -> None:
        self.extremes = (1 - share) * self.extremes + share * self._last_report[EXTREMES]
        self._set_up.set_extremes(*self.extremes)

    def stiffest_place(self) -> str:
        return f"{self._place(DiffusionReport.RATE)}, by {self._names}"

    def least_rate(self) -> float:
        least = self._cell_values(DiffusionReport.RATE).min(initial=np.inf)
        return self._backend.device.comm.allreduce(float(least), MPI.MIN)

    # Reports

    @property
    def _names(self) -> str:
        return " or ".join(term.name for term in self._set_up.terms)

    def _global_report(self) -> np.ndarray:
        report = self._combine()
        combine_over_ranks(report, self._backend.device.comm, DiffusionReport.CHECKSUM)
        return report

    def _cell_values(self, row: DiffusionReport) -> np.ndarray:
        device = self._backend.device
        batches = device.read(self._report).reshape(-1, len(DiffusionReport), device.lanes)
        return deinterleave(batches)[: len(self._backend.layout.cells), row]

    def _place(self, row: DiffusionReport) -> str:
        """Where a row is highest, or not finite. Collective."""
        values = self._cell_values(row)
        found = self._backend.layout.locate_highest(np.where(np.isfinite(values), values, np.inf))
        return place_of_highest(self._backend.device.comm, found)

    # Launches

    def _fill_record(self) -> None:
        backend = self._backend
        rows = record_rows(backend.problem.discretisation, self._set_up, backend.layout.cells)
        backend.device.refill(backend.buffers, "record", rows)

    def _first_pass(self, register: int) -> Launch:
        """All that must precede a kernel with a `Rate`. It fills the halo, and spoils ghosts."""
        if ("first", register) not in self._launches:
            self._launches["first", register] = in_turn(self._bind_first_pass(register))
        return self._launches["first", register]

    def _bind_first_pass(self, register: int) -> list[Launch]:
        backend, scheme, set_up = self._backend, self._scheme, self._set_up
        before, after = (
            [
                backend.bind_faces(
                    scheme.over_faces(function, set_up.flux, boundary.ghost.frozen),
                    number,
                    register,
                    self._boundary_buffers[number],
                )
                for number, boundary in enumerate(set_up.boundaries)
            ]
            for function in (mirror_values, answer_fluxes)
        )
        buffers = self._buffers_for(register, register - 1)  # it has no result
        kernel, overlap = first_pass_kernel(scheme, set_up), backend.halo_exchange(register)
        return [*before, backend.bind_cells(kernel, buffers, overlap), *after]

    @cached_property
    def _face_exchange(self) -> Overlap | None:
        """The exchange that goes with a kernel that has a `Rate`."""
        backend, values = self._backend, self._backend.buffers["face_values"]
        join = self._scheme.over_faces(join_halves, self._set_up.flux)
        sides = backend.mortar_buffers(self._faces, values)
        return backend.then_mortars(backend.exchange(self._faces, values), join, buffers=sides)

    def _buffers_for(self, source: int, target: int) -> dict[str, Buffer]:
        (start, advanced), backend = self._ends, self._backend
        buffers = backend.register_buffers(source, target, start)
        return buffers | {"advanced": backend.registers[advanced]}

    @cached_property
    def _own_registers(self) -> tuple[int, int]:
        """Two for RKL2. Its arrays, too, are made only once it is needed."""
        backend = self._backend
        for name in ARRAYS:
            backend.add_nodal_buffer(name)
        backend.registers += [backend.device.zeros(backend.layout.size) for _ in range(2)]
        return len(backend.registers) - 2, len(backend.registers) - 1


class AssembledLauncher(DiffusionLauncher):
    """Takes the rate from the weak forms. The first pass still runs, for the step's size alone."""

    def _bind_first_pass(self, register: int) -> list[Launch]:
        backend, layout, (state, form, rates) = self._backend, self._backend.layout, self._weak_form
        order = np.argsort(layout.cells[: layout.count])
        inherited = backend.buffers["temperature_range"].reshape(layout.batches, 2, layout.lanes)

        def assemble() -> None:
            backend.unpack(register, state)
            if form.heat:
                inherits = self._flags[Evaluation.INHERITS]
                form.heat.inherited = deinterleave(inherited)[order] if inherits else None
            layout.pack(form.solve(notes_heat=True), rates)
            if form.heat:
                rates[:, -2:] = interleave(form.heat.nearby[layout.cells], layout.lanes)

        return [*super()._bind_first_pass(register), assemble]

    @cached_property
    def _weak_form(self) -> tuple[Function, DiffusiveRate, np.ndarray]:
        backend, layout = self._backend, self._backend.layout
        state = Function(backend.problem.space)
        shape = layout.batches, layout.state_rows + 2, layout.lanes
        rates = backend.buffers["diffusive_rate"] = backend.device.zeros(int(np.prod(shape)))
        return state, DiffusiveRate(backend.problem, self._set_up, state), rates.reshape(shape)
