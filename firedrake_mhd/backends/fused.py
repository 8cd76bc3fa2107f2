"""One fused kernel for each stage, on any device."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cache, cached_property, partial
from math import prod
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from firedrake import Constant, Function

from firedrake_mhd.backends.halos import EndingWith, Halos
from firedrake_mhd.backends.launcher import Launch, Launcher, Overlap, StageCall, in_turn
from firedrake_mhd.backends.mortars import MortarLauncher
from firedrake_mhd.codegen.batches import deinterleave, interleave
from firedrake_mhd.codegen.device import Buffer, Device
from firedrake_mhd.codegen.kernel import Kernel, built
from firedrake_mhd.discretisation.cell import VOLUMES
from firedrake_mhd.discretisation.ghosts import face_rows, ghost_states, nodes_read
from firedrake_mhd.discretisation.mortars import mortar_ghosts
from firedrake_mhd.discretisation.records import STAGE, Failure, Report, Stage
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.discretisation.variables import BACKGROUND, background_rows
from firedrake_mhd.meshes.batched_array import BatchedArray
from firedrake_mhd.meshes.cell_layout import CellLayout
from firedrake_mhd.meshes.face_layout import FaceLayout
from firedrake_mhd.meshes.geometry_record import geometry_rows
from firedrake_mhd.meshes.layout import Layout, Nodal
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.boundary_faces import Boundary
from firedrake_mhd.shock_capturing.survey import revise_summary, survey
from firedrake_mhd.stage.additions import Variant
from firedrake_mhd.stage.fluxes import stage_mortar_fluxes

Kind = TypeVar("Kind")


class Stages(NamedTuple):
    """What gives a stage's kernels."""

    cells: Callable[[Variant], Kernel]
    mortars: Callable[[Variant], Kernel]


class FusedBackend:
    """Keeps three Runge–Kutta registers on a device: the last accepted state, and two for stages.

    The accepted state is never written during a step, so a step that fails costs nothing to undo.

    Attributes
    ----------
    registers
        Those three, and any that a launcher has added.
    buffers
        The arrays and the ``Constant``s that any kernel may ask for, by name.
    launchers
        Those of the further terms, which are to be added before the first stage.
    mortars
        Their launcher, if the mesh may have any.
    assembles
        Whether the rates come from the weak forms.
    """

    assembles = False

    def __init__(self, problem: Problem, stages: Stages, device: Device) -> None:
        self.scheme, self.device, self._stages = Scheme.of(problem), device, stages
        # Each is bound many times, which is not to count as another solver's asking for it.
        self._built = cache(partial(built, schedule=device.schedule))
        self._constants = problem.constants | {STAGE.name: Constant(np.zeros(len(Stage)))}
        self._stage_values = self._constants[STAGE.name].dat.data
        self._lay_out(problem)

    def on(self, problem: Problem) -> "FusedBackend":
        """One with the same kernels and no launchers, for the same problem on other cells."""
        other = copy(self)
        vars(other).pop("ghost_launches", None)
        self.device.release()
        other._lay_out(problem)  # noqa: SLF001
        return other

    def discard(self) -> None:
        """Free the arrays now: launchers and their back end refer to each other."""
        for launcher in self.launchers:
            vars(launcher).clear()
        vars(self).clear()

    def _lay_out(self, problem: Problem) -> None:
        self.problem, d, device = problem, problem.discretisation, self.device
        lanes = device.lanes
        masks = [(b.faces, b.condition.prescribed) for b in problem.boundaries]
        self.layout = layout = Layout(
            d, problem.equations.size, lanes, masks, self.scheme.summary_rows
        )
        self.registers = [device.zeros(layout.size) for _ in range(3)]
        self.launchers: list[Launcher] = []
        self._accepted, self._spare, self._middle = 0, 1, 2
        self._latest = self._accepted  # the register of the last stage
        self._surveyed = self._accepted  # that of the state which the summary describes
        self._launches: dict[tuple, Launch] = {}
        self._halos, self._register_exchanges = Halos(), dict[int, Overlap | None]()

        # Boundary faces report in batches of their own, after those of the cells.
        sizes = [layout.batches, *(len(faces) // lanes for faces in layout.boundary_faces)]
        report = np.zeros((sum(sizes), len(Report), lanes))
        report[:, Report.MINUS_PRESSURE] = -np.inf
        self._report = device.array(report)
        self._combine_reports = device.reducer(self._report, len(Report), Report.FILTERED)
        self.buffers: dict[str, Any] = self._constants | {
            "geometry": device.array(interleave(geometry_rows(d, layout.cells), lanes)),
            "outer": device.addresses(layout.outer),
            "report": self._report,
        }
        if problem.background:
            rows = background_rows(d, problem.background, layout.cells)
            device.refill(self.buffers, BACKGROUND, rows)
        self.mortars = None
        if d.connectivity.mortars:
            self.mortars = MortarLauncher(problem, layout, device, self.buffers, self._built)
            self.mortars.add_fluxes(stage_mortar_fluxes(self.scheme))
        self._boundary_buffers = [
            self.face_buffers(boundary, faces)
            | {"report": self._report[int(first) * len(Report) * lanes :]}
            for boundary, faces, first in zip(
                problem.boundaries, layout.boundary_faces, np.cumsum(sizes), strict=False
            )
        ]
        self._far_field_revision = problem.far_field.revision if problem.far_field else 0

    # Stepping

    def stage(
        self, variant: Variant, values: Sequence[float], remaining: int, follows_euler: bool
    ) -> None:
        """Compute a stage from the one before, given its `Stage` and how many remain after it."""
        # The stages take turns in two registers, and the last lands in the spare one.
        turns = self._spare, self._middle
        source = self._accepted if values[Stage.FIRST] else turns[1 - remaining % 2]
        self._latest = target = turns[remaining % 2]
        call = StageCall(variant, values, follows_euler, self._accepted, source, target)
        self._stage_values[:] = values
        with self._halos.filled_once():
            for launcher in self.launchers:
                launcher.begin_stage(call)
            mixed_in = self._accepted if values[Stage.START_WEIGHT] else source
            self._launch_stage(variant, source, target, mixed_in)

    def trial_stage(self, variant: Variant, state: np.ndarray) -> int:
        """Between steps: a first stage of no length, on another state. Gives its register."""
        register = np.zeros(self.layout.size)
        self.layout.pack_rows(state, self.layout.cell_part(register))
        self.device.write(self.registers[self._middle], register)
        values = self._stage_values.copy()
        self._stage_values[:] = np.arange(len(Stage)) == Stage.FIRST
        self._launch_stage(variant, self._middle, self._spare, self._middle)
        self._stage_values[:] = values
        return self._middle

    def report(self) -> np.ndarray:
        """This rank's `Report` on the stages since the last first one."""
        return self._combine_reports()

    def accept(self) -> None:
        """Make the last stage the state. Doing so twice changes nothing more."""
        self._surveyed = self._accepted = self._latest
        self._spare = 1 - self._latest

    def locate_failure(self) -> tuple[Failure, np.ndarray] | None:
        """What went wrong on this rank, and where. `Failure.NONE` is a non-finite value."""
        layout = self.layout
        rows = deinterleave(self._host_report())
        cells = np.concatenate([layout.cells, *(faces[:, 0] for faces in layout.boundary_faces)])
        failed = np.flatnonzero(rows[:, Report.FAILURE] > 0)
        if len(failed):
            first = failed[rows[failed, Report.FAILURE].argmax()]
        elif len(failed := np.flatnonzero(~np.isfinite(rows[:, Report.CHECKSUM]))):
            first = failed[-1]
        else:
            return None
        centre = self.problem.discretisation.geometry.centres[cells[first]]
        return Failure(int(rows[first, Report.FAILURE])), centre

    def locate(self, row: Report) -> tuple[float, np.ndarray | None]:
        """A row's highest value among this rank's cells, and where it is."""
        return self.layout.locate_highest(self._host_report()[: self.layout.batches, row].ravel())

    def densities(self, row: Report) -> tuple[float, float, float]:
        """That value, the accepted state's least ρ in that cell, and its greatest on this rank."""
        layout = self.layout
        values = self._host_report()[: layout.batches, row].ravel()
        if not len(values):
            return -np.inf, np.inf, 0.0
        (nodal,) = self.read_cells(np.zeros(1, dtype=int), layout.cells)
        return float(values.max()), float(nodal[:, values.argmax()].min()), float(nodal.max())

    # Moving data

    def load(self, state: Nodal) -> bool:
        """Take the state from ``Function``s. Says whether this rank's needs a `survey`."""
        self.read_fields()
        register = self._host_register()
        cells = self.layout.cell_part(register)
        if self.layout.holds(state, cells):
            return self._surveyed != self._accepted
        if self._surveyed == self._accepted:
            self.device.write(self.registers[self._middle], register)
            self._surveyed = self._middle
        self.layout.pack(state, cells)
        self._commit(register)
        return True

    def load_rows(self, rows: np.ndarray) -> None:
        """Take the state, and any summary after it, from ``[owned cell, ...]``."""
        register = self._host_register()
        self.layout.pack_rows(rows, self.layout.cell_part(register))
        self._commit(register)

    def store_rows(self) -> np.ndarray:
        """The reverse, with the summary."""
        return self.layout.unpack_rows(self.layout.cell_part(self._host_register()))

    def report_state(self) -> np.ndarray:
        """Fill `report` for a loaded state. Returns the summary that it has without a past."""
        for launcher in self.launchers:
            launcher.survey(self._accepted)
        return self.apply(self.scheme.over_cells(survey))[:, self.layout.state_rows :]

    def survey(self, summary: Sequence[Function] = ()) -> None:
        """Prepare a loaded state for stepping: fill `report`, and find its summary.

        A `summary` from `store_summary` is used instead, unless it is another scheme's.
        """
        found = self.report_state()
        if len(summary) == self.layout.summary_rows:
            found = np.stack([self.layout.pack_cells(row) for row in summary], axis=1)
        self.set_summary(found)
        self._surveyed = self._accepted

    def survey_change(self) -> float:
        """The same, keeping as much of the summary as the `load`s since have left true.

        Returns the largest share of its past that a cell of this rank has lost.
        """
        revised = self.apply(self.scheme.over_cells(revise_summary), self._surveyed)
        summary, change = revised[:, self.layout.state_rows :].copy(), revised[:, 0].max(initial=0)
        self.survey()
        self.set_summary(summary)
        return float(change)

    def set_summary(self, values: np.ndarray | float) -> None:
        """Fill the accepted register's summaries, from ``[batch, row, lane]``."""
        register = self._host_register()
        self.layout.cell_part(register)[:, self.layout.state_rows :] = values
        self._commit(register)

    def apply(self, kernel: Kernel, start: int | None = None) -> np.ndarray:
        """Run a kernel that is no stage on the accepted state, and return its result's batches."""
        self._stage_values[:] = 0
        self._stage_values[[Stage.FIRST, Stage.LAST]] = 1
        source, start = self._accepted, self._accepted if start is None else start
        if (key := (kernel, source, start)) not in self._launches:
            buffers = self.register_buffers(source, self._spare, start)
            self._launches[key] = self.bind_input(kernel, source, buffers)
        self._launches[key]()
        return self.layout.cell_part(self.device.read(self.registers[self._spare]))

    def store(self, state: Nodal) -> None:
        """Copy out the accepted state."""
        self.unpack(self._accepted, state)

    def read_cells(self, columns: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Copy out a part of it, as `Layout.gather` does."""
        return self.layout.gather(self._host_register(), columns, cells)

    def store_limiting(self, limiting: Function) -> None:
        """Copy out the last ``1 − f``."""
        values = self._host_report()[: self.layout.batches, Report.LIMITING]
        self.layout.unpack_cells(values, limiting)

    def store_summary(self) -> list[Function]:
        """Copy out each row of the summary, from which the next step's bounds will be made."""
        layout, space = self.layout, self.problem.discretisation.cell_space
        rows = layout.cell_part(self._host_register())[:, layout.state_rows :].swapaxes(0, 1)
        functions = [Function(space) for _ in rows]
        for values, function in zip(rows, functions, strict=True):
            layout.unpack_cells(values, function)
        return functions

    def store_div_b(self, div_b: Function) -> None:
        """Compute the global ``∇·B`` of the accepted state."""
        self.layout.unpack(self.apply(self.scheme.over_cells(survey)), div_b)

    # For launchers

    def launcher(self, kind: type[Kind]) -> Kind | None:
        """That of a class, if there is one."""
        return next((each for each in self.launchers if isinstance(each, kind)), None)

    def add_nodal_buffer(self, name: str, components: int | None = None) -> None:
        """One with all components at each node, or so many, unless it is there already."""
        if name not in self.buffers:
            nodes = len(self.layout.cells) * self.scheme.shape.cell.node_count
            self.buffers[name] = self.device.zeros(nodes * (components or self.layout.components))

    def add_volumes(self) -> None:
        """The buffer of `Cell.volume`, unless it is there already."""
        if VOLUMES not in self.buffers:
            d, cells = self.problem.discretisation, self.layout.cells
            is_live = np.arange(len(cells)) < d.cell_count
            self.buffers[VOLUMES] = self.device.array(d.masses().sum(axis=1)[cells] * is_live)

    def write_nodal(self, name: str, values: Function | np.ndarray) -> None:
        """Fill such a buffer, from a function or from ``[owned cell, node, ...]``."""
        if isinstance(values, Function):
            values = self.problem.discretisation.nodal_values(values)
        self.device.refill(self.buffers, name, values[self.layout.cells])

    def read_nodal(self, name: str, components: int | None = None) -> np.ndarray:
        """A copy of one, as ``[owned cell, node, component]``."""
        layout, shape = (
            self.layout,
            (self.scheme.shape.cell.node_count, components or self.layout.components),
        )
        batches = self.device.read(self.buffers[name]).reshape(-1, prod(shape), layout.lanes)
        return layout.unpack_rows(batches).reshape(-1, *shape)

    def unpack(self, register: int, state: Nodal) -> None:
        """Copy out the state in a register."""
        self.layout.unpack(self.layout.cell_part(self.device.read(self.registers[register])), state)

    def register_buffers(self, source: int, target: int, start: int) -> dict[str, Buffer]:
        """The registers, under the names by which a `Cell` asks for them."""
        numbers = {"whole_register": source, "current": source, "result": target, "start": start}
        return {name: self.registers[number] for name, number in numbers.items()}

    def face_buffers(self, boundary: Boundary, faces: np.ndarray) -> dict[str, Any]:
        """What a kernel over a boundary's faces reads: its nodes, its record and its parameters."""
        nodes = nodes_read(self.scheme.shape.cell, boundary.ghost.frozen)[faces[:, 1]]
        addresses = interleave(self.layout.node_addresses(faces[:, :1], nodes), self.device.lanes)
        buffers = boundary.ghost.constants | {"inner": self.device.addresses(addresses)}
        self.device.refill(buffers, "faces", face_rows(self.problem, boundary, faces))
        return buffers

    def halo_exchange(self, register: int) -> Overlap | None:
        """That of a register on several ranks, and then the ghosts of any mortars."""
        if register not in self._register_exchanges:
            overlap = self.exchange(self.layout, self.registers[register])
            overlap = self.then_mortars(overlap, self.scheme.over_faces(mortar_ghosts), register)
            self._register_exchanges[register] = overlap and (
                overlap[0],
                self._halos.unless_filled(register, overlap[1]),
            )
        return self._register_exchanges[register]

    def exchange(self, layout: BatchedArray, array: Buffer) -> Overlap | None:
        """That of any array, on several ranks."""
        if layout.star_forest is None:
            return None
        exchange = self.device.exchange(layout.star_forest, layout.halo, array)
        return self.layout.core_batches, exchange

    def then_mortars(
        self,
        overlap: Overlap | None,
        kernel: Kernel,
        register: int = 0,
        buffers: Mapping[str, Any] = MappingProxyType({}),
    ) -> Overlap | None:
        """An exchange that ends with a launch over the mortars of a register, if there are any."""
        if self.mortars is None:
            return overlap
        launch = self.mortars.bind(kernel, self.registers[register], buffers)
        return 0, EndingWith(overlap[1] if overlap else None, launch)

    def mortar_buffers(self, layout: CellLayout | FaceLayout, array: Buffer) -> dict[str, Buffer]:
        """See `MortarLauncher.buffers_of`."""
        return self.mortars.buffers_of(layout, array) if self.mortars else {}

    def bind_input(self, kernel: Kernel, source: int, buffers: Mapping[str, Any]) -> Launch:
        """A launch over the cells of a register, after its ghosts and with its halo."""
        buffers = {**self.register_buffers(source, self._spare, source), **buffers}
        cells = self.bind_cells(kernel, buffers, self.halo_exchange(source))
        return in_turn([*self.ghost_launches[source], cells])

    def bind_cells(
        self, kernel: Kernel, buffers: Mapping[str, Any], overlap: Overlap | None = None
    ) -> Launch:
        """A launch over the cells, with these `buffers` beside the back end's own."""
        k = self._built(kernel)
        return self.device.bind(k, {**self.buffers, **buffers}, self.layout.batches, overlap)

    def bind_accepted(self, kernel: Kernel, buffers: Mapping[str, Any], batches: int) -> Launch:
        """A launch over other batches, which reads whichever register is then the accepted one."""
        k, given = self._built(kernel), {**self.buffers, **buffers}
        launches = [
            self.device.bind(k, given | {"whole_register": r}, batches) for r in self.registers[:2]
        ]
        return lambda: launches[self._accepted]()

    def bind_faces(
        self, kernel: Kernel, number: int, register: int, buffers: Mapping[str, Any]
    ) -> Launch:
        """Likewise over the faces of a boundary. Its ghosts in the register are the result."""
        values, layout = self.registers[register], self.layout
        ghosts = {"whole_register": values, "result": values[layout.boundary_starts[number] :]}
        batches = len(layout.boundary_faces[number]) // self.device.lanes
        k = self._built(kernel)
        return self.device.bind(k, {**self.buffers, **ghosts, **buffers}, batches)

    @cached_property
    def ghost_launches(self) -> list[list[Launch]]:
        """For each of the first three registers, the launch that fills each boundary's ghosts."""
        kernels = [
            self.scheme.over_faces(ghost_states, b.ghost.frozen, b.condition.prescribed)
            for b in self.problem.boundaries
        ]
        return [
            [
                self.bind_faces(kernel, number, register, self._boundary_buffers[number])
                for number, kernel in enumerate(kernels)
            ]
            for register in range(3)
        ]

    def _launch_stage(self, variant: Variant, source: int, target: int, mixed_in: int) -> None:
        if (key := (variant, self._accepted, source, target, mixed_in)) not in self._launches:
            variant = variant._replace(assembled=self.assembles)
            self._launches[key] = self._bind_stage(variant, source, target, mixed_in)
        self._launches[key]()

    def _bind_stage(self, variant: Variant, source: int, target: int, mixed_in: int) -> Launch:
        """The terms' own launches, the ghosts, then the cells, which overlap the halo exchange."""
        before = [each for term in self.launchers for each in term.before_cells(variant, source)]
        overlaps = (term.overlap(variant) for term in self.launchers)
        overlap = next(filter(None, overlaps), None) or self.halo_exchange(source)
        buffers = self.register_buffers(source, target, self._accepted)
        buffers["mixed_in"] = self.registers[mixed_in]
        overlap = self.then_mortars(overlap, self._stages.mortars(variant), source)
        cells = self.bind_cells(self._stages.cells(variant), buffers, overlap)
        return in_turn([*before, *self.ghost_launches[source], cells])

    def _host_register(self) -> np.ndarray:
        return self.device.read(self.registers[self._accepted])

    def _commit(self, register: np.ndarray) -> None:
        if register is not self.registers[self._accepted]:
            self.device.write(self.registers[self._accepted], register)

    def _host_report(self) -> np.ndarray:
        return self.device.read(self._report).reshape(-1, len(Report), self.device.lanes)

    def read_fields(self) -> None:
        """Evaluate again whatever in the boundaries and the terms may have changed."""
        problem = self.problem
        revision = problem.far_field.revision if problem.far_field else 0
        for boundary, faces, buffers in zip(
            problem.boundaries, self.layout.boundary_faces, self._boundary_buffers, strict=True
        ):
            if boundary.ghost.can_change or revision != self._far_field_revision:
                self.device.refill(buffers, "faces", face_rows(problem, boundary, faces))
        self._far_field_revision = revision
        for launcher in self.launchers:
            launcher.read_fields()
