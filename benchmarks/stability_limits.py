"""Measure the step limits in `firedrake_mhd.meshes.stability` by von Neumann analysis.

A scalar is advected on a periodic lattice of cells, with a flux damped at ``|v·n| + c``. That
covers every wave of MHD under HLL and Rusanov: ``c = 0`` is the fastest one, and ``v = 0`` a
standing one. The limit is the least over velocities, cell shapes and wave numbers.
"""

from itertools import permutations, product

import numpy as np

from firedrake_mhd.meshes.reference import ReferenceCell, reference_cell
from firedrake_mhd.meshes.spaces import MAX_DEGREE
from firedrake_mhd.time_stepping.runge_kutta import FOUR_STAGES, THREE_STAGES, RungeKutta


def lattice(cell: ReferenceCell) -> list[np.ndarray]:
    """The edge vectors, ``[reference axis, axis]``, of the cells that fill the unit cube."""
    axes = np.eye(cell.dimension)
    if not cell.simplex:
        return [axes]
    return [np.cumsum(axes[list(order)], axis=0) for order in permutations(range(cell.dimension))]


def spectrum_for(
    cell: ReferenceCell, shape: np.ndarray, velocity: np.ndarray, c: float
) -> np.ndarray:
    """The eigenvalues over the crossing rate, on the lattice mapped by `shape`."""
    edges, size = np.array(lattice(cell)), cell.node_count
    gradients = np.linalg.inv(edges @ shape).transpose(0, 2, 1)
    normals = cell.face_normals @ gradients
    along = normals @ velocity
    speeds = np.abs(along) + c * np.linalg.norm(normals, axis=2)
    rate = speeds.sum(axis=1).max() / (1 if cell.simplex else 2)
    points = np.einsum("fpr,crx->cfpx", cell.face_points, edges)
    centres = points.mean(axis=2)
    volume, lift = np.split(cell.divergence, [cell.dimension * size], axis=1)
    lift = lift.reshape(size, cell.face_count, -1)

    terms = []  # (cell, neighbour, lattice shift, matrix)
    for i in range(len(edges)):
        carried = np.kron((gradients[i] @ velocity)[:, None], np.eye(size))
        terms.append((i, i, np.zeros(cell.dimension), volume @ carried))
        for face in range(cell.face_count):
            gaps = centres[i, face] - centres
            same = np.abs(gaps - gaps.round()).max(axis=2) < 1e-9
            same[i, face] = False
            ((j, other),) = np.argwhere(same)
            shift = gaps[j, other].round()
            distance = np.abs(points[i, face][:, None] - points[j, other] - shift).sum(axis=2)
            own = np.eye(size)[cell.face_nodes[face]]
            behind = np.eye(size)[cell.face_nodes[other][distance.argmin(axis=1)]]
            a, s = along[i, face], speeds[i, face]
            terms.append((i, i, 0 * shift, lift[:, face] @ own * (a + s) / 2))
            terms.append((i, j, shift, lift[:, face] @ behind * (a - s) / 2))

    eigenvalues = []
    phases = np.linspace(0, 2 * np.pi, {1: 64, 2: 6, 3: 2}[cell.dimension], endpoint=False)
    for wave in product(phases, repeat=cell.dimension):
        operator = np.zeros((len(edges), size, len(edges), size), dtype=complex)
        for i, j, shift, matrix in terms:
            operator[i, :, j] += np.exp(1j * shift @ wave) * matrix
        eigenvalues.append(np.linalg.eigvals(operator.reshape(len(edges) * size, -1)))
    return np.concatenate(eigenvalues) / rate


def limit_for(spectrum: np.ndarray, scheme: RungeKutta) -> float:
    """The stable step times the crossing rate."""
    stable, unstable = 0.0, 4.0
    for _ in range(30):
        middle, gain = (stable + unstable) / 2, 1
        for stage in scheme.stages:
            gain = stage.start + (1 - stage.start + stage.step * middle * spectrum) * gain
        grows = np.abs(gain).max() > 1 + 1e-8
        stable, unstable = (stable, middle) if grows else (middle, unstable)
    return stable


def spectra(cell: ReferenceCell) -> list[np.ndarray]:
    """For right-angled, nearly regular and stretched cells, and several flows."""
    axes = np.eye(cell.dimension)
    regular = np.linalg.cholesky(axes - 1 / (cell.dimension + 1))
    stretched = axes / np.where(np.arange(cell.dimension), 1, 100)
    diagonal, skew = axes.sum(axis=0), np.array([1, -0.6, 0.3])[: cell.dimension]
    cases = [(shape, 0 * skew, 1.0) for shape in (axes, regular, stretched)]
    cases += [(axes, v, 0.0) for v in (axes[0], diagonal, skew)] + [(regular, skew, 1.0)]
    return [spectrum_for(cell, *case) for case in cases]


if __name__ == "__main__":
    # A tensor-product cell's spectrum is the sum of an interval's, so it has the same limit.
    for dimension in (1, 2, 3):
        for degree in range(MAX_DEGREE[dimension] + 1):
            cell = reference_cell(dimension, True, degree)
            found = spectra(cell)
            for scheme in THREE_STAGES, FOUR_STAGES:
                limits = [limit_for(spectrum, scheme) for spectrum in found]
                print(
                    f"{cell.name:12} P{degree}  {len(scheme.stages)} stages  "
                    f"limit {min(limits):.4f}  at best {max(limits):.4f}"
                )
