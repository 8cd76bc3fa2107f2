"""The metric terms that kernels read for each cell, and the shape of that record."""

from dataclasses import dataclass

import numpy as np

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.reference import ReferenceCell


@dataclass(frozen=True)
class CellShape:
    """All that a kernel's code takes from the mesh.

    Attributes
    ----------
    surface_share
        As in `Discretisation`.
    record
        The name, rows and columns of each part of the geometry record.
    """

    cell: ReferenceCell
    affine: bool
    is_axisymmetric: bool
    surface_share: float
    record: tuple[tuple[str, int, int], ...]
    has_mortars: bool

    @classmethod
    def of(cls, d: Discretisation) -> "CellShape":
        """That of a mesh's cells."""
        record = tuple((n, p.shape[1], p.shape[2]) for n, p in _parts(d, np.arange(0)).items())
        kinds = d.geometry.affine, d.axisymmetry is not None
        return cls(d.cell, *kinds, d.surface_share, record, d.connectivity.mortars is not None)


def _parts(discretisation: Discretisation, cells: np.ndarray) -> dict[str, np.ndarray]:
    """The parts of the geometry record, each as ``[cell, row, column]``.

    `cells` may be padded with repeats of its last, which get a ``live`` of zero.
    """
    cell, geometry = discretisation.cell, discretisation.geometry
    vectors = geometry.face_vectors(cells)
    areas = np.linalg.norm(vectors, axis=3, keepdims=True)
    faces = np.concatenate([vectors / areas, areas], axis=3)
    metric = geometry.metric[cells]
    parts = {
        "live": (np.diff(cells, prepend=-1) != 0).astype(float)[:, None, None],
        "metric": metric.reshape(*metric.shape[:2], cell.dimension**2),
        "inverse_jacobian": 1 / geometry.jacobian[cells, :, None],
        "faces": faces.reshape(len(cells), faces.shape[1] * faces.shape[2], cell.dimension + 1),
    }
    axisymmetry = discretisation.axisymmetry
    if axisymmetry or not geometry.affine:
        masses = axisymmetry.moments(cells, 1) if axisymmetry else geometry.masses(cells)
        weights = masses / masses.sum(axis=1, keepdims=True)
        parts["weights"] = weights[:, :, None]
        parts["mode_means"] = (weights @ cell.vandermonde)[:, :, None]
    if cell.simplex and not geometry.affine:
        parts["inverse_mass"] = np.linalg.inv(geometry.mass_matrices(cells)) @ cell.mass
    if axisymmetry:
        second_moments = axisymmetry.moments(cells, 2)
        volume, inertia = (m.sum(axis=1, keepdims=True) for m in (masses, second_moments))
        shares = axisymmetry.moments(cells, 0) / volume, second_moments / inertia
        parts["radial"] = np.dstack(
            [axisymmetry.radii[cells], axisymmetry.inverse_radii[cells], *shares]
        )
        parts["radial_faces"] = np.dstack(
            [
                axisymmetry.face_moments(cells, 1) / volume,
                axisymmetry.face_moments(cells, 2) / inertia,
            ]
        )
    return parts


def geometry_rows(discretisation: Discretisation, cells: np.ndarray) -> np.ndarray:
    """``[cell, row]``: the geometry record."""
    parts = _parts(discretisation, cells).values()
    return np.hstack([part.reshape(len(cells), part.shape[1] * part.shape[2]) for part in parts])
