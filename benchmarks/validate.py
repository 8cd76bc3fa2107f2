"""Rerun the experiments behind docs/validation.md."""

from functools import partial

import boundaries
import experiments
import low_beta
import orders
import pages
import robustness
import shocks

SECTIONS = {
    "vortex": experiments.vortex,
    "brio-wu": experiments.brio_wu,
    "orszag-tang": experiments.orszag_tang,
    "orszag-tang-256": experiments.finest_orszag_tang,
    "shock-cloud": experiments.shock_cloud,
    "blast": experiments.blast,
    "rayleigh-taylor": experiments.rayleigh_taylor,
    "oblique-tubes": shocks.oblique_tubes,
    "quiet-shocks": shocks.quiet_shocks,
    "contacts": shocks.contacts,
    "ringing": shocks.ringing,
    "riemann-solvers": shocks.riemann_solvers,
    "cell-orders": orders.cell_orders,
    "manufactured": orders.manufactured_orders,
    "wave-orders": partial(orders.wave_orders, 2),
    "wave-orders-3d": partial(orders.wave_orders, 3),
    "coarse-waves": orders.coarse_waves,
    "aligned-field": orders.aligned_field,
    "open-box": boundaries.open_box,
    "exact-answers": boundaries.exact_answers,
    "low-beta": low_beta.smooth_flows,
    "low-beta-shocks": low_beta.shocks,
    "magnetosphere": low_beta.magnetosphere,
    "standard-tests": robustness.standard_tests,
    "soak": robustness.random_problems,
}

if __name__ == "__main__":
    pages.main("validation.md", SECTIONS, __doc__)
