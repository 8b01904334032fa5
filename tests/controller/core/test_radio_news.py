"""Roster entries and transfer trips: each is taken once, expires, and is dropped if it makes no sense."""

import math
from dataclasses import replace

import pytest

from controller.core.discover import roster, transfer_trips
from controller.core.discover.bulletin import Bulletin
from controller.core.discover.entries import BusEntry, SupplyEntry, encode_bus, encode_supply
from controller.core.discover.transfer_trips import TransferTrip
from controller.core.plan import Plan
from tests.controller.core.little_sites import works

PLAN = Plan(works())
TRIP = TransferTrip(1.0, "pre-armed", bus=0, subject=1, total_kw=30, mask=0b11)
DIESEL_ENTRY = SupplyEntry(is_open=False, kw=140, lasting_kw=195)
ROOM = 1000


def trip_blocks(trip, t=1.0):
    sender = Bulletin(PLAN, 0)
    sender.issue(replace(trip))
    return sender.blocks(t, ROOM)


def entry_blocks(*entries, number=0):
    """The blocks for each version of one entry, written at 1 s."""
    sender, versions = Bulletin(PLAN, 0), []
    for entry in entries:
        sender.roster.write(1.0, number, encode_bus(entry) if isinstance(entry, BusEntry) else encode_supply(entry, 1))
        versions.append(sender.blocks(1.0, ROOM))
    return versions


def test_a_transfer_trip_is_news_once_and_then_expires():
    bulletin = Bulletin(PLAN, 1)
    assert [bulletin.take(1.0, trip_blocks(TRIP)) for _ in range(2)] == [True, False]
    assert [(each.total_kw, each.mask) for each in bulletin.trips.current(1.1)] == [(30, 0b11)]
    assert bulletin.trips.current(2.0) == []


@pytest.mark.parametrize(
    "change",
    [{"bus": 3}, {"subject": 2}, {"total_kw": -1}, {"total_kw": math.nan}, {"total_kw": 1e6}, {"mask": 1 << 5}],
)
def test_a_transfer_trip_that_does_not_fit_the_site_is_dropped(change):
    assert not Bulletin(PLAN, 1).take(1.0, trip_blocks(replace(TRIP, **change)))


@pytest.mark.parametrize(("at", "spoilt"), [(4, b"\x10\x00"), (6, b"\x09")], ids=["too old", "unknown rule"])
def test_a_transfer_trip_that_cannot_be_obeyed_is_dropped(at, spoilt):
    ((kind, data),) = trip_blocks(TRIP)
    assert not Bulletin(PLAN, 1).take(1.0, ((kind, data[:at] + spoilt + data[at + len(spoilt) :]),))


def test_a_later_releases_kinds_and_fields_are_passed_over():
    ((kind, data),) = trip_blocks(TRIP)
    bulletin = Bulletin(PLAN, 1)
    assert bulletin.take(1.0, ((77, b"new"), (kind, data + b"more")))
    assert bulletin.trips.current(1.0)[0].mask == TRIP.mask


@pytest.mark.parametrize("kind", [roster.KIND, transfer_trips.KIND])
@pytest.mark.parametrize("size", [0, 5, 12])
def test_a_block_that_is_cut_short_is_dropped(kind, size):
    bulletin = Bulletin(PLAN, 1)
    assert not bulletin.take(1.0, ((kind, bytes(size)),))
    assert bulletin.roster.supply(1.0, 0) is None


def test_an_older_version_of_an_entry_does_not_replace_a_newer():
    old, new = entry_blocks(DIESEL_ENTRY, replace(DIESEL_ENTRY, kw=150))
    bulletin = Bulletin(PLAN, 1)
    bulletin.take(1.0, new + old)
    assert bulletin.roster.supply(1.0, 0).kw == 150


def test_entries_expire():
    bulletin = Bulletin(PLAN, 1)
    (supply,), (bus,) = entry_blocks(DIESEL_ENTRY), entry_blocks(BusEntry(True, False, 80, [20]), number=2)
    bulletin.take(1.0, supply + bus)
    assert (bulletin.roster.supply(3.0, 0).kw, bulletin.roster.bus(3.0, 0).load_kw) == (140, 80)
    assert (bulletin.roster.supply(6.0, 0), bulletin.roster.bus(6.0, 0)) == (None, None)


def test_a_loss_is_news_only_for_a_while():
    bulletin = Bulletin(PLAN, 1)
    (blocks,) = entry_blocks(replace(DIESEL_ENTRY, is_open=True, lost_t=1.0, sure=True, pressing=True))
    assert bulletin.take(1.0, blocks)
    assert [len(bulletin.roster.lost(t)) for t in (1.5, 3.5)] == [1, 0]


def test_nobody_else_may_write_a_buss_own_entry():
    bulletin = Bulletin(PLAN, 0)
    bulletin.take(1.0, *entry_blocks(DIESEL_ENTRY))
    assert bulletin.roster.supply(1.0, 0) is None


def test_an_entry_with_an_impossible_figure_is_not_used():
    bulletin = Bulletin(PLAN, 1)
    bulletin.take(1.0, *entry_blocks(replace(DIESEL_ENTRY, lasting_kw=math.inf)))
    bulletin.take(1.0, *entry_blocks(BusEntry(True, False, math.nan, [20]), number=2))
    assert (bulletin.roster.supply(1.0, 0), bulletin.roster.bus(1.0, 0)) == (None, None)
