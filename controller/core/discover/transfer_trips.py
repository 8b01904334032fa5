"""Transfer trips: one bus has decided for its island, and the others open their part."""

import struct
from dataclasses import dataclass

from comms.frame import Block
from controller.core.discover.body import milliseconds
from controller.core.plan import Plan

KIND = 2
"""Of their blocks, among a frame's extensions."""
RULES = ("pre-armed", "overload", "predictive", "ride-through", "safety")
"""Their places are their codes on the radio, so new ones go at the end."""
_FORM = struct.Struct("!HHH B H H ? f Q")
# A trip is repeated in every frame for this long, beyond its way across the graph. After that frequency has moved on.
_LIFE_S = 0.3
# So many fit in any frame, and no island needs more at once.
_MOST = 4
_NUMBERS = 0x10000


@dataclass(slots=True)
class TransferTrip:
    t: float
    rule: str
    bus: int
    """A bus of the island that it is for."""
    subject: int
    """The supply that was lost or is overloaded, for those rules."""
    total_kw: float
    """What the island will have off in all."""
    mask: int
    """A bit for each named load to open; 0 where loads go by the common order."""
    spared: bool = False
    origin: int = 0
    number: int = 0


class TransferTrips:
    live: list[TransferTrip]
    number: int
    seen: list[tuple[int, int]]
    """The origins and numbers of the latest, so that a copy that comes late is not taken for another."""

    def __init__(self, plan: Plan, me: int) -> None:
        self.plan, self.me = plan, me
        self.life_s = _LIFE_S + plan.longest_way * plan.frame_s
        self.live = []
        self.number = 0
        self.seen = []

    def start(self, utc_s: float) -> None:
        self.number = int(utc_s / self.plan.slot_s) % _NUMBERS

    def current(self, t: float) -> list[TransferTrip]:
        return [trip for trip in self.live if t - trip.t < self.life_s] if self.live else self.live

    def issue(self, trip: TransferTrip) -> None:
        self.number = (self.number + 1) % _NUMBERS
        trip.origin, trip.number = self.me, self.number
        self._keep(trip.t, trip)

    def take(self, sent_t: float, block: bytes) -> bool:
        """Take in a neighbour's block; True if it is new."""
        if len(block) < _FORM.size:
            return False
        origin, number, age_ms, rule, bus, subject, spared, total_kw, mask = _FORM.unpack_from(block)
        if (origin, number) in self.seen or age_ms / 1000 >= self.life_s:
            return False
        plan = self.plan
        if rule >= len(RULES) or max(origin, bus) >= len(plan.names) or subject >= len(plan.supplies):
            return False
        if not 0 <= total_kw <= 2 * plan.site.load_kw or mask >> len(plan.named):
            return False
        trip = TransferTrip(sent_t - age_ms / 1000, RULES[rule], bus, subject, total_kw, mask, spared, origin, number)
        self._keep(sent_t, trip)
        return True

    def _keep(self, t: float, trip: TransferTrip) -> None:
        self.live = [*self.current(t), trip][-_MOST:]
        self.seen = [*self.seen, (trip.origin, trip.number)][-_MOST * _MOST :]

    def blocks(self, t: float) -> list[Block]:
        self.live = self.current(t)
        return [(KIND, _encode(trip, t)) for trip in self.live]


def _encode(trip: TransferTrip, t: float) -> bytes:
    which = (trip.origin, trip.number, milliseconds(t - trip.t))
    return _FORM.pack(*which, RULES.index(trip.rule), trip.bus, trip.subject, trip.spared, trip.total_kw, trip.mask)
