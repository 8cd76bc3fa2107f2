"""What diffusion's kernels read and write, beside the state."""

from enum import IntEnum

from ufl import as_vector, min_value
from ufl.core.expr import Expr

from firedrake_mhd.codegen.parameters import Parameter
from firedrake_mhd.codegen.storage import Array
from firedrake_mhd.discretisation.mortars import MortarFluxes
from firedrake_mhd.meshes.geometry_record import CellShape
from firedrake_mhd.terms.diffusion.total_flux import DiffusiveFlux
from firedrake_mhd.time_stepping.rkl2 import SuperStage

DIFFUSION = "diffusion"


class DiffusionReport(IntEnum):
    """The rows of what a cell has to say about diffusion. All but the last combine by maximum."""

    FIRST_RATE = 0  #: at which the stiffest mode decays, at the step's start
    RATE = 1  #: the same, at its highest during the step
    NEGATIVE = 2  #: the number, from 1, of a term whose coefficient is negative at the start
    BEND = 3  #: the squared distance of a super-step's path from a straight line
    VARIATION = 4  #: the squared size of what there is to diffuse
    INVERSE_COLDEST = 5  #: one over the least T at the start, on boundaries too
    HOTTEST = 6
    SWEEP_RATE = 7  #: the `RATE` times the cell's `inverse_sweep`
    CHECKSUM = 8  #: of the coefficients at the start


class Evaluation(IntEnum):
    """The components of the parameter that says where in a step diffusion is evaluated."""

    FIRST = 0  #: at the step's start
    INHERITS = 1  #: within a super-step, which hands on each cell's range of temperature


EVALUATION = Parameter("evaluation", (len(Evaluation),))
WEIGHTS = Parameter("super_stage", (len(SuperStage),))
#: Where the last two stages and this one stand in the span, if the gas is cold. Otherwise zeros.
COLD_SHARES = Parameter("cold_shares", (3,))
#: The least and the greatest T of the whole mesh.
EXTREMES = Parameter("temperature_extremes", (2,))


class HeatColumn(IntEnum):
    """What follows the flux at a face point, if heat is conducted."""

    OUTWARD = 0  #: the most heat that may leave this side
    INWARD = 1  #: the most that may enter it
    COLDEST = 2  #: the least temperature of its cell
    HOTTEST = 3


def face_columns(flux: DiffusiveFlux) -> int:
    """How many values one side keeps at a face point."""
    return flux.columns + (0 if flux.heat is None else len(HeatColumn))


def net_flux(flux: DiffusiveFlux, own: Expr, other: Expr) -> Expr:
    """What leaves by a face point, from the values that its two sides keep."""
    net = as_vector([own[c] - other[c] for c in range(flux.columns)])
    if flux.heat is None:
        return net
    out, into = flux.columns + HeatColumn.OUTWARD, flux.columns + HeatColumn.INWARD
    return flux.limited(net, min_value(own[out], other[into]), min_value(own[into], other[out]))


def crossing_mortars(flux: DiffusiveFlux) -> MortarFluxes:
    """The same through coarse faces."""
    return MortarFluxes("diffusive_mortar_fluxes", flux.columns)


def inner_rows(shape: CellShape, flux: DiffusiveFlux) -> int:
    """How many values the first pass leaves in a cell: its nodes' rates, then its conductance.

    In cylindrical coordinates, its `GeometricSource` follows. Any `heating_rows` come last.
    """
    nodes, columns = shape.cell.node_count, flux.columns
    geometric = (nodes + 1) * columns * shape.is_axisymmetric
    return nodes * columns + 1 + geometric + nodes * flux.heats_at_nodes


def heating_rows(inner: Array, shape: CellShape, flux: DiffusiveFlux) -> Array:
    """The true heating at each node, if the flux `heats_at_nodes`."""
    return inner.view(inner_rows(shape, flux) - shape.cell.node_count)


def geometric_rows(inner: Array, nodes: int, columns: int) -> Array:
    """Those of the `GeometricSource`."""
    return inner.view(nodes * columns + 1, columns)
