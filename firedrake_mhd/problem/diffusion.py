"""The user's diffusion terms, checked, with their meaning on each boundary."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ufl import as_tensor, as_vector, max_value
from ufl.core.expr import Expr

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.physics.constraints import ROUND_OFF
from firedrake_mhd.physics.contact import Contact, contact
from firedrake_mhd.physics.diffusion import DiffusionTerm, DiffusiveFlux
from firedrake_mhd.physics.equations import State
from firedrake_mhd.physics.system import IdealMHD
from firedrake_mhd.problem.boundary_faces import Boundary
from firedrake_mhd.problem.expressions import PointFunction


class Diffusion:
    """The sum of some diffusion terms on a discretisation.

    Attributes
    ----------
    flux
        The physics.
    bounds_nodes
        Whether conduction keeps each node above the coldest gas nearby, or only above zero.
    coefficients
        Gives one for each term.
    boundaries
        The problem's, each with a function in place of its ghost that `contact` can read.
    """

    def __init__(
        self,
        terms: Sequence[DiffusionTerm],
        discretisation: Discretisation,
        equations: IdealMHD,
        time: Expr,
        boundaries: list[Boundary],
    ) -> None:
        self.flux, self._equations, self._time = DiffusiveFlux(terms), equations, time
        self.terms = self.flux.terms
        # On a slope, a simplex's corner can be colder than all its face neighbours and still have
        # to cool. Only heat that follows the field, whose undershoots last, is worth that error.
        follows_field = any(getattr(term, "along_field", False) for term in terms)
        self.bounds_nodes = follows_field or not discretisation.cell.simplex

        def prepared(build: Any, name: str) -> PointFunction:
            return PointFunction(build, discretisation, equations, name)

        self.coefficients = prepared(self._coefficients, "a coefficient of diffusion")
        self.boundaries = [
            replace(
                b, ghost=prepared(partial(self._contact, b), f"the condition for boundary {b.ids}")
            )
            for b in boundaries
        ]

    def contact(
        self, boundary: Boundary, inner: Expr, normal: Expr, fields: Expr | None = None
    ) -> Contact:
        """That of the flux's values, on one of `boundaries`."""
        entries, width = (
            boundary.ghost(self._equations.rate(inner), normal, fields),
            self.flux.width,
        )
        values, *rows = ([entries[i * width + j] for j in range(width)] for i in range(width + 1))
        return Contact(as_vector(values), as_tensor(rows))

    def _coefficients(self, state: State, *_: Expr) -> Expr:
        # Between the filters of a super-step, a node may be too cold to take a root of.
        state.pressure = max_value(state.pressure, ROUND_OFF * abs(state.energy))
        return as_vector([term.coefficient(state, self._time) for term in self.terms])

    def _contact(self, boundary: Boundary, inner: State, normal: Expr, evolved: Expr) -> Expr:
        equations = self._equations

        def ghost_of(state: State) -> State:
            whole = as_vector([*state.vector, *list(evolved)[len(state.vector) :]])
            return equations.state(boundary.ghost(whole, normal, surroundings=state.vector))

        values, passes = contact(boundary.condition, ghost_of, inner, normal, self._time)
        rows = self.flux.rows
        return as_vector([*(values[i] for i in rows), *(passes[i, j] for i in rows for j in rows)])


def checked_diffusion(terms: Any) -> tuple[DiffusionTerm, ...]:
    """Refuse anything but a list of diffusion terms."""
    if not isinstance(terms, tuple | list) or not all(isinstance(t, DiffusionTerm) for t in terms):
        raise ValueError(
            "diffusion must be a list of Resistivity(...), Viscosity(...) and Conduction(...)"
        )
    return tuple(terms)
