"""What a checkpoint keeps of a run with refinement, in an order that ignores the ranks."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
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

#: The HDF5 dataset of `SavedForest.rows`, for all leaves. Those of what is `kept` add its name.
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
    balanced_gravity
        The arguments of any `SelfGravity` that an equilibrium cancels.
    kept
        What the launchers have.
    """

    leaves: Leaves
    rows: np.ndarray
    components: int
    formulas: Mapping[str, Formula]
    settings: Mapping[str, Any]
    balanced_diffusion: tuple[int, ...]
    balanced_gravity: tuple | None
    kept: Mapping[str, np.ndarray]

    def plain(self) -> dict[str, Any]:
        """All but the leaves' arrays. It is the same on every rank."""
        forest = self.leaves.forest
        return {
            "frames": forest.roots.frames,
            "keys": forest.keys,
            "components": self.components,
            "formulas": {name: formula.saved() for name, formula in self.formulas.items()},
            "settings": dict(self.settings),
            "balanced_diffusion": self.balanced_diffusion,
            "balanced_gravity": self.balanced_gravity,
            "kept": list(self.kept),
        }

    @property
    def size(self) -> int:
        """The bytes of all ranks' arrays."""
        widths = (prod(each.shape[1:]) * each.itemsize for each in self._arrays.values())
        return self.leaves.global_cell_count * sum(widths)

    @property
    def _arrays(self) -> dict[str, np.ndarray]:
        return {ROWS: self.rows} | {f"{ROWS}_{name}": each for name, each in self.kept.items()}

    def write_rows(self, path: Path) -> None:
        """One rank at a time, so that none needs room for them all."""
        leaves = self.leaves
        for rank in range(leaves.comm.size):
            with shared_errors(leaves.comm):
                if rank == leaves.comm.rank:
                    with h5py.File(path, "r+", locking=False) as file:
                        for name, values in self._arrays.items():
                            shape = leaves.global_cell_count, *values.shape[1:]
                            file.require_dataset(name, shape, float)[leaves.owned] = values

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
            balanced_gravity=plain.get("balanced_gravity"),  # format 8 has neither
            kept={name: file[f"{ROWS}_{name}"][leaves.owned] for name in plain.get("kept", ())},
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
