"""Standard problems, each defined once. Listing them does not import Firedrake."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from firedrake_mhd.cases.case import Case

#: For each name: its module, its class, and what it is.
CASES = {
    "vortex": ("paper", "Vortex", "smooth vortex with near-vacuum pressure"),
    "brio-wu": ("paper", "BrioWu", "1D shock tube"),
    "orszag-tang": ("paper", "OrszagTang", "2D vortex that steepens into interacting shocks"),
    "shock-cloud": ("paper", "ShockCloud", "a strong shock hits a dense cloud"),
    "blast": ("paper", "Blast", "blast at β = 2.5e-6 on unstructured triangles"),
    "rayleigh-taylor": ("paper", "RayleighTaylor", "3D instability in a weak field"),
    "alfven-wave": ("waves", "AlfvenWave", "circularly polarised Alfvén wave"),
    "fast-wave": ("waves", "FastWave", "linear fast magnetosonic wave"),
    "slow-wave": ("waves", "SlowWave", "linear slow magnetosonic wave"),
    "linear-alfven-wave": ("waves", "LinearAlfvenWave", "linear Alfvén wave"),
    "entropy-wave": ("waves", "EntropyWave", "linear entropy wave"),
    "density-wave": ("waves", "DensityWave", "advected density wave of amplitude 0.2"),
    "field-loop": ("standard", "FieldLoop", "advection of a weak magnetic loop"),
    "rotor": ("standard", "Rotor", "a spinning disc launches torsional Alfvén waves"),
    "leblanc": ("standard", "Leblanc", "magnetised shock tube with a pressure ratio of 1e9"),
    "vacuum": ("standard", "Vacuum", "expansion into a density and pressure of 1e-12"),
    "jet": ("standard", "Jet", "magnetised jet at Mach 800"),
    "harris-sheet": ("mixing", "HarrisSheet", "resistive reconnection in a current sheet"),
    "kelvin-helmholtz": ("mixing", "KelvinHelmholtz", "viscous shear layers roll up a dye"),
    "resistive-orszag-tang": ("mixing", "ResistiveOrszagTang", "Orszag–Tang with diffusion"),
    "hartmann": ("diffusive", "Hartmann", "channel flow across a field"),
    "conduction-ring": ("diffusive", "ConductionRing", "heat follows circular field lines"),
    "oblique-tube": ("shocks", "ObliqueTube", "strong shocks cross a slanted mesh"),
    "noh": ("shocks", "Noh", "two cold streams collide"),
    "cold-wave": ("shocks", "ColdWave", "a smooth wave steepens at Mach 800"),
    "mild-blast": ("shocks", "MildBlast", "blast at β = 0.2"),
    "turbulence": ("turbulence", "Turbulence", "supersonic eddies decay into shocks"),
    "cloud": ("contacts", "Cloud", "a dense disc drifts with the flow"),
    "dense-stream": ("contacts", "DenseStream", "the edges of a dense stream roll up"),
    "fingers": ("contacts", "Fingers", "2D Rayleigh–Taylor instability"),
    "sound-pulse": ("cylindrical", "SoundPulse", "a spherical sound wave, in r–z"),
    "bennett-pinch": ("cylindrical", "BennettPinch", "a steady z-pinch, in r–z"),
    "torsional-wave": ("cylindrical", "TorsionalWave", "a torsional Alfvén wave, in r–z"),
    "sedov": ("cylindrical", "Sedov", "a point explosion, in r–z"),
}


def get_case(name: str) -> "Case":
    """The case of a name in `CASES`, with its default parameters."""
    if name not in CASES:
        raise ValueError(f"the case must be one of {list(CASES)}, not {name!r}")
    module, kind, _ = CASES[name]
    return getattr(import_module(f"{__name__}.{module}"), kind)()
