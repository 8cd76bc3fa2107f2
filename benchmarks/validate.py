"""Rerun the experiments behind docs/validation.md."""

import accuracy
import experiments
import pages

SECTIONS = {
    "vortex": experiments.vortex,
    "brio-wu": experiments.brio_wu,
    "orszag-tang": experiments.orszag_tang,
    "shock-cloud": experiments.shock_cloud,
    "blast": experiments.blast,
    "rayleigh-taylor": experiments.rayleigh_taylor,
    "cell-orders": accuracy.cell_orders,
    "wave-orders": accuracy.wave_orders,
    "standard-tests": accuracy.standard_tests,
    "soak": accuracy.random_problems,
}

if __name__ == "__main__":
    pages.main("validation.md", SECTIONS, __doc__)
