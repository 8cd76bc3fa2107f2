"""What the user says of refinement, checked."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, Literal

from ufl.classes import Condition
from ufl.core.expr import Expr

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.forest.trees import DEPTH, MOST_ROOTS
from firedrake_mhd.physics.equations import State
from firedrake_mhd.physics.primitive import describe, require_mesh
from firedrake_mhd.runtime.arguments import require_arguments
from firedrake_mhd.runtime.parallel import raise_anywhere


@dataclass(frozen=True, eq=False)
class Refinement:
    """Halves cells where the flow needs it, and joins them again, for a solver's ``refinement``.

    Parameters
    ----------
    levels
        How often a cell of the mesh may be halved, from 0 to 12.
    indicator
        A function of the state, which returns the UFL scalar or vector whose roughness decides
        that. ``None`` looks at ρ, v, B and P, and at any Jeans length. ``False`` leaves only the
        `region`.
    region
        A UFL condition on the mesh. Where it holds, cells always have the finest level.
    max_cells
        The most cells on all ranks together. If it binds, the roughest cells come first.
    """

    levels: int
    _: KW_ONLY
    indicator: Callable[[State], Expr] | Literal[False] | None = None
    region: Condition | None = None
    max_cells: int | None = None

    def __post_init__(self) -> None:
        if not (_is_integer(self.levels) and 0 <= self.levels <= DEPTH):
            raise ValueError(f"levels must be an integer from 0 to {DEPTH}, not {self.levels!r}")
        if not (self.max_cells is None or (_is_integer(self.max_cells) and self.max_cells > 0)):
            raise ValueError(
                f"max_cells must be a positive integer or None, not {self.max_cells!r}"
            )
        if not isinstance(self.region, Condition | None):
            raise ValueError(
                "region must be a UFL condition, such as x < 0.5 or And(x > 0, y > 0), not "
                f"{describe(self.region)}"
            )
        if self.indicator is None or self.indicator is False:
            return
        if isinstance(self.indicator, Expr) or not callable(self.indicator):
            raise ValueError(
                "indicator must be a function of the state, such as lambda state: state.density, "
                f"or None or False, not {describe(self.indicator)}"
            )
        require_arguments(self.indicator, "state", "indicator")


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def require_refinable(refinement: Any, d: Discretisation, backend: str) -> None:
    """Refuse, by name and on all ranks, whatever does not work with it."""
    if not isinstance(refinement, Refinement):
        raise ValueError(f"refinement must be Refinement(levels) or None, not {refinement!r}")
    for is_given, name, advice in (
        (d.degree == 0, "degree 0", "its cells have no modes to tell their roughness by"),
        (backend == "assemble", 'backend="assemble"', "Firedrake's forms have no hanging faces"),
        (d.global_cell_count > MOST_ROOTS, f"over {MOST_ROOTS:,} cells", "start from fewer"),
    ):
        if is_given:
            raise ValueError(f"refinement does not work with {name}: {advice}")
    if (most := refinement.max_cells) is not None and most < d.global_cell_count:
        raise ValueError(f"max_cells is {most}, but the mesh has {d.global_cell_count} already")
    if refinement.region is not None:
        require_mesh(refinement.region, d.mesh, "the region of refinement")
    own = refinement.levels, most, refinement.region is None, type(refinement.indicator).__name__
    differs = d.comm.bcast(own) != own
    raise_anywhere(d.comm, "refinement must be the same on every rank" if differs else None)
