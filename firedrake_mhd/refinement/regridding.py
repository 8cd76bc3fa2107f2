"""Every few steps, move a run onto the cells that it then needs."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from math import floor

import numpy as np
from ufl import as_vector, conditional

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.meshes.forest.formulas import Formula, Formulas
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.meshes.forest.patch import Patch
from firedrake_mhd.meshes.forest.trees import Forest, levels_of
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.expressions import one_sided
from firedrake_mhd.problem.own_flux import constants_of
from firedrake_mhd.refinement.marking import JEANS, levels_within, next_levels
from firedrake_mhd.refinement.migration import migrated
from firedrake_mhd.refinement.roughness import Measures, Roughness
from firedrake_mhd.refinement.settings import Refinement
from firedrake_mhd.refinement.transfer import Transfer
from firedrake_mhd.splitting import Stepper
from firedrake_mhd.terms.model import Model
from firedrake_mhd.terms.self_gravity.term import self_gravity_among

#: The cells that the fastest wave may cross between two regrids, were it as fast along all axes.
#: A front has one or two fine cells ahead of its foot. Beyond 2, a hypersonic one outruns them.
CROSSED = 1.8
#: In so many steps of a free fall, the Jeans length can halve.
FALLING_STEPS = 6
#: Initial data and regions are first sampled at up to so many nodes, so that a feature which lies
#: between those of the user's mesh is found.
SAMPLED_NODES = 2**18


def problem_on(leaves: Leaves, problem: Problem) -> Problem:
    """From that on the user's mesh. Collective."""
    boundaries = tuple(replace(b, faces=leaves.on_faces(b.faces)) for b in problem.boundaries)
    return replace(problem, discretisation=leaves, boundaries=boundaries)


def leaves_of(backend: FusedBackend) -> Leaves:
    """Those of a back end with refinement."""
    leaves = backend.problem.discretisation
    assert isinstance(leaves, Leaves)
    return leaves


class Marker:
    """Chooses the next forest. All ranks call it together.

    Parameters
    ----------
    saved_region
        What stands for the region of the `settings`, after a restart.
    """

    def __init__(
        self,
        model: Model,
        settings: Refinement,
        formulas: Formulas,
        saved_region: Formula | None,
    ) -> None:
        self.settings, self._formulas, self._saved_region = settings, formulas, saved_region
        indicator, self._region, self._has_warned = settings.indicator, None, False
        problem, gravity = model.problem, self_gravity_among(model.terms)
        G = gravity.G if gravity else 0.0
        self._roughness = None if indicator is False else Roughness(problem, indicator, G)
        self._sampled: tuple[Formula | None, np.ndarray] = None, np.empty(0)
        if settings.region is not None:
            inside = as_vector([conditional(settings.region, 1.0, 0.0)])
            self._region = one_sided(inside, problem.discretisation)

    @property
    def region(self) -> Formula | None:
        """1 inside it, as its ``Constant``s now are."""
        return self._saved_region if self._region is None else self._formulas.current(self._region)

    def sampling(self) -> Forest:
        """The finest uniform forest of at most `SAMPLED_NODES`."""
        roots, settings = self._formulas.roots, self.settings
        most = min(SAMPLED_NODES // roots.cell.node_count, settings.max_cells or np.inf)
        counts = (roots.count << (roots.cell.dimension * n) for n in range(1, settings.levels + 1))
        return Forest.uniform(roots, sum(count <= most for count in counts))

    def is_outrun(self, backend: FusedBackend) -> bool:
        """Whether a cell that could be halved does not resolve the Jeans length."""
        if not (self._roughness and self._roughness.G):
            return False
        leaves = leaves_of(backend)
        is_coarse = leaves.forest.levels[leaves.owned] < self.settings.levels
        return (
            leaves.comm.allreduce((self._roughness(backend).jeans[is_coarse] > JEANS.rough).sum())
            > 0
        )

    def __call__(self, backend: FusedBackend) -> Forest | None:
        """For the accepted state, or ``None`` if the present one is right."""
        leaves, settings, region = leaves_of(backend), self.settings, self.region
        forest, own = leaves.forest, np.zeros((leaves.cell_count, 3))
        if self._roughness:
            own[:, 0], own[:, 1] = self._roughness(backend)
        if region:
            own[:, 2] = region(leaves.own_patch, leaves.degree).any(axis=(1, 2))
        *measures, in_region = leaves.from_all_ranks(own).T
        if region:
            in_region[self._holding_samples(region, forest)] = 1
        arguments = forest, Measures(*measures), in_region > 0, settings.levels
        levels = next_levels(*arguments)
        if (most := settings.max_cells) is not None and forest.count_at(levels) > most:
            levels = levels_within(*arguments, most)
            self._warn_of_cap(leaves, backend.problem.time.dat.data_ro.item())
        return None if np.array_equal(levels, forest.levels) else forest.adapted(levels)

    def _holding_samples(self, region: Formula, forest: Forest) -> np.ndarray:
        """The leaves that are larger than a cell of the `sampling` with a node in the region."""
        if self._sampled[0] is not region:
            keys, roots = self.sampling().keys, forest.roots
            inside = region(Patch(roots, keys), roots.cell.degree).any(axis=(1, 2))
            self._sampled = region, keys[inside]
        holding = forest.holding(keys := self._sampled[1])
        return holding[forest.levels[holding] < levels_of(keys)]

    def _warn_of_cap(self, leaves: Leaves, t: float) -> None:
        if not self._has_warned and leaves.comm.rank == 0:
            warnings.warn(
                f"refinement has reached max_cells = {self.settings.max_cells} at t = {t:.6g}, so "
                "some cells stay coarser than they should be",
                stacklevel=1,
            )
        self._has_warned = True


class Regridder:
    """A `Stepper`'s ``regrid``. The `model` stays that of the user's mesh.

    Attributes
    ----------
    interval
        The steps from one regrid to the next.
    on_change
        It is called once the cells have changed.
    """

    def __init__(self, model: Model, formulas: Formulas, marker: Marker, stepper: Stepper) -> None:
        self.model, self.formulas, self.marker, self._stepper = model, formulas, marker, stepper
        self._transfer = Transfer(model, formulas)
        self.on_change: Callable[[], None] = lambda: None
        dimension = model.problem.discretisation.cell.dimension
        self.interval = max(floor(CROSSED * dimension / stepper.controller.courant_number), 1)

    def __call__(self) -> None:
        """Before the first step, user code may have written data that need several levels."""
        steps = self._stepper.statistics.steps
        if steps % self.interval == 0 or (
            steps % FALLING_STEPS == 0 and self.marker.is_outrun(self._stepper.backend)
        ):
            for _ in range(1 if steps else self.marker.settings.levels):
                if (forest := self.marker(self._stepper.backend)) is None:
                    break
                self._move_onto(Leaves(forest, self.formulas))

    def _move_onto(self, leaves: Leaves) -> None:
        """The old back end stays whole until the new one is."""
        stepper, old, problem = self._stepper, self._stepper.backend, self.model.problem
        rows, gained = migrated(
            old.store_rows(),
            leaves_of(old),
            leaves,
            problem.equations.size,
            self._transfer,
            has_cold_cell=stepper.has_cold_cell,
        )
        new = old.on(problem_on(leaves, problem))
        new.buffers |= constants_of(stepper.flux)
        new.launchers += [term.launcher(new) for term in self.model.terms]
        for launcher, earlier in zip(new.launchers, old.launchers, strict=True):
            launcher.take_over(earlier)
        new.load_rows(rows)
        new.report_state()
        stepper.move_onto(new, gained)
        self.on_change()
        old.discard()
