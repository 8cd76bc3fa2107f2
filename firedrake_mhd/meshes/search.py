"""Find which of a rank's cells hold scattered points."""

from collections.abc import Iterator

import numpy as np

from firedrake_mhd.meshes.location import Cells

#: Pairs of a cell and a point that are worked on at once, which bounds the memory.
BATCH = 1 << 16


def holding_pairs(cells: Cells, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each cell and point that it holds, in the points' order, and the reference coordinates."""
    parts = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), points[:0])]
    for boxes, chosen in _in_boxes(cells.lower, cells.upper, points):
        found = cells.pull_back(boxes, points[chosen])
        inside = ~np.isnan(found[:, 0])
        parts.append((boxes[inside], chosen[inside], found[inside]))
    return tuple(np.concatenate(part) for part in zip(*parts, strict=True))


def holding_cells(cells: Cells, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, a cell that holds it and its reference coordinates. Or −1 and NaN."""
    owners, local = np.full(len(points), -1), np.full(points.shape, np.nan)
    holders, held, found = holding_pairs(cells, points)
    owners[held], local[held] = holders, found
    return owners, local


def nearest_nodes(
    cells: Cells, nodes: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, ``(cell, node)`` and the distance. That is infinite if no cell is close by.

    `nodes` is ``[node, axis]``, on the reference cell.
    """
    places, distances = np.zeros((len(points), 2), dtype=int), np.full(len(points), np.inf)
    positions = cells.positions(nodes)
    margin = (cells.upper - cells.lower).max(axis=1, keepdims=True) / 4
    for boxes, chosen in _in_boxes(cells.lower - margin, cells.upper + margin, points):
        apart = np.linalg.norm(positions[boxes] - points[chosen, None], axis=2)
        np.minimum.at(distances, chosen, apart.min(axis=1))
        best = apart.min(axis=1) == distances[chosen]
        places[chosen[best]] = np.column_stack([boxes, apart.argmin(axis=1)])[best]
    return places, distances


def _in_boxes(
    lower: np.ndarray, upper: np.ndarray, points: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The numbers of each box and point that lies in it, some pairs at a time."""
    if not (len(lower) and len(points)):
        return
    # Bins that follow the boxes' own spacing hold few of them, on a graded mesh too.
    shares = np.linspace(0, 1, 2 + int(len(lower) ** (1 / points.shape[1])))[1:-1]
    edges = np.quantile((lower + upper) / 2, shares, axis=0).T

    def bins(places: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [np.searchsorted(e, p) for e, p in zip(edges, places.T, strict=True)]
        )

    strides = (len(shares) + 1) ** np.arange(points.shape[1])
    first = bins(lower)
    counts = bins(upper) - first + 1
    boxes, rest = _unrolled(counts.prod(axis=1))
    keys = np.zeros_like(boxes)
    for axis, stride in enumerate(strides):
        rest, offset = np.divmod(rest, counts[boxes, axis])
        keys += stride * (first[boxes, axis] + offset)
    boxes, keys = boxes[order := np.argsort(keys)], keys[order]

    near = np.flatnonzero(
        ((points >= lower.min(axis=0)) & (points <= upper.max(axis=0))).all(axis=1)
    )
    begin, end = (np.searchsorted(keys, bins(points[near]) @ strides, s) for s in ("left", "right"))
    for part in np.array_split(np.arange(len(near)), 1 + (end - begin).sum() // BATCH):
        which, offset = _unrolled((end - begin)[part])
        box, point = boxes[begin[part][which] + offset], near[part][which]
        inside = ((points[point] >= lower[box]) & (points[point] <= upper[box])).all(axis=1)
        if inside.any():
            yield box[inside], point[inside]


def _unrolled(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs ``(i, j)`` with ``j < counts[i]``."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
