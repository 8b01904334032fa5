"""This bus's part of what the island must shed.

Buses that cannot be heard are assumed to have reached the same conclusion and shed their part. If they did not, the
frequency shows it, the amount grows, and the buses within reach take their part of that too.
"""

import math

from controller.core.decide import choice
from controller.core.decide.ledger import ASSUMED, HEARD, OWN, Ledger
from controller.core.decide.sharing import quota_kw
from controller.core.discover.picture import Picture, bits
from controller.core.plan import Plan
from controller.core.tolerances import NOTHING_KW

# Buses that are cut off act on the slope alone, which is this much slower and less certain.
_UNHEARD_LATE_S = 0.06
_UNHEARD_DOUBT_S = 0.08
# A grade of which this much is off was meant to go whole; the rest is only late.
_MOSTLY = 0.75
# A grade has been touched once this share of it has gone, which is more than a change in its metered power.
_TOUCHED = 0.01
# Load that went longer ago than this, with no event here, belongs to no event that is about to be confirmed.
_SETTLED_S = 0.5
# Measured power differs a little from the rating that the order was laid out by: this share of the smallest load.
_RATING_SLACK = 0.1
# A transfer trip's answer may be this many lost frames late, and this share of it is as good as all.
_PROMISE_FRAMES = 4
_KEPT_WORD = 0.9


class Allocation:
    missing: int
    missing_kw: list[float]
    shares: list[float]
    """The share of each grade that unheard buses are assumed to have gone to."""
    assumed_kw: list[float]
    before_kw: list[float]
    """Shed load by grade when the event began."""
    boost_kw: float
    waiting_t: float
    wanted_t: float
    promised_kw: float
    promised_t: float
    let_down: bool
    """Whether a transfer trip of this event came to much less than it said."""

    def __init__(self, plan: Plan, me: int, ledger: Ledger) -> None:
        self.plan = plan
        self.me = me
        self.breaker_s = plan.site.timing.breaker_ms / 1000
        self.poll_s = plan.site.timing.poll_ms / 1000
        self.grades = range(plan.site.grades)
        self.ledger = ledger
        self.missing = 0
        self.missing_kw = [0.0 for _ in self.grades]
        self.shares = [0.0 for _ in self.grades]
        self.assumed_kw = [0.0 for _ in self.grades]
        self.before_kw = [0.0 for _ in self.grades]
        self.boost_kw = 0.0
        self.waiting_t = self.wanted_t = self.promised_t = -math.inf
        self.promised_kw = 0.0
        self.let_down = False

    @property
    def earlier_kw(self) -> float:
        """What was off before the event."""
        return sum(self.before_kw)

    def most_kw(self, picture: Picture) -> float:
        """All that the island could have off."""
        return sum(picture.pool_kw) + sum(self.missing_kw)

    def settle_s(self, picture: Picture) -> float:
        """How long it takes for news to reach every bus and their response to come back."""
        return 2 * picture.age_s + 2 * self.poll_s

    def account(self, picture: Picture, in_event: bool) -> None:
        """Bring the ledger up to date with the totals."""
        t, ledger, shed_kw = picture.t, self.ledger, picture.shed_kw
        regrouped = picture.missing != self.missing
        if regrouped:
            self.missing = picture.missing
            missing = bits(picture.missing)
            self.missing_kw = [sum(self.plan.sheddable_kw[bus][grade] for bus in missing) for grade in self.grades]
        if not in_event:
            shares = [
                shed / pool if shed > 0 < pool else 0.0 for shed, pool in zip(shed_kw, picture.pool_kw, strict=True)
            ]
            if shares != self.shares or regrouped:
                self.shares = shares
                self._assume(picture)
        elif regrouped:
            self._assume(picture)
        own_kw = sum(picture.loads.shed_kw)
        heard_kw = max(sum(shed_kw) - own_kw, 0.0)
        if self.promised_kw and (
            not in_event or t - self.promised_t > self.settle_s(picture) + _PROMISE_FRAMES * self.plan.frame_s
        ):
            self.let_down |= self.known_kw(picture) < _KEPT_WORD * self.promised_kw
            self.promised_kw = 0.0
        self.let_down &= in_event
        heard_kw = max(heard_kw, self.promised_kw - own_kw - sum(self.assumed_kw))
        if regrouped:
            # Learning of a bus, or losing it, changes the books and not the load.
            ledger.totals_kw[HEARD:] = [heard_kw, sum(self.assumed_kw)]
        if not in_event:
            ledger.totals_kw[OWN] = own_kw
        age_s = picture.age_s
        ledger.enter(t, OWN, own_kw, self.breaker_s, self.poll_s / 2)
        late_s = 0.0 if self.promised_t == t else age_s / 2
        ledger.enter(t, HEARD, heard_kw, self.breaker_s - late_s, age_s / 2 + self.poll_s / 2)
        ledger.enter(t, ASSUMED, sum(self.assumed_kw), self.breaker_s + _UNHEARD_LATE_S, _UNHEARD_DOUBT_S)
        if not in_event and shed_kw != self.before_kw:
            # What other buses have only just shed belongs to the event that this bus is about to confirm.
            settled = t - ledger.changed_t > _SETTLED_S
            self.before_kw = list(shed_kw if settled else map(min, shed_kw, self.before_kw))

    def _assume(self, picture: Picture) -> None:
        for grade, share in enumerate(self.shares):
            self.assumed_kw[grade] = 0.0
            if share and self.missing_kw[grade]:
                self.assumed_kw[grade] = self._quota_kw(picture, grade, share, bits(self.missing))

    def _quota_kw(self, picture: Picture, grade: int, share: float, of: list[int], without: int = 0) -> float:
        turns = 0 if picture.missing else round(picture.totals.turns)
        return quota_kw(self.plan, picture.island.mask & ~without, grade, turns, share, of)

    def choose(self, picture: Picture, extra_kw: float, insist: bool, urgent: bool) -> list[str]:
        """The loads to open here if the island must shed ``extra_kw`` more.

        With ``insist``, an amount that nobody has taken up moves on along the order until it reaches a bus that will.
        If it is ``urgent``, the buses within reach cover their whole share, and leave no rounding to the others.
        """
        self._push(picture, extra_kw, insist)
        chosen, shares = self.part_of(picture, extra_kw, self.boost_kw, urgent)
        self.shares = list(map(max, self.shares, shares))
        self._assume(picture)
        return chosen

    def part_of(
        self, picture: Picture, extra_kw: float, boost_kw: float = 0, urgent: bool = False, heard_only: bool = False
    ) -> tuple[list[str], list[float]]:
        """This bus's loads for that much more, and the share of each grade that would then be off.

        ``heard_only`` is for a need that buses out of reach cannot know of.
        """
        urgent |= heard_only
        pools_kw, sheds_kw, loads = picture.pool_kw, picture.shed_kw, picture.loads
        chosen, shares = [], [0.0 for _ in self.grades]
        for grade in reversed(self.grades):
            pool_kw = pools_kw[grade] + (0 if heard_only else self.missing_kw[grade])
            room_kw = pool_kw - sheds_kw[grade] - (0 if heard_only else self.assumed_kw[grade])
            take_kw = min(extra_kw, room_kw)
            if take_kw < NOTHING_KW:
                continue
            extra_kw -= take_kw
            shares[grade] = share = min(1 - (room_kw - take_kw - boost_kw) / pool_kw, 1)
            available = loads.available[grade]
            if take_kw == room_kw:
                chosen += available
            elif available:
                own_kw = self._quota_kw(picture, grade, share, [self.me], without=self.missing if urgent else 0)
                quota = own_kw / self.plan.sheddable_kw[self.me][grade]
                slack_kw = _RATING_SLACK * min(loads.kw[name] for name in available)
                owed_kw = quota * loads.pool_kw[grade] - loads.shed_kw[grade] - slack_kw
                chosen += choice.of_grade(loads, grade, min(owed_kw, take_kw))
        return chosen, shares

    def known_kw(self, picture: Picture) -> float:
        """What is off by the totals, and is assumed to be beyond them."""
        return sum(picture.shed_kw) + sum(self.assumed_kw)

    def promise(self, picture: Picture, total_kw: float) -> None:
        """A transfer trip is on its way. It counts as done until the others have had time to say otherwise."""
        self.promised_kw, self.promised_t = max(self.promised_kw, total_kw), picture.t

    def _push(self, picture: Picture, extra_kw: float, insist: bool) -> None:
        t, settle_s = picture.t, self.settle_s(picture)
        if t - self.wanted_t > settle_s or self.ledger.changed_t >= self.waiting_t or not insist:
            self.boost_kw, self.waiting_t = 0.0, t
        elif t - self.waiting_t > settle_s:
            self.boost_kw, self.waiting_t = min(2 * self.boost_kw + extra_kw, picture.island.load_kw), t
        self.wanted_t = t

    def stragglers(self, picture: Picture) -> list[str]:
        """What is left here of a grade that another bus has already gone beyond."""
        pools_kw, sheds_kw = picture.pool_kw, picture.shed_kw
        chosen = []
        beyond = False
        for grade in self.grades:
            if beyond and sheds_kw[grade] >= _MOSTLY * pools_kw[grade]:
                chosen += picture.loads.available[grade]
            beyond |= sheds_kw[grade] > self.before_kw[grade] + _TOUCHED * pools_kw[grade] + NOTHING_KW
        return chosen
