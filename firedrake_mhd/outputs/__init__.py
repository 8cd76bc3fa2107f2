"""What a run records on its way."""

from firedrake_mhd.outputs.base import Output

__all__ = ["Output"]
