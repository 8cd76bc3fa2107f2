"""What a run records on its way."""

from firedrake_mhd.outputs.base import Output
from firedrake_mhd.outputs.callback import CallbackOutput
from firedrake_mhd.outputs.checkpoints import CheckpointOutput
from firedrake_mhd.outputs.history import HistoryOutput
from firedrake_mhd.outputs.vtk import VTKOutput

__all__ = ["CallbackOutput", "CheckpointOutput", "HistoryOutput", "Output", "VTKOutput"]
