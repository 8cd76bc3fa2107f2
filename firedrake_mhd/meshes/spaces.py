"""Firedrake's meshes and function spaces, read as flat arrays in the reference cell's order."""

from contextlib import suppress
from typing import Any

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    VectorElement,
    VectorFunctionSpace,
    assemble,
    interpolate,
)
from firedrake.mesh import MeshGeometry
from ufl import as_ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from firedrake_mhd.codegen.array_evaluation import ArrayFunction
from firedrake_mhd.codegen.pointwise import NotPointwiseError
from firedrake_mhd.meshes.reference import (
    ReferenceCell,
    match_points,
    nodes_of,
    reference_cell,
)

CELLS = {
    "interval": (1, False),
    "triangle": (2, True),
    "tetrahedron": (3, True),
    "quadrilateral": (2, False),
    "hexahedron": (3, False),
    "interval * interval": (2, False),
    "quadrilateral * interval": (3, False),
}
#: The highest degree in one, two and three dimensions.
MAX_DEGREE = {1: 8, 2: 8, 3: 6}


def supported_cell(mesh: Any, degree: Any) -> ReferenceCell:
    """The reference cell of a mesh and degree, or a ``ValueError`` that says why there is none."""
    if not isinstance(mesh, MeshGeometry):
        raise ValueError(f"mesh must be a Firedrake mesh, not {type(mesh).__name__}")
    name = mesh.ufl_cell().cellname
    if name not in CELLS:
        raise ValueError(
            f"{'prism' if name == 'triangle * interval' else name} cells are not supported: use "
            "intervals, triangles, quadrilaterals, tetrahedra or hexahedra, or extrude intervals "
            "or quadrilaterals"
        )
    dimension, simplex = CELLS[name]
    if mesh.geometric_dimension != dimension:
        raise ValueError(
            f"manifold meshes are not supported: this one has {dimension}D cells in "
            f"{mesh.geometric_dimension}D space"
        )
    if mesh.extruded and mesh.variable_layers:
        raise ValueError("extruded meshes with variable layers are not supported")
    highest = MAX_DEGREE[dimension]
    if isinstance(degree, bool) or not isinstance(degree, int | np.integer):
        raise ValueError(f"degree must be an integer from 0 to {highest}, not {degree!r}")
    if not 0 <= degree <= highest:
        raise ValueError(f"degree must be from 0 to {highest} in {dimension}D, not {degree}")
    return reference_cell(dimension, simplex, int(degree))


def nodal_space(mesh: Any, degree: int, components: int | None = None) -> Any:
    """The DG space on Gauss–Lobatto nodes."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    variant = "gll" if degree else None
    if components is None:
        return FunctionSpace(mesh, family, degree, variant=variant)
    return VectorFunctionSpace(mesh, family, degree, variant=variant, dim=components)


def interpolated(expression: Any, space: Any) -> Function:
    """A new function in a `nodal_space`. Algebra on functions with its nodes needs no kernel."""
    with suppress(NotPointwiseError):
        return _node_by_node(as_ufl(expression), space)
    # ``Function.interpolate`` would take four more copies' worth of memory.
    function = assemble(interpolate(expression, space))
    drop_spare_vector(space)
    return function


def _node_by_node(expression: Expr, space: Any) -> Function:
    if expression.ufl_shape != space.value_shape or expression.ufl_free_indices:
        raise NotPointwiseError("Firedrake says what is wrong with the shape")
    values = {
        f: f.dat.data_ro.reshape(-1, f.function_space().value_size)
        for f in extract_coefficients(expression)
        if isinstance(f, Function) and _nodes(f.function_space()) == _nodes(space)
    }
    function = Function(space)
    ArrayFunction(expression, values)(values, function.dat.data_wo.reshape(-1, space.value_size))
    drop_spare_vector(space)
    return function


def _nodes(space: Any) -> tuple:
    """Equal for spaces that differ only in the length of their vectors."""
    element = space.ufl_element()
    return space.mesh(), element.sub_elements[0] if type(element) is VectorElement else element


def drop_spare_vector(space: Any) -> None:
    """PyOP2 keeps a whole vector of zeros just for its sizes, and makes it again if need be."""
    vars(space.dof_dset).pop("layout_vec", None)


def degree_of(function: Any) -> int:
    """The highest polynomial degree along any axis."""
    return int(np.max(function.ufl_element().degree()))


def owned_cell_count(mesh: Any) -> int:
    """How many cells this rank owns. They come before those of the halo."""
    return int(mesh.cell_set.size) * (mesh.layers - 1 if mesh.extruded else 1)


def cell_dofs(space: Any) -> np.ndarray:
    """``[cell, local dof]`` for all cells, halo included, with extruded columns unrolled."""
    mesh, dofs = space.mesh(), space.cell_node_map().values_with_halo
    if not space.extruded:
        return dofs
    layers = mesh.layers - 1
    steps = np.arange(layers, dtype=dofs.dtype)[:, None]
    if mesh.extruded_periodic and space.offset_quotient is not None:
        steps = (steps + space.offset_quotient) % layers - space.offset_quotient % layers
    return (dofs[:, None] + steps * space.offset).reshape(-1, dofs.shape[1])


def dofs_at(space: Any, points: np.ndarray) -> np.ndarray:
    """``[cell, point]``: the degrees of freedom of a Lagrange space at reference points."""
    nodes = np.zeros((1, 0))
    for factor in _factors(space.finat_element):
        more = nodes_of(factor)
        nodes = np.hstack([np.repeat(nodes, len(more), axis=0), np.tile(more, (len(nodes), 1))])
    return cell_dofs(space)[:, match_points(points, nodes)]


def values_at(function: Any, points: np.ndarray) -> np.ndarray:
    """``[cell, point, component]``: a Lagrange vector field at reference points of all cells."""
    space = function.function_space()
    basis, first = np.ones((len(points), 1)), 0
    for factor in _factors(space.finat_element):
        dimension = factor.get_reference_element().get_spatial_dimension()
        more = factor.tabulate(0, points[:, first : first + dimension])[(0,) * dimension].T
        basis = (basis[:, :, None] * more[:, None]).reshape(len(points), -1)
        first += dimension
    data = function.dat.data_ro_with_halos.reshape(-1, space.value_size)[cell_dofs(space)]
    return basis @ data


def _factors(element: Any) -> list:
    """The FIAT elements on simplices whose tensor product a FInAT element is."""
    for wrapped in ("base_element", "product", "element"):
        if hasattr(element, wrapped):
            return _factors(getattr(element, wrapped))
    if hasattr(element, "factors"):
        return [leaf for factor in element.factors for leaf in _factors(factor)]
    return [element.fiat_equivalent]


def place_of_highest(comm: Any, found: tuple[float, np.ndarray | None]) -> str:
    """For a message: where the highest of each rank's value is."""
    _, point = max(comm.allgather(found), key=lambda each: each[0])
    return format_point(point)


def format_point(point: np.ndarray) -> str:
    """A position for a message."""
    return f"({', '.join(f'{x:.6g}' for x in point)})"
