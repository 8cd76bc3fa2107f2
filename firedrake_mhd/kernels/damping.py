"""The default filter's damping of what no Riemann solver reaches: the inside of a cell.

Both kinds keep the cell's mean.
"""

from ufl import as_vector, dot, min_value, zero
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import SUM
from firedrake_mhd.codegen.pointwise import Scalar
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.kernels.cell import Cell
from firedrake_mhd.kernels.operators import each_product
from firedrake_mhd.meshes.stability import stability_limit
from firedrake_mhd.physics.equations import ENERGY, FIELD, pad
from firedrake_mhd.physics.smoothness import divergence_flux, field_diffusivity, mass_crossing_rate


def damp_finest_modes(cell: Cell, state: Array, mean: Slot, step: Expr) -> None:
    """Damp the finest modes in proportion to how far the flow crosses the cell in `step`.

    HLL damps all jumps at the fast speed, which leaves slow waves nearly continuous and so
    undamped. Aliasing then grows them into stripes. Acting on the new state, rather than as one
    more source, this only ever shrinks modes, and leaves the stability limit alone.
    """
    k, geometry, finest = cell.k, cell.geometry, cell.k.nodal(cell.size)
    scale = 1 / (stability_limit(cell.reference) * cell.nodes)
    for projection, directions in cell.reference.finest_parts:
        flow = k.reduction(SUM)
        drift = zero(cell.size) if geometry.affine else k.reduction(SUM, cell.size)
        with each_product(k, projection, state) as (n, value):
            found = {flow: mass_crossing_rate(cell.state_at(n), geometry.gradients(n, directions))}
            if not geometry.affine:
                found[drift] = geometry.weight(n) * value
            k.accumulate(found, also={finest[n]: value})
        loss = k.variable(min_value(step * scale * flow / mean[0], 1))
        with k.each(cell.nodes) as n:
            k.set(state[n], state[n] - loss * (finest[n] - drift))


def damp_divergence(cell: Cell, source: Array, state: Array, mean: Slot, step: Expr) -> None:
    """Add a `step` of the `divergence_flux` of the field in `source`. None of it leaves the cell.

    Powell's term only carries ``∇·B`` with the flow, so it would pile up where the flow stagnates.
    """
    k, reference, geometry = cell.k, cell.reference, cell.geometry
    size, centre = reference.dimension, cell.equations.state(mean)
    velocity, speed = k.variable(centre.velocity), k.variable(centre.least_fast_speed)
    scale = step / (stability_limit(reference) * reference.stiffness)

    def diffusion(n: Scalar) -> Expr:
        gradients = geometry.gradients(n, reference.directions)
        return scale * field_diffusivity(velocity, speed, gradients) * geometry.inverse_jacobian(n)

    if geometry.affine:
        uniform = k.variable(diffusion(0))
    weighted_div_b = k.nodal()  # times the Jacobian
    for axis, derivative in enumerate(reference.derivatives):
        with each_product(k, derivative, source.part(FIELD.start, size)) as (n, slope):
            so_far = weighted_div_b[n] if axis else 0
            k.set(weighted_div_b[n], so_far + dot(geometry.metric(n)[axis], pad(slope)))

    changing = [*range(FIELD.start, FIELD.start + size), ENERGY.start]

    def store(n: Scalar, change: Expr) -> None:
        k.update({state[n, c]: state[n, c] + change[i] for i, c in enumerate(changing)})

    with k.scope():
        fluxes = k.shared(size * cell.nodes, len(changing))
        with k.each(cell.nodes) as n:
            potential = k.variable(
                (uniform if geometry.affine else diffusion(n)) * weighted_div_b[n]
            )
            for axis, direction in enumerate(geometry.metric(n)):
                flux = divergence_flux(cell.state_at(n), potential, direction)
                k.set(fluxes[axis * cell.nodes + n], as_vector([flux[c] for c in changing]))
        cell.apply_weak(reference.divergence[:, : size * cell.nodes], fluxes, store)
