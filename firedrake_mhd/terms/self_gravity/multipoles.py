"""The potential on a boundary round an isolated body, or round a hole in it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from firedrake_mhd.terms.self_gravity.green import Series
from firedrake_mhd.terms.self_gravity.sides import Plane, Sides

#: Mass counts as inside or outside a point by shells of this relative thickness, or of this number.
THICKNESS, MOST_SHELLS = 1 / 256, 512
#: The series diverge at the centre, so no radius counts as under this share of the boundary's.
CORE = 1e-3
#: The centre is rounded to one of so many places across the mesh, so that its tables last.
PLACES = 17
#: So many sources are tabulated at once, which fit the cache.
BLOCK = 2048


class Multipoles:
    """Φ at some `targets`, from masses at some `sources` and their images. Collective.

    Each target has the moments of the mass inside its radius and of that outside, as in Müller and
    Steinmetz (1995), so the gas may fill the mesh to its corners.

    Parameters
    ----------
    planes
        The centre is kept on these.
    centre
        ``None`` follows the centre of mass.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        series: Series,
        order: int,
        sides: Sides,
        points: tuple[np.ndarray, np.ndarray],
        planes: Sequence[Plane],
        centre: np.ndarray | None,
    ) -> None:
        self._comm, self._sides, self._planes, self._fixed = comm, sides, planes, centre
        self._series, self._order, (self._sources, self._targets) = series, order, points
        self._centre: np.ndarray | None = None

    def __call__(self, masses: np.ndarray) -> np.ndarray:
        centre = self._centre_of(masses) if self._fixed is None else self._fixed
        for plane in self._planes:
            centre = (centre + plane.image(centre)) / 2
        if self._centre is None or not np.array_equal(centre, self._centre):
            self._tabulate(centre)
        moments = np.array([shells.moments(masses) for shells in self._shells])
        self._comm.Allreduce(MPI.IN_PLACE, moments)
        inside, outside = moments[0].cumsum(axis=0), moments[1, ::-1].cumsum(axis=0)[::-1]
        values = np.zeros(len(self._targets))
        for edges, inner, outer in self._images:
            values += np.einsum("tk,tk->t", inside[edges], outer)
            values += np.einsum("tk,tk->t", outside[edges], inner)
        return values

    def _centre_of(self, masses: np.ndarray) -> np.ndarray:
        sums = np.append(masses @ self._sources, masses.sum())
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        lower, upper = self._sides.lower, self._sides.upper
        middle, spacing = (lower + upper) / 2, (upper - lower) / PLACES
        return middle + spacing * np.round((sums[:-1] / sums[-1] - middle) / spacing)

    def _tabulate(self, centre: np.ndarray) -> None:
        """The images of the gas act on a target as the gas does on the target's images."""
        self._centre, comm, sides = None, self._comm, self._sides
        images = [each - centre for each in sides.images(self._targets)]
        radii = np.linalg.norm(images, axis=2)
        greatest = comm.allreduce(radii.max(initial=0), MPI.MAX)
        least = max(comm.allreduce(radii.min(initial=np.inf), MPI.MIN), CORE * greatest)
        # No edge is at the radius of a round boundary, whose nodes round-off would then divide.
        span = np.log(greatest / least) + THICKNESS
        count = min(int(span / THICKNESS) + 1, MOST_SHELLS)

        def places(points: np.ndarray) -> np.ndarray:
            """Where radii lie among the shells' edges, which are at 0, 1, … count − 1."""
            lengths = np.maximum(np.linalg.norm(points, axis=1), CORE * greatest)
            return (np.log(lengths / least) + THICKNESS / np.pi) * (count / span) - 0.5

        terms = partial(self._terms, unit=greatest)
        nearest = [np.clip(np.rint(places(each)), 0, count - 1).astype(int) for each in images]
        if all(abs(mirror.height(centre)) < sides.noise for mirror in sides.mirrors):
            inner, outer = np.sum([terms(each) for each in images], axis=0)
            self._images = [(nearest[0], inner, outer)]
        else:
            self._images = [(n, *terms(each)) for n, each in zip(nearest, images, strict=True)]

        sources = self._sources - centre
        above = np.clip(np.ceil(places(sources)), 0, count).astype(int)
        self._shells = []
        for side, edges in enumerate((above, above - 1)):
            chosen = np.flatnonzero((edges >= 0) & (edges < count))
            chosen = chosen[np.argsort(edges[chosen], kind="stable")]
            blocks = np.array_split(sources[chosen], 1 + len(chosen) // BLOCK)
            table = np.vstack([np.ascontiguousarray(terms(block)[side]) for block in blocks])
            self._shells.append(_Shells(chosen, edges[chosen], count, table))
        self._centre = centre

    def _terms(self, points: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
        radii = np.maximum(np.linalg.norm(points, axis=1), CORE * unit)
        # Far from a small hole, the terms that overflow are those that are not used.
        with np.errstate(over="ignore", invalid="ignore"):
            return self._series(points / radii[:, None], radii, unit, self._order)


class _Shells:
    """Sums the `terms` of some `chosen` sources, each for one of so many edges."""

    def __init__(
        self, chosen: np.ndarray, edges: np.ndarray, count: int, terms: np.ndarray
    ) -> None:
        self._chosen, self._terms = chosen, terms
        rows = np.ones(len(edges)), np.arange(len(edges)), np.searchsorted(edges, range(count + 1))
        self._masses = csr_array(rows, shape=(count, len(edges)))

    def moments(self, masses: np.ndarray) -> np.ndarray:
        self._masses.data[:] = masses[self._chosen]
        return self._masses @ self._terms
