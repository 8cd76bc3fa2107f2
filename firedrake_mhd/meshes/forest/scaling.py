"""Draw a family's nodes towards their mean by one factor, as in Zhang and Shu (2010).

Arrays are ``[..., family, node]``.
"""

from typing import Any

import numpy as np


def lost_share(rooms: np.ndarray, room_of_centre: np.ndarray) -> np.ndarray:
    """The share of the way to the centre at which no node's room is negative."""
    lacking = np.maximum(-rooms.min(axis=-1, keepdims=True), 0)
    return lacking / (lacking + np.maximum(room_of_centre, 1e-300))


def draw_in(values: np.ndarray, centre: np.ndarray, losses: Any) -> None:
    """In place, by each family's share."""
    chosen = np.flatnonzero(losses[:, 0] > 0)
    values[:, chosen] += losses[chosen] * (centre[:, chosen] - values[:, chosen])
