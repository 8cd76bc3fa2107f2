"""The two Runge–Kutta schemes, and which of them a step takes."""

import numpy as np
import pytest

from firedrake_mhd import EntropyFilter, MHDSolver, Primitive
from firedrake_mhd.cases.meshes import box
from firedrake_mhd.time_stepping.runge_kutta import FOUR_STAGES, THREE_STAGES


@pytest.mark.parametrize("scheme", [THREE_STAGES, FOUR_STAGES], ids=["three", "four"])
def test_the_order_is_three_on_an_equation_that_depends_on_time(scheme):
    """``u' = −2 t u²`` has the solution ``1/(1 + t²)``."""

    def error(steps):
        u, dt = 1.0, 1.5 / steps
        for t in dt * np.arange(steps):
            start = u
            for a, h, elapsed in scheme.stages:
                u = a * start + (1 - a) * u - h * dt * 2 * (t + elapsed * dt) * u * u
        return abs(u - 1 / 3.25)

    assert np.log2(error(100) / error(200)) == pytest.approx(3, abs=0.1)
    spans = [stage.span for stage in scheme.stages]
    assert spans == pytest.approx([*(stage.elapsed for stage in scheme.stages[1:]), 1])


@pytest.mark.parametrize(
    ("entropy_filter", "share", "stages"),
    [(None, None, 4), (None, 0.3, 4), (None, 0.18, 3), (EntropyFilter.paper(), None, 3)],
)
def test_a_step_has_the_fewest_stages_that_bear_it(entropy_filter, share, stages, monkeypatch):
    still = Primitive(density=1, pressure=0.6)  # so that a signal crosses a cell in a time of 1/8
    solver = MHDSolver(box("interval", 8), still, entropy_filter=entropy_filter)
    calls, stage = [], solver._backend.stage
    monkeypatch.setattr(solver._backend, "stage", lambda *given: calls.append(stage(*given)))
    size = solver.step(share and share / 8)
    assert len(calls) == stages
    assert 8 * size == pytest.approx(share or {3: 0.9 * 0.209, 4: 0.8 * 0.361}[stages])
