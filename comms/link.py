"""The MMST link: slots, who is being heard, and retransmission of lost data. It has no socket and no clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from comms import frame as wire
from comms.frame import BITMAP_BITS, Block, Frame, FrameError
from comms.slot_clock import SlotClock
from comms.slots import Schedule

_SKEW_SAMPLES = 50
# Probing costs other links a few frames, so it slows down once a neighbour looks dead rather than misaligned.
_EAGER_S = 3.0
_EAGER_PROBES = 4
_IDLE_PROBES = 24


@dataclass(slots=True)
class Peer:
    heard_t: float = -math.inf
    settings_differ: bool = False
    layout_differs: bool = False
    skew_s: float = 0.0
    """How far its UTC is ahead of ours: the best of the last batch of samples."""
    best_skew_s: float = -math.inf
    samples: int = 0
    newest: int = 0
    have: int = 0
    """Bit n is set if its data of index ``newest - n`` has arrived."""


def silence_s(schedule: Schedule, slot_s: float) -> float:
    """How long a link may be silent and still count. Ten losses in a row are rare even at 30 %."""
    return max(0.2, 10.5 * schedule.slots * slot_s)


class Link:
    """One agent's end of its links."""

    clock: SlotClock
    peers: dict[int, Peer]
    started_t: float
    unconfirmed: dict[int, tuple[bytes, list[int]]]
    """Data by index, with the neighbours that have not confirmed it."""
    sent: int
    received: int

    def __init__(
        self,
        schedule: Schedule,
        me: int,
        neighbours: Sequence[int],
        rank: Sequence[int],
        slot_s: float,
        digests: tuple[int, int],
        room_bytes: int,
    ) -> None:
        self.me = me
        self.layout, self.settings = digests
        self.room_bytes = room_bytes
        self.retransmits = schedule.retransmits
        self.silence_s = silence_s(schedule, slot_s)
        self.seniors = sorted((near for near in neighbours if rank[near] < rank[me]), key=lambda near: rank[near])
        self.clock = SlotClock(schedule, me, slot_s)
        self.peers = {near: Peer() for near in neighbours}
        self.started_t = 0.0
        self.unconfirmed = {}
        self.sent = self.received = 0

    def start(self, t: float, utc_offset_s: float) -> None:
        self.started_t = t
        self.clock.start(t, utc_offset_s)

    def alive(self, t: float, neighbour: int) -> bool:
        return t - self.peers[neighbour].heard_t < self.silence_s

    def take_turn(self, t: float) -> tuple[int, int | None] | None:
        """The data index and receiver, if a frame is to be sent now."""
        probe_every = 0
        for peer in self.peers.values():
            if t - peer.heard_t > self.silence_s:
                silent_s = t - max(peer.heard_t, self.started_t)
                if silent_s > self.silence_s:
                    probe_every = min(
                        probe_every or _IDLE_PROBES, _EAGER_PROBES if silent_s < _EAGER_S else _IDLE_PROBES
                    )
        return self.clock.take_turn(t, probe_every)

    def compose(self, t: float, index: int, data: bytes, body: bytes, extensions: tuple[Block, ...] = ()) -> bytes:
        """The frame for this turn, with as much unconfirmed history as fits, oldest first."""
        status: tuple[tuple[int, int], ...] = ()
        history: tuple[tuple[int, bytes], ...] = ()
        if data and self.retransmits:
            status = tuple((near, _shifted(peer.have, index - peer.newest)) for near, peer in self.peers.items())
            self.unconfirmed = {
                old: entry for old, entry in self.unconfirmed.items() if entry[1] and 0 < index - old < BITMAP_BITS
            }
            used = wire.size(len(status), len(data), len(body)) + wire.extension_size(extensions)
            fits = (self.room_bytes - used) // (len(data) + 1)
            history = tuple((old, entry[0]) for old, entry in self.unconfirmed.items())[:fits]
            self.unconfirmed[index] = (data, [near for near in self.peers if self.alive(t, near)])
        self.sent += 1
        clock = self.clock
        return wire.encode(
            Frame(
                self.layout,
                self.settings,
                t + clock.offset_s,
                clock.correction_s,
                index,
                status,
                data,
                history,
                body,
                extensions,
            )
        )

    def open(self, sender: int, payload: bytes) -> Frame:
        """Raises ``FrameError``. The sender counts as heard only once the caller has read the body, and accepts it."""
        peer = self.peers.get(sender)
        if peer is None:
            raise FrameError("not a neighbour")
        frame = wire.decode(payload)
        peer.layout_differs = frame.layout != self.layout
        if peer.layout_differs:
            raise FrameError("layout")
        return frame

    def accept(self, t: float, sender: int, frame: Frame) -> list[tuple[int, bytes]]:
        """The frame's data by index that had not arrived before."""
        peer = self.peers[sender]
        peer.settings_differ = frame.settings != self.settings
        peer.heard_t = t
        self.received += 1
        self._compare_clocks(t, sender, peer, frame)
        if not frame.data:
            return []
        for near, bitmap in frame.status:
            if near == self.me:
                for index, (_, lacking) in self.unconfirmed.items():
                    if (
                        sender in lacking
                        and 0 <= frame.index - index < BITMAP_BITS
                        and bitmap >> frame.index - index & 1
                    ):
                        lacking.remove(sender)
        peer.have, peer.newest = _shifted(peer.have, frame.index - peer.newest), frame.index
        fresh = []
        for index, data in (*frame.history, (frame.index, frame.data)):
            bit = 1 << frame.index - index
            if not peer.have & bit and frame.index - index < BITMAP_BITS:
                peer.have |= bit
                fresh.append((index, data))
        return fresh

    def _compare_clocks(self, t: float, sender: int, peer: Peer, frame: Frame) -> None:
        clock = self.clock
        lead_s = frame.clock_s - clock.offset_s - t
        skew_s = lead_s - frame.correction_s + clock.correction_s
        if skew_s > peer.best_skew_s:
            peer.best_skew_s = skew_s
        peer.samples += 1
        if peer.samples == _SKEW_SAMPLES:
            peer.skew_s, peer.best_skew_s, peer.samples = peer.best_skew_s, -math.inf, 0
        for senior in self.seniors:
            if senior == sender:
                clock.follow(t, lead_s)
            if self.alive(t, senior):
                break


def _shifted(bitmap: int, frames: int) -> int:
    if abs(frames) >= BITMAP_BITS:
        return 0
    return (bitmap << frames if frames >= 0 else bitmap >> -frames) & (1 << BITMAP_BITS) - 1
