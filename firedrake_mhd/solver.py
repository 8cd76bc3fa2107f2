"""The solver that users drive."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from math import isfinite
from numbers import Real
from os import PathLike
from typing import Any

from firedrake import Constant, Function
from mpi4py import MPI
from ufl import Measure, dot, sqrt
from ufl.core.expr import Expr

from firedrake_mhd import run_loop
from firedrake_mhd.backends import BACKENDS
from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.forms import Quadrature
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.forest.formulas import Formulas
from firedrake_mhd.meshes.forest.roots import Roots
from firedrake_mhd.meshes.measures import RevolvedMeasure
from firedrake_mhd.meshes.spaces import nodal_space
from firedrake_mhd.outputs.checkpoint_file import Checkpoint, write_checkpoint
from firedrake_mhd.outputs.live_state import LiveState
from firedrake_mhd.outputs.own_files import OwnFiles
from firedrake_mhd.outputs.particles import Particles
from firedrake_mhd.outputs.resuming import (
    checkpoint_of,
    resume_stepper,
    resumed_model,
    resumed_refinement,
    resumed_riemann,
    resumed_start,
)
from firedrake_mhd.outputs.times import has_reached
from firedrake_mhd.physics.boundaries import BoundaryCondition
from firedrake_mhd.physics.constraints import EntropyFilter, Floors
from firedrake_mhd.physics.equations import State
from firedrake_mhd.physics.primitive import Primitive, Tracers, curl
from firedrake_mhd.physics.riemann import RIEMANN_SOLVERS, RiemannSolver
from firedrake_mhd.problem import Problem, checked_filter, choose_equations
from firedrake_mhd.problem.background import warn_if_background_is_missing
from firedrake_mhd.problem.boundary_checks import (
    warn_if_field_crosses_mirror,
    warn_if_insulator_is_idle,
    warn_if_open_side_bends_flow,
)
from firedrake_mhd.problem.initial import check_state, warn_if_divergent
from firedrake_mhd.problem.own_flux import checked_flux, require_riemann
from firedrake_mhd.refinement.present_model import present_model
from firedrake_mhd.refinement.regridding import Regridder
from firedrake_mhd.refinement.settings import Refinement, require_refinable
from firedrake_mhd.refinement.start import RefinedStart
from firedrake_mhd.runtime.adjoint import refuse_annotation
from firedrake_mhd.runtime.memory import collect_garbage, release_unused
from firedrake_mhd.runtime.signals import completed
from firedrake_mhd.splitting import Stepper, backend_for
from firedrake_mhd.terms.diffusion.fluxes import DiffusionTerm
from firedrake_mhd.terms.isothermal.term import Isothermal, checked_eos
from firedrake_mhd.terms.model import Model, build_model, initial_start
from firedrake_mhd.terms.sources.gravity import Source
from firedrake_mhd.terms.well_balancing.riemann_choice import riemann_for
from firedrake_mhd.time_stepping.statistics import Statistics


class MHDSolver:
    """Ideal MHD by nodal DG, kept positive by an entropy filter.

    Parameters
    ----------
    mesh
        Of intervals, triangles, quadrilaterals, tetrahedra or hexahedra. It must not move later.
    initial
        The state at ``t = 0``, with any tracers.
    degree
        From 0 to 8, or to 6 in 3D.
    gamma
        The ratio of specific heats.
    eos
        ``Isothermal(sound_speed)``, for which `gamma` only says how E stores P. ``None`` is an
        ideal gas.
    coordinates
        ``"cartesian"``, or ``"cylindrical"`` for axisymmetry. The mesh's x is then r and its y is
        z, vectors are ``(r, z, φ)``, and a side at r = 0 takes `Axis`.
    boundaries
        A condition for each boundary id. A key is an id, a tuple of ids, or ``"on_boundary"``.
    sources
        `Gravity`, `SelfGravity`, `Cooling`, `DensityFloor`, `Driving`, or functions ``f(state, t)``
        that return eight UFL components, or a dict of the rates of some tracers' masses.
    diffusion
        Any of `Resistivity`, `Viscosity`, `Conduction`, `Hall` and `Ambipolar`.
    equilibrium
        A state that is steady at ``t = 0``. The scheme's error for it is cancelled.
    background_field
        A static field without divergence, such as a planet's dipole, that the scheme takes as
        exact. `initial`, `state` and all outputs still hold the whole field.
    dual_energy
        Where the heat is a small part of E, find the pressure from E only at shocks. ``False``
        keeps total energy everywhere, as ``EntropyFilter.paper()`` and degree 0 always do.
    riemann
        ``"rusanov"``, ``"hll"``, ``"hllc"`` or ``"hlld"``. An `equilibrium` that jumps
        between cells chooses one of the last two for itself. Or a flux of your own:
        ``function(left, right, normal)``, which returns eight UFL components.
    entropy_filter
        ``None`` is ``EntropyFilter()``.
    refinement
        ``Refinement(levels)`` halves cells where the flow needs it. `mesh` and `state` are then
        those of the present cells.
    backend
        ``"cpu"`` is the fused kernel, ``"opencl"`` the same on a GPU, and ``"assemble"`` the weak
        forms that specify it.
    device
        For ``"opencl"``: part of the name of the device to use. ``None`` prefers a GPU.

    Attributes
    ----------
    user_data
        A dictionary of numbers, strings and NumPy arrays, which checkpoints keep.

    Raises
    ------
    ValueError
        On every rank, if the set-up is bad.
    """

    def __init__(
        self,
        mesh: Any,
        initial: Primitive,
        *,
        degree: int = 3,
        gamma: float = 5 / 3,
        eos: Isothermal | None = None,
        coordinates: str = "cartesian",
        boundaries: Mapping[Any, BoundaryCondition] | None = None,
        sources: Sequence[Source] = (),
        diffusion: Sequence[DiffusionTerm] = (),
        equilibrium: Primitive | None = None,
        background_field: Any = None,
        dual_energy: bool = True,
        riemann: str | RiemannSolver = "hll",
        entropy_filter: EntropyFilter | None = None,
        refinement: Refinement | None = None,
        backend: str = "cpu",
        device: str | None = None,
    ) -> None:
        refuse_annotation()
        _require_choices(riemann, backend)
        d = Discretisation(mesh, degree, coordinates, is_base=refinement is not None)
        entropy_filter = checked_filter(entropy_filter)
        if refinement is not None:
            require_refinable(refinement, d, backend)
        collect_garbage(d.comm, d.dofs.size)
        equations = choose_equations(d, gamma, entropy_filter, is_isothermal=bool(checked_eos(eos)))
        model = build_model(
            d,
            equations,
            entropy_filter,
            initial_start(
                d, equations, entropy_filter, initial, equilibrium, background_field, eos
            ),
            boundaries=boundaries,
            sources=sources,
            diffusion=diffusion,
            dual_energy=dual_energy,
        )
        release_unused(d.dofs.size)
        refined, first = None, model
        if refinement:
            formulas = Formulas(Roots(d))
            refined = RefinedStart(model, refinement, formulas, None)
            first = refined.from_initial_data(backend, device)
        self._start(first, refined, riemann, backend, device)
        warn_if_background_is_missing(model.problem.background, model.state)
        warn_if_open_side_bends_flow(model.problem, model.state)
        if not (model.diffusion and model.diffusion.set_up.flux.vectors.field is not None):
            warn_if_insulator_is_idle(model.problem, model.state)
        if not warn_if_field_crosses_mirror(model.problem, model.state):
            warn_if_divergent(self.problem.discretisation, self.state, self._current_div_b())
        release_unused(d.dofs.size)

    @classmethod
    def from_checkpoint(
        cls,
        checkpoint: Checkpoint,
        *,
        boundaries: Mapping[Any, BoundaryCondition] | None = None,
        sources: Sequence[Source] | None = None,
        diffusion: Sequence[DiffusionTerm] | None = None,
        riemann: str | RiemannSolver | None = None,
        constraints: Sequence[Callable[[State], Expr]] | None = None,
        indicator: Callable[[State], Expr] | None = None,
        refinement: Refinement | None = None,
        backend: str = "cpu",
        device: str | None = None,
    ) -> "MHDSolver":
        """Continue a run. Its boundaries, sources and diffusion are code, so must be given again.

        A warning names any source or diffusion that is missing. ``[]`` drops them all without one.
        A run's own flux, constraints and indicator must be given again too. A `refinement`
        replaces the run's, which otherwise goes on as it was.
        """
        if not isinstance(checkpoint, Checkpoint):
            raise ValueError(
                f"checkpoint must be what load_checkpoint(path) returns, not {checkpoint!r}"
            )
        refuse_annotation()
        _require_choices(riemann := resumed_riemann(checkpoint, riemann), backend)
        settings, forest = resumed_refinement(checkpoint, refinement, indicator), checkpoint.forest
        if forest:
            require_refinable(settings, d := forest.leaves.forest.roots.base, backend)
        else:
            d = Discretisation(checkpoint.mesh, checkpoint.degree, checkpoint.coordinates)
        collect_garbage(d.comm, d.dofs.size)
        model = resumed_model(d, checkpoint, boundaries, sources, diffusion, constraints)
        solver, refined = cls.__new__(cls), None
        if forest and settings:
            refined = resumed_start(model, forest, settings, keeps_region=refinement is None)
            model = refined.holding(forest.leaves, forest.values)
        solver._start(model, refined, riemann, backend, device, checkpoint)  # noqa: SLF001
        solver.state.assign(checkpoint.state)  # any alteration counts as a write to the state
        solver._adopt_changes()  # noqa: SLF001
        for saved in checkpoint.particles:
            Particles.restore(solver, saved)
        return solver

    def _start(
        self,
        model: Model,
        refined: RefinedStart | None,
        riemann: str | RiemannSolver,
        backend: str,
        device: str | None,
        saved: Checkpoint | None = None,
    ) -> None:
        base = refined.model if refined else model
        problem = base.problem
        flux = checked_flux(riemann, problem.equations, problem.discretisation.cell.dimension)
        if model.well_balancing:
            riemann = riemann_for(problem, model.well_balancing.equilibrium.state, riemann, flux)
            flux = RIEMANN_SOLVERS[riemann] if isinstance(riemann, str) else flux
        self.user_data: dict[str, Any] = deepcopy(saved.user_data) if saved else {}
        self._riemann, self._backend_name = riemann, backend
        self.own_files = OwnFiles({saved.origin if saved else None})
        self._is_unchecked = False  # stays set if taking in the user's changes does not end
        on_cells = replace(model.problem, background=problem.background) if refined else problem
        self._stepper = stepper = Stepper(backend_for(on_cells, base.terms, backend, device), flux)
        for launcher in self._backend.launchers:
            launcher.start(stepper.flux)
        stepper.move_to(saved.t if saved else 0.0)
        self._backend.load(model.evolved)
        self._backend.survey(saved.summary if saved else ())
        stepper.start()
        if saved:
            resume_stepper(stepper, model, saved)
        self._live, self._regridder = LiveState(model, stepper), None
        if saved:
            self.limiting.assign(saved.limiting)
        if refined:
            self._regridder = stepper.regrid = Regridder(
                base, refined.formulas, refined.marker, stepper
            )
            self._regridder.on_change = lambda: self._live.retire()

    @property
    def live_state(self) -> LiveState:
        """Internal, like `own_files` and the next two. After a regrid it is collective."""
        problem = self._backend.problem
        if self._regridder and self._live.discretisation is not problem.discretisation:
            self._live.retire()
            live = LiveState(present_model(self._regridder.model, problem), self._stepper)
            live.store()
            self._live = live
        return self._live

    @property
    def model(self) -> Model:
        """The checked set-up, for `Operators`."""
        return self.live_state.model

    @property
    def problem(self) -> Problem:
        """Its ideal part."""
        return self.model.problem

    @property
    def _backend(self) -> FusedBackend:
        return self._stepper.backend

    @property
    def _is_shown(self) -> bool:
        """After a regrid, the ``Function``s and their mesh wait until they are asked for.

        They cannot if one rank might ask alone, or if the ranges of fractions depend on them.
        """
        is_current = self._live.discretisation is self._backend.problem.discretisation
        sources = self._live.model.sources
        return is_current or self._stepper.comm.size > 1 or bool(sources and sources.by_name)

    @property
    def _physical(self) -> State:
        return self.live_state.gas

    # Advancing

    def run(
        self,
        t_end: float,
        dt: float | None = None,
        *,
        outputs: Iterable[Any] = (),
        progress: bool | None = None,
    ) -> None:
        """Advance to exactly `t_end`.

        Parameters
        ----------
        dt
            A fixed step, which is subdivided if it fails. ``None`` picks a stable step.
        outputs
            What to write on the way, each at its own times.
        progress
            Whether to report progress. ``None`` does so for runs that take a while.

        Raises
        ------
        PositivityError
            On every rank, if no step is admissible. The last good state is kept.
        """
        t_end, dt = _finite(t_end, "t_end"), _step_size(dt)
        if t_end < self.t:
            # A time reached by adding up steps may have passed the end by round-off.
            if not has_reached(t_end, self.t, self.dt):
                raise ValueError(
                    f"t_end must not be before the solver's time {self.t}, but is {t_end}"
                )
            self._stepper.move_to(t_end)
        run_loop.run(self, self._stepper, self._advance, t_end, dt, outputs, progress)

    def step(self, dt: float | None = None) -> float:
        """Advance by `dt`, subdivided if need be, or by a stable step. Returns the time gained."""
        dt = _step_size(dt)
        run_loop.step(self._stepper, self._advance, dt)
        return self.dt if dt is None else dt

    def _advance(self, take_steps: Callable[[], None]) -> None:
        """Hand the state to the back end, and take it back for user code whatever happens."""
        self._adopt_changes()
        completed(self._publish, after=take_steps)
        if self._is_shown and (div_b := self.live_state.div_b) is not None:
            self._backend.store_div_b(div_b)
        if self._is_shown and self.live_state.potential is not None:
            self.live_state.find_potential()

    def _publish(self) -> None:
        """Bring `state` up to the time."""
        if self._is_shown and self.live_state.published_steps != self._stepper.statistics.steps:
            self.live_state.store()

    def _adopt_changes(self) -> None:
        """Notice what user code has written to the state, or to a source's ``Function``s."""
        refuse_annotation()
        self._publish()  # a signal's handler may call this in the middle of a run
        problem = self._backend.problem
        problem.discretisation.require_unmoved()
        for term in self.model.terms if self._is_shown else ():
            term.before_load()
        if problem.far_field:
            problem.far_field.note_source()
        if not self._is_shown:
            self._backend.read_fields()
            return
        changed = self._backend.load(self.model.evolved) or self._is_unchecked
        if not self.mesh.comm.allreduce(int(changed)):
            return
        self._is_unchecked = True
        check_state(problem.discretisation, problem.equations, self.state, "solver.state")
        if self.statistics.steps:
            self._stepper.start(self.mesh.comm.allreduce(self._backend.survey_change(), MPI.MAX))
        else:
            if not (self.model.well_balancing or self._regridder):  # these are the initial data
                self.model.take_ambient_state()
                self._backend.load(self.model.evolved)
            self._backend.survey()
            self._stepper.start()
        self._is_unchecked = False

    def save_checkpoint(self, path: str | PathLike) -> None:
        """Write all that `from_checkpoint` needs. Only a whole file replaces an earlier one."""
        self._adopt_changes()
        checkpoint = checkpoint_of(self, self._riemann, self._regridder)
        self.own_files.stamps.add(write_checkpoint(checkpoint, path, self.own_files))

    # The solution

    @property
    def state(self) -> Function:
        """``(ρ, ρv, B, E)``. It is current whenever user code runs, which may write to it."""
        return self.model.state

    @property
    def t(self) -> float:
        """The time."""
        return self._stepper.t

    @property
    def dt(self) -> float:
        """The size of the last step, or 0 before the first."""
        return self._stepper.last_step

    @property
    def density(self) -> Expr:
        """``ρ``, as a UFL expression of `state`."""
        return self._physical.density

    @property
    def velocity(self) -> Expr:
        """``v``, as a UFL expression of `state` with three components."""
        return self._physical.velocity

    @property
    def magnetic_field(self) -> Expr:
        """``B``, as a UFL expression of `state` with three components."""
        return self._physical.magnetic_field

    @property
    def pressure(self) -> Expr:
        """The gas pressure, as a UFL expression of `state`."""
        return self._physical.pressure

    @property
    def temperature(self) -> Expr:
        """``P/ρ``, as a UFL expression of `state`, like the next four."""
        return self._physical.temperature

    @property
    def beta(self) -> Expr:
        """``2P/|B|²``, or 1e30 where there is no field."""
        return self._physical.beta

    @property
    def mach(self) -> Expr:
        """``|v|`` over the sound speed."""
        return sqrt(dot(self.velocity, self.velocity)) / self._physical.sound_speed

    @property
    def alfven_speed(self) -> Expr:
        """``|B|/√ρ``."""
        return self._physical.alfven_speed

    @property
    def vorticity(self) -> Expr:
        """``∇×v`` within each cell, with three components."""
        return curl(self._physical.velocity, self.problem.discretisation.radius)

    @property
    def current_density(self) -> Expr:
        """``∇×B`` within each cell, as a UFL expression of `state` with three components."""
        return curl(self._physical.magnetic_field, self.problem.discretisation.radius)

    @property
    def tracers(self) -> Mapping[str, Expr]:
        """Each tracer's mass fraction, as a UFL expression. Writing to `state` keeps them."""
        return self.model.tracers.fractions if self.model.tracers else Tracers({})

    @property
    def particles(self) -> list[Any]:
        """The `Particles` that move with it. Remove one from the list to stop that."""
        return self._stepper.followers

    @property
    def limiting(self) -> Function:
        """``1 − f`` in each cell, at the last stage."""
        return self.live_state.limiting

    @property
    def div_b(self) -> Function:
        """The global ``∇·B``. All ranks must ask for it together."""
        self._adopt_changes()
        self.live_state.div_b = div_b = self._current_div_b()
        return div_b

    def _current_div_b(self) -> Function:
        div_b = self.live_state.div_b
        if div_b is None:
            div_b = Function(nodal_space(self.mesh, self.degree), name="div_b")
        self._backend.store_div_b(div_b)
        return div_b

    @property
    def gravitational_potential(self) -> Function:
        """Φ of `SelfGravity`, which later steps keep current. All ranks must ask together."""
        self._publish()
        return self.live_state.find_potential()

    @property
    def statistics(self) -> Statistics:
        """Totals over the whole simulation, the same on every rank."""
        return replace(self._stepper.statistics)

    # The settings

    @property
    def mesh(self) -> Any:
        """The mesh. With refinement it is that of the present cells, which share no faces."""
        return self.problem.discretisation.mesh

    @property
    def dx(self) -> Measure:
        """The scheme's own quadrature, under which mass is conserved to round-off on any mesh.

        In cylindrical coordinates it carries the factor 2πr.
        """
        d = self.problem.discretisation
        return RevolvedMeasure.of(Quadrature(d).dx) if d.axisymmetry else Quadrature(d).dx

    @property
    def coordinates(self) -> str:
        """``"cartesian"`` or ``"cylindrical"``."""
        return self._backend.problem.discretisation.coordinates

    @property
    def degree(self) -> int:
        """The polynomial degree."""
        return self._backend.problem.discretisation.degree

    @property
    def gamma(self) -> float:
        """The ratio of specific heats."""
        return float(self._backend.problem.equations.eos.gamma)

    @property
    def eos(self) -> Isothermal | None:
        """With the sound speed at the nodes, or ``None`` for an ideal gas."""
        term = self.model.isothermal
        return Isothermal(term.sound_speed.copy(deepcopy=True)) if term else None

    @property
    def background_field(self) -> Expr:
        """The part of `magnetic_field` that is exact, with three components. By default, zero."""
        return self.problem.state(self.state).background.field

    @property
    def dual_energy(self) -> bool:
        """Whether cold cells may leave E."""
        return self.problem.may_leave_total_energy

    @property
    def riemann(self) -> str | RiemannSolver:
        """The Riemann solver's name, or the function that was given."""
        return self._riemann

    @property
    def backend(self) -> str:
        """The back end's name."""
        return self._backend_name

    @property
    def device(self) -> str:
        """What this rank's kernels run on."""
        return self._backend.device.name

    @property
    def entropy_filter(self) -> EntropyFilter:
        """The filter's settings."""
        return self.problem.entropy_filter

    @property
    def refinement(self) -> Refinement | None:
        """Its settings, if there is any."""
        return self._regridder.marker.settings if self._regridder else None

    @property
    def floors(self) -> Floors:
        """The ``density`` and ``pressure`` floors and the ``entropy_tolerance`` in force."""
        return self.problem.floors


def _require_choices(riemann: Any, backend: Any) -> None:
    require_riemann(riemann)
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ValueError(f"backend must be one of {list(BACKENDS)}, not {backend!r}")


def _finite(value: Any, name: str) -> float:
    if isinstance(value, Constant) and not value.ufl_shape:
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def _step_size(dt: Any) -> float | None:
    if dt is not None and _finite(dt, "dt") <= 0:
        raise ValueError(f"dt must be positive, or None for a stable step, not {dt!r}")
    return None if dt is None else float(dt)
