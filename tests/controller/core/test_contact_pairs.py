"""When a supply's contacts and meter amount to a sure loss, and to how much."""

import pytest

from controller.core.measure.infeed import Infeed
from controller.core.plan import Plan
from tests.controller.core.little_sites import CONTACTS, works

CLOSED, OPEN = {"tie.closed": True, "tie.open": False}, {"tie.closed": False, "tie.open": True}
POLL_S = 0.02


class Tie:
    """It has carried about 100 kW for ``steady_s``, with ``contacts``."""

    def __init__(self, contacts=CLOSED, steady_s=1.0):
        self.feed = Infeed("tie.kw", "tie.closed", Plan(works(timing=CONTACTS)), rating_kw=300, sudden_kw=3)
        self.t, self.kw, self.noise_kw, self.sure = 0.0, 100.0, 0.01, 0
        self.show(contacts)
        self.wait(steady_s)

    def show(self, contacts, rebooting=False, module_sound=True):
        self.feed.read(self.t, contacts, rebooting)
        self.sure += self.feed.sure_loss(self.t, module_sound)

    def wait(self, seconds):
        for _ in range(round(seconds / POLL_S)):
            self.t, self.noise_kw = self.t + POLL_S, -self.noise_kw
            self.show({"tie.kw": self.kw + self.noise_kw})

    @property
    def lost_kw(self):
        return round(self.feed.lost_kw(self.t))


def test_both_contacts_are_one_sure_loss_of_what_was_carried_and_news_for_a_second():
    tie = Tie()
    tie.show(OPEN)
    assert (tie.sure, tie.lost_kw) == (1, 100)
    tie.kw = 0
    tie.wait(1.2)
    assert (tie.sure, tie.lost_kw, tie.feed.is_open(tie.t)) == (1, 0, True)


@pytest.mark.parametrize(("apart_s", "sure"), [(0.06, 1), (0.4, 0)])
def test_the_second_contact_must_follow_the_first_as_a_breakers_does(apart_s, sure):
    tie = Tie()
    tie.show({"tie.closed": False})
    tie.wait(apart_s)
    tie.show({"tie.open": True})
    assert tie.sure == sure


def test_a_first_contact_that_bounces_on_its_way_does_not_spoil_the_trip():
    tie = Tie()
    for contacts in ({"tie.closed": False}, CLOSED, OPEN):
        tie.show(contacts)
        tie.wait(POLL_S)
    assert tie.sure == 1


def test_a_breaker_that_has_only_just_closed_is_not_armed():
    tie = Tie(steady_s=0.3)
    tie.show(OPEN)
    assert tie.sure == 0


@pytest.mark.parametrize("flags", [{"rebooting": True}, {"module_sound": False}])
def test_what_a_restarting_module_shows_is_no_loss(flags):
    tie = Tie()
    tie.show(OPEN, **flags)
    assert tie.sure == 0


@pytest.mark.parametrize("contact", [{"tie.closed": False}, {"tie.open": True}])
@pytest.mark.parametrize(("kw", "after_s", "sure"), [(0, 0, 1), (50, 0, 0), (0, 1.5, 0)])
def test_one_contact_counts_only_if_all_the_power_goes_with_it(contact, kw, after_s, sure):
    tie = Tie()
    tie.show(contact)
    tie.wait(after_s)
    assert tie.lost_kw == 0
    tie.kw = kw
    tie.wait(0.1)
    assert tie.sure == sure


def test_a_lone_contact_is_never_sure():
    tie = Tie({"tie.closed": True})
    tie.kw = 0
    tie.show({"tie.closed": False})
    tie.wait(0.1)
    assert (tie.sure, tie.lost_kw) == (0, 100)


def test_power_that_was_taken_off_first_was_not_lost():
    tie = Tie()
    tie.kw = 0
    tie.wait(0.4)
    assert not tie.feed.is_open(tie.t)
    tie.show(OPEN)
    assert tie.lost_kw == 0


def test_a_meter_that_has_frozen_or_gone_silent_says_nothing_of_what_was_lost():
    frozen, silent = Tie(), Tie()
    frozen.noise_kw = 0
    frozen.wait(1)
    silent.t += 1
    for tie in (frozen, silent):
        tie.show(OPEN)
        assert (tie.sure, tie.lost_kw) == (1, 0)


def test_a_tie_without_supply_counts_as_closed_again_when_its_power_is_back():
    tie = Tie()
    tie.kw = 0
    tie.wait(0.5)
    assert not tie.feed.feel(tie.t, felt=False, abnormal=False)
    assert tie.feed.feel(tie.t, felt=False, abnormal=True)
    assert tie.feed.is_open(tie.t)
    tie.kw = 80
    tie.wait(0.1)
    tie.feed.feel(tie.t, felt=False, abnormal=False)
    assert not tie.feed.is_open(tie.t)


@pytest.mark.parametrize(("changes", "trouble"), [(4, None), (20, "chatter")])
def test_only_contacts_that_go_on_changing_chatter(changes, trouble):
    tie = Tie()
    for n in range(changes):
        tie.show(CLOSED if n % 2 else OPEN)
        tie.wait(0.1)
    assert tie.feed.contacts.trouble(tie.t) == trouble
    tie.wait(1)
    assert tie.feed.contacts.trouble(tie.t) is None
