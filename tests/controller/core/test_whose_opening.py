"""A breaker is this daemon's to close only if it opened on cue."""

import pytest

from controller.core.measure.breaker import Cause, State
from controller.core.measure.breakers import Breakers
from controller.core.plan import Plan
from tests.controller.core.little_sites import works

PLAN = Plan(works())


def show(breakers, t, closed, name="laundry"):
    breakers.read(t, {f"load.{name}.closed": closed})
    breakers.expire(t)
    return breakers.by_load[name].state


def tripped(hold=False):
    """Bus b, which tripped the laundry at 10 s."""
    breakers = Breakers(PLAN, 1)
    breakers.read(0, {f"load.{name}.closed": True for name in breakers.by_load})
    breakers.trip(10, ["laundry"], "safety", executed=True, hold=hold)
    return breakers


def restarted(breakers, t):
    later = Breakers(PLAN, 1)
    later.recall(t, breakers.memory(0), 0)
    return later


@pytest.mark.parametrize(("t", "state"), [(10.1, State.SHED), (10.6, State.SHED), (11.5, State.STRANDED)])
def test_an_opening_is_ours_only_soon_after_the_trip(t, state):
    assert show(tripped(), t, False) is state


def test_a_write_that_was_refused_opened_nothing():
    breakers = tripped()
    breakers.write_failed(10.02, "laundry", maybe_done=False)
    assert show(breakers, 10.1, False) is State.STRANDED


def test_a_write_that_went_unanswered_may_have_acted_as_late_as_its_timeout():
    breakers = tripped()
    breakers.write_failed(11, "laundry", maybe_done=True)
    assert show(breakers, 11.3, False) is State.SHED


@pytest.mark.parametrize(("t", "state"), [(14, State.SHED), (16, State.STRANDED)])
def test_a_status_may_be_out_of_sight_for_five_seconds(t, state):
    breakers = tripped()
    show(breakers, 10.05, None)
    assert show(breakers, t, False) is state


@pytest.mark.parametrize("statuses", [((10.05, None), (11, True)), ((10.5, True), (12, None))])
def test_once_it_was_seen_to_stay_closed_a_later_opening_is_not_ours(statuses):
    breakers = tripped()
    for t, closed in statuses:
        show(breakers, t, closed)
    assert show(breakers, 13, False) is State.STRANDED


@pytest.mark.parametrize(("t", "state"), [(10.3, State.SHED), (10.7, State.STRANDED)])
def test_a_bounce_is_forgiven_but_not_a_hand_that_closes_and_opens(t, state):
    breakers = tripped()
    show(breakers, 10.06, False)
    show(breakers, 10.1, True)
    assert show(breakers, t, False) is state


def test_a_close_ends_the_trips_claim():
    breakers = tripped()
    show(breakers, 10.06, False)
    breakers.close(10.1, ["laundry"])
    show(breakers, 10.2, True)
    assert show(breakers, 10.3, False) is State.OPEN
    assert breakers.turns == {"laundry": 1}


@pytest.mark.parametrize(("t", "state"), [(12, State.SHED), (16, State.STRANDED), (9, State.STRANDED)])
def test_a_trip_in_flight_outlives_only_a_quick_restart(t, state):
    assert show(restarted(tripped(hold=True), t), t, False) is state


def test_a_restart_keeps_what_is_held_and_what_another_opened():
    breakers = tripped(hold=True)
    show(breakers, 10.01, False, "offices")
    later = restarted(breakers, 11)
    assert later.by_load["laundry"].held
    assert show(later, 11, False, "offices") is State.OPEN


def test_restore_does_not_retry_a_held_breaker():
    breakers = tripped(hold=True)
    show(breakers, 10.06, False)
    breakers.tell(20, "laundry", Cause.OPERATOR_CLOSE)
    breakers.expire(21)
    breakers.tell_all(22, Cause.OPERATOR_RESTORE)
    assert breakers.by_load["laundry"].state is State.FAILED_TO_CLOSE


@pytest.mark.parametrize("one_opens", [False, True])
def test_a_bus_is_passed_over_only_if_none_of_its_breakers_obeys(one_opens):
    breakers = tripped()
    breakers.trip(10, ["offices", "servers"], "safety", executed=True)
    show(breakers, 10.06, not one_opens, "servers")
    breakers.expire(11)
    assert breakers.distrusted is not one_opens
