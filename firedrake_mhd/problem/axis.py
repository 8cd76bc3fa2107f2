"""Check that `Axis` is the condition on the axis, and nowhere else."""

from collections.abc import Sequence

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.spaces import format_point
from firedrake_mhd.physics.boundaries import Axis
from firedrake_mhd.problem.boundary_faces import Boundary
from firedrake_mhd.runtime.parallel import raise_anywhere


def require_axis(d: Discretisation, boundaries: Sequence[Boundary]) -> None:
    """Refuse, on all ranks, an `Axis` away from r = 0, and any other condition there."""
    for boundary in boundaries:
        is_axis = isinstance(boundary.condition, Axis)
        if d.axisymmetry is None:
            if is_axis:
                raise ValueError(
                    f'boundary {boundary.ids} is an Axis(), which needs coordinates="cylindrical". '
                    "For a plane of symmetry, use Reflecting()"
                )
            continue
        cells, sides = (boundary.faces & (d.axisymmetry.on_axis != is_axis)).nonzero()
        message = None
        if len(cells):
            point = format_point(d.geometry.place(d.cell.face_centres[sides[0]], cells[:1])[0])
            message = (
                f"Axis() belongs at r = 0, but boundary {boundary.ids} has a face at {point}"
                if is_axis
                else f"boundary {boundary.ids} has a face on the axis r = 0, at {point}. Give that "
                f"side Axis(), not {type(boundary.condition).__name__}"
            )
        raise_anywhere(d.comm, message)
