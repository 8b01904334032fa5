"""Bringing shed load back: highest priority first, one bus at a time, in steps that the generators can take.

Every bus with load to restore bids, and the highest bid crosses the graph with the totals. A bid ranks by grade,
then by whether the load can return now, then by bus number.
"""

import math

from controller.core.decide.decisions import OPERATOR
from controller.core.discover.picture import Picture
from controller.core.measure.loads import Books
from controller.core.operate.step_limits import StepLimits
from controller.core.plan import Plan
from controller.core.tolerances import NOTHING_KW
from grid_models.site.equipment import MAX_GRADES

# As shares of the distance from nominal to the trigger: how far frequency may stray and still be healthy, and how far
# it may be off for a step to start.
_HEALTHY = 0.9
_SETTLED = 0.25
# On a droop line it has settled once it moves more slowly than this, over this long.
_SETTLED_HZ_S = 0.03
_SETTLING_S = 2.0
# One low meter is taken for faulty only against two others.
_QUORUM = 3
# A bid must have led for this long, beyond its way across the graph and back, so that no two buses both lead.
_LEAD_S = 0.5
# The hold after an operator's word: only long enough to see that frequency is steady.
_ASKED_HOLD_S = 1.0
# A real machine may dip below the trigger as it takes a step. An event this soon after one is that dip.
_OWN_DIP_S = 3.0
# Load that is shed this soon after a step shows that the step was too much. After so many in a row, the model or a
# meter is wrong, and trying again would only wear the breaker out.
_SETBACK_S = 60.0
_MOST_SETBACKS = 2
# A bid's bits, from the highest: the grade, whether the load can return now, and the bus.
_GRADE_SHIFT = 12
_READY = 1 << 11
_LAST_BUS = _READY - 1


class Restoration:
    limits: StepLimits
    healthy_t: float
    """Since when frequency has been healthy."""
    leading_t: float
    """Since when this bus's bid has been the highest."""
    stepped_t: float
    returned_t: float
    """When load last came back anywhere in the island."""
    disturbed_t: float
    """When frequency last had cause to move."""
    shed_kw: float
    asked: list[str]
    """The loads that were off when an operator asked for restoration. That word covers no others."""
    forced: bool
    setbacks: int
    on_trial: bool
    """Whether the last step has yet to prove itself."""
    blocked: str | None
    bid: int

    def __init__(self, plan: Plan, me: int) -> None:
        self.plan, self.me = plan, me
        self.blocks = {load.name: load for load in plan.site.buses[me].blocks}
        self.settings = plan.site.restoration
        self.nominal_hz = plan.site.nominal_hz
        self.limits = StepLimits(plan)
        self.healthy_t = self.leading_t = math.inf
        self.stepped_t = self.returned_t = self.disturbed_t = -math.inf
        self.shed_kw = 0.0
        self.asked, self.forced = [], False
        self.setbacks, self.on_trial = 0, False
        self.blocked = None
        self.bid = 0

    @property
    def under_way(self) -> bool:
        return bool(self.asked or self.bid & _READY)

    def ask(self, loads: Books, force: bool) -> None:
        self.asked, self.forced = list(loads.restorable), force

    def withdraw(self) -> None:
        self.asked, self.forced = [], False

    def note_trip(self, names: list[str], by_operator: bool) -> None:
        self.asked = [name for name in self.asked if name not in names]
        if not by_operator:
            self._interrupt()

    def stand_by(self) -> None:
        """The bus is not armed."""
        self.bid, self.blocked = 0, None

    def note_event(self, t: float) -> None:
        self.leading_t, self.bid, self.disturbed_t = math.inf, 0, t
        if not (self.plan.real_machines and t - self.returned_t < _OWN_DIP_S):
            self._interrupt()

    def _interrupt(self) -> None:
        """Trouble starts the hold afresh, and withdraws an operator's word."""
        self.healthy_t = self.leading_t = math.inf
        self.withdraw()

    def follow(self, picture: Picture, in_event: bool) -> None:
        """Watch frequency and the island's shed load, in an event too."""
        shed_kw, t = sum(picture.shed_kw), picture.t
        if in_event and shed_kw > self.shed_kw + NOTHING_KW:
            self._interrupt()
            self.setbacks, self.on_trial = self.setbacks + self.on_trial, False
        elif shed_kw < self.shed_kw - NOTHING_KW:
            self.returned_t = t
            self.on_trial |= not in_event
        if picture.grid == "connected" or (self.on_trial and t - self.returned_t > _SETBACK_S):
            self.setbacks, self.on_trial = 0, False
        self.shed_kw = shed_kw
        counts = self._healthy(picture) and not (in_event and self.healthy_t == math.inf)
        self.healthy_t = min(self.healthy_t, t) if counts else math.inf

    def _healthy(self, picture: Picture) -> bool:
        """By this bus's frequency, and by its neighbour's unless that one is alone against two others."""
        if picture.series is None:
            return False
        totals, elsewhere_hz, plan = picture.totals, picture.local.elsewhere_hz, self.plan
        band_hz = _HEALTHY * plan.band_hz
        least_hz = (
            plan.continuous_hz if plan.continuous_hz < plan.site.protection.trigger_hz else self.nominal_hz - band_hz
        )
        if (
            elsewhere_hz is not None
            and elsewhere_hz <= least_hz
            and not (totals.low_meters == 1 and totals.meters >= _QUORUM)
        ):
            return False
        return least_hz < picture.hz < self.nominal_hz + (self.nominal_hz - least_hz)

    def waiting(self, loads: Books) -> list[str]:
        """The loads that may return, highest priority first, then smallest first."""
        automatic, asked = self.settings.automatic, set(self.asked)
        names = [name for name, rule in loads.restorable.items() if name in asked or (automatic and rule != OPERATOR)]
        return sorted(names, key=lambda name: (self.blocks[name].grade, loads.kw[name]))

    def wait_s(self, t: float, loads: Books) -> float | None:
        """The least time until this bus's next load returns; None if none is on its way."""
        if self.healthy_t == math.inf or self.blocked or not self.waiting(loads):
            return None
        held_t = self.healthy_t + (_ASKED_HOLD_S if self.asked else self.settings.hold_s)
        return round(max(held_t - t, max(self.returned_t, self.stepped_t) + self.settings.step_s - t, 0), 1)

    def refusal(self, picture: Picture, name: str) -> str | None:
        """Why the sources could not take this load back now."""
        return self.limits.refusal(picture, self.blocks[name])

    def step(self, picture: Picture, best_bid: int, changed_t: float, clock_s: float) -> list[str]:
        """Bid, and give the loads to close now. ``changed_t`` is when the island's shed load last changed."""
        t, loads = picture.t, picture.loads
        self.blocked = None
        waiting = self.waiting(loads) if loads.restorable else []
        if not waiting:
            if not loads.moving:
                self.withdraw()
            self.leading_t, self.bid = math.inf, 0
            return []
        grade = self.blocks[waiting[0]].grade
        held = t - self.healthy_t >= (_ASKED_HOLD_S if self.asked else self.settings.hold_s)
        names = self._fitting(picture, [n for n in waiting if self.blocks[n].grade == grade]) if held else []
        self.bid = (MAX_GRADES + 1 - grade) << _GRADE_SHIFT | _READY * bool(names) | _LAST_BUS - self.me
        self.leading_t = min(self.leading_t, t) if self.bid > best_bid else math.inf
        if not held and t - max(self.disturbed_t, changed_t) > self.settings.hold_s and self.healthy_t == math.inf:
            self.blocked = "frequency is not known to be healthy"
        if not (
            names
            and t - self.leading_t > _LEAD_S + 2 * picture.age_s
            and t - max(changed_t, self.stepped_t) >= self.settings.step_s
            and not loads.moving
            and self._settled(picture, changed_t)
            and self._has_the_floor(picture, clock_s)
        ):
            return []
        self.stepped_t = self.returned_t = self.disturbed_t = t
        return names

    def _settled(self, picture: Picture, changed_t: float) -> bool:
        totals, series = picture.totals, picture.series
        assert series
        if picture.grid == "connected" or self.forced:
            return True
        if totals.meters < 2 and picture.local.moved_t < self.disturbed_t and not self.asked:
            self.blocked = "the only frequency meter has not moved since the last step"
            return False
        if self.plan.real_machines:
            steady = abs(series.slope(_SETTLING_S)) < _SETTLED_HZ_S + self.plan.site.timing.frequency_step_hz / 2
            settled = steady and series.samples[-1][0] > changed_t + _SETTLING_S / 2
            agreed = totals.low_meters == totals.meters
        else:
            settled, agreed = picture.hz > self.nominal_hz - _SETTLED * self.plan.band_hz, False
        agreed |= totals.low_meters == 0 or (totals.low_meters == 1 and totals.meters >= _QUORUM)
        if not (settled and agreed) and picture.t - max(changed_t, self.healthy_t) > 2 * self.settings.hold_s:
            self.blocked = "frequency has not settled" if agreed else "the frequency meters disagree"
        return settled and agreed

    def _has_the_floor(self, picture: Picture, clock_s: float) -> bool:
        """Only one group can hold most of an island. Other groups need an operator, and take turns by the clock."""
        if 2 * picture.totals.members.bit_count() > len(picture.island.buses):
            return True
        if not self.asked:
            self.blocked = "most of the island's buses are out of reach"
        # The second half of a turn is left empty, or one group's last moment would be beside the next one's first.
        turn, gone = divmod(clock_s / self.settings.step_s, 1)
        return bool(self.asked) and turn % len(self.plan.names) == self.me and gone < 1 / 2

    def _fitting(self, picture: Picture, names: list[str]) -> list[str]:
        if self.setbacks >= _MOST_SETBACKS and not self.asked:
            self.blocked = "it had to be shed again each time, and now waits for an operator"
            return []
        if not self.forced and (cause := self.refusal(picture, names[0])):
            self.blocked = cause
            return []
        return names[: self.limits.count(picture, [self.blocks[name] for name in names])]
