"""The far-field state: what an open side takes to lie outside it, face by face."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache

import numpy as np
from firedrake import Function
from ufl import Coefficient, JacobianInverse, as_vector, dot, sqrt, zero

from firedrake_mhd.codegen.array_evaluation import ArrayFunction
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.reference import ReferenceCell
from firedrake_mhd.meshes.spaces import interpolated, nodal_space
from firedrake_mhd.physics.boundaries import Reflecting
from firedrake_mhd.physics.dual_energy import Averaging
from firedrake_mhd.physics.equations import FIELD, MOMENTUM
from firedrake_mhd.physics.forces import (
    as_force,
    exact_rate,
    geometric_source,
    squared_stress_gradient,
)
from firedrake_mhd.physics.system import IdealMHD
from firedrake_mhd.problem.boundary_faces import Boundary
from firedrake_mhd.problem.expressions import PointFunction

#: Forces are in balance if what is left of them is under this share: the error of a linear cell
#: that spans two scale heights.
BALANCED = 0.35
#: A difference of under this share of the state is round-off.
FLAT = 1e-10
#: Right angles are told to this accuracy, which mesh files keep.
SQUARE = 1e-6
#: Sources drive the gas if they change it by this share while a wave crosses the mesh.
DRIVEN = 0.1


class Outside(IntEnum):
    """Where the waves that enter through a face take their values from."""

    #: The mean along the normal. A flow that does not vary across the side goes on as if there
    #: were none. It is stable only in rectangular cells.
    LINE_MEAN = 0
    #: The cell's mean, which lets the flow drift slowly. It serves where sources drive the gas.
    CELL_MEAN = 1
    #: The initial state, which can add no energy. It is right if the gas there is steady.
    HELD = 2


@cache
def mean_weights(cell: ReferenceCell) -> np.ndarray:
    """Weights for a mean of the nodes. None is negative, so it is admissible if they are."""
    return np.abs(cell.weights) / np.abs(cell.weights).sum()


@cache
def normal_lines(cell: ReferenceCell) -> tuple[np.ndarray, np.ndarray]:
    """The nodes on the grid line behind each face point, ``[face, point, depth]``, and weights."""
    lines = []
    for normal, nodes in zip(cell.face_normals, cell.face_nodes, strict=True):
        sideways = (cell.nodes[None] - cell.nodes[nodes, None])[:, :, normal == 0]
        line = np.nonzero(np.isclose(sideways, 0).all(axis=2))[1].reshape(len(nodes), -1)
        lines.append(np.take_along_axis(line, np.argsort((cell.nodes @ normal)[line]), axis=1))
    weights = cell.weights[lines[0][0]]
    return np.array(lines), weights / weights.sum()


def _means(
    cell: ReferenceCell, inside: np.ndarray, sides: np.ndarray, kinds: np.ndarray
) -> np.ndarray:
    """Of ``[face, node, column]``, as each face's `Outside` takes them."""
    means = (mean_weights(cell) @ inside)[:, None]
    if cell.simplex:
        return means
    lines, weights = normal_lines(cell)
    along = weights @ inside[np.arange(len(sides))[:, None, None], lines[sides]]
    return np.where(kinds == Outside.LINE_MEAN, along, means)


class FarField:
    """The kind of `Outside` of each open face, and the state that is held.

    Parameters
    ----------
    source
        The sum of all sources.
    fractions
        Each mass fraction that the equations carry, as it is held.
    background
        As in `Problem`. A mean is one of the rest of the field.

    Attributes
    ----------
    faces
        ``(cell, face)`` pairs.
    state
        The state that is held, or ``None`` while no face holds any.
    width
        The number of components that lie outside.
    revision
        Counts the calls of `take`.
    """

    def __init__(
        self,
        d: Discretisation,
        boundaries: Sequence[Boundary],
        equations: IdealMHD,
        source: PointFunction | None,
        fractions: Sequence[Function],
        background: Function | None,
    ) -> None:
        self.discretisation, self.fractions, self._background = d, fractions, background
        self.faces = faces = np.argwhere(np.any([b.faces for b in boundaries if b.is_open], axis=0))
        self._others = [b for b in boundaries if not b.is_open]
        self._equations, self._source = equations, source
        self._kinds = np.zeros(d.connectivity.on_boundary.shape)
        self._is_square = self._find_square_faces()
        #: The faces that do not let a plane flow run along them, and are not in a steady one.
        self.bending_faces = faces[:0]
        self.state: Function | None = None
        self.width = equations.far_field_size
        self.revision = 0
        self._is_steady = self._had_source = False

    def take(self, state: Function, *, hold: bool = True, is_steady: bool = False) -> None:
        """Choose what lies outside, from the state at time zero. Collective."""
        self._is_steady, self._had_source = is_steady, self._has_source
        comm, held = self.discretisation.comm, np.zeros(len(self.faces), dtype=bool)
        if hold:
            held = self._find_balanced_faces(state)
            self.bending_faces = self.faces[~held & ~self._is_square]
            # Holding only some sides would let their noise drive a flow through the others.
            if comm.allreduce(not self._is_square.all()):
                held |= not self._is_driven(state, ~held)
            else:
                held |= self._is_isolated(state)
        means = np.where(self._is_square, Outside.LINE_MEAN, Outside.CELL_MEAN)
        self._kinds[tuple(self.faces.T)] = np.where(held, Outside.HELD, means)
        if not comm.allreduce(int(held.any())):
            self.state = None
        elif state is not self.state:
            self.state = self.discretisation.with_formula(state.copy(deepcopy=True), state)
        self.revision += 1

    def note_source(self) -> None:
        """Choose again if a source that was zero has been switched on. Collective."""
        if self._has_source and not self._had_source and self.state is not None:
            self.take(self.state, is_steady=self._is_steady)

    def at_faces(self, d: Discretisation, faces: np.ndarray) -> list[np.ndarray]:
        """The `Outside` at ``(cell, face)`` pairs, and point by point a state.

        That is the one which is held, or else what is to be added to the mean.
        """
        (cells, sides), gas = faces.T, slice(self._equations.gas_size)
        points = np.arange(len(faces))[:, None], d.cell.face_nodes[sides]
        kinds = d.on_faces(self._kinds)[cells, sides][:, None, None]
        held, added = np.zeros((2, *points[1].shape, self.width))
        if self.state is not None:
            held[:, :, gas] = d.values_of(self.state, cells)[points][:, :, gas]
        for column, fraction in enumerate(self.fractions, self.width - len(self.fractions)):
            held[:, :, column] = held[:, :, 0] * d.values_of(fraction, cells)[points]
        if self._background:
            field = d.values_of(self._background, cells)[:, :, :3]
            added[:, :, FIELD] = field[points] - _means(d.cell, field, sides, kinds)
        return [kinds, np.where(kinds == Outside.HELD, held, added)]

    def values(self, state: Function, averaging: Averaging) -> np.ndarray:
        """``[face, point, component]``: what lies outside while the gas inside is in a state."""
        d, (cells, sides) = self.discretisation, self.faces.T
        kinds, given = self.at_faces(d, self.faces)
        heat = interpolated(self._equations.state(state).heat, nodal_space(d.mesh, d.degree))
        inside = np.column_stack([state.dat.data_ro[:, : self.width], heat.dat.data_ro])
        means = _means(d.cell, inside[d.dofs[cells]], sides, kinds)
        means = means + np.pad(given, [(0, 0), (0, 0), (0, 1)])
        columns = Coefficient(nodal_space(d.mesh, 0, self.width + 1).ufl_function_space())
        *mean, mean_heat = columns
        averaged = averaging(self._equations.state(as_vector(mean)), mean_heat)
        found = np.empty(given.shape)
        points = {columns: means.reshape(-1, self.width + 1)}
        ArrayFunction(averaged, points)(points, found.reshape(-1, self.width))
        return np.where(kinds == Outside.HELD, given, found)

    @property
    def _has_source(self) -> bool:
        """Whether any acts on the gas."""
        return (
            self._source is not None and not self._source.zeros()[: self._equations.gas_size].all()
        )

    def _is_isolated(self, state: Function) -> bool:
        """Whether a uniform medium lies all round, which nothing but what is inside can disturb."""
        if self._has_source or not all(isinstance(b.condition, Reflecting) for b in self._others):
            return False
        d, (cells, sides) = self.discretisation, self.faces.T
        values = state.dat.data_ro[d.face_dofs(cells, sides), : self._equations.gas_size]
        own = [sign * (sign * values).max(axis=(0, 1), initial=-np.inf) for sign in (1, -1)]
        extremes = np.array(d.comm.allgather(own))
        highest, least = extremes[:, 0].max(axis=0), extremes[:, 1].min(axis=0)
        density, energy = highest[0], highest[-1]
        scales = np.array(
            [density, *[np.sqrt(density * energy)] * 3, *[np.sqrt(energy)] * 3, energy]
        )
        is_uniform = (highest - least <= FLAT * scales).all()
        return bool(is_uniform) and not self._meets_a_mirror(highest[MOMENTUM] / scales[MOMENTUM])

    def _meets_a_mirror(self, flow: np.ndarray) -> bool:
        """Whether a uniform flow crosses a side that is not open, which sends a plane wave back."""
        d, meets = self.discretisation, False
        for boundary in self._others:
            cells, sides = np.nonzero(boundary.faces)
            areas = d.face_vectors(cells, sides)
            crossing = np.abs(areas @ flow[: d.cell.dimension])
            meets |= bool(
                (crossing > SQUARE * np.linalg.norm(areas, axis=2) * abs(flow).max()).any()
            )
        return bool(d.comm.allreduce(int(meets)))

    def _is_driven(self, state: Function, chosen: np.ndarray) -> bool:
        """Whether the sources would soon leave the initial state at some faces behind."""
        if self._source is None:
            return False
        d, (cells, sides) = self.discretisation, self.faces[chosen].T
        u, source = self._equations.state(state), self._equations.gas(self._source(state))
        rates = interpolated(
            sqrt(as_force(u, source) ** 2) / u.energy, nodal_space(d.mesh, d.degree)
        )
        rate = rates.dat.data_ro[d.face_dofs(cells, sides)].max(initial=0)
        area = d.geometry.masses(np.arange(d.cell_count)).sum()
        width = d.comm.allreduce(area) ** (1 / d.cell.dimension)
        return bool(d.comm.allreduce(int(rate * width > DRIVEN)))

    def _find_square_faces(self) -> np.ndarray:
        """Whether the cell's nodes lie in straight lines along the face's normal."""
        d, (cells, sides) = self.discretisation, self.faces.T
        if d.cell.simplex or not d.degree:
            return np.full(len(cells), not d.degree or d.cell.dimension == 1)
        gradients = d.geometry.metric[cells]
        gradients = gradients / np.linalg.norm(gradients, axis=3, keepdims=True)
        axes = np.abs(d.cell.face_normals[sides])
        normals = np.einsum("fr,fri->fi", axes, gradients[:, 0])
        cosines = np.einsum("fnri,fi->fnr", gradients, normals)
        return (np.abs(cosines - axes[:, None]) < SQUARE).all(axis=(1, 2))

    def _find_balanced_faces(self, state: Function) -> np.ndarray:
        """Whether the state varies towards the face, and yet no net force acts at the centre."""
        d, (cells, sides) = self.discretisation, self.faces.T
        values = state.dat.data_ro[d.dofs[cells]]
        varies = np.ptp(values, axis=1) > FLAT * np.abs(values).max(axis=1, initial=0)
        if not d.comm.allreduce(int(varies.any())):
            return np.zeros(len(cells), dtype=bool)

        equations = self._equations
        u = equations.state(state)
        source = equations.gas(self._source(state)) if self._source else zero(equations.gas_size)
        source += geometric_source(u, d.radius) if d.radius else zero(equations.gas_size)
        net = equations.state(as_force(u, exact_rate(u, source, d.cell.dimension)))
        inverse = JacobianInverse(d.mesh)
        normals = [dot(as_vector(normal), inverse) for normal in d.cell.face_normals.tolist()]
        measures = [
            net.momentum**2 + net.magnetic_field**2,
            (FLAT * u.energy) ** 2 * inverse**2,
            squared_stress_gradient(u),
            *(squared_stress_gradient(u, normal / sqrt(normal**2)) for normal in normals),
        ]
        found = interpolated(as_vector(measures), nodal_space(d.mesh, 0, len(measures)))
        rows = found.dat.data_ro[d.cell_dofs[cells]]
        # The mean over a cell feels a gradient in any direction.
        forces = np.where(self._is_square, rows[np.arange(len(rows)), 3 + sides], rows[:, 2])
        return (forces > rows[:, 1]) & ((rows[:, 0] < BALANCED**2 * forces) | self._is_steady)
