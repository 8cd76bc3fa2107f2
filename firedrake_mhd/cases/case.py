"""What every case provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from mpi4py import MPI

from firedrake_mhd.physics.constraints import EntropyFilter
from firedrake_mhd.physics.primitive import Primitive
from firedrake_mhd.refinement.settings import Refinement
from firedrake_mhd.solver import MHDSolver


class Case(ABC):
    """A problem, at any resolution.

    Attributes
    ----------
    cells
        The default number of cells along the first axis, for a run of about a minute or less.
    paper_cells
        The finest that Dzanic and Witherden ran, if they ran this case.
    """

    cells: ClassVar[int]
    t_end: ClassVar[float]
    paper_cells: ClassVar[int | None] = None
    degree: ClassVar[int] = 3
    gamma: ClassVar[float] = 5 / 3
    riemann: ClassVar[str] = "hll"
    coordinates: ClassVar[str] = "cartesian"

    @abstractmethod
    def mesh(self, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
        """A mesh with so many cells along the first axis."""

    @abstractmethod
    def initial(self, mesh: Any) -> Primitive:
        """The state at ``t = 0``."""

    def boundaries(self, mesh: Any) -> dict:
        """The boundary conditions."""
        return {}

    def sources(self, mesh: Any) -> list:
        """The sources."""
        return []

    def diffusion(self, mesh: Any) -> list:
        """The diffusion terms."""
        return []

    def solver(
        self,
        cells: int | None = None,
        *,
        degree: int | None = None,
        riemann: str | None = None,
        entropy_filter: EntropyFilter | None = None,
        backend: str = "cpu",
        device: str | None = None,
        mesh: Any = None,
        refinement: Refinement | None = None,
    ) -> MHDSolver:
        """A solver at ``t = 0``, on the case's own mesh unless another is given."""
        if mesh is None:
            mesh = self.mesh(self.cells if cells is None else cells)
        return MHDSolver(
            mesh,
            self.initial(mesh),
            degree=self.degree if degree is None else degree,
            gamma=self.gamma,
            coordinates=self.coordinates,
            boundaries=self.boundaries(mesh),
            sources=self.sources(mesh),
            diffusion=self.diffusion(mesh),
            riemann=riemann or self.riemann,
            entropy_filter=entropy_filter,
            refinement=refinement,
            backend=backend,
            device=device,
        )
