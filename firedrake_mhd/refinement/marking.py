"""Choose each leaf's next level. All ranks choose alike, from all leaves' roughness.

The roughest cell on the finest level sets a run's error, so others need be only somewhat smoother.
"""

from math import ceil, log
from typing import NamedTuple

import numpy as np

from firedrake_mhd.meshes.forest.trees import Forest
from firedrake_mhd.refinement.roughness import Measures

#: A cell is halved if it has over this share of the greatest roughness on the finest level, or
#: over twice that share if the flow is not resolved there.
SHARE = 1 / 16
#: By degree, the roughness of such a flow. At degree 1, roughness is only a slope.
UNRESOLVED = {1: 0.32, 2: 0.16, 3: 0.08}
#: Likewise, that which is never worth halving a cell for.
FINE_ENOUGH = {1: 2e-3, 2: 2e-4, 3: 2e-5}
#: Halving makes a smooth flow's roughness 2ᵖ times less. Up to this degree that is relied on.
HIGHEST_ORDER = 3
#: Under `max_cells`, both thresholds rise by whole powers of this factor.
RAISE = 2**0.25


class Thresholds(NamedTuple):
    """A cell above the first is halved, and one under the second may be joined to its siblings."""

    rough: float
    calm: float

    @classmethod
    def of(cls, forest: Forest, roughness: np.ndarray, deepest: int) -> "Thresholds":
        """A shock's noise does not grow by 2ᵖ when cells are joined, so there they lie closer."""
        order = min(forest.roots.cell.degree, HIGHEST_ORDER)
        greatest = (roughness * 2.0 ** (order * (forest.levels - deepest))).max()
        unresolved = min(greatest / UNRESOLVED[order], 1)
        rough = (1 + unresolved) * SHARE * min(greatest, UNRESOLVED[order])
        rough = max(rough, FINE_ENOUGH[order])
        return cls(rough, rough * max(2**-order, unresolved / 2))


#: Those of `Measures.jeans`, which joining doubles.
JEANS = Thresholds(1, 0.4)


def next_levels(
    forest: Forest,
    measures: Measures,
    in_region: np.ndarray,
    deepest: int,
    factors: tuple[float, float] = (1, 1),
) -> np.ndarray:
    """A cell needs the level at which it is not rough, and so do the cells beside it."""
    thresholds = Thresholds.of(forest, measures.roughness, deepest), JEANS
    own = [
        (forest.levels + (size > factor * rough)) * (size > factor * calm)
        for size, (rough, calm), factor in zip(measures, thresholds, factors, strict=True)
    ]
    needed = forest.greatest_nearby(np.maximum(*own))
    return forest.balanced(np.where(in_region, deepest, np.minimum(needed, deepest)))


def levels_within(
    forest: Forest, measures: Measures, in_region: np.ndarray, deepest: int, most: int
) -> np.ndarray:
    """Those of the least thresholds that leave at `most` so many cells.

    Equally rough cells fare alike, which keeps a symmetry. The Jeans length is given up last.
    """
    calm = Thresholds.of(forest, measures.roughness, deepest).calm, JEANS.calm
    smooth, stable = (
        ceil(log(max(size.max() / each, 1), RAISE))
        for size, each in zip(measures, calm, strict=True)
    )

    def raised(power: int) -> np.ndarray:
        factors = RAISE**power, RAISE ** max(power - smooth, 0)
        return next_levels(forest, measures, in_region, deepest, factors)

    too_low, enough = 0, smooth + stable
    if forest.count_at(levels := raised(enough)) > most:  # the region alone is too large
        return forest.balanced(np.minimum(levels, forest.levels))
    while enough - too_low > 1:
        if forest.count_at(found := raised(middle := (too_low + enough) // 2)) > most:
            too_low = middle
        else:
            enough, levels = middle, found
    return levels
