"""Ask a Gmsh model about its entities, which partitioning cuts into pieces."""

from typing import Any

import numpy as np

#: A point, curve, surface or volume, by its dimension and tag.
Entity = tuple[int, int]
#: The entities of each physical group, by its dimension and tag.
Groups = dict[tuple[int, int], list[int]]


def physical_groups(gmsh: Any) -> Groups:
    """Those of the current model."""
    model = gmsh.model
    return {group: model.getEntitiesForPhysicalGroup(*group) for group in model.getPhysicalGroups()}


def entity_groups(gmsh: Any) -> Groups:
    """`physical_groups` of a file whose physical tags were read as those of entities."""
    return {
        (dimension, tag): [piece[1] for piece in pieces if piece[0] == dimension]
        for (dimension, tag), pieces in entity_pieces(gmsh).items()
        if tag > 0
    }


def entity_pieces(gmsh: Any) -> dict[Entity, list[Entity]]:
    """For each entity of the geometry, those that hold its mesh."""
    pieces: dict[Entity, list[Entity]] = {}
    for entity in gmsh.model.getEntities():
        parent = gmsh.model.getParent(*entity)
        pieces.setdefault(entity if parent[0] < 0 else parent, []).append(entity)
    return pieces


def nodes_on(gmsh: Any, entities: list[Entity]) -> np.ndarray:
    """The tags of the nodes on these entities and their boundaries."""
    mesh, found = gmsh.model.mesh, [np.zeros(0, dtype=np.uint64)]
    for entity in entities:
        # Format 4.1 may save the nodes without the elements, and 2.2 knows only the elements.
        found.append(mesh.getNodes(*entity, includeBoundary=True, returnParametricCoord=False)[0])
        found += mesh.getElements(*entity)[2]
    return np.unique(np.concatenate(found)).astype(int)


def require_all_parts(gmsh: Any) -> None:
    """Refuse a file that holds only some parts of a partitioned mesh."""
    model = gmsh.model
    saves_all = not model.getPhysicalGroups()
    described, held, lacking = set(), set(), False
    for entity in model.getEntities(model.getDimension()):
        if model.getType(*entity).startswith("Partition"):
            parts = model.getPartitions(*entity).tolist()
            described.update(parts)
            if len(model.mesh.getElementTypes(*entity)):
                held.update(parts)
            elif saves_all or len(model.getPhysicalGroupsForEntity(*entity)):
                lacking = True
    if len(described) == 1:
        # Format 2.2 does not count the parts, but one part's nodes keep their numbers in the whole.
        tags = model.mesh.getNodes(returnParametricCoord=False)[0]
        lacking = model.getNumberOfPartitions() > 1 or held != {1} or tags.max() > len(tags)
    if held and lacking:
        raise ValueError(
            f"it holds only part {', '.join(map(str, sorted(held)))} of a partitioned mesh. Save "
            "the whole in one file, without -part_split or Mesh.PartitionSplitMeshFiles: it is "
            "shared among the ranks as it is read"
        )
