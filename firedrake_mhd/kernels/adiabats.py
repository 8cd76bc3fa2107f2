"""``ρ^γ`` at all nodes of a cell, for which a CPU avoids most logarithms."""

from collections.abc import Callable

from ufl import Not, as_vector, conditional
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import MAX, KernelBuilder
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array
from firedrake_mhd.physics import powers
from firedrake_mhd.physics.constraints import adiabat_of

Nodal = Callable[[Scalar], Expr]


class Adiabats:
    """Each cell chooses its own way, so its result does not depend on the others in its batch."""

    def __init__(self, k: KernelBuilder, gamma: Expr) -> None:
        self._k, self._gamma, self._polynomial = k, gamma, None
        if k.is_sequential:
            self._polynomial = list(k.variable(as_vector(powers.coefficients(gamma))))

    def __call__(self, density: Nodal, least: Expr, spare: Array) -> Nodal:
        """The value at each node, given the `least` density and a nodal array to work in."""
        k, gamma, polynomial = self._k, self._gamma, self._polynomial
        if polynomial is None:
            return lambda n: adiabat_of(density(n), gamma)
        greatest = k.reduction(MAX)
        with k.each(k.nodes) as n:
            k.accumulate({greatest: density(n)})
        is_gentle = powers.is_within_reach(least, greatest, gamma)
        with k.if_any(Not(is_gentle)), k.each(k.nodes) as n:
            k.set(spare[n], adiabat_of(density(n), gamma))
        middle = k.variable(0.5 * (least + greatest))
        at_middle = k.variable(adiabat_of(middle, gamma))

        def at(n: Scalar) -> Expr:
            above, below = powers.relative_power(density(n), middle, polynomial)
            return conditional(is_gentle, at_middle * above / below, spare[n])

        return at
