"""Resistivity, viscosity and heat conduction."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Resistivity:
    """Ohmic diffusion of the field, with the magnetic diffusivity `eta`."""

    eta: Any


@dataclass(frozen=True, eq=False)
class Viscosity:
    """The stress of a Newtonian gas with the dynamic viscosity `mu`, and no bulk viscosity."""

    mu: Any


@dataclass(frozen=True, eq=False)
class Conduction:
    """The heat flux ``−κ ∇(P/ρ)``, or its part along B."""

    kappa: Any
    along_field: bool = False


DiffusionTerm = Resistivity | Viscosity | Conduction
