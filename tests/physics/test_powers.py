"""``ρ^γ`` without a logarithm, against exact arithmetic."""

from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firedrake_mhd.physics.powers import coefficients, is_within_reach, relative_power


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.floats(1.0001, 10), st.floats(-60, 60), st.floats(0, 0.6), st.floats(0, 1))
def test_within_reach_the_power_is_right_to_round_off(gamma, scale, decades, place):
    least, greatest = 10**scale, 10 ** (scale + decades)
    density, middle = least + place * (greatest - least), (least + greatest) / 2
    if not is_within_reach(least, greatest, gamma).evaluate((), {}, (), {}):
        assert decades > 0.12
        return
    above, below = relative_power(density, middle, coefficients(gamma))
    exact = (Decimal(density) / Decimal(middle)) ** Decimal(gamma)
    assert above / below == pytest.approx(float(exact), rel=5e-15, abs=0)
