"""Measure the figures in docs/performance.md. The machine should be otherwise idle."""

import diagnostics
import kernel_profile
import low_beta
import pages
import resources
import speed
import time_to_error
import work_precision

SECTIONS = {
    "time-to-error": time_to_error.time_to_error,
    "stage-times": speed.stage_times,
    "dual-energy": low_beta.costs,
    "diagnostics": diagnostics.costs,
    "work-precision": work_precision.work_precision,
    "filter-algorithms": speed.filter_algorithms,
    "vectorisation": kernel_profile.vectorisation,
    "start-up": resources.start_up,
    "size": resources.size,
    "ranks": resources.ranks,
}

if __name__ == "__main__":
    pages.main("performance.md", SECTIONS, __doc__)
