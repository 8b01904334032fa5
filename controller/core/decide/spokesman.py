"""Which bus chooses for the island, where loads go by name.

Two buses that chose at once might choose different loads, and both would go. So they are graded in time, as relays in
series are: the most senior acts at once, and each of the others only if the demand outlasts its own delay.
"""

import math

from controller.core.decide.allocation import Allocation
from controller.core.decide.selection import candidates, select
from controller.core.discover.picture import Picture
from controller.core.discover.transfer_trips import RULES, TransferTrip
from controller.core.plan import Plan

# Beyond this many grades a bus would wait too long, and it is rare for so many before it to stay silent.
_GRADES = 4


class Spokesman:
    wanted_t: float
    """Since when there has been a demand that nobody has met."""

    def __init__(self, plan: Plan, me: int, allocation: Allocation) -> None:
        self.plan, self.me, self.allocation = plan, me, allocation
        self.wanted_t = math.inf

    def rest(self) -> None:
        self.wanted_t = math.inf

    def speak(self, picture: Picture, rule: str, extra_kw: float, deficit_kw: float) -> list[TransferTrip] | None:
        """The transfer trip, once it is this bus's turn; None where loads go by the common order instead."""
        named = candidates(picture, picture.island) if rule in RULES and not self.allocation.let_down else None
        if named is None or self.me not in named[1]:
            return None
        loads, acting = named
        t = picture.t
        self.wanted_t = min(self.wanted_t, t)
        if t - self.wanted_t < min(acting.index(self.me), _GRADES) * (picture.age_s + self.plan.slot_s):
            return []
        chosen = select(loads, extra_kw, deficit_kw, picture.load_kw)
        if not chosen.mask:
            return []
        self.rest()
        total_kw = self.allocation.ledger.shed_kw + chosen.kw
        return [TransferTrip(t, rule, self.me, 0, total_kw, chosen.mask, chosen.spared)]
