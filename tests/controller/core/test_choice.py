from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.core.decide.choice import least_overshoot
from controller.core.decide.swing import Swing


@given(st.lists(st.integers(1, 60), min_size=1, max_size=8), st.integers(1, 150))
def test_the_choice_overshoots_least(sizes, need):
    sums = [sum(part) for count in range(len(sizes) + 1) for part in combinations(sizes, count)]
    best = min((total for total in sums if total >= need), default=sum(sizes))
    assert sum(sizes[n] for n in least_overshoot(sizes, need)) == best


def test_of_equal_loads_the_earlier_go():
    assert least_overshoot([2] * 6, 5) == [0, 1, 2]


@given(st.floats(5, 100), st.floats(0, 30), st.floats(1, 80), st.floats(1, 200), st.floats(10, 200))
def test_the_predicted_dip_is_that_of_the_swing_equation(inertia, damping, ramp, headroom, deficit):
    damping = max(damping, 0.2 * inertia)
    t = dip_hz = 0.0
    while (short_kw := deficit - min(ramp * t, headroom) - damping * dip_hz) > 0.01:
        t, dip_hz = t + 0.005, dip_hz + 0.005 * short_kw / inertia
    assert Swing(inertia, damping, ramp, headroom).dip_hz(deficit) == pytest.approx(dip_hz, rel=0.02, abs=0.02)
