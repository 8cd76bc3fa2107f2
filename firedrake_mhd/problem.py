"""A checked statement of what is to be solved, shared by all back ends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

import numpy as np
from firedrake import Constant
from ufl import as_vector
from ufl.core.expr import Expr

from firedrake_mhd.discretisation import Discretisation
from firedrake_mhd.discretisation.spaces import format_point
from firedrake_mhd.expressions import PointFunction, Time
from firedrake_mhd.parallel import raise_anywhere
from firedrake_mhd.physics.boundaries import BoundaryCondition
from firedrake_mhd.physics.constraints import DENSITY_SHARE, EntropyFilter, Floors
from firedrake_mhd.physics.equations import COMPONENTS, State
from firedrake_mhd.physics.primitive import as_scalar, describe
from firedrake_mhd.physics.sources import Source

WHOLE_BOUNDARY = "on_boundary"


@dataclass(frozen=True)
class Boundary:
    """A condition, and where it holds: as Firedrake's ids, and as a ``[cell, face]`` mask."""

    ids: tuple
    faces: np.ndarray
    ghost: PointFunction
    prescribed: bool


class Problem:
    """The equations, boundaries, sources and filter settings on a discretisation.

    Attributes
    ----------
    gamma, time
        ``Constant``s.
    limits
        A ``Constant`` of the filter's numbers: see `set_floors`.
    source
        The sum of the user's sources, or ``None``.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        gamma: Any,
        entropy_filter: EntropyFilter | None,
        boundaries: Mapping[Any, BoundaryCondition] | None = None,
        sources: Sequence[Source] = (),
    ) -> None:
        if isinstance(gamma, Constant) and not gamma.ufl_shape:
            gamma = float(gamma)
        if not (isinstance(gamma, Real) and 1 < float(gamma) < inf):
            raise ValueError(f"gamma must be a number greater than 1, not {gamma!r}")
        if not isinstance(entropy_filter, EntropyFilter | None):
            raise ValueError(
                f"entropy_filter must be an EntropyFilter or None, not {entropy_filter!r}"
            )
        self.discretisation = discretisation
        self.entropy_filter = entropy_filter or EntropyFilter()
        self.gamma, self.time = Constant(float(gamma)), Time(0.0)
        self.limits = Constant(np.zeros(6))
        self.floors = Floors(0.0, 0.0, 0.0)
        self.source = self._total_source(sources)
        self.boundaries = self._assign_boundaries({} if boundaries is None else boundaries)

    @property
    def damps_divergence(self) -> bool:
        """Whether that is asked for, and a cell has room for a divergence of its own to arise."""
        cell = self.discretisation.cell
        return self.entropy_filter.damp_divergence and cell.dimension > 1 and cell.degree > 0

    def set_floors(self, floors: Floors) -> None:
        """Fill `limits`: both floors, the tolerance, whether each floor gives way, the contrast."""
        self.floors, settings = floors, self.entropy_filter
        self.limits.assign(
            [
                floors.density,
                floors.pressure,
                min(floors.entropy_tolerance, 1e300),
                settings.density_floor is None,
                settings.pressure_floor is None,
                DENSITY_SHARE * settings.limit_density_contrast,
            ]
        )

    def _total_source(self, sources: Sequence[Source]) -> PointFunction | None:
        if not isinstance(sources, tuple | list) or not all(map(callable, sources)):
            raise ValueError("sources must be a list of Gravity(...) or functions f(state, t)")

        def evaluate(number: int, state: State) -> Expr:
            value, name = sources[number](state, self.time), f"sources[{number}]"
            if isinstance(value, tuple | list | np.ndarray) and len(value) == COMPONENTS:
                value = as_vector([as_scalar(v, f"each component of {name}") for v in value])
            if getattr(value, "ufl_shape", None) != (COMPONENTS,):
                raise ValueError(
                    f"{name} must return the eight components (ρ, ρv, B, E), not {describe(value)}"
                )
            return value

        def total(state: State, _: Expr) -> Expr:
            first, *others = (evaluate(number, state) for number in range(len(sources)))
            return sum(others, start=first)

        return (
            PointFunction(total, self.discretisation, self.gamma, "a source") if sources else None
        )

    def _assign_boundaries(self, conditions: Mapping[Any, BoundaryCondition]) -> list[Boundary]:
        d = self.discretisation
        labelled = d.connectivity.labelled
        known = f"The mesh's boundary ids are {list(labelled)}"
        if not isinstance(conditions, Mapping):
            raise ValueError(f"boundaries must be a dict from ids to conditions. {known}")
        keys = [key if isinstance(key, tuple) else (key,) for key in conditions]
        named = [label for key in keys for label in key]
        for label in named:
            if label not in labelled and label != WHOLE_BOUNDARY:
                raise ValueError(
                    f"boundaries has the unknown id {label!r} (periodic sides have none). {known}"
                )

        # On an extruded mesh, the whole boundary leaves out the ends that are named themselves.
        ends = [end for end in ("bottom", "top") if end in labelled]
        sides = d.connectivity.on_boundary.copy()
        for end in ends:
            sides &= ~labelled[end]
        masks = labelled | {WHOLE_BOUNDARY: sides}
        boundaries, uses = [], np.zeros(sides.shape, dtype=int)
        for ids, condition in zip(keys, conditions.values(), strict=True):
            if not isinstance(condition, BoundaryCondition):
                raise ValueError(
                    f"the condition for boundary {ids} must be Dirichlet(...), Outflow() or "
                    f"Reflecting(), not {condition!r}"
                )
            if WHOLE_BOUNDARY in ids:
                ids = (*ids, *(end for end in ends if end not in named))
            counts = sum((masks[label] for label in ids), start=np.zeros_like(uses))
            uses += counts
            ghost = PointFunction(
                lambda state, normal, c=condition: c.ghost(state, normal, self.time),  # type: ignore[misc]
                d,
                self.gamma,
                f"the condition for boundary {ids}",
            )
            if d.comm.allreduce(int(counts.any())):
                boundaries.append(Boundary(ids, counts > 0, ghost, condition.prescribed))

        def ids_of(faces: np.ndarray) -> list:
            return [k for k, mask in labelled.items() if d.comm.allreduce((mask & faces).sum())]

        if d.comm.allreduce(int((uses > 1).any())):
            twice = ids_of(uses > 1) or [WHOLE_BOUNDARY]
            raise ValueError(f"boundaries gives the ids {twice} more than once. {known}")
        bare = d.connectivity.on_boundary & (uses == 0)
        if missing := ids_of(bare):
            raise ValueError(f"boundaries has no condition for the ids {missing}. {known}")
        message = None
        if bare.any():
            message = (
                f"the boundary near {format_point(d.geometry.centres[bare.any(axis=1)][0])} has no "
                f'id: label it in the mesh, or give one condition for "{WHOLE_BOUNDARY}". {known}'
            )
        raise_anywhere(d.comm, message)
        return boundaries
