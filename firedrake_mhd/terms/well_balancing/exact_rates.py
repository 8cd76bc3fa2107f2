"""The rates that the equations give a state as the user wrote it, free of the scheme's error."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from ufl import Coefficient, FacetNormal, Form, Identity, as_tensor, inner, zero
from ufl.algorithms import expand_derivatives
from ufl.classes import Condition
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_mhd.codegen.substitution import substitute
from firedrake_mhd.meshes.measures import boundary_measure, interior_measures
from firedrake_mhd.meshes.sampled import Sampled
from firedrake_mhd.meshes.spaces import MAX_DEGREE, degree_of, nodal_space
from firedrake_mhd.physics.axisymmetry import STATE_VECTORS
from firedrake_mhd.physics.equations import pad
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.physics.system import joined
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.expressions import PointFunction, one_sided, smooth_at_zero

#: Gives the flux along a direction.
Flux = Callable[[Expr], Expr]


@dataclass(frozen=True)
class ExactRate:
    """That of ``(ρ, ρv, B, E)`` under one flux, for each owned cell.

    Attributes
    ----------
    nodal
        ``[cell, node, component]``: its projection, with any jumps of the flux between cells.
    hidden
        ``[cell, component]``: the mean that this lacks, from jumps inside the cell and from the
        error of quadrature at kinks.
    blocked
        Likewise, from what a boundary does not let pass.
    """

    nodal: np.ndarray
    hidden: np.ndarray
    blocked: np.ndarray


class ExactRates:
    """Differentiates a state with UFL, and integrates with points inside the cells.

    So no derivative is asked for on a kink that lies on a node, or on the axis.

    Parameters
    ----------
    data
        Whatever else the fluxes depend on, which is differentiated with them.

    Attributes
    ----------
    state
        With any mass fractions.
    normal
        That of the faces, with three components.
    volumes
        ``[owned cell]``, in the plane.
    """

    def __init__(self, problem: Problem, primitive: Primitive, data: Sequence[Expr]) -> None:
        self._problem, self._d = problem, (d := problem.discretisation)
        self._options = {"degree": 2 * max(d.degree, 1) + 5, "metadata": {"mode": "vanilla"}}
        self._dx, self.normal = fd.dx(d.mesh, **self._options), pad(FacetNormal(d.mesh))
        self.volumes = d.geometry.masses(np.arange(d.cell_count)).sum(axis=1)
        sampling = min(max(d.degree, 1) + 2, MAX_DEGREE[d.cell.dimension])

        equations = problem.equations
        gas = equations.conserved_state(primitive, d.radius)
        masses = [gas.density * fraction for fraction in equations.given_fractions(primitive)]
        whole = joined(gas.vector, [0] * len(equations.auxiliary), masses)
        self.state = equations.state(smooth_at_zero(one_sided(whole, d, sampling)))
        # These would otherwise be small differences of what is known.
        self.state.pressure, self.state.velocity = (
            smooth_at_zero(one_sided(part, d, sampling))
            for part in (primitive.pressure, primitive.velocity)
        )

        # The derivative of a polynomial of degree k errs in its modes of degree k − 1 and k.
        degrees = list(_data_degrees(gas.vector, sampling))
        if primitive.vector_potential is not None:
            degrees += [k - 1 for k in _data_degrees(primitive.vector_potential, sampling)]
        degrees += [k for each in data for k in _data_degrees(each, sampling)]
        self._modes = d.cell.mode_degrees <= max(min(degrees, default=np.inf) - 2, 0)

    def ideal(self, sources: PointFunction | None) -> ExactRate:
        """With all the sources. A face passes the mean flux, which lets only a contact stand."""
        problem, state = self._problem, self.state
        u, leaving = problem.equations.gas(state.vector), []
        for boundary in problem.boundaries:
            ghost = u if boundary.is_open else boundary.ghost(u, self.normal)
            leaving.append(
                (state.flux(self.normal) + state.with_vector(ghost).flux(self.normal)) / 2
            )
        source = problem.equations.gas(sources(state.vector)) if sources else None
        return self.of_flux(state.flux, leaving, source)

    def gradient(self, values: Expr) -> Expr:
        """``[value, axis]``, in the plane and with three axes."""
        slopes = [_derivative(values, axis) for axis in range(self._d.cell.dimension)]
        return as_tensor([pad([slope[i] for slope in slopes]) for i in range(len(values))])

    def jumps(self, values: Expr) -> np.ndarray:
        """``[cell]``: the size of the mean gradient that `gradient` lacks, as it sees no jumps."""
        axes = range(self._d.cell.dimension)
        faces = joined(*(values * self.normal[axis] for axis in axes))
        inside = joined(*(_derivative(values, axis) for axis in axes))
        return np.linalg.norm(self._means(inside, faces), axis=1)

    def means(self, values: Expr) -> np.ndarray:
        """``[cell, component]``."""
        return self._means(values, 0 * values)

    def of_flux(self, flux: Flux, leaving: list[Expr], source: Expr | None = None) -> ExactRate:
        """Given what each boundary lets pass of it."""
        d, outward, axes = self._d, flux(self.normal), Identity(3)
        others = zero(len(outward)) if source is None else source
        if d.radius:
            others -= STATE_VECTORS.geometric_flux(flux) / d.radius.value
        rate = others - sum(_derivative(flux(axes[i, :]), i) for i in range(d.cell.dimension))
        w = fd.TestFunction(d.space)
        jump = inner(outward("+") + outward("-"), w("+") + w("-")) / 2
        form = inner(rate, w) * self._dx + sum(jump * dS for dS in self._faces)
        moments = _assembled(form, w)[d.dofs[: d.cell_count]]
        modes = d.cell.vandermonde[:, self._modes]
        nodal = modes @ modes.T @ moments / d.cell.weights.sum()
        nodal /= d.geometry.jacobian[: d.cell_count, :, None]

        hidden = self._means(others, outward) - moments.sum(axis=1) / self.volumes[:, None]
        w = fd.TestFunction(nodal_space(d.mesh, 0, len(outward)))
        form = sum(
            inner(outward - passed, w) * boundary_measure(d.mesh, label, self._options)
            for boundary, passed in zip(self._problem.boundaries, leaving, strict=True)
            for label in boundary.ids
        )
        return ExactRate(nodal, hidden, self._per_volume(form, w))

    def _means(self, inside: Expr, outward: Expr) -> np.ndarray:
        """Of what is made `inside`, less what flows `outward` as the mean of a face's two sides."""
        d = self._d
        w = fd.TestFunction(nodal_space(d.mesh, 0, len(inside)))
        crossing = inner(outward("+") - outward("-"), w("+") - w("-")) / 2
        form = inner(inside, w) * self._dx - sum(crossing * dS for dS in self._faces)
        for label in (label for boundary in self._problem.boundaries for label in boundary.ids):
            form -= inner(outward, w) * boundary_measure(d.mesh, label, self._options)
        return self._per_volume(form, w)

    @property
    def _faces(self) -> list:
        return interior_measures(self._d.mesh, self._options)

    def _per_volume(self, form: Form, w: fd.Argument) -> np.ndarray:
        return _assembled(form, w)[self._d.cell_dofs[: self._d.cell_count]] / self.volumes[:, None]


def _assembled(form: Form, w: fd.Argument) -> np.ndarray:
    """``[dof, component]``, also of a form that is zero."""
    has_terms = isinstance(form, Form) and expand_derivatives(form).arguments()
    values = fd.assemble(form) if has_terms else fd.Function(w.function_space())
    return values.dat.data_ro.reshape(-1, len(w))


def _derivative(vector: Expr, axis: int) -> Expr:
    return vector.dx(axis) if extract_domains(vector) else zero(len(vector))


def _data_degrees(expression: Expr, sampling: int) -> Iterator[int]:
    """Of the piecewise polynomials in an expression, other than in its conditions."""
    found: list[fd.Function] = []

    def note(node: Expr) -> Expr | None:
        if isinstance(node, Coefficient) and node.ufl_element().family() != "Real":
            found.append(node)
        return node if isinstance(node, Condition) else None

    substitute(expression, note)
    for data in found:
        if isinstance(data, Sampled):
            yield sampling if data.own_degree is None else min(sampling, data.own_degree)
        else:
            yield degree_of(data)
