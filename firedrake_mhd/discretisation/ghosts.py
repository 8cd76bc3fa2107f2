"""The kernel that writes the ghost states of a boundary into a register."""

import numpy as np
from ufl import And, Or, as_vector, conditional, eq, gt, le, lt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, MIN, SUM, KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.discretisation.records import STAGE, Failure, Report, so_far
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.meshes.reference import ReferenceCell, reference_cell
from firedrake_mhd.physics.constraints import Node
from firedrake_mhd.physics.equations import pad
from firedrake_mhd.physics.system import joined
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.boundary_faces import Boundary
from firedrake_mhd.problem.far_field import Outside, mean_weights, normal_lines
from firedrake_mhd.problem.point_expression import PointExpression


def nodes_read(cell: ReferenceCell, rule: PointExpression) -> np.ndarray:
    """``[side, row]``: the nodes that a boundary's kernel reads. Those on the face come first."""
    parts = [cell.face_nodes]
    if rule.reads_far_field:
        parts.append(np.tile(np.arange(cell.node_count), (cell.face_count, 1)))
        if not cell.simplex:
            parts.append(normal_lines(cell)[0].reshape(cell.face_count, -1))
    return np.hstack(parts)


def face_rows(problem: Problem, boundary: Boundary, faces: np.ndarray) -> np.ndarray:
    """``[face, point, column]``: the normal, the cell's directions, fields and far field."""
    discretisation = problem.discretisation
    cell, geometry = discretisation.cell, discretisation.geometry
    cells, sides = faces.T
    each, shape = np.arange(len(faces)), (len(faces), cell.points_per_face)
    vectors = discretisation.face_vectors(cells, sides)
    normals = vectors / np.linalg.norm(vectors, axis=2, keepdims=True)
    nodes = np.zeros((len(faces), 1), dtype=int) if geometry.affine else cell.face_nodes[sides]
    gradients = geometry.metric[cells[:, None], nodes]
    gradients = gradients / geometry.jacobian[cells[:, None], nodes, None, None]
    directions = (cell.directions @ gradients).reshape(*nodes.shape, cell.directions.size)

    # At degree 0 no node lies on a face, so the fields come from the vertices.
    carrier = reference_cell(cell.dimension, cell.simplex, max(cell.degree, 1))
    fields = boundary.ghost.field_values(discretisation, carrier.degree, cells)
    fields = fields[each[:, None], carrier.face_nodes[sides]]
    if cell.degree == 0:
        fields = fields.mean(axis=1, keepdims=True)
    parts = [normals, directions, fields]
    if problem.far_field and boundary.is_open:
        parts += problem.far_field.at_faces(discretisation, faces)
    return np.concatenate([np.broadcast_to(p, (*shape, p.shape[2])) for p in parts], axis=2)


def _is_same_gas(ghost: Node, inner: Node) -> Expr:
    """Such a ghost would only hand a cell's own overshoots back to it, as part of its range."""
    change = abs(ghost.density / inner.density - 1) + abs(ghost.pressure / inner.pressure - 1)
    return lt(change, 1e-6)


def ghost_states(k: KernelBuilder, scheme: Scheme, rule: PointExpression, prescribed: bool) -> None:
    """Each lane is a boundary face. `prescribed` ghosts also report their speed and soundness."""
    cell, equations = scheme.shape.cell, scheme.equations
    points, size = cell.points_per_face, cell.dimension
    first_field = size + cell.directions.size
    first_outside = first_field + rule.field_count
    width = equations.far_field_size
    columns = first_outside + rule.reads_far_field * (1 + width)
    register = k.whole_argument("whole_register")
    reads = nodes_read(cell, rule).shape[1]
    inner = k.cell_argument("inner", reads, integer=True)
    record = k.cell_argument("faces", points * columns).view(0, columns)
    result = k.cell_argument("result", points * equations.size + scheme.summary_rows, written=True)
    ghosts = result.view(0, equations.size)

    def read(row: Scalar) -> Expr:
        return k.strided(register, inner[row], equations.size)

    def with_heat(row: Scalar) -> Expr:
        return joined(list(read(row))[:width], [equations.state(read(row)).heat])

    def far_field(j: Scalar) -> Expr:
        kind, given, deeper = record[j, first_outside], record[j, first_outside + 1 :], mean
        if not cell.simplex:
            weights = normal_lines(cell)[1]
            first = points + cell.node_count + j * len(weights)
            line = sum(float(weight) * with_heat(first + m) for m, weight in enumerate(weights))
            deeper = conditional(eq(kind, Outside.LINE_MEAN.value), line, mean)
        *values, heat = deeper
        deeper = scheme.averaging(equations.state(as_vector(values) + given), heat)
        return k.variable(conditional(eq(kind, Outside.HELD.value), given, deeper))

    if rule.reads_far_field:
        mean = k.reduction(SUM, width + 1)
        with k.each(cell.node_count) as n:
            k.accumulate({mean: k.table(mean_weights(cell))[n] * with_heat(points + n)})
    with k.each(points) as j:
        fields = record[j, first_field:first_outside] if rule.field_count else None
        around = far_field(j) if rule.reads_far_field else None
        k.set(ghosts[j], rule(read(j), pad(record[j, :size]), fields, far_field=around))
    if not prescribed:
        return

    report = k.cell_argument("report", len(Report), written=True)
    entropy, density, pressure = (k.reduction(MIN) for _ in range(3))
    greatest = k.reduction(MAX)
    rate, checksum, inside = k.reduction(MAX), k.reduction(SUM), k.reduction(MIN)
    with k.each(points) as j:
        ghost = equations.state(ghosts[j])
        directions = [pad(record[j, i : i + size]) for i in range(size, first_field, size)]
        node, own = equations.node(ghosts[j]), equations.state(read(j))
        is_own = _is_same_gas(node, equations.node(read(j)))
        k.accumulate(
            {
                entropy: conditional(is_own, 1e300, node.entropy)
                if scheme.captures_shocks
                else node.entropy,
                greatest: conditional(is_own, 0.0, node.entropy),
                density: node.density,
                pressure: node.pressure,
                rate: equations.cfl_rate(ghost, directions),
                checksum: equations.checksum(ghost),
                inside: min_value(own.density, own.pressure),
            }
        )
    # A condition is not to blame for what it makes of a stage that has already failed.
    failure = conditional(
        Or(And(gt(density, 0), gt(pressure, 0)), le(inside, 0)),
        0.0,
        conditional(gt(density, 0), float(Failure.GHOST_PRESSURE), float(Failure.GHOST_DENSITY)),
    )
    rows = [report[row.value] for row in (Report.GHOST_RATE, Report.FAILURE)]
    stage = k.parameter(STAGE)
    # A ghost adds its entropies to the cell's range, and has no say in the rest.
    summary = [entropy, greatest, 1e100, 0.0, 0.0][: scheme.summary_rows]
    k.update(
        {
            result.view(points * equations.size, len(summary))[0]: as_vector(summary),
            rows[0]: max_value(so_far(stage, rows[0]), rate),
            rows[1]: max_value(so_far(stage, rows[1]), failure),
            report[Report.CHECKSUM.value]: checksum,
        }
    )
