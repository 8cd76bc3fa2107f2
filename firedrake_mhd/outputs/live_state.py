"""Read a few cells of a run as it goes, without copying its whole state out of the back end."""

from collections.abc import Sequence
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np
from firedrake import Function
from ufl import Form
from ufl.core.expr import Expr

from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.meshes.location import Cells
from firedrake_mhd.meshes.walking import Walker
from firedrake_mhd.physics.shock_viscosity import Side
from firedrake_mhd.refinement.present_model import on_present_cells, retire
from firedrake_mhd.splitting import Stepper
from firedrake_mhd.terms.model import Model
from firedrake_mhd.terms.self_gravity.launcher import PoissonLauncher


class LiveState:
    """The evolved ``Function``s as they are now: their own values, or else the back end's.

    Attributes
    ----------
    model, gas
        Those ``Function``s, and the `State` of the first.
    limiting, div_b, potential
        The solver's. The last two are ``None`` until they are asked for.
    published_steps
        The number of steps at which they were last brought up to date.
    first_columns
        For each, the place of its first component among all that are evolved.
    recent
        What `sample_points` keeps from call to call.
    """

    def __init__(self, model: Model, stepper: Stepper) -> None:
        self.stepper, self.discretisation = stepper, model.problem.discretisation
        self.model, self.gas = model, model.problem.equations.state(model.state)
        self.limiting = Function(self.discretisation.cell_space, name="limiting")
        self.div_b: Function | None = None
        self.potential: Function | None = None
        self.published_steps = stepper.statistics.steps
        sizes = np.cumsum([0, *(f.function_space().value_size for f in model.evolved)])
        self.first_columns = dict(zip(model.evolved, sizes.tolist(), strict=False))
        if model.tracers:
            self.first_columns[model.tracers.carrier] = 0
        self.recent: dict[Any, Any] = {}

    def store(self) -> None:
        """Bring them up to date."""
        backend = self.stepper.backend
        backend.store(self.model.evolved)
        for term in self.model.terms:
            term.after_store()
        backend.store_limiting(self.limiting)
        self.published_steps = self.stepper.statistics.steps

    def find_potential(self) -> Function:
        """That of self-gravity, for the state as it now is. Collective."""
        if not (launcher := self.stepper.backend.launcher(PoissonLauncher)):
            raise ValueError("gravitational_potential needs SelfGravity(G) among the sources")
        self.potential = launcher.potential(self.model.state)
        return self.potential

    def retire(self) -> None:
        """After refinement has changed the cells: make the ``Function``s refuse any use."""
        model = self.model
        retire(model.state, attrgetter("state"))
        retire(self.limiting, attrgetter("limiting"))
        if self.div_b is not None:
            retire(self.div_b, attrgetter("div_b"))
        if self.potential is not None:
            retire(self.potential, attrgetter("gravitational_potential"))
        if model.problem.background:
            retire(model.problem.background, attrgetter("problem.background"))
        if model.tracers:
            retire(model.tracers.carrier, attrgetter("model.tracers.carrier"))
            for name, mass in model.tracers.masses.items():
                retire(mass, partial(_tracer_mass, name))

    def on_present_cells(self, given: Any, solver: Any = None) -> Any:
        """See the function of that name. Without refinement, nothing changes."""
        if isinstance(self.discretisation, Leaves) and isinstance(given, Expr | Form):
            return on_present_cells(given, self.discretisation, solver)
        return given

    def read(self, function: Function, columns: Sequence[int], cells: np.ndarray) -> np.ndarray:
        """``[column, node, cell]``, for some of this rank's cells."""
        if self.published_steps != self.stepper.statistics.steps:
            wanted = self.first_columns[function] + np.array(columns, dtype=int)
            return self.stepper.backend.read_cells(wanted, cells)
        data = function.dat.data_ro.reshape(-1, function.function_space().value_size)
        return data[self.discretisation.dofs[cells]].T[list(columns)]

    @cached_property
    def cells(self) -> Cells:
        """Where they are. All ranks must first ask together, as for the walkers."""
        return Cells(self.discretisation.mesh)

    @cached_property
    def walker(self) -> Walker:
        """For points that stop at any boundary."""
        return Walker(self.discretisation, self.cells)

    @cached_property
    def walled_walker(self) -> Walker:
        """For points that leave only where the gas can."""
        walls = np.zeros_like(self.discretisation.connectivity.on_boundary)
        for boundary in self.stepper.backend.problem.boundaries:
            walls[boundary.faces] = Side.of(boundary.condition) != Side.OPEN
        return Walker(self.discretisation, self.cells, walls)


def _tracer_mass(name: str, solver: Any) -> Function:
    return solver.model.tracers.masses[name]
