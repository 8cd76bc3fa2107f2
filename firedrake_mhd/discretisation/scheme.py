"""What all kernels of a problem are generated from."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

from firedrake_mhd.codegen.kernel import Kernel
from firedrake_mhd.codegen.parameters import with_parameters
from firedrake_mhd.discretisation.records import Summary
from firedrake_mhd.meshes.geometry_record import CellShape
from firedrake_mhd.physics.dual_energy import Averaging
from firedrake_mhd.physics.system import IdealMHD
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.own_constraints import OwnConstraints


@dataclass(frozen=True)
class Scheme:
    """The part of a `Problem` that shapes code. It holds no mesh and no value of a ``Constant``.

    Attributes
    ----------
    filter_kernel
        As in `EntropyFilter`.
    caps_density_share
        Whether each cell has a ``density_share``, above which the filter asks nothing of a node.
    """

    shape: CellShape
    equations: IdealMHD
    filter_kernel: str
    captures_shocks: bool
    caps_density_share: bool
    averaging: Averaging
    constraints: OwnConstraints | None

    @classmethod
    def of(cls, problem: Problem) -> "Scheme":
        """Problems that differ only in their meshes' sizes and their numbers have equal schemes."""
        return cls(
            CellShape.of(problem.discretisation),
            with_parameters(problem.equations),
            problem.entropy_filter.kernel,
            problem.captures_shocks,
            problem.is_steady is not None,
            problem.averaging,
            problem.constraints.frozen if problem.constraints else None,
        )

    @property
    def summary_rows(self) -> int:
        """How many rows of the `Summary` a cell has."""
        return len(Summary) if self.captures_shocks else 1

    def over_cells(self, function: Callable[..., None], *arguments: Hashable) -> Kernel:
        """The kernel ``function(k, scheme, *arguments)``, whose lanes are cells."""
        return Kernel(function, self.shape.cell.node_count, (self, *arguments))

    def over_faces(self, function: Callable[..., None], *arguments: Hashable) -> Kernel:
        """The same, whose lanes are boundary faces or mortars."""
        return Kernel(function, self.shape.cell.points_per_face, (self, *arguments))
