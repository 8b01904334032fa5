"""Which frequency a bus acts on, when its meter and its neighbours' differ."""

import pytest

from controller.core.measure.frequency import Frequency, Report, Votes
from controller.core.plan import Plan
from tests.controller.core.little_sites import works

PLAN = Plan(works(timing={"frequency_step_hz": 0.01}))
POLL_S = 0.02


def after(own_hz, elsewhere_hz, meters=3, low_meters=0, shortage=False, seconds=1.0, wobble_hz=0.01, votes_age_s=0.01):
    """Bus b, after both meters have moved from 50 Hz to these in half of the time."""
    frequency, polls = Frequency(PLAN, 1), round(seconds / POLL_S)
    for n in range(polls):
        t, share = n * POLL_S, min(2 * n / polls, 1)
        hz = 50 + (own_hz - 50) * share + wobble_hz * (n % 2)
        frequency.meter.read(t, {"frequency_hz": hz, "voltage_v": 400 + n % 2}, frequency.elsewhere_hz(t))
        frequency.count_vote(t)
        frequency.offer(t, Report(50 + (elsewhere_hz - 50) * share, t - 0.05, 0, 0))
        frequency.cross_check(t, Votes(meters, low_meters, t - votes_age_s, shortage))
    return frequency, t


@pytest.mark.parametrize(
    ("own_hz", "elsewhere_hz", "votes", "verdict"),
    [
        (49, 50, {"low_meters": 1}, "outvoted"),
        (49, 50, {"low_meters": 1, "meters": 2}, "good"),
        (49, 50, {"low_meters": 2}, "good"),
        (49, 50, {"low_meters": 1, "votes_age_s": 5}, "good"),
        (49, 49.05, {"low_meters": 1}, "good"),
        (50, 49, {"low_meters": 2}, "outvoted"),
        (50, 49, {"low_meters": 1}, "good"),
        (50, 51, {"low_meters": 2}, "good"),
        (50, 49, {"low_meters": 1, "meters": 2, "wobble_hz": 0}, "good"),
        (50, 49, {"low_meters": 1, "meters": 2, "wobble_hz": 0, "shortage": True}, "frozen"),
        (50, 49, {"low_meters": 2, "wobble_hz": 0}, "frozen"),
        (50, 51, {"low_meters": 2, "wobble_hz": 0}, "good"),
    ],
)
def test_it_takes_two_witnesses_to_set_a_meter_aside(own_hz, elsewhere_hz, votes, verdict):
    frequency, t = after(own_hz, elsewhere_hz, **votes)
    assert frequency.verdict(t) == verdict
    assert (frequency.in_use(t) is frequency.borrowed) == (verdict != "good")


def test_a_meter_that_stood_still_is_used_again_only_once_it_moves():
    frequency, t = after(50, 49, low_meters=2, wobble_hz=0)
    for step, hz, verdict in ((1, 50, "frozen"), (2, 49.98, "good")):
        frequency.meter.read(t + step * 2 * POLL_S, {"frequency_hz": hz, "voltage_v": 402 + step}, None)
        frequency.count_vote(t + step * 2 * POLL_S)
        assert frequency.verdict(t + step * 2 * POLL_S) == verdict


def test_a_borrowed_reading_expires():
    frequency, t = after(49, 50, low_meters=1)
    assert frequency.in_use(t + 2) is None


def test_a_dead_bus_borrows_nothing():
    frequency, t = after(50, 49)
    frequency.meter.read(t, {"frequency_hz": None, "voltage_v": 1.0}, 49)
    assert frequency.in_use(t) is None


@pytest.mark.parametrize("report", [Report(49, 1, 1, bus=1), Report(49, 1, hops=6, bus=0)], ids=["its own", "too far"])
def test_some_readings_are_not_worth_borrowing(report):
    assert not Frequency(PLAN, 1).offer(1, report)


@pytest.mark.parametrize(("hz", "later_s"), [(46, POLL_S), (49, 3)])
def test_a_borrowed_series_spans_no_leap_or_gap(hz, later_s):
    frequency, t = after(50, 49)
    frequency.offer(t + later_s, Report(hz, t + later_s, 0, 0))
    assert len(frequency.borrowed.samples) == 1
