"""What an open boundary takes to lie outside it, face by face.

A face's *reach* says how far the undisturbed state outside may draw the waves that enter:

- Zero, on the side of a rectangular cell. They then have no gradient along the normal, so that a
  flow which does not vary across the boundary goes on as if there were none.
- `LOOSE`, on other cells. There the mean along the normal is unstable, and the cell's mean drifts.
  A pull that vanishes with the cell's variation stops that, and leaves any uniform state alone.
- `HELD`, where the gas starts with a gradient that is in balance, as atop an atmosphere.
"""

from functools import cache

import numpy as np
from firedrake import Function
from ufl import JacobianInverse, as_vector, dot, sqrt, zero

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.reference import ReferenceCell
from firedrake_mhd.meshes.spaces import interpolated, nodal_space
from firedrake_mhd.physics.balance import as_force, exact_rate, squared_stress_gradient
from firedrake_mhd.physics.equations import COMPONENTS
from firedrake_mhd.physics.system import IdealMHD
from firedrake_mhd.problem.expressions import PointFunction

LOOSE, HELD = 0.75, 1e100
#: Forces are in balance if what is left of them is under this share: the error of a linear cell
#: that spans two scale heights.
BALANCED = 0.35
#: A change over a cell of under this share of its energy is round-off.
FLAT = 1e-10
#: Right angles are told to this accuracy, which mesh files keep.
SQUARE = 1e-6


@cache
def mean_weights(cell: ReferenceCell) -> np.ndarray:
    """Weights for a mean of the nodes. None is negative, so it is admissible if they are."""
    return np.abs(cell.weights) / np.abs(cell.weights).sum()


@cache
def normal_lines(cell: ReferenceCell) -> tuple[np.ndarray, np.ndarray]:
    """On a cube: the nodes behind each face point, ``[face, point, depth]``, and their weights."""
    lines = []
    for normal, nodes in zip(cell.face_normals, cell.face_nodes, strict=True):
        sideways = (cell.nodes[None] - cell.nodes[nodes, None])[:, :, normal == 0]
        line = np.nonzero(np.isclose(sideways, 0).all(axis=2))[1].reshape(len(nodes), -1)
        lines.append(np.take_along_axis(line, np.argsort((cell.nodes @ normal)[line]), axis=1))
    weights = cell.weights[lines[0][0]]
    return np.array(lines), weights / weights.sum()


class Surroundings:
    """The undisturbed state, and the reach of each boundary face.

    Attributes
    ----------
    state
        The undisturbed state, or ``None`` while no face has any reach.
    revision
        Counts the calls of `take`.
    """

    def __init__(
        self, d: Discretisation, equations: IdealMHD, source: PointFunction | None
    ) -> None:
        self.discretisation, self._equations, self._source = d, equations, source
        self._faces = np.argwhere(d.connectivity.on_boundary)
        self._reach = np.zeros(d.connectivity.on_boundary.shape)
        self._is_square = self._find_square_faces()
        self.state: Function | None = None
        self.revision = 0

    def take(self, state: Function, *, hold: bool = True) -> None:
        """Make a state at time zero the undisturbed one. Collective."""
        d, reach = self.discretisation, np.where(self._is_square, 0.0, LOOSE)
        if hold:
            reach[self._find_balanced_faces(state)] = HELD
        self._reach[tuple(self._faces.T)] = reach
        self.state = state.copy(deepcopy=True) if d.comm.allreduce(int(reach.any())) else None
        self.revision += 1

    def at_faces(self, faces: np.ndarray) -> list[np.ndarray]:
        """The undisturbed state and the reach at ``(cell, face)`` pairs, point by point."""
        d, (cells, sides) = self.discretisation, faces.T
        dofs = d.dofs[cells[:, None], d.cell.face_nodes[sides]]
        # Where it has no reach, any admissible state will do.
        at_rest = np.broadcast_to(np.eye(COMPONENTS)[[0, -1]].sum(0), (*dofs.shape, COMPONENTS))
        outside = at_rest if self.state is None else self.state.dat.data_ro[dofs, :COMPONENTS]
        return [outside, self._reach[cells, sides][:, None, None]]

    def deeper(self, state: Function, faces: np.ndarray) -> np.ndarray:
        """``[face, point, component]``: the mean along the normal, or over the cell."""
        d, (cells, sides) = self.discretisation, faces.T
        values = state.dat.data_ro[d.dofs[cells], :COMPONENTS]
        means = np.repeat((mean_weights(d.cell) @ values)[:, None], d.cell.points_per_face, axis=1)
        if d.cell.simplex:
            return means
        lines, weights = normal_lines(d.cell)
        along = weights @ values[np.arange(len(faces))[:, None, None], lines[sides]]
        return np.where(self._reach[cells, sides][:, None, None] > 0, means, along)

    def _find_square_faces(self) -> np.ndarray:
        """Whether the cell's nodes lie in straight lines along the face's normal."""
        d, (cells, sides) = self.discretisation, self._faces.T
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
        d, (cells, sides) = self.discretisation, self._faces.T
        values = state.dat.data_ro[d.dofs[cells]]
        varies = np.ptp(values, axis=1) > FLAT * np.abs(values).max(axis=1, initial=0)
        if not d.comm.allreduce(int(varies.any())):
            return np.zeros(len(cells), dtype=bool)

        equations = self._equations
        u = equations.state(state)
        source = equations.gas(self._source(state)) if self._source else zero(COMPONENTS)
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
        return (forces > rows[:, 1]) & (rows[:, 0] < BALANCED**2 * forces)
