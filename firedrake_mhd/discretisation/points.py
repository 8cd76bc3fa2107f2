"""The kernel that interpolates the velocity at points. Its lanes are points, not cells."""

from math import prod

from ufl import as_vector, dot

from firedrake_mhd.codegen.builder import SUM, KernelBuilder
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.meshes.monomials import monomials_of


def velocity_at_points(k: KernelBuilder, scheme: Scheme) -> None:
    """Each point has the address of its cell in a register, and its reference coordinates."""
    cell, equations, basis = scheme.shape.cell, scheme.equations, monomials_of(scheme.shape.cell)
    size, register = cell.dimension, k.whole_argument("whole_register")
    address, *local = k.cell_argument("places", 1 + size).view(0, 1 + size)[0]
    offsets = [2 * (x - float(centre)) for x, centre in zip(local, basis.centre[:, 0], strict=True)]
    terms = (
        prod(x for x, n in zip(offsets, powers, strict=True) for _ in range(n))
        for powers in basis.powers
    )
    monomials, first = k.variable(as_vector(list(terms))), k.index(address)
    velocity = k.reduction(SUM, size)
    with k.each(cell.node_count) as n:
        node = k.strided(register, first + n * (equations.size * k.lanes), equations.size)
        weight = dot(k.table(basis.from_nodes.T)[n], monomials)
        k.accumulate({velocity: weight * as_vector(list(equations.state(node).velocity)[:size])})
    k.set(k.cell_argument("velocities", size, written=True).view(0, size)[0], velocity)
