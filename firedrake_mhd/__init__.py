"""Positivity-preserving high-order discontinuous Galerkin ideal MHD for Firedrake.

Names are imported on first use, so that the command line can answer without loading Firedrake.
"""

import os
import sys
import warnings
from importlib import import_module
from typing import Any

# Firedrake warns as it is imported: of threads, and of a direct solver that is never used here.
if "firedrake" not in sys.modules:
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    warnings.filterwarnings("ignore", "No external package for mumps")

_HOMES = {
    "Ambipolar": "terms.diffusion.ohms_law",
    "Animation": "outputs.animation",
    "Axis": "physics.boundaries",
    "BoundaryCondition": "physics.boundaries",
    "CallbackOutput": "outputs",
    "Checkpoint": "outputs.checkpoint_file",
    "CheckpointOutput": "outputs",
    "Conduction": "terms.diffusion.fluxes",
    "Cooling": "terms.cooling.term",
    "DensityFloor": "terms.density_floor.term",
    "Dirichlet": "physics.boundaries",
    "Driving": "terms.driving.term",
    "EntropyFilter": "physics.constraints",
    "Gravity": "terms.sources.gravity",
    "Hall": "terms.diffusion.ohms_law",
    "HistoryOutput": "outputs",
    "Insulator": "physics.boundaries",
    "Isothermal": "terms.isothermal.term",
    "MHDSolver": "solver",
    "Operators": "operators",
    "Outflow": "physics.boundaries",
    "Output": "outputs",
    "Particles": "outputs.particles",
    "PositivityError": "time_stepping.diagnosis",
    "Primitive": "physics.primitive",
    "ProbeOutput": "outputs.probes",
    "Refinement": "refinement.settings",
    "Reflecting": "physics.boundaries",
    "Resistivity": "terms.diffusion.fluxes",
    "SelfGravity": "terms.self_gravity.term",
    "VTKOutput": "outputs",
    "Viscosity": "terms.diffusion.fluxes",
    "Wall": "physics.boundaries",
    "field_lines": "outputs.field_lines",
    "from_grid": "problem.grids",
    "from_solution": "outputs.transfer",
    "load_checkpoint": "outputs.checkpoint_file",
    "overview": "outputs.plotting",
    "plot": "outputs.plotting",
    "read_gmsh": "meshes.gmsh_files",
    "sample_grid": "outputs.sampling",
    "sample_line": "outputs.sampling",
    "sample_points": "outputs.points",
    "to_xarray": "outputs.datasets",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
