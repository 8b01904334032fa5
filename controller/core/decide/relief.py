"""Who sheds for an overloaded source.

Frequency does not show an inverter's overload, so no other bus will make up for a request that comes to nothing, and
there is time for only one more try. That try passes over the buses that let the first one down.
"""

import math

from controller.core.decide import choice
from controller.core.decide.decisions import Decision, Trip
from controller.core.decide.relay import Relay
from controller.core.decide.selection import Candidate, candidates, select
from controller.core.discover.picture import Picture
from controller.core.discover.transfer_trips import TransferTrip
from controller.core.plan import Plan

# A request that brought less than this share of what it asked for was let down.
_DELIVERED = 0.5
# A request that is older than this, which outlasts any meter and engine, was for another overload.
_REMEMBERED_S = 10.0


class Relief:
    asked_t: float
    asked_kw: list[float]
    """What the last request asked of this bus, and of the others."""
    before_kw: list[float]
    """What this bus, and the others, had off until then."""
    asked: list[int]
    """The buses whose loads it named."""
    failed: list[int]
    """The buses that have let a request down in this overload."""

    def __init__(self, plan: Plan, me: int, relay: Relay) -> None:
        self.plan, self.me, self.relay = plan, me, relay
        self.asked_t = -math.inf
        self.asked_kw, self.before_kw = [0.0, 0.0], [0.0, 0.0]
        self.asked, self.failed = [], []

    def ask(self, picture: Picture, subject: int, extra_kw: float) -> list[Decision]:
        """The next request, once the meters have had time to show the last."""
        self._review(picture)
        self.asked_t, self.before_kw = picture.t, _off_kw(picture)
        self.asked_kw, self.asked = [0.0, 0.0], []
        named = candidates(picture, picture.island)
        if named:
            return self._by_name(picture, subject, extra_kw, named[0])
        own = choice.by_priority(picture.loads, extra_kw)
        if own and self.failed and self.me not in self.failed:
            self.asked_kw[0] = picture.loads.total_kw(own)
            called = self.plan.supplies[subject].called
            why = f"{called} could not go on giving so much, and the other buses did not shed their part"
            return list(self.relay.take(picture, Trip(own, "overload", why)))
        if sum(picture.pool_kw) <= sum(picture.shed_kw):
            return []
        own_kw = picture.loads.total_kw(self.relay.allocation.part_of(picture, extra_kw, heard_only=True)[0])
        self.asked_kw = [own_kw, max(extra_kw - own_kw, 0)]
        self.asked = [bus for bus in picture.island.buses if bus != self.me]
        return [TransferTrip(picture.t, "overload", self.me, subject, self.relay.ledger.shed_kw + extra_kw, 0)]

    def _review(self, picture: Picture) -> None:
        if picture.t - self.asked_t > _REMEMBERED_S:
            self.failed = []
            return
        parts = zip(([self.me], self.asked), self.asked_kw, self.before_kw, _off_kw(picture), strict=True)
        for buses, asked_kw, before_kw, off_kw in parts:
            if asked_kw and off_kw - before_kw < _DELIVERED * asked_kw:
                self.failed = sorted({*self.failed, *buses})

    def _by_name(self, picture: Picture, subject: int, extra_kw: float, loads: list[Candidate]) -> list[Decision]:
        bus_of = {load.number: bus for bus, own in enumerate(self.plan.named_at) for load in own}
        trusted = [load for load in loads if bus_of[load[0]] not in self.failed]
        chosen = select(trusted, extra_kw, extra_kw, picture.load_kw)
        rest_kw = extra_kw - chosen.kw
        rest = select([load for load in loads if load not in trusted], rest_kw, rest_kw, picture.load_kw)
        mask = chosen.mask | rest.mask
        for number, _, kw in loads:
            if mask >> number & 1:
                self.asked_kw[bus_of[number] != self.me] += kw
                self.asked = sorted({*self.asked, bus_of[number]} - {self.me})
        total_kw = self.relay.ledger.shed_kw + chosen.kw + rest.kw
        return [TransferTrip(picture.t, "overload", self.me, subject, total_kw, mask, chosen.spared)] if mask else []


def _off_kw(picture: Picture) -> list[float]:
    own_kw = sum(picture.loads.shed_kw)
    return [own_kw, sum(picture.shed_kw) - own_kw]
