"""What the geometry adds to a stage: in r–z, the correction of `AngularMomentum`."""

from contextlib import AbstractContextManager

from firedrake_mhd.discretisation.angular_momentum import AngularMomentum
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.stage.additions import Additions
from firedrake_mhd.stage.cell import StageCell


def geometric_additions(scheme: Scheme) -> Additions:
    """None in Cartesian coordinates."""
    if not scheme.shape.is_axisymmetric:
        return Additions()
    return Additions(
        after_fluxes=(note_angular_momentum,),
        around_rates=(allow_torque,),
        around_stiff_rates=(allow_torque,),
        after_filter=(correct_angular_momentum,),
    )


def note_angular_momentum(cell: StageCell) -> None:
    """As the fluxes have left it."""
    cell.note(AngularMomentum(cell, cell.state))


def allow_torque(cell: StageCell) -> AbstractContextManager[None]:
    """What other terms change is to stay."""
    return cell.noted(AngularMomentum).external_change()


def correct_angular_momentum(cell: StageCell) -> None:
    """Give back what the viscosity and the filter have taken."""
    cell.noted(AngularMomentum).restore(cell.filter.least_pressure, cell.force)
