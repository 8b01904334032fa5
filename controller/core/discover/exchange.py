"""The second stage: everything that an agent tells its neighbours and learns from them."""

import math
from typing import Any

from comms import frame as wire
from comms.frame import MAX_DATAGRAM_BYTES, FrameError
from comms.guard import overhead_bytes
from comms.link import Link
from controller.core.discover.body import NO_FREQUENCY, Body, Head, Layout, highest, milliseconds
from controller.core.discover.bulletin import Bulletin
from controller.core.discover.consensus import Consensus
from controller.core.discover.entries import Answer
from controller.core.discover.grid_watch import GridWatch
from controller.core.discover.line_breakers import LineBreakers
from controller.core.discover.picture import Averages, Picture, bits
from controller.core.discover.radio_faults import WARM_UP_S, RadioFaults
from controller.core.discover.summation import NONE, Branch, Summation
from controller.core.discover.totals import Packing, Totals
from controller.core.discover.transfer_trips import TransferTrip
from controller.core.discover.tree import Route, Tree
from controller.core.measure.frequency import Report
from controller.core.measure.instruments import Measurement
from controller.core.measure.sources import SupplyReading
from controller.core.plan import Island, Plan
from controller.messages import Send
from grid_models.errors import InputError

DLSS_VARIABLES = 4
"""Beside load by grade, consensus averages DLSS's deficit, weighted load, shed load and dual variable."""
# A sent total is kept until its link counts as down, and for this many frames more that may be on their way,
# or were sent out of turn.
_FRAMES_IN_FLIGHT = 7
# Data that is older than two silent links and this many frames for every hop is not being renewed: some daemon on its
# way is passing on its last copy.
_HOP_FRAMES = 4
# No power system runs at this frequency, so a frame that says so is damaged.
_IMPOSSIBLE_HZ = 100


class Exchange:
    link: Link
    summation: Summation
    tree: Tree
    lines: LineBreakers
    consensus: Consensus
    radio_faults: RadioFaults
    grid_watch: GridWatch
    bulletin: Bulletin
    index: int
    """The TDMA frame of the last turn."""
    own: int
    malformed: int

    def __init__(self, plan: Plan, me: int) -> None:
        site = plan.site
        self.plan = plan
        self.me = me
        self.neighbours = site.neighbours[me]
        self.averaging = site.protection.discovery_method == "consensus"
        self.packing = Packing(len(site.buses), site.grades)
        self.consensus = Consensus(plan, me, site.grades + DLSS_VARIABLES)
        self._layouts = {
            bus: Layout(len(site.neighbours[bus]), len(plan.switched_lines), self.packing.size_bytes)
            for bus in (me, *self.neighbours)
        }
        self._my_place = {near: site.neighbours[near].index(me) for near in self.neighbours}
        self._grade_kw = [sum(x.kw for x in site.buses[me].blocks if x.grade == g + 1) for g in range(site.grades)]
        room_bytes = MAX_DATAGRAM_BYTES - overhead_bytes(len(self.neighbours))
        if wire.size(len(self.neighbours), self.consensus.codec.size, self._layouts[me].size) > room_bytes:
            raise InputError(
                f"site {site.name!r}: bus {plan.names[me]!r} has {len(self.neighbours)} radio links, too many for "
                f"a frame of {MAX_DATAGRAM_BYTES} bytes at a site of this size; 24 always fit"
            )
        self.link = Link(plan.schedule, me, self.neighbours, plan.rank, plan.slot_s, plan.digests, room_bytes)
        self.clock = self.link.clock
        frames_kept = math.ceil(self.link.silence_s / plan.frame_s + _FRAMES_IN_FLIGHT) * len(plan.schedule.turns[me])
        self.summation = Summation(self.packing, me, frames_kept)
        self.tree = Tree(plan, me, self.link.silence_s)
        self.lines = LineBreakers(plan, me)
        self.radio_faults = RadioFaults(plan, self.link)
        self.grid_watch = GridWatch(plan)
        self._oldest_s = 2 * self.link.silence_s + _HOP_FRAMES * plan.longest_way * plan.frame_s
        self.bulletin = Bulletin(plan, me)
        plain_bytes = wire.size(
            len(self.neighbours), self.consensus.codec.size * self.averaging, self._layouts[me].size
        )
        self._extension_bytes = wire.extension_room(room_bytes - plain_bytes, len(self.neighbours))
        self.index = 0
        self.own = 1 << me
        self.malformed = 0
        self._unpacked = (-1, Totals())

    @property
    def island(self) -> Island:
        return self.lines.island

    def start(self, t: float, utc_offset_s: float) -> None:
        self.link.start(t, utc_offset_s)
        self.bulletin.start(t + utc_offset_s)
        # Numbering from the clock keeps a neighbour from mistaking a frame sent before a restart for a new one.
        self.summation.sequence = int((t + utc_offset_s) / self.plan.slot_s) % NONE

    def slot_time(self, t: float) -> float:
        """The time on the clock that the buses share."""
        return t + self.clock.offset_s

    def warmed_up(self, t: float) -> bool:
        return t - self.link.started_t > WARM_UP_S

    # What this bus puts in.

    def contribute(self, totals: Totals) -> None:
        totals.members = 1 << self.me
        self.own = self.packing.pack(totals)

    def read_lines(self, positions: dict[int, bool | None]) -> None:
        self.lines.read(positions)

    def post(self, local: Measurement, readings: list[SupplyReading], answers: list[Answer | None]) -> None:
        self.bulletin.post(local, readings, answers)

    def post_bus(self, local: Measurement, metered_kw: float | None) -> None:
        self.bulletin.post_bus(local, metered_kw)

    def issue(self, trip: TransferTrip) -> None:
        self.bulletin.issue(trip)

    def track(self, dlss_terms: list[float]) -> None:
        self.consensus.track([*self._grade_kw, *dlss_terms])

    def start_event_round(self) -> None:
        self.consensus.trigger()

    # What it gets out.

    def gather(self, t: float) -> tuple[Totals, dict[int, Branch]]:
        """The totals now, which the caller must not change, and the branches that they come from."""
        total, used, _ = self._add(t)
        if total != self._unpacked[0]:
            self._unpacked = (total, self.packing.unpack(total))
        return self._unpacked[1], used

    def picture(self, local: Measurement) -> Picture:
        t, consensus = local.t, self.consensus
        totals, used = self.gather(t)
        oldest_t = t
        for branch in used.values():
            oldest_t = min(oldest_t, branch.oldest_t)
        averages = Averages(consensus.x, consensus.in_event_round, consensus.converged) if self.averaging else None
        lines, bulletin, low_grid = self.lines, self.bulletin, self.grid_watch.seen is not None
        news = (bulletin.roster, bulletin.trips.current(t), lines.open_lines)
        return Picture(t, self.plan, lines.island, totals, oldest_t, local, averages, low_grid, *news)

    def watch_grid(self, picture: Picture) -> None:
        self.grid_watch.follow(picture)

    def best_bid(self, t: float) -> int:
        """The other buses' highest bid for the next restoration step."""
        return max((branch.bid for branch in self._add(t)[1].values()), default=0)

    def faults(self, picture: Picture) -> dict[str, str]:
        return self.radio_faults.find(picture) if self.warmed_up(picture.t) else {}

    def status(self, t: float) -> dict[str, Any]:
        """This stage's keys of a ``Status``."""
        names, link = self.plan.names, self.link
        heard = {names[self.me]: 0.0}
        for branch in self._add(t)[1].values():
            age_ms = round((t - branch.oldest_t) * 1000, 1)
            heard |= {names[bus]: age_ms for bus in bits(branch.packed & self.packing.member_mask)}
        return {
            "heard": heard,
            "links": {names[near]: link.alive(t, near) for near in link.peers},
            "lines": {line.name: not self.lines.open_lines >> n & 1 for n, line in enumerate(self.plan.switched_lines)},
        }

    def counters(self) -> dict[str, int]:
        return {
            "frames_sent": self.link.sent,
            "frames_received": self.link.received,
            "frames_malformed": self.malformed,
            "slots_missed": self.clock.missed,
        }

    def _add(self, t: float) -> tuple[int, dict[int, Branch], Route | None]:
        since, mask = t - self.link.silence_s, self.lines.island.mask
        partners = [near for near, peer in self.link.peers.items() if peer.heard_t > since and mask >> near & 1]
        route = None
        if self.plan.meshed:
            route, partners = self.tree.choose(t, partners)
        return *self.summation.add(self.own, partners, t - self._oldest_s), route

    # Frames.

    def take_turn(self, t: float) -> tuple[int, int | None] | None:
        return self.link.take_turn(t)

    def interruption(self, t: float) -> int | None:
        """The data index for a frame out of turn, if there is news that is worth one now."""
        bulletin = self.bulletin
        return (
            self.index if bulletin.pressing and bulletin.may_interrupt(t) and self.index and self.neighbours else None
        )

    def send(self, t: float, index: int, to: int | None, report: Report | None, bid: int, in_event: bool) -> Send:
        total, used, route = self._add(t)
        age = highest(0, [(milliseconds(t - branch.oldest_t), near) for near, branch in used.items()])
        bids = highest(bid, [(branch.bid, near) for near, branch in used.items()])
        way = (route.root, route.hops, milliseconds(t - route.root_t), route.parent) if route else (0, 0, 0, NONE)
        head = Head._make((self.summation.publish(total, used), *age, *bids, *way, *_frequency_fields(t, report)))
        included = [used[near].sequence if near in used else NONE for near in self.neighbours]
        body = self._layouts[self.me].pack(Body(head, included, self.lines.counts, total))
        data = self.consensus.iterate(index, in_event) if self.averaging else b""
        self.index = index
        return Send(self.link.compose(t, index, data, body, self.bulletin.blocks(t, self._extension_bytes)), to)

    def receive(self, t: float, sender: int, payload: bytes) -> tuple[bool, Report | None] | None:
        """Take in a frame: whether it holds a loss or a trip, and its frequency if that is this island's.

        None if it had to be dropped.
        """
        try:
            frame = self.link.open(sender, payload)
            body = self._layouts[sender].unpack(frame.body)
            data = self.link.accept(t, sender, frame)
            report = self._take(t, sender, body)
            news = bool(frame.extensions) and self.bulletin.take(t - self.plan.slot_s / 2, frame.extensions)
            if not self.lines.island.mask >> sender & 1:
                return news, None
            if self.averaging:
                for index, values in data:
                    self.consensus.receive(sender, index, values)
        except FrameError as error:
            self.malformed += 1
            self.radio_faults.dropped(t, sender, str(error))
            return None
        return news, report

    def _take(self, t: float, sender: int, body: Body) -> Report | None:
        head = body.head
        sent_t = t - self.plan.slot_s / 2
        age_ms = head.other_age_ms if head.age_from == self.me else head.age_ms
        bid = head.other_bid if head.bid_from == self.me else head.bid
        mine = body.included[self._my_place[sender]]
        self.summation.receive(sender, body.total, head.sequence, mine, sent_t - age_ms / 1000, bid)
        if self.plan.meshed:
            self.tree.offers[sender] = Route(head.root, head.root_hops, sent_t - head.root_age_ms / 1000, head.parent)
        if body.line_counts:
            self.lines.merge(body.line_counts)
        possible = 0 < head.frequency_hz < _IMPOSSIBLE_HZ and head.frequency_bus < len(self.plan.names)
        if head.frequency_hops == NO_FREQUENCY or not possible:
            return None
        return Report(head.frequency_hz, t - head.frequency_age_100us / 10_000, head.frequency_hops, head.frequency_bus)


def _frequency_fields(t: float, report: Report | None) -> tuple[float, int, int, int]:
    return (
        (report.hz, milliseconds(10 * (t - report.t)), report.hops, report.bus) if report else (0, 0, NO_FREQUENCY, 0)
    )
