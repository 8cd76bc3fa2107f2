"""The nodes of a function that is continuous across all faces of a forest, hanging ones too."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from firedrake_mhd.meshes.forest.symmetries import face_images
from firedrake_mhd.meshes.forest.trees import Forest
from firedrake_mhd.meshes.reference import ReferenceCell
from firedrake_mhd.meshes.subdivision import face_of, interpolation

#: A smaller weight is the round-off of zero.
NOISE = 1e-13


class SharedNodes(NamedTuple):
    """Those that are free. The nodes of a mortar's fine side follow its coarse side."""

    homes: np.ndarray  #: of each, ascending: the first ``leaf × nodes + node`` that is it
    copies: csr_array  #: takes their values to the nodes of some leaves


def shared_nodes(forest: Forest, cell: ReferenceCell, leaves: slice) -> SharedNodes:
    """For the nodes of a `cell`."""
    count, labels = _labels(forest, cell)
    hanging, values, coarse = _constraints(forest, cell, labels)
    is_free, places = np.ones(count, dtype=bool), np.arange(labels.size)
    is_free[hanging], firsts = False, np.full(count, labels.size)
    np.minimum.at(firsts, labels.ravel(), places)
    homes = np.sort(firsts[is_free & (firsts < labels.size)])
    free, is_entry = labels.take(homes), np.abs(values) > NOISE

    rows = np.append(free, hanging[np.nonzero(is_entry)[0]])
    entries = (
        np.append(np.ones(len(free)), values[is_entry]),
        (rows, np.append(free, coarse[is_entry])),
    )
    following = csr_array(entries, shape=(count, count))
    # Along an edge or at a corner, the coarse side may itself hang on a coarser one.
    while not is_free[following.indices].all():
        following = following @ following
    own, numbers = following[labels[leaves].ravel()], np.zeros(count, dtype=following.indices.dtype)
    numbers[free] = np.arange(len(free))
    compressed = own.data, numbers.take(own.indices), own.indptr
    return SharedNodes(homes, csr_array(compressed, shape=(own.shape[0], len(free))))


def _labels(forest: Forest, cell: ReferenceCell) -> tuple[int, np.ndarray]:
    """How many there are, and ``[leaf, node]``: alike for those of one level that coincide.

    Leaves that share only an edge or a corner are linked by the parents of those between them.
    """
    tree, turns, size = forest.tree, face_images(cell), cell.node_count
    cells, faces = np.nonzero(tree.behind > np.arange(len(tree.behind))[:, None])
    theirs = cell.face_nodes[:, turns].reshape(-1, cell.points_per_face)[tree.ways[cells, faces]]
    ours, theirs = (
        (size * each[:, None] + nodes).ravel()
        for each, nodes in ((cells, cell.face_nodes[faces]), (tree.behind[cells, faces], theirs))
    )
    graph = coo_array((np.ones(len(ours)), (ours, theirs)), shape=(size * len(tree.behind),) * 2)
    count, labels = connected_components(graph, directed=False)
    return count, labels.reshape(-1, size)[tree.cells]


def _constraints(forest: Forest, cell: ReferenceCell, labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """The labels that hang, and for each ``[point]``: the weights and labels of a coarse face."""
    leaves, faces, turns = forest.hanging
    points = np.argsort(face_images(cell))[turns]
    sides = labels[leaves[:, :, None], cell.face_nodes[faces[:, :, None], points]]
    weights = interpolation(face_of(cell)) if cell.dimension > 1 else np.ones((1, 1))
    hanging, places = np.unique(sides[:, 1:], return_index=True)
    mortars, rows = np.divmod(places, len(weights))
    return hanging, weights[rows], sides[mortars, 0]
