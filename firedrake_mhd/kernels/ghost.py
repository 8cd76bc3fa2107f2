"""The kernel that writes the ghost states of a boundary into a level."""

import numpy as np
from ufl import And, Or, as_vector, conditional, eq, gt, le, lt, max_value, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, MIN, SUM, KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.kernels.records import Failure, Report, Stage, equations_in
from firedrake_mhd.kernels.summary import summary_rows
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.meshes.reference import reference_cell
from firedrake_mhd.physics.constraints import Node
from firedrake_mhd.physics.equations import pad
from firedrake_mhd.problem import Problem
from firedrake_mhd.problem.boundary_faces import Boundary
from firedrake_mhd.problem.surroundings import Outside, mean_weights, normal_lines


def face_nodes(discretisation: Discretisation, boundary: Boundary, faces: np.ndarray) -> np.ndarray:
    """``[face, row]``: the nodes that the kernel reads. Those on the face come first."""
    cell, sides = discretisation.cell, faces[:, 1]
    parts = [cell.face_nodes]
    if boundary.ghost.reads_surroundings:
        parts.append(np.tile(np.arange(cell.node_count), (cell.face_count, 1)))
        if not cell.simplex:
            parts.append(normal_lines(cell)[0].reshape(cell.face_count, -1))
    return np.hstack(parts)[sides]


def face_rows(problem: Problem, boundary: Boundary, faces: np.ndarray) -> np.ndarray:
    """``[face, point, column]``: the normal, the cell's directions, fields and surroundings."""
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
    fields = boundary.ghost.field_values(carrier.degree, carrier.nodes, cells)
    fields = fields[each[:, None], carrier.face_nodes[sides]]
    if cell.degree == 0:
        fields = fields.mean(axis=1, keepdims=True)
    parts = [normals, directions, fields]
    if problem.surroundings and boundary.ghost.reads_surroundings:
        parts += problem.surroundings.at_faces(faces)
    return np.concatenate([np.broadcast_to(p, (*shape, p.shape[2])) for p in parts], axis=2)


def _is_same_gas(ghost: Node, inner: Node) -> Expr:
    """Such a ghost would only hand a cell's own overshoots back to it, as part of its range."""
    change = abs(ghost.density / inner.density - 1) + abs(ghost.pressure / inner.pressure - 1)
    return lt(change, 1e-6)


def ghost_states(k: KernelBuilder, problem: Problem, boundary: Boundary, stage: Expr) -> None:
    """Each lane is a boundary face. Prescribed ghosts also report their speed and soundness."""
    cell, equations = problem.discretisation.cell, equations_in(k, problem)
    points, size = cell.points_per_face, cell.dimension
    first_field = size + cell.directions.size
    first_outside = first_field + boundary.ghost.field_count
    width = problem.surroundings.width if problem.surroundings else 0
    columns = first_outside + boundary.ghost.reads_surroundings * (1 + width)
    level = k.whole_argument("level")
    reads = face_nodes(problem.discretisation, boundary, np.zeros((0, 2), dtype=int)).shape[1]
    inner = k.cell_argument("inner", reads, integer=True)
    record = k.cell_argument("faces", points * columns).view(0, columns)
    result = k.cell_argument(
        "result", points * equations.size + summary_rows(problem), written=True
    )
    ghosts = result.view(0, equations.size)

    def read(row: Scalar) -> Expr:
        return k.strided(level, inner[row], equations.size)

    def surroundings(j: Scalar) -> Expr:
        kind, held, deeper = record[j, first_outside], record[j, first_outside + 1 :], mean
        if not cell.simplex:
            weights = normal_lines(cell)[1]
            first = points + cell.node_count + j * len(weights)
            line = sum(float(weight) * read(first + m) for m, weight in enumerate(weights))
            deeper = conditional(eq(kind, Outside.LINE_MEAN.value), line, mean)
        deeper = deeper if width == equations.size else equations.gas(deeper)
        return k.variable(conditional(eq(kind, Outside.HELD.value), held, deeper))

    if boundary.ghost.reads_surroundings:
        mean = k.reduction(SUM, equations.size)
        with k.each(cell.node_count) as n:
            k.accumulate({mean: k.table(mean_weights(cell))[n] * read(points + n)})
    with k.each(points) as j:
        fields = record[j, first_field:first_outside] if boundary.ghost.field_count else None
        around = surroundings(j) if boundary.ghost.reads_surroundings else None
        k.set(
            ghosts[j], boundary.ghost(read(j), pad(record[j, :size]), fields, surroundings=around)
        )
    if not boundary.condition.prescribed:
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
                if problem.captures
                else node.entropy,
                greatest: conditional(is_own, 0.0, node.entropy),
                density: node.density,
                pressure: node.pressure,
                rate: equations.crossing_rate(ghost, directions),
                checksum: sum(equations.masses(ghosts[j])) + node.pressure,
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
    is_first = gt(k.parameter(stage)[Stage.FIRST.value], 0)
    so_far = conditional(is_first, as_vector([0.0, 0.0]), as_vector(rows))
    # A ghost adds its entropies to the cell's range, and has no say in the rest.
    summary = [entropy, greatest, 1e100, 0.0, -1.0][: summary_rows(problem)]
    k.update(
        {
            result.view(points * equations.size, len(summary))[0]: as_vector(summary),
            rows[0]: max_value(so_far[0], rate),
            rows[1]: max_value(so_far[1], failure),
            report[Report.CHECKSUM.value]: checksum,
        }
    )
