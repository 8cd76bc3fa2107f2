"""The nodes, faces, operators and modes of the reference cell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, reduce
from itertools import product

import FIAT
import numpy as np
from FIAT.polynomial_set import ONPolynomialSet
from FIAT.quadrature import GaussLobattoLegendreQuadratureLineRule
from FIAT.reference_element import ufc_simplex

#: Reference coordinates closer than this are the same point.
SAME_POINT = 1e-9
#: FIAT is slow to start, so the basis at up to this many points, such as a cell's nodes, is kept.
REMEMBERED_POINTS = 512


@dataclass(frozen=True)
class _Simplex:
    """Lagrange polynomials on a simplex's GLL nodes, in terms of its orthogonal modes."""

    dimension: int
    degree: int

    @cached_property
    def nodes(self) -> np.ndarray:
        if self.degree == 0:
            return np.full((1, self.dimension), 1 / (self.dimension + 1))
        element = FIAT.GaussLobattoLegendre(ufc_simplex(self.dimension), self.degree)
        nodes = nodes_of(element)
        return nodes[np.lexsort(nodes.round(9).T[::-1])]

    def modes(self, points: np.ndarray, axis: int | None = None) -> np.ndarray:
        """Modes, or their derivatives, as ``[point, mode]``. Degrees ascend, and the first is 1."""
        polynomials = ONPolynomialSet(ufc_simplex(self.dimension), self.degree)
        tables = polynomials.tabulate(points, int(axis is not None))
        derivative = tuple(int(i == axis) for i in range(self.dimension))
        return tables[derivative].T / tables[(0,) * self.dimension][0, 0]

    def lagrange(self, points: np.ndarray, axis: int | None = None) -> np.ndarray:
        """The nodal basis, or its derivative, as ``[point, node]``."""
        return self.modes(points, axis) @ np.linalg.inv(self.modes(self.nodes))


def nodes_of(element: FIAT.FiniteElement) -> np.ndarray:
    """The points of a Lagrange element's degrees of freedom, in its own order."""
    return np.array([next(iter(dual.get_point_dict())) for dual in element.dual_basis()])


def match_points(wanted: np.ndarray, available: np.ndarray) -> np.ndarray:
    """For each wanted point, its position among the available ones."""
    distance = np.abs(wanted[:, None] - available[None]).max(axis=2)
    assert distance.min(axis=1).max() < SAME_POINT
    return distance.argmin(axis=1)


def simplex_quadrature(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that are exact to the given degree."""
    rule = FIAT.create_quadrature(ufc_simplex(dimension), degree)
    return np.asarray(rule.get_points()), np.asarray(rule.get_weights())


def _grid(coordinates: np.ndarray, dimension: int) -> np.ndarray:
    return np.array(list(product(coordinates, repeat=dimension)), dtype=float)


def _kron(factors: list) -> np.ndarray:
    return reduce(np.kron, factors, np.ones(1))


def _chop(matrix: np.ndarray) -> np.ndarray:
    return np.where(np.abs(matrix) < 1e-13 * np.abs(matrix).max(), 0.0, matrix)


class ReferenceCell:
    """Nodal DG of one degree on the unit simplex or the unit cube.

    Attributes
    ----------
    nodes
        ``[node, axis]``.
    face_normals
        ``[face, axis]``: outward, and as long as the face is large beside the unit face.
    face_points
        ``[face, point, axis]``: where the Riemann problems are solved.
    face_nodes
        ``[face, point]``: the node that holds the value at each of those points.
    weights
        The integral of each basis function.
    derivatives
        ``[axis, node, node]``: nodal derivatives.
    mass
        Collocated on tensor-product cells, and exact on simplices.
    divergence
        Takes the fluxes through the coordinate planes, ``[axis, node]``, then the outward fluxes
        at the face points, to minus the weak divergence at the nodes.
    to_modes, to_nodes
        The change of basis, as factors to apply in turn. On tensor-product cells each acts along
        one axis.
    mode_degrees
        Ascending. On tensor-product cells, a mode's degree is the largest along any axis.
    """

    def __init__(self, dimension: int, simplex: bool, degree: int) -> None:
        self.dimension, self.simplex, self.degree = dimension, simplex, degree
        axes = np.eye(dimension)
        if simplex:
            self.vertices = np.vstack([np.zeros(dimension), axes])
            self.face_normals = np.vstack([np.ones(dimension), -axes])
            self._build_simplex()
        else:
            self.vertices = _grid(np.array([0, 1]), dimension)
            self.face_normals = np.array([sign * axis for axis in axes for sign in (-1, 1)])
            self._build_tensor_product()
        self.weights = self.mass.sum(axis=1)
        self.face_vertices = self._on_faces(self.vertices)
        self.face_centres = self.vertices[self.face_vertices].mean(axis=1)
        if degree:
            self.face_nodes = self._on_faces(self.nodes)
            self.face_points = self.nodes[self.face_nodes]
        else:
            self.face_nodes = np.zeros((len(self.face_normals), 1), dtype=int)
            self.face_points = self.face_centres[:, None]
        self.node_count, self.face_count = len(self.nodes), len(self.face_normals)
        self.points_per_face, self.face_point_count = self.face_nodes.shape[1], self.face_nodes.size

        lifts = np.zeros((self.face_count, self.node_count, self.points_per_face))
        for face, lift in enumerate(lifts):
            lift[self.face_nodes[face]] = self._face_mass(face)
        weak = np.hstack([*(d.T @ self.mass for d in self.derivatives), *-lifts])
        self.divergence = _chop(np.linalg.solve(self.mass, weak))
        self.vandermonde = reduce(lambda done, factor: factor @ done, self.to_nodes)
        self.vandermonde[:, 0] = 1

    def of_degree(self, degree: int) -> "ReferenceCell":
        """The same shape."""
        return reference_cell(self.dimension, self.simplex, degree)

    @property
    def name(self) -> str:
        """The name that UFL gives this cell."""
        if self.simplex:
            return {2: "triangle", 3: "tetrahedron"}[self.dimension]
        return {1: "interval", 2: "quadrilateral", 3: "hexahedron"}[self.dimension]

    @property
    def directions(self) -> np.ndarray:
        """The face normals, one of each opposite pair: signals along them limit the step."""
        return self.face_normals if self.simplex else self.face_normals[1::2]

    @property
    def divergence_axes(self) -> np.ndarray:
        """On a tensor-product cell, the axis along which each column of `divergence` acts."""
        if self.simplex:
            return np.zeros(self.divergence.shape[1], dtype=int)
        axes = np.arange(self.dimension)
        return np.concatenate([axes.repeat(self.node_count), axes.repeat(2 * self.points_per_face)])

    @cached_property
    def mirror(self) -> np.ndarray | None:
        """On a simplex, each node's image when the first two axes are swapped."""
        if not self.simplex:
            return None
        return match_points(self.nodes[:, [1, 0, 2][: self.dimension]], self.nodes)

    @cached_property
    def surface_weights(self) -> np.ndarray:
        """Each node's weight in a mean over the faces. None is negative."""
        weights = np.zeros(self.node_count)
        for face, nodes in enumerate(self.face_nodes):
            weights[nodes] += np.abs(self._face_mass(face).sum(axis=1))
        return weights / weights.sum()

    @cached_property
    def face_weights(self) -> np.ndarray:
        """``[face, point]``: the weights of a mean over one face."""
        weights = np.array([self._face_mass(face).sum(axis=1) for face in range(self.face_count)])
        return weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def viscous_parts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Matrices that scale a mode of degree k by (k/p)², each with the directions it acts in.

        The directions of a simplex are halved, since a flow crosses it through two faces.
        """
        matrices = self._scaling_modes(lambda degrees: (degrees / self.degree) ** 2)
        directions = [self.directions / 2] if self.simplex else self.directions[:, None]
        return list(zip(matrices, directions, strict=True))

    @cached_property
    def finest_modes(self) -> list[np.ndarray]:
        """Matrices that keep the modes of the highest degree."""
        return self._scaling_modes(lambda degrees: degrees == self.degree)

    def _scaling_modes(self, scales: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """By a function of their degrees: one matrix on a simplex, or else one for each axis."""
        if self.simplex:
            return [self.to_nodes[0] * scales(self.mode_degrees) @ self.to_modes[0]]
        line = _Simplex(1, self.degree)
        modes, degrees = line.modes(line.nodes), np.arange(self.degree + 1)
        return self._along_axes(_chop(modes * scales(degrees) @ np.linalg.inv(modes)))

    def lagrange(self, points: np.ndarray) -> np.ndarray:
        """The nodal basis as ``[point, node]``."""
        if len(points) > REMEMBERED_POINTS:
            return self._lagrange(points)
        return _remembered_lagrange(self, points.astype(float).tobytes()).copy()

    def _lagrange(self, points: np.ndarray) -> np.ndarray:
        if self.simplex:
            return _Simplex(self.dimension, self.degree).lagrange(points)
        line = _Simplex(1, self.degree)
        factors = [line.lagrange(points[:, [axis]]) for axis in range(self.dimension)]
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(points), -1), factors)

    def vertex_weights(self, points: np.ndarray) -> np.ndarray:
        """Barycentric or multilinear coordinates, as ``[point, vertex]``."""
        if self.simplex:
            return np.column_stack([1 - points.sum(axis=1), points])
        return np.where(self.vertices[None], points[:, None], 1 - points[:, None]).prod(axis=2)

    def _on_faces(self, points: np.ndarray) -> np.ndarray:
        heights = (self.vertices @ self.face_normals.T).max(axis=0)
        on_face = np.abs(points @ self.face_normals.T - heights) < SAME_POINT
        return np.array([np.flatnonzero(column) for column in on_face.T])

    def _build_simplex(self) -> None:
        basis = _Simplex(self.dimension, self.degree)
        self.nodes = basis.nodes
        points, weights = simplex_quadrature(self.dimension, 2 * self.degree)
        values = basis.lagrange(points)
        self.mass = values.T @ (weights[:, None] * values)
        self.derivatives = np.array([basis.lagrange(self.nodes, a) for a in range(self.dimension)])
        self.to_nodes = [basis.modes(self.nodes)]
        self.to_modes = [np.linalg.inv(self.to_nodes[0])]
        powers = product(range(self.degree + 1), repeat=self.dimension)
        self.mode_degrees = np.sort([sum(k) for k in powers if sum(k) <= self.degree])

    def _build_tensor_product(self) -> None:
        line, size = _Simplex(1, self.degree), self.degree + 1
        self.nodes = _grid(line.nodes[:, 0], self.dimension)
        self._line_weights = np.ones(1)
        if self.degree:
            rule = GaussLobattoLegendreQuadratureLineRule(ufc_simplex(1), size)
            self._line_weights = np.asarray(rule.get_weights())
        self.mass = np.diag(_kron([self._line_weights] * self.dimension))

        self.derivatives = np.array(self._along_axes(_chop(line.lagrange(line.nodes, 0))))
        self.to_nodes = self._along_axes(_chop(line.modes(line.nodes)))
        self.to_modes = self._along_axes(_chop(np.linalg.inv(line.modes(line.nodes))))
        degrees = _grid(np.arange(size), self.dimension).max(axis=1).astype(int)
        order = np.argsort(degrees, kind="stable")
        self.mode_degrees = degrees[order]
        self.to_modes[-1] = self.to_modes[-1][order]
        self.to_nodes[0] = self.to_nodes[0][:, order]

    def _along_axes(self, matrix: np.ndarray) -> list[np.ndarray]:
        """A matrix for one line of nodes, as one for the whole cell along each axis."""
        axes, identity = range(self.dimension), np.eye(len(matrix))
        return [_kron([matrix if i == axis else identity for i in axes]) for axis in axes]

    def _face_mass(self, face: int) -> np.ndarray:
        if not self.simplex:
            return np.diag(_kron([self._line_weights] * (self.dimension - 1)))
        points, weights = simplex_quadrature(self.dimension - 1, 2 * self.degree)
        origin, *others = self.vertices[self.face_vertices[face]]
        values = self.lagrange(origin + points @ (others - origin))[:, self.face_nodes[face]]
        return values.T @ (weights[:, None] * values)


@lru_cache(64)
def _remembered_lagrange(cell: ReferenceCell, points: bytes) -> np.ndarray:
    return cell._lagrange(np.frombuffer(points).reshape(-1, cell.dimension))  # noqa: SLF001


@cache
def reference_cell(dimension: int, simplex: bool, degree: int) -> ReferenceCell:
    """The shared `ReferenceCell` of a shape and degree. An interval counts as a tensor product."""
    return ReferenceCell(dimension, simplex and dimension > 1, degree)
