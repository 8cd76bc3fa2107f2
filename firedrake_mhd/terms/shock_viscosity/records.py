"""What the kernels of the shock viscosity hand to each other."""

from enum import IntEnum

import numpy as np
from ufl import as_vector, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.mortars import MortarFluxes
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.meshes import gradients
from firedrake_mhd.physics.equations import COMPONENTS, State
from firedrake_mhd.physics.shock_viscosity import Side, affordable_share
from firedrake_mhd.problem import Problem

#: The names of arrays: ν at the nodes, and for each cell its `Marks`, the addresses of its
#: neighbours', its `fixed_rows`, and whether it has a rate in this stage.
VISCOSITY, MARKS, NEIGHBOURS = "shock_viscosity", "shock_marks", "shock_neighbours"
FIXED, HAS_RATE = "shock_record", "has_shock_rate"
#: That of each cell's `Marks.SHARE` alone, for a quick reduction.
SHARES = "shock_shares"


class Marks(IntEnum):
    """What a cell shows its neighbours for a step. Its mean comes first."""

    EXPOSURE = COMPONENTS  #: by how much that mean could change, for a unit flux through its faces
    SHARE = (
        COMPONENTS + 1
    )  #: of the whole ν that it has. Its nodes have no value unless that is positive


MARK_ROWS = COMPONENTS + len(Marks)


def crossing_mortars(scheme: Scheme) -> MortarFluxes:
    """The whole flux through coarse faces."""
    return MortarFluxes("shock_mortar_fluxes", scheme.equations.size)


def fixed_rows(problem: Problem, cells: np.ndarray) -> np.ndarray:
    """``[cell, row]``: the highest rate of decay under a unit ν, then each face's `Side`."""
    d = problem.discretisation
    sides = np.zeros((d.cell_count, d.cell.face_count))
    for boundary in problem.boundaries:
        sides[boundary.faces] = Side.of(boundary.condition)
    return np.column_stack([gradients.stiffness(d.cell) * gradients.inverse_areas(d), sides])[cells]


class Records:
    """A kernel's view of those arrays. The sensor has them `written`."""

    def __init__(self, cell: Cell, *, written: bool = False) -> None:
        self._cell, k = cell, cell.k
        self.viscosity = k.cell_argument(VISCOSITY, cell.nodes, written=written)
        self.marks = k.cell_argument(MARKS, MARK_ROWS, written=written).view(0, MARK_ROWS)[0]
        self._fixed = k.cell_argument(FIXED, 1 + cell.reference.face_count)
        self.stiffness = self._fixed[0]

    def face_at(self, j: Scalar) -> Scalar:
        """That of a face point."""
        k, reference = self._cell.k, self._cell.reference
        faces = np.arange(reference.face_point_count) // reference.points_per_face
        return k.index(k.table(faces)[j])

    def side(self, face: Scalar) -> Slot:
        """Its `Side`."""
        return self._fixed[1 + face]

    def marks_behind(self, face: Scalar) -> Slot:
        """At a boundary they are the cell's own."""
        k, faces = self._cell.k, self._cell.reference.face_count
        addresses: Array = k.cell_argument(NEIGHBOURS, faces, integer=True)
        return k.strided(k.whole_argument(f"all_{MARKS}"), addresses[face], MARK_ROWS)


def sent_share(like: State, *sides: tuple[Expr, Expr]) -> Expr:
    """Of a flux: what both sides of a face can afford, given each one's `Marks` and its loss."""

    def affordable(marks: Expr, loss: Expr) -> Expr:
        mean = like.with_vector(as_vector([marks[c] for c in range(COMPONENTS)]))
        return affordable_share(mean, marks[Marks.EXPOSURE.value] * loss)

    return min_value(*(affordable(*side) for side in sides))
