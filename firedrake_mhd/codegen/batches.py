"""Arrays of items, such as cells, in batches whose lanes are interleaved."""

import numpy as np


def padded(items: np.ndarray, lanes: int) -> np.ndarray:
    """Repeat the last item until the batches are full."""
    return np.concatenate([items, np.repeat(items[-1:], -len(items) % lanes, axis=0)])


def interleave(rows: np.ndarray, lanes: int) -> np.ndarray:
    """``[batch, row, lane]`` from ``[item, ...]``, whose length is a multiple of the lanes."""
    width = int(np.prod(rows.shape[1:]))
    return np.ascontiguousarray(rows.reshape(-1, lanes, width).transpose(0, 2, 1))


def deinterleave(batches: np.ndarray) -> np.ndarray:
    """``[item, row]`` from ``[batch, row, lane]``."""
    return batches.transpose(0, 2, 1).reshape(-1, batches.shape[1])
