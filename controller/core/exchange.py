"""Everything that an agent tells its neighbours and learns from them."""

import math
import struct
from dataclasses import dataclass

from comms import frame as wire
from comms.frame import MAX_DATAGRAM_BYTES, FrameError
from comms.guard import overhead_bytes
from comms.link import Link
from controller.core.consensus import Consensus
from controller.core.plan import Plan
from controller.core.summation import NONE, Branch, Summation
from controller.core.switches import Switches
from controller.core.totals import Packing, Totals
from controller.core.tree import Route, Tree
from controller.messages import Send
from grid_models.errors import InputError

# The body of a frame: its number; the oldest data and the highest bid, each as (value, the neighbour it came from,
# the value without that neighbour); the route (root, hops, age, parent); the frequency in use (Hz, age, hops from
# its meter, that meter's bus). Then a frame number per neighbour, a count per line breaker, and the total.
_BODY = "!H HHH HHH HHHH fHBH"
_FIXED_FIELDS = 15
_NO_FREQUENCY = 0xFF
# Beside load by grade, consensus averages DLSS's deficit, weighted load, shed load and dual variable.
DLSS_VARIABLES = 4


@dataclass(slots=True)
class Report:
    """A frequency reading as it is passed on."""

    hz: float
    t: float
    hops: int
    bus: int


class Exchange:
    link: Link
    summation: Summation
    tree: Tree
    switches: Switches
    consensus: Consensus
    own: int
    bid: int
    reports: dict[int, Report]
    malformed: int

    def __init__(self, plan: Plan, me: int) -> None:
        site = plan.site
        self.plan = plan
        self.me = me
        self.neighbours = site.neighbours[me]
        self.averaging = site.protection.discovery_method == "consensus"
        self.packing = Packing(len(site.buses), site.grades)
        self.consensus = Consensus(plan, me, site.grades + DLSS_VARIABLES)
        self._bodies = {bus: self._body_of(bus) for bus in (me, *self.neighbours)}
        self._my_place = {near: _FIXED_FIELDS + site.neighbours[near].index(me) for near in self.neighbours}
        room_bytes = MAX_DATAGRAM_BYTES - overhead_bytes(len(self.neighbours))
        if wire.size(len(self.neighbours), self.consensus.codec.size, self._bodies[me].size) > room_bytes:
            raise InputError(
                f"site {site.name!r}: bus {plan.names[me]!r} has {len(self.neighbours)} radio links, too many for "
                f"a frame of {MAX_DATAGRAM_BYTES} bytes at a site of this size; 24 always fit"
            )
        self.link = Link(plan.schedule, me, self.neighbours, plan.rank, plan.slot_s, plan.digests, room_bytes)
        frames_kept = math.ceil(self.link.silence_s / plan.frame_s + 3) * len(plan.schedule.turns[me])
        self.summation = Summation(self.packing, me, frames_kept)
        self.tree = Tree(plan, me, self.link.silence_s)
        self.switches = Switches(plan, me)
        self.own = 1 << me
        self.bid = self.malformed = 0
        self.reports = {}
        self._unpacked = (-1, Totals())

    def _body_of(self, bus: int) -> struct.Struct:
        words = len(self.plan.site.neighbours[bus]) + len(self.plan.switched_lines)
        return struct.Struct(f"{_BODY} {words}H {self.packing.size_bytes}s")

    def start(self, t: float, utc_offset_s: float) -> None:
        self.link.start(t, utc_offset_s)
        # Numbering from the clock keeps a neighbour from mistaking a frame sent before a restart for a new one.
        self.summation.sequence = int((t + utc_offset_s) / self.plan.slot_s) % NONE

    def contribute(self, totals: Totals) -> None:
        totals.members = 1 << self.me
        self.own = self.packing.pack(totals)

    def partners(self, t: float) -> list[int]:
        """The neighbours that are being heard and are in this bus's island."""
        since = t - self.link.silence_s
        mask = self.switches.island.mask
        return [near for near, peer in self.link.peers.items() if peer.heard_t > since and mask >> near & 1]

    def gather(self, t: float) -> tuple[Totals, dict[int, Branch]]:
        """The totals now, which the caller must not change, and the branches that they come from."""
        total, used, _ = self._add(t)
        if total != self._unpacked[0]:
            self._unpacked = (total, self.packing.unpack(total))
        return self._unpacked[1], used

    def _add(self, t: float) -> tuple[int, dict[int, Branch], Route | None]:
        partners = self.partners(t)
        route = None
        if self.plan.meshed:
            route, partners = self.tree.choose(t, partners)
        return *self.summation.add(self.own, partners), route

    def send(self, t: float, index: int, to: int | None, report: Report | None, in_event: bool) -> Send:
        total, used, route = self._add(t)
        body = self._bodies[self.me].pack(
            self.summation.publish(total, used),
            *_highest(0, [(_ms(t - branch.oldest_t), near) for near, branch in used.items()]),
            *_highest(self.bid, [(branch.bid, near) for near, branch in used.items()]),
            *((route.root, route.hops, _ms(t - route.root_t), route.parent) if route else (0, 0, 0, NONE)),
            *((report.hz, _ms(10 * (t - report.t)), report.hops, report.bus) if report else (0, 0, _NO_FREQUENCY, 0)),
            *[used[near].sequence if near in used else NONE for near in self.neighbours],
            *self.switches.counts,
            total.to_bytes(self.packing.size_bytes, "little"),
        )
        data = self.consensus.iterate(index, in_event) if self.averaging else b""
        return Send(self.link.compose(t, index, data, body), to)

    def receive(self, t: float, sender: int, payload: bytes) -> bool:
        """Take in a frame; False if it had to be dropped."""
        try:
            body, data = self.link.receive(t, sender, payload)
            self._take(t, sender, body)
            if self.averaging and self.switches.island.mask >> sender & 1:
                for index, values in data:
                    self.consensus.receive(sender, index, values)
        except FrameError:
            self.malformed += 1
            return False
        return True

    def _take(self, t: float, sender: int, body: bytes) -> None:
        layout = self._bodies[sender]
        if len(body) != layout.size:
            raise FrameError("body length")
        f = layout.unpack(body)
        sent_t = t - self.plan.slot_s / 2
        age_ms = f[3] if f[2] == self.me else f[1]
        bid = f[6] if f[5] == self.me else f[4]
        total = int.from_bytes(f[-1], "little")
        self.summation.receive(sender, total, f[0], f[self._my_place[sender]], sent_t - age_ms / 1000, bid)
        if self.plan.meshed:
            self.tree.offers[sender] = Route(f[7], f[8], sent_t - f[9] / 1000, f[10])
        if f[13] != _NO_FREQUENCY and 0 < f[11] < 100 and f[14] < len(self.plan.names):
            self.reports[sender] = Report(f[11], t - f[12] / 10_000, f[13], f[14])
        else:
            self.reports.pop(sender, None)
        if self.switches.counts:
            self.switches.merge(f[-1 - len(self.switches.counts) : -1])


def _ms(seconds: float) -> int:
    return 0 if seconds <= 0 else NONE if seconds > 65 else math.ceil(seconds * 1000)


def _highest(own: int, offers: list[tuple[int, int]]) -> tuple[int, int, int]:
    best, source, second = own, NONE, own
    for value, near in offers:
        if value > best:
            best, source, second = value, near, best
        elif value > second:
            second = value
    return best, source, second
