"""What each tie, source and bus is doing, passed from bus to bus a few entries in a frame.

The totals cannot say which machine carries what, or which loads are on. An entry comes from the bus that meters its
subject, whenever that has changed and once a second, and everyone passes it on. A frame holds only a few, so its cost
does not grow with the site; the entries' lifetime does.
"""

import math
import struct
from dataclasses import dataclass
from itertools import islice

from comms.frame import Block, block_size
from controller.core.discover.body import milliseconds
from controller.core.discover.entries import BusEntry, SupplyEntry, decode_bus, decode_supply, tells_of_loss
from controller.core.plan import Plan

KIND = 1
"""Of its blocks, among a frame's extensions."""
_HEAD = struct.Struct("!HHH")
"""The entry's number, its version, and its age in ms."""
# Enough for a small site's news in one frame, at about 250 bytes.
_PER_FRAME = 4
# An entry is sent this often, which at 30 % loss leaves a neighbour without it once in 37 times. News of a loss is
# sent more often, and first.
_SENDS = 3
_URGENT_SENDS = 8
_REFRESH_S = 1.0
# It is stale after this many refreshes have gone missing.
_MISSED_REFRESHES = 3.5
# Versions wrap at 16 bits, and one that is less than half way round ahead is the later. They start from the clock,
# which runs faster than they do, so that a daemon that has restarted is ahead of its last run.
_WRAP = 0xFFFF
_HALF_WAY = 0x8000
_VERSIONS_A_SECOND = 50


@dataclass(slots=True)
class Held:
    version: int
    t: float
    """When it was written."""
    data: bytes


class Roster:
    held: dict[int, Held]
    owed: dict[int, int]
    """How many more times to send each entry, the next first."""
    recently_lost: list[int]
    first_version: int

    def __init__(self, plan: Plan, me: int) -> None:
        self.plan = plan
        self.bus_base = len(plan.supplies)
        self.size = self.bus_base + len(plan.names) * plan.lists_buses
        self.mine = {supply.number for supply in plan.supplies_at[me]} | {self.bus_base + me}
        round_s = math.ceil(self.size * _SENDS / _PER_FRAME) * plan.frame_s
        self.refresh_s = max(_REFRESH_S, 2 * round_s)
        self.stale_s = _MISSED_REFRESHES * self.refresh_s + 2 * plan.longest_way * plan.frame_s
        self.held = {}
        self.owed = {}
        self.recently_lost = []
        self.first_version = 0
        self._supplies: dict[int, tuple[Held, SupplyEntry | None]] = {}
        self._buses: dict[int, tuple[Held, BusEntry | None]] = {}

    def start(self, utc_s: float) -> None:
        self.first_version = int(utc_s * _VERSIONS_A_SECOND) & _WRAP

    def supply(self, t: float, number: int) -> SupplyEntry | None:
        """None if it is not known, or stale."""
        held = self.held.get(number)
        if held is None or t - held.t > self.stale_s:
            return None
        known = self._supplies.get(number)
        if known is None or known[0] is not held:
            known = self._supplies[number] = (held, decode_supply(held.data, held.t))
        return known[1]

    def lost(self, t: float) -> list[tuple[int, SupplyEntry]]:
        """The supplies whose loss is still news."""
        entries = ((number, self.supply(t, number)) for number in self.recently_lost)
        return [
            (n, entry)
            for n, entry in entries
            if entry and entry.lost_t is not None and t - entry.lost_t < 2 * self.plan.news_s
        ]

    def bus(self, t: float, bus: int) -> BusEntry | None:
        held = self.held.get(self.bus_base + bus)
        if held is None or t - held.t > self.stale_s:
            return None
        known = self._buses.get(bus)
        if known is None or known[0] is not held:
            known = self._buses[bus] = (held, decode_bus(held.data, len(self.plan.named_at[bus])))
        return known[1]

    def due(self, t: float, number: int) -> bool:
        return number not in self.held or t - self.held[number].t >= self.refresh_s

    def write(self, t: float, number: int, data: bytes) -> bool:
        version = self.held[number].version + 1 & _WRAP if number in self.held else self.first_version
        return self._keep(number, Held(version, t, data))

    def take(self, sent_t: float, block: bytes) -> bool:
        """Take in a neighbour's block; True if it is the first news of a loss."""
        if len(block) < _HEAD.size:
            return False
        number, version, age_ms = _HEAD.unpack_from(block)
        held, t = self.held.get(number), sent_t - age_ms / 1000
        if held and t - held.t < self.stale_s / 2 and not 0 < version - held.version & _WRAP < _HALF_WAY:
            return False
        if number >= self.size or number in self.mine or sent_t - t > self.stale_s:
            return False
        return self._keep(number, Held(version, t, block[_HEAD.size :]))

    def _keep(self, number: int, held: Held) -> bool:
        """True for the first news of a loss that cannot wait."""
        urgent = pressing = False
        if number < self.bus_base and (tells_of_loss(held.data) or number in self.recently_lost):
            before = self.supply(held.t, number)
            self.held[number] = held
            after = self.supply(held.t, number)
            lost = after is not None and after.lost_t is not None
            pressing = after is not None and after.pressing and not (before and before.pressing)
            urgent = pressing or (lost and number not in self.recently_lost)
            self.recently_lost = [other for other in self.recently_lost if other != number] + [number] * lost
        self.held[number] = held
        if urgent:
            self.owed.pop(number, None)
            self.owed = {number: _URGENT_SENDS} | self.owed
        else:
            self.owed[number] = max(self.owed.get(number, 0), _SENDS)
        return pressing

    def blocks(self, t: float, room_bytes: int) -> list[Block]:
        """The next few entries that are owed."""
        blocks, urgent = [], {}
        for number in list(islice(self.owed, _PER_FRAME)):
            held = self.held[number]
            block = (KIND, _HEAD.pack(number, held.version, milliseconds(t - held.t)) + held.data)
            left = self.owed.pop(number) - 1
            if block_size(block) <= room_bytes:
                room_bytes -= block_size(block)
                blocks.append(block)
            if left >= _SENDS:
                urgent[number] = left
            elif left:
                self.owed[number] = left
        if urgent:
            self.owed = urgent | self.owed
        return blocks
