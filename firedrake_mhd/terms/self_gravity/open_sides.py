"""The potential on the open sides: that which the gas would make in empty space."""

from collections.abc import Callable
from itertools import product as combinations

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import format_point
from firedrake_mhd.terms.self_gravity import green
from firedrake_mhd.terms.self_gravity.multipoles import Multipoles
from firedrake_mhd.terms.self_gravity.nodes import ContinuousNodes, product
from firedrake_mhd.terms.self_gravity.sides import Plane, Sides

#: The highest order of the series, by the mesh's dimension. In 3D the cost goes as its square.
ORDERS = {1: 0, 2: 32, 3: 8}
#: Gives Φ on a connected piece of the boundary, from the masses.
Piece = Callable[[np.ndarray], np.ndarray]


class OpenSides:
    """Gives Φ at the nodes that are `fixed`, from the masses at all nodes, with G = 1."""

    def __init__(
        self,
        d: Discretisation,
        sides: Sides,
        nodes_of: Callable[[int], ContinuousNodes],
        order: int | None,
    ) -> None:
        nodes = nodes_of(degree := max(d.degree, 1))
        self._d, self._sides, self.fixed = d, sides, nodes.are_on(sides.open)
        self._order = ORDERS[d.cell.dimension] if order is None else order
        # Gauss–Lobatto quadrature of degree q is of order 2q, so fewer masses are as good.
        coarse = nodes_of(min(degree, degree // 2 + 1))
        self._spreading, self._sources = nodes.interpolation_from(coarse), coarse.positions()

        labels, count = _connected_pieces(nodes, sides.open)
        self._masks = [labels == label for label in range(count)]
        targets = nodes.positions()[self.fixed]
        pieces = [targets[mask] for mask in self._masks]
        wholes = [np.vstack(d.comm.allgather(piece)) for piece in pieces]
        widest = np.argmax([np.linalg.norm(np.ptp(whole, axis=0)) for whole in wholes])
        self._pieces = [
            self._level(piece, whole)
            if len(sides.shifts) or d.cell.dimension == 1
            else self._isolated(piece, whole, is_hole=bool(number != widest))
            for number, (piece, whole) in enumerate(zip(pieces, wholes, strict=True))
        ]

    def __call__(self, masses: np.ndarray) -> np.ndarray:
        gathered = product(self._spreading, masses, transposed=True)
        values = np.empty(len(self._masks[0]))
        for mask, piece in zip(self._masks, self._pieces, strict=True):
            values[mask] = piece(gathered)
        return values

    def _isolated(self, targets: np.ndarray, whole: np.ndarray, *, is_hole: bool) -> Piece:
        """A hole has a series about its own middle, in which the gas beside it is smooth."""
        d, sides, centre = self._d, self._sides, None
        planes = [*sides.mirrors, *([Plane(np.array([-1.0, 0]), 0)] if d.axisymmetry else [])]
        if is_hole:
            centre = (whole.min(axis=0) + whole.max(axis=0)) / 2
            if d.axisymmetry and whole[:, 0].min() > sides.lower[0] + sides.noise:
                raise ValueError(
                    "in cylindrical coordinates SelfGravity needs any hole to be on the axis, but "
                    f"there is one at {format_point(centre)}"
                )
            touched = [m for m in sides.mirrors if m.height(whole).max() > -sides.noise]
            planes = touched + planes[len(sides.mirrors) :]
        series = green.in_plane if d.cell.dimension == 2 and not d.axisymmetry else green.in_space
        points = self._sources, targets
        return Multipoles(d.comm, series, self._order, sides, points, planes, centre)

    def _level(self, targets: np.ndarray, whole: np.ndarray) -> Piece:
        """A side of a slab or a cylinder, by a Fourier series along it."""
        d, sides = self._d, self._sides
        periods = np.abs(sides.shifts).max(axis=0, initial=0)
        is_periodic = periods > sides.noise
        axis = int(is_periodic.argmin())
        is_skew = (np.abs(sides.shifts) > sides.noise).sum(axis=1).max(initial=0) > 1
        if is_skew or (~is_periodic).sum() != 1 or np.ptp(whole[:, axis]) > sides.noise:
            raise ValueError(
                "on a mesh that is periodic and has open sides, SelfGravity needs a slab, which is "
                "periodic along all axes but one, with flat sides and no hole. A periodic filament "
                'needs coordinates="cylindrical"'
            )
        # A wave of under two cells would take their nodes for lumps of mass.
        widths = np.ptp(d.geometry.positions(d.cell.vertices), axis=1).max(axis=0, initial=0)
        resolved = (periods / np.max(d.comm.allgather(widths), axis=0) / 2 + 1e-6).astype(int)
        ranges = (range(-n, n + 1) for n in np.minimum(resolved, self._order // 2))
        periods = np.where(is_periodic, periods, 1)
        waves = 2 * np.pi * np.array(list(combinations(*ranges))) / periods

        def basis(points: np.ndarray) -> np.ndarray:
            """Hartley's, cos + sin, which is real and orthogonal."""
            return np.sqrt(2) * np.cos(points @ waves.T - np.pi / 4)

        kernel, lengths = green.of_tube if d.axisymmetry else green.of_sheet, (waves**2).sum(axis=1)
        decays = sum(
            kernel(np.sqrt(lengths), image[:, axis], whole[0, axis])
            for image in sides.images(self._sources)
        )
        analysis, synthesis = basis(self._sources) * decays / periods.prod(), basis(targets)

        def piece(masses: np.ndarray) -> np.ndarray:
            amplitudes = masses @ analysis
            d.comm.Allreduce(MPI.IN_PLACE, amplitudes)
            return synthesis @ amplitudes

        return piece


def _connected_pieces(nodes: ContinuousNodes, faces: np.ndarray) -> tuple[np.ndarray, int]:
    """The piece of each of this rank's nodes on some faces, and how many pieces there are."""
    numbers = np.unique(pairs := nodes.on_faces(faces))
    links = tuple(np.searchsorted(numbers, pairs.T))
    graph = coo_array((np.ones(len(pairs)), links), shape=(len(numbers),) * 2)
    count, labels = connected_components(graph, directed=False)
    return labels[nodes.owns(numbers)], count
