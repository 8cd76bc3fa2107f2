"""The nodes of a Gmsh model, numbered without gaps."""

from functools import cached_property
from typing import Any

import numpy as np


class Nodes:
    """The current model's nodes, in the order of their tags."""

    def __init__(self, gmsh: Any) -> None:
        tags, points, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
        by_tag = np.argsort(tags)
        self.tags, self.points = tags[by_tag].astype(int), points.reshape(-1, 3)[by_tag]
        if not np.isfinite(points).all():
            raise ValueError("it has coordinates that are not finite")

    @cached_property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        return np.ptp(self.points, axis=0).max()

    def numbers(self, tags: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.tags, tags.astype(int))
