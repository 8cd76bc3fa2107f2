"""Refuse to run while ``firedrake.adjoint`` is recording."""

from pyadjoint import annotate_tape


def refuse_annotation() -> None:
    """The tape cannot see the kernels, so a gradient through them would silently be zero."""
    if annotate_tape():
        raise ValueError(
            "firedrake.adjoint is recording, but firedrake-mhd has no adjoint: a gradient through "
            "it would be zero. For a run that no gradient depends on, use "
            "`with stop_annotating():` or pause_annotation()"
        )
