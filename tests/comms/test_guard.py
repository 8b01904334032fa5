import random
import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st

from comms.guard import FRESH_S, REASONS, Guard, fresh_for, overhead_bytes

KEY, OTHER_KEY = b"k" * 32, b"o" * 32
FRAME_S = 0.02


def guard(me, start=0, keys=(KEY,), site="site", neighbours=None, **options):
    return Guard(site, me, neighbours or [1 - me], keys, start.to_bytes(8), **options)


class Pair:
    """Two guards that take turns, with a recorder on the air."""

    def __init__(self, loss=0.0, seed=0, frame_s=FRAME_S, **options):
        self.ends = [guard(0, seed, **options), guard(1, seed, **options)]
        self.t, self.loss, self.frame_s, self.random = 0.0, loss, frame_s, random.Random(seed)
        self.recorded = [[], []]

    def frame(self, interfere=lambda receiver: None):
        """One TDMA frame; returns the receivers that accepted."""
        accepted = set()
        for sender in (0, 1):
            self.t += self.frame_s / 2
            datagram = self.ends[sender].seal(b"data", self.t)
            self.recorded[1 - sender].append(datagram)
            interfere(1 - sender)
            if self.random.random() >= self.loss and self.ends[1 - sender].open(datagram, self.t):
                accepted.add(1 - sender)
            interfere(1 - sender)
        return accepted

    def frames_to_link(self, interfere=lambda receiver: None):
        accepted = set()
        for count in range(1, 200):
            accepted |= self.frame(interfere)
            if accepted == {0, 1}:
                return count
        raise AssertionError("never linked")


def linked():
    pair = Pair()
    pair.frames_to_link()
    return pair


@given(st.binary(max_size=1100))
def test_a_payload_comes_through_with_the_stated_overhead(payload):
    pair = linked()
    datagram = pair.ends[0].seal(payload, pair.t)
    assert len(datagram) == len(payload) + overhead_bytes(1)
    assert pair.ends[1].open(datagram, pair.t) == (0, payload)


def test_the_wire_format_is_fixed():
    assert (
        guard(0).seal(b"data", 0).hex()
        == "a7014305749e00001336a26c4481b9ef010000000000000000646174611e24c656ac04230baff738db5ec93fd0"
    )


def test_two_frames_link_a_cold_start():
    assert Pair().frames_to_link() == 2


@pytest.mark.parametrize("end", [0, 1])
@pytest.mark.parametrize("start", range(1, 9))
def test_two_frames_link_an_instant_restart_whichever_way_the_counter_moves(end, start):
    pair = linked()
    pair.ends[end] = guard(end, start)
    assert pair.frames_to_link() <= 2
    assert all(pair.frame() == {0, 1} for _ in range(100))


def test_loss_only_delays_the_handshake():
    counts = []
    for seed in range(200):
        pair = Pair(loss=0.3, seed=seed)
        counts.append(pair.frames_to_link())
        pair.ends[seed % 2] = guard(seed % 2, 1000 + seed)
        counts.append(pair.frames_to_link())
    assert statistics.median(counts) <= 3
    assert max(counts) <= 12


def test_a_linked_pair_drops_nothing_that_loss_lets_through():
    pair = linked()
    pair.loss = 0.5
    before = [end.drops.copy() for end in pair.ends]
    for _ in range(2000):
        pair.frame()
    assert [end.drops for end in pair.ends] == before


@pytest.mark.parametrize("restarted", [(), (0,), (1,), (0, 1)])
def test_no_recorded_frame_is_accepted_again(restarted):
    pair = linked()
    for _ in range(20):
        pair.frame()
    for end in restarted:
        pair.ends[end] = guard(end, 7)
    for _ in range(5):
        for end in (0, 1):
            assert not any(pair.ends[end].open(datagram, pair.t) for datagram in pair.recorded[end])
        last = pair.frame()
    assert last == {0, 1}


def test_a_frame_held_back_expires():
    pair = linked()
    held = pair.ends[0].seal(b"trip", pair.t)
    assert pair.ends[1].open(held, pair.t + FRESH_S + 0.01) is None


@pytest.mark.parametrize("restarted", [(0,), (1,), (0, 1)])
def test_recordings_of_many_runs_neither_keep_a_restart_out_nor_disturb_the_link(restarted):
    pair, runs = Pair(), 6
    for start in range(1, runs + 1):
        pair.ends = [guard(0, start), guard(1, start)]
        for _ in range(10):
            pair.frame()

    def replay(receiver):
        for datagram in pair.random.sample(pair.recorded[receiver][: runs * 10], 30):
            assert pair.ends[receiver].open(datagram, pair.t) is None

    for end in restarted:
        pair.ends[end] = guard(end, 99)
    assert pair.frames_to_link(replay) <= runs + 3
    assert all(pair.frame(replay) == {0, 1} for _ in range(30))


def test_a_link_returns_after_a_long_silence():
    pair = linked()
    pair.loss = 1
    for _ in range(200):
        pair.frame()
    pair.loss = 0
    assert pair.frames_to_link() <= 2


def test_a_slow_schedule_links_with_a_longer_window():
    assert Pair(frame_s=4, fresh_s=fresh_for(4)).frames_to_link() == 2


def test_each_drop_has_its_reason():
    pair = linked()
    me, t = pair.ends[1], pair.t
    good = pair.recorded[1][-1]
    cases = {
        "malformed": good[:20],
        "version": good[:1] + b"\x02" + good[2:],
        "foreign": guard(0, site="other").seal(b"", t),
        "forged": guard(0, keys=[OTHER_KEY]).seal(b"", t),
        "duplicate-bus": guard(1, 5).seal(b"", t),
        "replayed": good,
        "handshake": guard(0, 5).seal(b"", t),
        "own": me.seal(b"", t),
        "not-neighbour": guard(4, neighbours=[1]).seal(b"", t),
    }
    assert set(cases) == set(REASONS) - {"flood"}
    for reason, datagram in cases.items():
        me.drops.clear()
        assert me.open(datagram, t) is None
        assert me.drops == {reason: 1}


def test_rotation_in_stages_loses_no_frame():
    pair = linked()
    for keys in ([KEY, OTHER_KEY], [OTHER_KEY, KEY], [OTHER_KEY]):
        for end in pair.ends:
            end.rekey(keys)
            assert pair.frame() == {0, 1}
    pair.ends[0].rekey([KEY])
    assert pair.frame() == set()


def test_every_changed_bit_and_every_truncation_is_refused():
    pair = linked()
    good = pair.ends[0].seal(b"payload", pair.t)
    for bit in range(8 * len(good)):
        assert pair.ends[1].open((int.from_bytes(good) ^ 1 << bit).to_bytes(len(good)), pair.t) is None
    for length in range(len(good)):
        assert pair.ends[1].open(good[:length], pair.t) is None
    assert pair.ends[1].open(good, pair.t) == (0, b"payload")


@given(st.integers(0, 40), st.binary(max_size=2000))
def test_fuzzed_datagrams_are_counted_and_leave_the_link_working(kept, tail):
    pair = linked()
    pair.ends[1].drops.clear()
    assert pair.ends[1].open(pair.recorded[1][-1][:kept] + tail, pair.t) is None
    assert pair.ends[1].drops.total() == 1
    assert pair.frame() == {0, 1}
