"""Three kernels that choose each cell's `Switches` before a step, each from the one before."""

from enum import IntEnum
from functools import reduce

from ufl import as_vector, dot, max_value, min_value, sqrt
from ufl.core.expr import Expr

from firedrake_mhd.codegen.builder import SUM, KernelBuilder
from firedrake_mhd.codegen.storage import Array, Slot
from firedrake_mhd.discretisation.cell import Cell
from firedrake_mhd.discretisation.mortars import ANSWERS, Mortar
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.physics import dual_energy
from firedrake_mhd.physics.dual_energy import Switches
from firedrake_mhd.physics.equations import State

SWITCHES = "switches"


class Measure(IntEnum):
    """What `measure_cells` finds."""

    GAS_MACH = 0  #: the `net_compression` over the sound speed
    FIELD_MACH = 1  #: that across B, over the fast speed
    GAS_STRENGTH = 2  #: the whole variation of v across the cell, over the sound speed
    FIELD_STRENGTH = 3  #: over the fast speed
    ROUGHNESS = 4  #: the relative size of the jumps and finest modes of both ρ and P
    PRESSURE_ROUGHNESS = 5  #: that of P alone
    WARMTH = 6
    COLDNESS = 7
    MAGNETISATION = 8  #: the heat and the magnetic energy, over the heat
    NOISE_SCALE = 9  #: the Alfvén speed over ρ


def switches_of(k: KernelBuilder) -> Switches:
    """A cell's, as `choose_switches` has left them."""
    rows = len(Switches._fields)
    return Switches(*k.cell_argument(SWITCHES, rows).view(0, rows)[0])


def measure_cells(k: KernelBuilder, scheme: Scheme) -> None:
    """From the state, its ghosts and its halo."""
    cell = Cell(k, scheme)
    gas = k.shared(cell.nodes, 2)
    parts = k.reduction(SUM, len(cell.energy_parts(cell.current[0])))
    motion, field, strength = k.reduction(SUM, 3), k.reduction(SUM, 3), k.reduction(SUM)
    with k.each(cell.nodes) as n:
        state, share = cell.state_at(n), cell.node_share(n)
        found = {parts: cell.energy_parts(cell.current[n]), strength: state.magnetic_pressure}
        found |= {motion: state.velocity, field: state.magnetic_field}
        k.accumulate(
            {total: share * value for total, value in found.items()},
            also={gas[n]: as_vector([state.density, state.pressure])},
        )
    heat, _, density, *_ = parts
    stiffness = k.variable(max_value(cell.equations.eos.stiffness(heat), 1e-200))
    sound, fast = (sqrt((stiffness + 2 * added) / density) for added in (0, strength))
    direction = k.variable(field / sqrt(dot(field, field) + 1e-200))
    compression, along, variation, *jumps = _on_faces(cell, gas, motion, direction)
    of_velocity, of_field, *of_gas = jumps
    rough = [jump + finest for jump, finest in zip(of_gas, cell.finest(gas), strict=True)]
    across = compression - max_value(along, 0)
    squared_jump = of_velocity + of_field / density
    measures = {
        Measure.GAS_MACH: dual_energy.net_compression(compression, of_velocity, fast) / sound,
        Measure.FIELD_MACH: dual_energy.net_compression(across, squared_jump, fast) / fast,
        Measure.GAS_STRENGTH: variation / sound,
        Measure.FIELD_STRENGTH: variation / fast,
        Measure.ROUGHNESS: min_value(sqrt(rough[0]) / density, sqrt(rough[1]) / stiffness),
        Measure.PRESSURE_ROUGHNESS: sqrt(rough[1]) / stiffness,
        Measure.WARMTH: dual_energy.warmth(dual_energy.coldness(parts)),
        Measure.COLDNESS: dual_energy.coldness(parts),
        Measure.MAGNETISATION: 1 + strength / max_value(heat, 1e-200),
        Measure.NOISE_SCALE: sqrt(2 * strength / density) / density,
    }
    k.set(_written(k, len(Measure)), as_vector([measures[row] for row in Measure]))


def _on_faces(cell: Cell, gas: Array, velocity: Slot, direction: Slot) -> list[Expr]:
    """The fall of v across the cell, its part along B, and the mean squared jumps of v, B, ρ and P.

    The fall is ``−∇·v`` times the cell's width between the faces where v is off its mean.
    """
    k, reference = cell.k, cell.reference
    flows, jumps = k.reduction(SUM, 4), k.reduction(SUM, 4)
    with k.each(reference.face_point_count) as j:
        n, (normal, area) = cell.node_at(j), cell.geometry.face(j)
        inner: State = cell.state_at(n)
        outer = cell.equations.state(cell.behind(j))
        offset = 0.5 * (inner.velocity + outer.velocity) - velocity
        inflow, along = -dot(offset, normal), -dot(offset, direction) * dot(direction, normal)
        weight, size = k.table(reference.face_weights.ravel())[j], abs(inflow)
        differences = (
            outer.velocity - inner.velocity,
            outer.magnetic_field - inner.magnetic_field,
            outer.density - gas[n, 0],
            outer.pressure - gas[n, 1],
        )
        k.accumulate(
            {
                flows: weight * as_vector([area * inflow, area * along, area * size, size]),
                jumps: as_vector([dot(d, d) for d in differences]) / reference.face_point_count,
            }
        )
    inflow, along, weighted, plain = flows
    # A simplex's volume over a face's area is only that share of its height.
    variation = plain * (reference.dimension if reference.simplex else 1)
    scale = variation / max_value(weighted, 1e-300)
    return [scale * inflow, scale * along, variation, *jumps]


def find_shocks(k: KernelBuilder, scheme: Scheme) -> None:
    """Each `Measure` at its greatest nearby, and the `shock_share` in place of each Mach number.

    A shock may compress one cell, and roughen the next. A `warm_front` counts as one of the field.
    """
    found, degree = list(_greatest_nearby(k, scheme)), scheme.shape.cell.degree
    jumps = dual_energy.expected_jumps(found[Measure.GAS_STRENGTH], found[Measure.FIELD_STRENGTH])
    for row, jump in zip((Measure.GAS_MACH, Measure.FIELD_MACH), jumps, strict=True):
        found[row] = dual_energy.shock_share(found[row], found[Measure.ROUGHNESS] / jump, degree)
    front = dual_energy.warm_front(found[Measure.PRESSURE_ROUGHNESS], found[Measure.WARMTH])
    found[Measure.FIELD_MACH] = max_value(found[Measure.FIELD_MACH], front)
    k.set(_written(k, len(Measure)), as_vector(found))


def choose_switches(k: KernelBuilder, scheme: Scheme) -> None:
    """Each reaches one cell further.

    A weak shock makes some of its heat in the ripples beside it. And at a null, which is warm by
    its own field, the errors are those of the field around it.
    """
    nearby = list(_greatest_nearby(k, scheme))
    switches = Switches.of(*nearby[: Measure.GAS_STRENGTH], *nearby[Measure.COLDNESS :])
    k.set(_written(k, len(Switches._fields)), as_vector(switches))


def merge_measures(k: KernelBuilder, scheme: Scheme) -> None:
    """Over mortars: the greatest of each row among the fine cells."""
    mortar, rows = Mortar(k, scheme), len(Measure)
    cells = [mortar.cell_rows(1 + part, rows) for part in range(mortar.parts)]
    merged = k.cell_argument(ANSWERS, rows, written=True).view(0, rows)[0]
    k.set(merged, as_vector([reduce(max_value, row) for row in zip(*cells, strict=True)]))


def _greatest_nearby(k: KernelBuilder, scheme: Scheme) -> Slot:
    """Of each row, over the cell and its face neighbours."""
    faces, rows = scheme.shape.cell.face_count, len(Measure)
    whole, addresses = k.whole_argument("whole"), k.cell_argument("neighbours", faces, integer=True)
    cells = [k.cell_argument("own", rows).view(0, rows)[0]]
    cells += [k.strided(whole, addresses[face], rows) for face in range(faces)]
    return k.variable(as_vector([reduce(max_value, row) for row in zip(*cells, strict=True)]))


def _written(k: KernelBuilder, rows: int) -> Slot:
    return k.cell_argument("found", rows, written=True).view(0, rows)[0]
