"""The weak forms of diffusion, which specify it: the kernels agree with them to round-off.

This is the local DG method with centred fluxes and a penalty. As in `forms`, whatever is not a
polynomial is evaluated at nodes alone.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import as_tensor, as_vector, dot, grad, inner, max_value, outer
from ufl.core.expr import Expr

from firedrake_mhd.forms import Quadrature, WeakDivergence
from firedrake_mhd.meshes import gradients
from firedrake_mhd.meshes.spaces import interpolated, nodal_space
from firedrake_mhd.physics import heat_limits
from firedrake_mhd.physics.contact import Contact, is_open
from firedrake_mhd.physics.equations import State, pad
from firedrake_mhd.problem import Problem
from firedrake_mhd.ring_forms import inverse_radius


class LiftedGradient(WeakDivergence):
    """``∫ ∇w φ dx + ∮ (w* − w) n φ ds`` on the reference cell, with the mean ``w*`` between cells.

    Parameters
    ----------
    values
        ``w``, whose derivatives make the `result`, one reference axis after another.
    contacts
        Each gives ``w*`` on a boundary, from its normal.
    """

    def __init__(
        self, problem: Problem, values: fd.Function, contacts: Sequence[Callable[[Expr], Contact]]
    ) -> None:
        d, width = problem.discretisation, len(values)
        q, size = Quadrature(d), d.cell.dimension
        self._updates, self.result = [], fd.Function(nodal_space(d.mesh, d.degree, size * width))
        phi = fd.TestFunction(self.result.function_space())
        to_reference = q.jacobian / q.determinant
        normal = dot(ufl.FacetNormal(d.mesh), to_reference)

        def flat(matrix: Expr) -> Expr:
            return as_vector([matrix[i, r] for r in range(size) for i in range(width)])

        half_jump = (values("-") - values("+")) / 2
        lifted = sum(
            sign * inner(flat(outer(half_jump, normal(side))), phi(side))
            for side, sign in (("+", 1), ("-", -1))
        )
        faces = [
            (flat(outer(contact(q.face_normal()[0]).values - values, normal)), q.ds(label), False)
            for boundary, contact in zip(problem.boundaries, contacts, strict=True)
            for label in boundary.ids
        ]
        between = [fd.dS(d.mesh, degree=2 * d.degree)] if q.interpolates else q.dS
        if q.interpolates and faces:
            faces = self._face_interpolants(d, faces, size * width)[1:]
        self.form = sum(lifted * measure for measure in between)
        self.form += sum(inner(value, phi) * measure for value, measure, _ in faces)
        if d.degree:
            self.form += inner(flat(dot(grad(values), to_reference)), phi) * q.dx
        self._prepare(d, partial(np.matmul, np.linalg.inv(d.cell.mass)))


class DiffusiveRate(WeakDivergence):
    """Minus the divergence of the diffusive flux, which is made from the `LiftedGradient`.

    Through a face passes the mean of its two sides' fluxes, with a penalty for the jump added to
    each side's gradient. `solve` gives the rates of all components.

    Attributes
    ----------
    coldest
        With conduction, the least temperature that can have reached each cell, as of `solve`.
        It is negated where the nodes are not held to it.
    inherited
        What is to stand for each cell's own least temperature, or ``None``.
    """

    def __init__(self, problem: Problem, u: fd.Function) -> None:
        assert problem.diffusion is not None
        self._problem, self._u, self._diffusion = problem, u, problem.diffusion
        d, flux = problem.discretisation, problem.diffusion.flux
        q, size, width = Quadrature(d), d.cell.dimension, flux.width

        def nodal(components: int | None = None) -> fd.Function:
            return fd.Function(nodal_space(d.mesh, d.degree, components))

        self._values, self._coefficients = nodal(width), nodal(len(flux.terms))
        self._allowance, self.coldest = fd.Function(d.cell_space), fd.Function(d.cell_space)
        self.inherited: fd.Function | None = None
        self._contacts = [
            partial(self._diffusion.contact, b, u) for b in self._diffusion.boundaries
        ]
        self._lifted = LiftedGradient(problem, self._values, self._contacts)
        slopes = as_tensor(
            [[self._lifted.result[r * width + i] for r in range(size)] for i in range(width)]
        )
        gradient = dot(slopes, q.metric) / q.determinant
        self._gradient = as_tensor([pad(gradient[i, :]) for i in range(width)])
        if d.rings:
            self._gradient = flux.vectors.gradient(self._gradient, self._values, inverse_radius(d))

        def carried(state: State, direction: Expr) -> Expr:
            through = flux(self._coefficients, state, self._gradient, direction)
            return flux.carried(through, self._values)

        # A face's flux needs more than two states, so `_face_terms` does without a function.
        super().__init__(problem, u, carried, carried, flux.columns, flux.vectors)  # type: ignore[arg-type]
        self._heat = (
            None
            if flux.heat is None
            else _HeatLimits(problem, self._contacts, self._allowance, self.coldest)
        )

    def update(self) -> None:
        """Find the gradient of the current state, and whatever else `form` reads."""
        diffusion, state = self._diffusion, self._problem.equations.state(self._u)
        self._values.interpolate(diffusion.flux.values(state))
        self._coefficients.interpolate(diffusion.coefficients(self._u))
        self._lifted.solve()
        if self._heat:
            self._heat.look(self._values, self._coefficients, self.inherited)
        super().update()

    def solve(self) -> fd.Function:
        """A new function of the rates."""
        carried, equations = super().solve(), self._problem.equations
        if self._heat:
            self._heat.share(carried)
        return interpolated(equations.rate(self._diffusion.flux.rate(carried)), self._problem.space)

    def _face_terms(self, problem: Problem, q: Quadrature, u: fd.Function, face_flux: Any) -> list:
        d, flux, w, allowance = (
            problem.discretisation,
            self._diffusion.flux,
            self._values,
            self._allowance,
        )
        # Jᵀn is the reference normal, whose largest entry is 1, times the cell's height.
        height = reduce(max_value, map(abs, dot(ufl.FacetNormal(d.mesh), q.jacobian)))

        def own_flux(side: str | None, half_jump: Expr, is_open: bool = False) -> Expr:
            """Out of one side."""
            parts = self._coefficients, u, self._gradient, height
            coefficients, state, gradient, across = (part(side) if side else part for part in parts)
            normal, area = q.face_normal(side)
            extra = gradients.penalty(d.cell) * area / across * half_jump
            if is_open:
                extra -= dot(gradient, normal)
            gradient += outer(extra, normal)
            return flux(coefficients, problem.equations.state(state), gradient, normal)

        plus, minus = (
            flux.carried(own_flux(side, (w(other) - w(side)) / 2), w(other))
            for side, other in ("+-", "-+")
        )
        crossing = flux.limited((plus - minus) / 2, allowance("+"), allowance("-"))
        faces = [(q.face_normal("+")[1] * crossing, measure, True) for measure in q.dS]
        normal, area = q.face_normal()
        for boundary, contact in zip(problem.boundaries, self._contacts, strict=True):
            held, passes = contact(normal)
            leaving = dot(passes, own_flux(None, held - w, is_open(boundary.condition)))
            leaving = flux.limited(flux.carried(leaving, held), allowance, heat_limits.UNLIMITED)
            faces += [(area * leaving, q.ds(label), False) for label in boundary.ids]
        return self._face_interpolants(d, faces, flux.columns) if q.interpolates else faces


class _HeatLimits:
    """Gathers what `heat_limits` needs to know of each cell and its neighbours."""

    def __init__(
        self,
        problem: Problem,
        contacts: Sequence[Callable[[Expr], Contact]],
        allowance: fd.Function,
        coldest: fd.Function,
    ) -> None:
        self.allowance, self.coldest = allowance, coldest
        assert problem.diffusion is not None
        self._flux, self._d = flux, d = problem.diffusion.flux, problem.discretisation
        self._bounds_nodes, masses = problem.diffusion.bounds_nodes, d.masses()
        self._weights = masses / masses.sum(axis=1, keepdims=True)
        self._inverse_areas = gradients.inverse_areas(d)[:, None]
        self._normal = fd.Function(nodal_space(d.mesh, d.degree, d.cell.dimension))
        self._boundaries = []
        for boundary, contact in zip(problem.boundaries, contacts, strict=True):
            held, passes = contact(pad(self._normal))
            self._boundaries.append(
                (boundary.faces, as_vector([held[flux.heat], passes[flux.heat, flux.heat]]))
            )
        self._known: tuple[np.ndarray, ...] = ()

    def look(
        self, values: fd.Function, coefficients: fd.Function, inherited: fd.Function | None
    ) -> None:
        """Find each cell's `allowance` and `coldest`, and keep what `share` needs."""
        d, flux = self._d, self._flux
        around, owned = d.connectivity, d.cell_dofs[: d.cell_count]
        everywhere = values.dat.data_ro_with_halos.reshape(-1, flux.width)[d.dofs, flux.heat]
        own = everywhere[: d.cell_count]
        behind = everywhere[around.neighbour[..., None], around.neighbour_nodes]
        on_faces = (own[:, d.cell.face_nodes] + behind) / 2
        outside = self._read_boundaries(on_faces)
        is_free = np.isfinite(outside) | (not self._bounds_nodes)
        coldest = np.minimum(own.min(axis=1), on_faces.min(axis=(1, 2)))
        coldest = np.maximum(coldest if inherited is None else abs(inherited.dat.data_ro[owned]), 0)
        self.coldest.dat.data_wo[owned] = coldest
        nearby = self.coldest.dat.data_ro_with_halos[d.cell_dofs[around.neighbour]]
        nearby = np.minimum(coldest, np.where(around.on_boundary, np.inf, nearby).min(axis=1))
        self.coldest.dat.data_wo[owned] = np.where(is_free, -1, 1) * np.minimum(nearby, outside)

        highest = d.nodal_values(coefficients).reshape(*own.shape, len(flux.terms)).max(axis=1)
        conductivity = flux.conductivity(highest.T)[:, None]
        spare = self._mean(own) - coldest[:, None]
        most = partial(heat_limits.allowance, degree=d.degree)
        self.allowance.dat.data_wo[owned] = self._evaluated(
            most, conductivity, spare, self._inverse_areas
        )[:, 0]
        scale = gradients.stiffness(d.cell) / gradients.DECAY_LIMIT * self._inverse_areas
        self._known = (
            scale * conductivity,
            own,
            np.where(is_free, 0.0, nearby)[:, None],
        )

    def share(self, carried: fd.Function) -> None:
        """Move heat within each cell, to the nodes that have no room."""
        d, flux = self._d, self._flux
        dofs, heating = (
            d.dofs[: d.cell_count],
            carried.dat.data.reshape(-1, flux.columns)[:, flux.heat],
        )
        room = self._evaluated(heat_limits.room, heating[dofs], *self._known)
        deficit, surplus = (self._mean(np.maximum(sign * room, 0)) for sign in (-1, 1))
        heating[dofs] += self._evaluated(heat_limits.shared_out, room, deficit, surplus)

    def _read_boundaries(self, on_faces: np.ndarray) -> np.ndarray:
        """Put their T in ``[cell, face, point]``, and find the least that cools each cell."""
        d = self._d
        outside, found = (
            np.full(d.cell_count, np.inf),
            fd.Function(nodal_space(d.mesh, d.degree, 2)),
        )
        for faces, expression in self._boundaries:
            for side in range(d.cell.face_count):
                cells = np.flatnonzero(faces[:, side])
                dofs, areas = (
                    find(cells, np.full_like(cells, side)) for find in (d.face_dofs, d.face_vectors)
                )
                normals = self._normal.dat.data.reshape(-1, d.cell.dimension)
                normals[dofs] = areas / np.linalg.norm(areas, axis=2, keepdims=True)
                held, passes = np.moveaxis(found.interpolate(expression).dat.data_ro[dofs], 2, 0)
                on_faces[cells, side] = held
                outside[cells] = np.minimum(
                    outside[cells], np.where(passes > 0.5, held, np.inf).min(axis=1)
                )
        return outside

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return (self._weights * values).sum(axis=1, keepdims=True)

    def _evaluated(self, function: Callable[..., Expr], *arguments: np.ndarray) -> np.ndarray:
        """Pointwise UFL of arrays that broadcast to ``[cell, node]``."""
        d = self._d
        given = fd.Function(nodal_space(d.mesh, d.degree, len(arguments)))
        given.dat.data_wo[d.dofs[: d.cell_count]] = np.dstack(np.broadcast_arrays(*arguments))
        return d.nodal_values(interpolated(function(*given), nodal_space(d.mesh, d.degree)))
