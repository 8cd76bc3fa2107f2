"""What a checkpoint keeps of a run with refinement, in an order that ignores the ranks."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from firedrake import Function

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.forest.formulas import Formula, Formulas
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.meshes.forest.roots import Roots
from firedrake_mhd.meshes.forest.trees import Forest
from firedrake_mhd.physics.equations import COMPONENTS
from firedrake_mhd.runtime.parallel import shared_errors

#: The HDF5 dataset of `SavedForest.rows`, for all leaves.
ROWS = "firedrake_mhd_leaves"


@dataclass(frozen=True, kw_only=True, eq=False)
class SavedForest:
    """The rest of such a checkpoint is that of the run's start, on the user's mesh.

    Attributes
    ----------
    rows
        ``[owned leaf, row]``: so many `components` at each node, the summary, and ``1 − f``.
    formulas
        Those of the `Model.fixed_data`, and of any ``"region"``.
    settings
        The ``levels`` and ``max_cells``, and for the ``indicator`` ``None``, ``False`` or its name.
    balanced_diffusion
        As in `Diffusion.recorder`.
    """

    leaves: Leaves
    rows: np.ndarray
    components: int
    formulas: Mapping[str, Formula]
    settings: Mapping[str, Any]
    balanced_diffusion: tuple[int, ...]

    def plain(self) -> dict[str, Any]:
        """All but the rows. It is the same on every rank."""
        forest = self.leaves.forest
        return {
            "frames": forest.roots.frames,
            "keys": forest.keys,
            "components": self.components,
            "formulas": {name: formula.saved() for name, formula in self.formulas.items()},
            "settings": dict(self.settings),
            "balanced_diffusion": self.balanced_diffusion,
        }

    @property
    def size(self) -> int:
        """The bytes of all ranks' rows."""
        return self.leaves.global_cell_count * self.rows.shape[1] * self.rows.itemsize

    def write_rows(self, path: Path) -> None:
        """One rank at a time, so that none needs room for them all."""
        leaves, shape = self.leaves, (self.leaves.global_cell_count, self.rows.shape[1])
        for rank in range(leaves.comm.size):
            with shared_errors(leaves.comm):
                if rank == leaves.comm.rank:
                    with h5py.File(path, "r+", locking=False) as file:
                        file.require_dataset(ROWS, shape, float)[leaves.owned] = self.rows

    @classmethod
    def read(cls, file: h5py.File, plain: Mapping[str, Any], base: Discretisation) -> "SavedForest":
        """On any number of ranks."""
        roots = Roots(base, plain["frames"])
        leaves = Leaves(Forest(roots, plain["keys"]), Formulas(roots))
        leaves.make_mesh()
        return cls(
            leaves=leaves,
            rows=file[ROWS][leaves.owned],
            components=plain["components"],
            formulas={name: Formula.restored(each) for name, each in plain["formulas"].items()},
            settings=plain["settings"],
            balanced_diffusion=plain["balanced_diffusion"],
        )

    @property
    def values(self) -> np.ndarray:
        """``[owned leaf, node, component]``."""
        nodes = self.leaves.cell.node_count
        return self.rows[:, : nodes * self.components].reshape(-1, nodes, self.components)

    def functions(self) -> tuple[Function, list[Function]]:
        """The state, and each of the other rows, on the mesh of the leaves."""
        leaves, others = self.leaves, []
        for row in self.rows.T[leaves.cell.node_count * self.components :]:
            others.append(Function(leaves.cell_space))
            others[-1].dat.data_wo[leaves.cell_dofs] = row
        state = leaves.function(self.values[:, :, :COMPONENTS])
        state.rename("state")
        return state, others
