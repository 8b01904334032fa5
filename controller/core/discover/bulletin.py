"""What travels in a frame's extensions, and when it is worth a frame out of turn."""

import math

from comms.frame import Block, block_size
from controller.core.discover import roster, transfer_trips
from controller.core.discover.entries import Answer, BusEntry, SupplyEntry, encode_bus, encode_supply
from controller.core.discover.roster import Roster
from controller.core.discover.transfer_trips import TransferTrip, TransferTrips
from controller.core.measure.instruments import Measurement
from controller.core.measure.sources import SupplyReading
from controller.core.plan import Plan

# A smaller change, as a share of the site's load, of a reading or of the load itself, waits for the next refresh.
_WORTH_TELLING = 0.005
_READING_WORTH_TELLING = 0.03
_LOAD_WORTH_TELLING = 0.1
# Frequency is told only for the check of line breakers, which looks for several times this.
_WORTH_TELLING_HZ = 0.1
# Where a TDMA frame is longer than this, a loss that frequency bears out goes out of turn as a sure one does.
_LONG_FRAME_S = 0.05
# Frames out of turn: so many at once, for a loss, its trip and a second loss, and then this many a second.
_BURST = 4.0
_A_SECOND = 2.0


class Bulletin:
    roster: Roster
    trips: TransferTrips
    pressing: bool
    """Whether there is news that some neighbour has not had."""
    allowance: float
    allowance_t: float

    def __init__(self, plan: Plan, me: int) -> None:
        self.plan, self.me = plan, me
        self.roster = Roster(plan, me)
        self.trips = TransferTrips(plan, me)
        self.pressing = False
        self.allowance, self.allowance_t = _BURST, -math.inf
        self._worth_kw = _WORTH_TELLING * plan.site.load_kw
        self._long_frames = plan.frame_s > _LONG_FRAME_S
        self._passes_on = len(plan.site.neighbours[me]) > 1

    def start(self, utc_s: float) -> None:
        self.roster.start(utc_s)
        self.trips.start(utc_s)

    def post(self, local: Measurement, readings: list[SupplyReading], answers: list[Answer | None]) -> None:
        """Write the entries of this bus's supplies afresh where they are due, or have changed."""
        t = local.t
        for supply, reading, answer in zip(self.plan.supplies_at[self.me], readings, answers, strict=True):
            kw = reading.kw if supply.line is None else answer.kw if answer else None
            entry = SupplyEntry(
                reading.is_open,
                kw,
                reading.lasting_kw,
                reading.lost_t,
                reading.doubt_s,
                reading.sure,
                reading.armed,
                local.mode == "armed",
                answer,
                reading.sure or (self._long_frames and reading.lost_t is not None and bool(local.vote)),
                reading.now_kw,
            )
            old = self.roster.supply(t, supply.number)
            if old is None or self.roster.due(t, supply.number) or self._differ(old, entry):
                self.pressing |= self.roster.write(t, supply.number, encode_supply(entry, t))

    def _differ(self, old: SupplyEntry, new: SupplyEntry) -> bool:
        def outline(entry: SupplyEntry) -> tuple[object, ...]:
            answer = entry.answer and (entry.answer.mask, entry.answer.survivable)
            return (
                entry.is_open,
                entry.kw is None,
                entry.armed,
                entry.obeys,
                entry.lost_t is None,
                entry.pressing,
                answer,
            )

        moved_kw, read_kw = abs((old.kw or 0) - (new.kw or 0)), abs((old.now_kw or 0) - (new.now_kw or 0))
        worth_reading_kw = max(self._worth_kw, _READING_WORTH_TELLING * abs(new.now_kw or 0))
        return outline(old) != outline(new) or moved_kw > self._worth_kw or read_kw > worth_reading_kw

    def post_bus(self, local: Measurement, metered_kw: float | None) -> None:
        loads, number = local.loads, self.roster.bus_base + self.me
        acts = local.series is not None and local.mode != "off"
        available = {name for grade in loads.available for name in grade} if acts and self.plan.named else set()
        kw = [loads.kw[load.name] if load.name in available else 0.0 for load in self.plan.named_at[self.me]]
        drawn_kw = loads.load_kw - sum(loads.shed_kw) if metered_kw is None else metered_kw
        entry = BusEntry(acts, local.mode == "monitor", drawn_kw, kw, metered_kw is not None, local.own_hz)
        old = self.roster.bus(local.t, self.me)
        if (
            old is None
            or self.roster.due(local.t, number)
            or (old.acts, old.monitors) != (entry.acts, entry.monitors)
            or (self.plan.switched_lines and abs((old.hz or 0) - (entry.hz or 0)) > _WORTH_TELLING_HZ)
            or abs(old.load_kw - drawn_kw) > max(self._worth_kw, _READING_WORTH_TELLING * drawn_kw)
            or any(abs(a - b) > _LOAD_WORTH_TELLING * max(a, b) for a, b in zip(old.available_kw, kw, strict=True))
        ):
            self.roster.write(local.t, number, encode_bus(entry))

    def issue(self, trip: TransferTrip) -> None:
        self.trips.issue(trip)
        self.pressing = True

    def take(self, sent_t: float, blocks: tuple[Block, ...]) -> bool:
        """True if they hold news that cannot wait. Kinds that a later release adds are passed over."""
        news = False
        for kind, data in blocks:
            if kind == roster.KIND:
                news |= self.roster.take(sent_t, data)
            elif kind == transfer_trips.KIND:
                news |= self.trips.take(sent_t, data)
        self.pressing |= news and self._passes_on
        return news

    def blocks(self, t: float, room_bytes: int) -> tuple[Block, ...]:
        self.pressing = False
        if not (self.trips.live or self.roster.owed):
            return ()
        blocks = []
        for block in reversed(self.trips.blocks(t)):
            if block_size(block) <= room_bytes:
                room_bytes -= block_size(block)
                blocks.append(block)
        return (*reversed(blocks), *self.roster.blocks(t, room_bytes))

    def may_interrupt(self, t: float) -> bool:
        """Whether to send the pressing news now, out of turn."""
        self.pressing = False
        self.allowance, self.allowance_t = min(self.allowance + (t - self.allowance_t) * _A_SECOND, _BURST), t
        if self.plan.site.radio.in_slots_only or self.allowance < 1:
            return False
        self.allowance -= 1
        return True
