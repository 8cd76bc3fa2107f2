"""The DG weak forms of the flux divergence L1, the global ``∇·B`` and Powell's term.

These are the specification of the scheme: the fused kernels agree with them to round-off. A term
with fluxes of its own builds on `WeakDivergence`.

The flux is only ever evaluated at nodes, since the pressure may be negative in between. On
intervals, quadrilaterals and hexahedra the quadrature points are the nodes, which sees to that.
On simplices the flux is interpolated first, and its interpolant is integrated exactly.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from FIAT.reference_element import ufc_cell, ufc_simplex
from finat.point_set import GaussLobattoLegendrePointSet, PointSet
from finat.quadrature import QuadratureRule, TensorProductQuadratureRule, make_quadrature
from firedrake.assemble import get_assembler
from ufl import as_tensor, as_vector, conditional, dot, grad, gt, inner, outer, sqrt
from ufl.classes import FacetJacobianDeterminant, ReferenceNormal
from ufl.core.expr import Expr

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.measures import boundary_measure, interior_measures
from firedrake_mhd.meshes.spaces import dofs_at, nodal_space
from firedrake_mhd.meshes.stability import stability_limit
from firedrake_mhd.physics.axisymmetry import AZIMUTHAL, Vectors, vectors_among
from firedrake_mhd.physics.energies import split_flux
from firedrake_mhd.physics.equations import State, centred_perturbation, pad
from firedrake_mhd.physics.riemann import RiemannSolver
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.far_field import FarField

Flux = Callable[[State, Expr], Expr]
FaceFlux = Callable[[State, State, Expr], Expr]


class Quadrature:
    """The measures and metric terms of the scheme.

    Attributes
    ----------
    dx
        The cell measure, under which the scheme conserves mass and energy.
    dS, ds
        Measures whose points are the face nodes, on interior faces and on boundary ids.
    metric
        ``|det J| ∇ξ``, as ``[reference axis, axis]``.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        mesh, cell, degree = discretisation.mesh, discretisation.cell, discretisation.degree
        self.mesh, self.cell = mesh, cell
        self.jacobian = ufl.Jacobian(mesh)
        self.determinant = abs(ufl.JacobianDeterminant(mesh))
        self.metric = self.determinant * ufl.JacobianInverse(mesh)
        self._correction = None
        if not discretisation.geometry.exact_metric:
            size = cell.dimension
            field = fd.Function(nodal_space(mesh, degree, size * size))
            values = discretisation.geometry.metric.reshape(*discretisation.dofs.shape, size * size)
            field.dat.data_wo_with_halos[discretisation.dofs] = values
            self.metric = as_tensor(
                [[field[r * size + i] for i in range(size)] for r in range(size)]
            )
            self._correction = self.jacobian * self.metric / self.determinant

        self.interpolates = cell.simplex and degree > 0
        if self.interpolates:
            order = mesh.coordinates.ufl_element().degree()
            self.dx = ufl.dx(
                mesh, degree=_exact_degree(discretisation) + cell.dimension * (order - 1)
            )
            corners = cell.face_points[-1, :, :-1]  # the last face lies in a coordinate plane
            rule = QuadratureRule(PointSet(corners), np.ones(len(corners)))
            self._face_rule: dict[str, Any] = {"scheme": rule, "degree": degree}
        else:
            options = {"scheme": "lump", "degree": degree} if degree else {"degree": 1}
            self.dx = ufl.dx(mesh, **options)
            self._face_rule = options
            if degree and mesh.ufl_cell().cellname == "hexahedron":
                self._face_rule = {"scheme": _hexahedron_face_rule(degree), "degree": degree}
            elif cell.dimension == 1:
                self._face_rule = {"degree": 1}
        # On faces, TSFC's usual factorisation takes minutes over a Riemann solver in 3D.
        self._face_rule = self._face_rule | {"metadata": {"mode": "vanilla"}}
        self.dS = interior_measures(mesh, self._face_rule)

    def ds(self, label: Any) -> ufl.Measure:
        """The measure on one boundary id."""
        return boundary_measure(self.mesh, label, self._face_rule)

    def face_normal(self, side: str | None = None) -> tuple[Expr, Expr]:
        """The scheme's unit normal, and its face area relative to the true one."""
        normal = ufl.FacetNormal(self.mesh)
        if self._correction is None:
            return pad(normal(side) if side else normal), 1
        normal = dot(normal, self._correction)
        normal = normal(side) if side else normal
        length = sqrt(dot(normal, normal))
        return pad(normal / length), length


def _exact_degree(d: Discretisation) -> int:
    """That of the products which a simplex integrates. In r–z, they include r² times a field."""
    return d.degree + max(d.degree, 2 * d.geometry.order if d.axisymmetry else 0)


def _hexahedron_face_rule(degree: int) -> TensorProductQuadratureRule:
    """GLL points on a face, which know how to follow the face's orientation."""

    def line() -> QuadratureRule:
        # Each axis needs an object of its own, or the two share an index.
        plain, order = make_quadrature(ufc_simplex(1), degree, "lump"), np.arange(degree + 1)
        points = plain.point_set.points
        ascending = np.argsort(points[:, 0])
        return QuadratureRule(
            GaussLobattoLegendrePointSet(points[ascending]),
            plain.weights[ascending],
            ref_el=ufc_simplex(1),
            io_ornt_map_tuple=(np.array([order, order[::-1]]),),
        )

    return TensorProductQuadratureRule([line(), line()], ref_el=ufc_cell("quadrilateral").product)


class WeakDivergence:
    """Minus the DG divergence of a flux: ``∫ F·∇w dx − ∮ F*·w ds`` for all test functions ``w``.

    Attributes
    ----------
    form
        The linear form. On simplices it reads interpolants, which `update` refreshes.
    result
        Where `solve` leaves the nodal values.
    """

    geometric: "GeometricSource | None" = None

    def __init__(
        self,
        problem: Problem,
        u: fd.Function,
        flux: Flux,
        face_flux: FaceFlux | None,
        components: int,
        vectors: Vectors | None = None,
    ) -> None:
        d = problem.discretisation
        q = Quadrature(d)
        self._updates: list[Callable[[], Any]] = []
        self.result = fd.Function(nodal_space(d.mesh, d.degree, components))
        w, size = fd.TestFunction(self.result.function_space()), d.cell.dimension
        state = problem.state

        through = [flux(state(u), pad(q.metric[r, :])) for r in range(size)]
        if q.interpolates:
            through = [self._interpolant(f) for f in through]
        physical_flux = as_tensor(through).T * q.jacobian.T / q.determinant

        faces = self._face_terms(problem, q, u, face_flux) if face_flux else []
        self.form = -sum(
            inner(value, w("+") - w("-") if is_interior else w) * measure
            for value, measure, is_interior in faces
        )
        if d.degree:
            self.form += inner(physical_flux, grad(w)) * q.dx
        self._prepare(d, _inverse_mass(d, q))
        if d.axisymmetry:
            along, vectors = partial(flux, state(u)), vectors or vectors_among(components)
            self.geometric = GeometricSource(d, self.result, along, vectors, faces, q.dx)

    def _prepare(self, d: Discretisation, inverse_mass: Callable[[np.ndarray], np.ndarray]) -> None:
        self._assembled = fd.Cofunction(self.result.function_space().dual())
        self._assembler = _assembler(self.form)
        self._dofs, self._inverse_mass = d.dofs[: d.cell_count], inverse_mass

    def update(self) -> None:
        """Interpolate the fluxes of the current state, where `form` needs that."""
        for update in self._updates:
            update()

    def solve(self) -> fd.Function:
        """Assemble the form, and apply the inverse mass matrix."""
        self.update()
        self._assembler.assemble(tensor=self._assembled)
        residual = self._assembled.dat.data_ro[self._dofs]
        values = self._inverse_mass(residual.reshape(*self._dofs.shape, self.result.ufl_shape[0]))
        self.result.dat.data_wo[self._dofs] = values.reshape(residual.shape)
        if self.geometric:
            self.geometric.apply()
        return self.result

    def _face_terms(
        self, problem: Problem, q: Quadrature, u: fd.Function, face_flux: FaceFlux
    ) -> list[tuple[Expr, ufl.Measure, bool]]:
        """Each flux through faces, its measure, and whether those faces lie between cells."""
        state = problem.state
        normal, area = q.face_normal("+")
        crossing = area * face_flux(state(u("+"), "+"), state(u("-"), "+"), normal)
        faces = [(crossing, measure, True) for measure in q.dS]
        normal, area = q.face_normal()
        around = self._far_field(problem, problem.far_field, u) if problem.far_field else None
        for boundary in problem.boundaries:
            ghost = boundary.ghost(u, normal, far_field=around)
            leaving = area * face_flux(state(u), state(ghost), normal)
            faces += [(leaving, q.ds(label), False) for label in boundary.ids]
        if q.interpolates:
            return self._face_interpolants(problem.discretisation, faces, len(crossing))
        return faces

    def _far_field(self, problem: Problem, far_field: FarField, u: fd.Function) -> Expr:
        """What lies outside an open side, on whichever face of its cell an integral is taken."""
        d = far_field.discretisation
        normal = ReferenceNormal(d.mesh)
        directions = d.cell.face_normals / np.linalg.norm(d.cell.face_normals, axis=1)[:, None]
        on_face = [
            conditional(gt(dot(normal, as_vector(direction)), 0.99 * sqrt(normal**2)), 1.0, 0.0)
            for direction in directions.tolist()
        ]
        outside = [fd.Function(nodal_space(d.mesh, d.degree, far_field.width)) for _ in on_face]

        def update() -> None:
            (cells, sides), values = far_field.faces.T, far_field.values(u, problem.averaging)
            dofs = d.face_dofs(cells, sides)
            for side, function in enumerate(outside):
                function.dat.data[dofs[sides == side]] = values[sides == side]

        self._updates.append(update)
        return dot(as_vector(on_face), as_tensor(outside))

    def _interpolant(self, expression: Expr) -> fd.Function:
        function = fd.Function(self.result.function_space())
        self._updates.append(lambda: function.interpolate(expression))
        return function

    def _face_interpolants(self, d: Discretisation, faces: list, components: int) -> list:
        """Swap face fluxes for the polynomials through their values at the face nodes."""
        traces = fd.VectorFunctionSpace(
            d.mesh, "HDiv Trace", d.degree, variant="gll", dim=components
        )
        trace, z = fd.Function(traces), fd.TestFunction(traces)
        # With unit weights on the nodes, "integrating" against z samples flux × surface Jacobian.
        samples = sum(
            inner(value, z("+") if is_interior else z) * measure
            for value, measure, is_interior in faces
        )
        assembler = _assembler(samples)
        self._updates.append(lambda: assembler.assemble().dat.copy(trace.dat))
        per_area = trace / abs(FacetJacobianDeterminant(d.mesh))
        exact = {"domain": d.mesh, "degree": _exact_degree(d)}
        return [(per_area("+"), fd.dS(**exact), True), (per_area, fd.ds(**exact), False)]


class LiftedGradient(WeakDivergence):
    """``∫ ∇w φ dx + ∮ (w* − w) n φ ds`` on the reference cell, with the mean ``w*`` between cells.

    Parameters
    ----------
    values
        ``w``, whose derivatives make the `result`, one reference axis after another.
    boundary_values
        Each gives ``w*`` on a boundary, from its normal.
    exact
        A continuous part of the values, which is left out.
    """

    def __init__(
        self,
        problem: Problem,
        values: fd.Function,
        boundary_values: Sequence[Callable[[Expr], Expr]],
        exact: Expr,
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
            (flat(outer(held(q.face_normal()[0]) - values, normal)), q.ds(label), False)
            for boundary, held in zip(problem.boundaries, boundary_values, strict=True)
            for label in boundary.ids
        ]
        between = [fd.dS(d.mesh, degree=2 * d.degree)] if q.interpolates else q.dS
        if q.interpolates and faces:
            faces = self._face_interpolants(d, faces, size * width)[1:]
        self.form = sum(lifted * measure for measure in between)
        self.form += sum(inner(value, phi) * measure for value, measure, _ in faces)
        if d.degree:
            self.form += inner(flat(dot(grad(values - exact), to_reference)), phi) * q.dx
        self._prepare(d, partial(np.matmul, np.linalg.inv(d.cell.mass)))
        rows = [[self.result[r * width + i] for r in range(size)] for i in range(width)]
        gradient = dot(as_tensor(rows), q.metric) / q.determinant
        self._planar = as_tensor([pad(gradient[i, :]) for i in range(width)])
        self._d, self._values = d, values - exact

    def gradient(self, vectors: Vectors) -> Expr:
        """``[value, axis]``, with three axes, and any `vectors`' turning about that of symmetry."""
        if not self._d.axisymmetry:
            return self._planar
        return vectors.gradient(self._planar, self._values, self._d.inverse_radius())


class GeometricSource:
    """Turns minus the divergence in the plane, in `result`, into the axisymmetric one.

    That adds ``−G/r`` at each node, and the one constant with which the cell's ``∫ r u`` changes by
    its faces' fluxes alone.

    Parameters
    ----------
    flux
        Along any direction.
    dx
        The scheme's measure in the plane.

    Attributes
    ----------
    constants
        ``[owned cell, component]``: those of the last `apply`.
    """

    constants: np.ndarray

    def __init__(
        self,
        d: Discretisation,
        result: fd.Function,
        flux: Callable[[Expr], Expr],
        vectors: Vectors,
        faces: list[tuple[Expr, ufl.Measure, bool]],
        dx: ufl.Measure,
    ) -> None:
        assert d.axisymmetry is not None
        self._d, self._result, space = d, result, result.function_space()
        inverse = d.inverse_radius()
        is_off, numerator, turning = gt(inverse, 0), fd.Function(space), fd.Function(space)
        turned = list(vectors.turned(flux(AZIMUTHAL)))
        self._interpolants = {
            numerator: conditional(is_off, 1.0, 0.0) * vectors.geometric_flux(flux),
            turning: as_vector([0 if c in vectors.swirls else v for c, v in enumerate(turned)]),
        }
        self._quotient = conditional(is_off, inverse * numerator, numerator.dx(0))

        # Swirl is tested with r times the constant, which conserves angular momentum.
        r, w = d.axisymmetry.radius.value, fd.TestFunction(nodal_space(d.mesh, 0, len(result)))
        arms = [r * r if c in vectors.swirls else r for c in range(len(result))]
        test = as_vector([arm * w[c] for c, arm in enumerate(arms)])
        excess = (inner(result, test) + inner(turning, w)) * dx + sum(
            inner(value, test("+") - test("-") if is_interior else test) * measure
            for value, measure, is_interior in faces
        )
        self._excess = _assembler(excess)  # by how much each cell's budget is out
        self._volumes = self._per_cell(fd.assemble(sum(test) * dx))

    def apply(self) -> None:
        """Correct `result`."""
        d, result = self._d, self._result
        for function, expression in self._interpolants.items():
            function.interpolate(expression)
        result -= fd.Function(result.function_space()).interpolate(self._quotient)
        self.constants = -self._per_cell(self._excess.assemble()) / self._volumes
        dofs = d.dofs[: d.cell_count]
        result.dat.data.reshape(-1, len(result))[dofs] += self.constants[:, None]

    def _per_cell(self, assembled: Any) -> np.ndarray:
        values = assembled.dat.data_ro.reshape(-1, len(self._result))
        return values[self._d.cell_dofs[: self._d.cell_count]]


def _assembler(form: ufl.Form) -> Any:
    with warnings.catch_warnings():
        # UFL doubts that a quadrature rule's text identifies it, but FInAT's does.
        warnings.filterwarnings("ignore", "Applying str")
        warnings.filterwarnings("ignore", "overflow encountered in scalar negative")  # in loopy
        assembler = get_assembler(form)
        assembler.local_kernels  # noqa: B018  # compiles them
    return assembler


def _inverse_mass(d: Discretisation, q: Quadrature) -> Callable[[np.ndarray], np.ndarray]:
    """Applies the inverse of the block-diagonal mass matrix to ``[cell, node, component]``."""
    space = nodal_space(d.mesh, d.degree)
    w, dofs = fd.TestFunction(space), dofs_at(space, d.cell.nodes)[: d.cell_count]
    if not q.interpolates:
        diagonal = fd.assemble(w * q.dx).dat.data_ro[dofs]
        return lambda residual: residual / diagonal[:, :, None]
    mass = fd.assemble(fd.TrialFunction(space) * w * q.dx, mat_type="aij").petscmat
    size = d.cell.node_count
    blocks = mass.getValuesCSR()[2].reshape(-1, size)[dofs]
    within_cell = dofs - dofs.min(axis=1, keepdims=True)
    inverses = np.linalg.inv(np.take_along_axis(blocks, within_cell[:, None], axis=2))
    return lambda residual: inverses @ residual


def flux_divergence(problem: Problem, u: fd.Function, riemann: RiemannSolver) -> WeakDivergence:
    """L1: minus the divergence of the flux, with a Riemann solver on faces.

    With a background field it is that of the `split_flux`, which `whole_rate` completes.
    """
    equations = problem.equations.under(riemann)

    def flux(state: State, direction: Expr) -> Expr:
        return split_flux(equations.flux(state, direction), state, direction)

    def face_flux(left: State, right: State, normal: Expr) -> Expr:
        return split_flux(equations.face_flux(riemann, left, right, normal), left, normal)

    return WeakDivergence(problem, u, flux, face_flux, equations.size)


def field_divergence(problem: Problem, u: fd.Function) -> WeakDivergence:
    """The global ``∇·B``: the cell's own, plus the lifted jump to the centred ``B·n``."""

    def flux(state: State, direction: Expr) -> Expr:
        return as_vector([-dot(state.perturbation, direction)])

    def centred(left: State, right: State, normal: Expr) -> Expr:
        return as_vector([-centred_perturbation(left, right, normal)])

    return WeakDivergence(problem, u, flux, centred, 1)


def powell_term(problem: Problem, u: fd.Function, div_b: Expr, riemann: RiemannSolver) -> Expr:
    """That of Powell et al. (1999).

    Like the flux it is interpolated, so the mass matrix of its weak form ``∫ I(S)·w dx`` cancels,
    and its nodal values are the result. So it is with any source.
    """
    equations = problem.equations.under(riemann)
    return equations.powell_source(equations.state(u), div_b)


def cleaning_source(problem: Problem, u: fd.Function, div_b: Expr, riemann: RiemannSolver) -> Expr:
    """What ``∇·B`` and decay add to the rate of the cleaning field. It is interpolated, too."""
    d, equations = problem.discretisation, problem.equations.under(riemann)
    return equations.cleaning_source(equations.state(u), div_b, inverse_size(d, d.cell.directions))


def inverse_size(d: Discretisation, directions: np.ndarray) -> Expr:
    """``Σ |∇ξ|`` along some directions, over the stability limit: 1/Δt for a unit speed."""
    q = Quadrature(d)
    gradients = [dot(as_vector(along), q.metric) / q.determinant for along in directions.tolist()]
    return sum(sqrt(dot(g, g)) for g in gradients) / stability_limit(d.cell)
