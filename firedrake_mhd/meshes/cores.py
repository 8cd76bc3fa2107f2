"""The cores of simplices, as in `Discretisation.surface_share`."""

import numpy as np

from firedrake_mhd.meshes.reference import ReferenceCell
from firedrake_mhd.physics.equations import ENERGY, FIELD, MOMENTUM


def core_weights(cell: ReferenceCell, masses: np.ndarray, surface_share: float) -> np.ndarray:
    """``[cell, node]``, which sum to one."""
    weights = masses / masses.sum(axis=1, keepdims=True)
    return (weights - surface_share * cell.surface_weights) / (1 - surface_share)


def flatten_hollow_cells(
    states: np.ndarray, cell: ReferenceCell, masses: np.ndarray, surface_share: float
) -> np.ndarray:
    """``[cell, node, component]``, with an average wherever a jump leaves a core inadmissible.

    With a negative weight on a node, even the cell's mass could otherwise be negative.
    """
    core = np.einsum("cn,cnv->vc", core_weights(cell, masses, surface_share), states)
    density, others = core[0], core[ENERGY.start] - (core[FIELD] ** 2).sum(axis=0) / 2
    is_hollow = (density <= 0) | (2 * density * others <= (core[MOMENTUM] ** 2).sum(axis=0))
    shares = np.abs(masses)[:, :, None]
    averages = (shares * states).sum(axis=1, keepdims=True) / shares.sum(axis=1, keepdims=True)
    return np.where(is_hollow[:, None, None], averages, states)
