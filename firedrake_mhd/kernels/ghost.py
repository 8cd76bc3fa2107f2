"""The kernel that writes the ghost states of a boundary into a level."""

import numpy as np
from ufl import And, as_vector, conditional, gt, max_value
from ufl.core.expr import Expr

from firedrake_mhd.boundary_faces import Boundary
from firedrake_mhd.codegen.builder import MAX, MIN, SUM, KernelBuilder
from firedrake_mhd.discretisation import Discretisation
from firedrake_mhd.discretisation.reference import reference_cell
from firedrake_mhd.kernels.records import Failure, Report, Stage
from firedrake_mhd.physics.constraints import Node
from firedrake_mhd.physics.equations import COMPONENTS, State, pad
from firedrake_mhd.problem import Problem


def face_rows(discretisation: Discretisation, boundary: Boundary, faces: np.ndarray) -> np.ndarray:
    """``[face, point, column]``: the normal, the cell's directions and the condition's fields."""
    cell, geometry = discretisation.cell, discretisation.geometry
    cells, sides = faces.T
    each, shape = np.arange(len(faces)), (len(faces), cell.points_per_face)
    vectors = geometry.face_vectors(cells)[each, sides]
    normals = vectors / np.linalg.norm(vectors, axis=2, keepdims=True)
    nodes = np.zeros((len(faces), 1), dtype=int) if geometry.affine else cell.face_nodes[sides]
    gradients = geometry.metric[cells[:, None], nodes]
    gradients = gradients / geometry.jacobian[cells[:, None], nodes, None, None]
    directions = (cell.directions @ gradients).reshape(*nodes.shape, cell.directions.size)

    # At degree 0 no node lies on a face, so the fields come from the vertices.
    carrier = reference_cell(cell.dimension, cell.simplex, max(cell.degree, 1))
    fields = boundary.ghost.field_values(carrier.degree, carrier.nodes, cells)
    fields = fields[each[:, None], carrier.face_nodes[sides]]
    if cell.degree == 0:
        fields = fields.mean(axis=1, keepdims=True)
    parts = [np.broadcast_to(p, (*shape, p.shape[2])) for p in (normals, directions, fields)]
    return np.concatenate(parts, axis=2)


def ghost_states(k: KernelBuilder, problem: Problem, boundary: Boundary, stage: Expr) -> None:
    """Each lane is a boundary face. Prescribed ghosts also report their speed and soundness."""
    cell, gamma = problem.discretisation.cell, k.parameter(problem.gamma)
    points, size = cell.points_per_face, cell.dimension
    first_field = size + cell.directions.size
    columns = first_field + boundary.ghost.field_count
    level = k.whole_argument("level")
    inner = k.cell_argument("inner", points, integer=True)
    record = k.cell_argument("faces", points * columns).view(0, columns)
    result = k.cell_argument("result", points * COMPONENTS + 1, written=True)
    ghosts = result.view(0, COMPONENTS)
    with k.each(points) as j:
        fields = record[j, first_field:] if boundary.ghost.field_count else None
        state = k.strided(level, inner[j], COMPONENTS)
        k.set(ghosts[j], boundary.ghost(state, pad(record[j, :size]), fields))
    if not boundary.prescribed:
        return

    report = k.cell_argument("report", len(Report), written=True)
    entropy, density, pressure = (k.reduction(MIN) for _ in range(3))
    rate, checksum = k.reduction(MAX), k.reduction(SUM)
    with k.each(points) as j:
        ghost = State(ghosts[j], gamma)
        directions = [pad(record[j, i : i + size]) for i in range(size, first_field, size)]
        node = Node.of(ghost)
        k.accumulate(
            {
                entropy: node.entropy,
                density: node.density,
                pressure: node.pressure,
                rate: ghost.crossing_rate(directions),
                checksum: node.density + node.pressure,
            }
        )
    failure = conditional(
        And(gt(density, 0), gt(pressure, 0)),
        0.0,
        conditional(gt(density, 0), float(Failure.GHOST_PRESSURE), float(Failure.GHOST_DENSITY)),
    )
    rows = [report[row.value] for row in (Report.GHOST_RATE, Report.FAILURE)]
    is_first = gt(k.parameter(stage)[Stage.FIRST.value], 0)
    so_far = conditional(is_first, as_vector([0.0, 0.0]), as_vector(rows))
    k.update(
        {
            result[points * COMPONENTS]: entropy,
            rows[0]: max_value(so_far[0], rate),
            rows[1]: max_value(so_far[1], failure),
            report[Report.CHECKSUM.value]: checksum,
        }
    )
