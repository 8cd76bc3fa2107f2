"""The user's diffusion terms, checked."""

from typing import Any

from firedrake import Constant

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.physics.diffusion import DiffusionTerm
from firedrake_mhd.physics.system import IdealMHD
from firedrake_mhd.problem.boundary_faces import Boundary


class Diffusion:
    """The sum of some diffusion terms on a discretisation."""

    def __init__(
        self,
        terms: tuple[DiffusionTerm, ...],
        discretisation: Discretisation,
        equations: IdealMHD,
        time: Constant,
        boundaries: list[Boundary],
    ) -> None:
        self.terms = terms


def checked_diffusion(terms: Any) -> tuple[DiffusionTerm, ...]:
    """Refuse anything but a list of diffusion terms."""
    if not isinstance(terms, tuple | list) or not all(isinstance(t, DiffusionTerm) for t in terms):
        raise ValueError(
            "diffusion must be a list of Resistivity(...), Viscosity(...) and Conduction(...)"
        )
    return tuple(terms)
