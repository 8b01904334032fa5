"""Bringing shed load back: highest priority first, one bus at a time, in steps that the generators can take.

Every bus with load to restore bids, and the highest bid crosses the graph with the totals. A bid ranks by grade,
then by whether the load can return now, then by bus number.
"""

import math

from controller.core.decide.decisions import OPERATOR
from controller.core.decide.swing import swing_of
from controller.core.discover.picture import Picture
from controller.core.measure.loads import Books
from controller.core.plan import Plan
from grid_models.site.equipment import MAX_GRADES

# As shares of the distance from nominal to the trigger: how far frequency may stray and still be healthy, how far
# it may be off for a step to start, and the dips allowed for a step of several loads and for a single load.
_HEALTHY = 0.9
_SETTLED = 0.25
_STEP_DIP = 0.3
_SINGLE_DIP = 0.6
# With the grid connected, a step is this share of the load, which keeps the inrush of a whole site apart.
_GRID_STEP = 0.1
# A bid must have led for this long, beyond its way across the graph and back, so that no two buses both lead.
_LEAD_S = 0.5
# The hold after an operator's word: only long enough to see that frequency is steady.
_ASKED_HOLD_S = 1.0
# Storage on setpoints answers only after frequency has moved, so this share of it counts towards a step.
_FAST_SHARE = 0.25
# A bid's bits, from the highest: the grade, whether the load can return now, and the bus.
_GRADE_SHIFT = 12
_READY = 1 << 11
_LAST_BUS = _READY - 1


class Restoration:
    healthy_t: float
    """Since when frequency has been healthy."""
    leading_t: float
    """Since when this bus's bid has been the highest."""
    stepped_t: float
    asked: bool
    forced: bool
    blocked: str | None
    bid: int

    def __init__(self, plan: Plan, me: int) -> None:
        self.me = me
        self.blocks = {load.name: load for load in plan.site.buses[me].blocks}
        self.buses = len(plan.names)
        self.settings = plan.site.restoration
        self.nominal_hz = plan.site.nominal_hz
        self.band_hz = self.nominal_hz - plan.site.protection.trigger_hz
        self.healthy_t = self.leading_t = math.inf
        self.stepped_t = -math.inf
        self.asked = self.forced = False
        self.blocked = None
        self.bid = 0

    @property
    def under_way(self) -> bool:
        return self.asked or bool(self.bid & _READY)

    def ask(self, force: bool) -> None:
        self.asked, self.forced = True, force

    def withdraw(self) -> None:
        self.asked = self.forced = False

    def stand_by(self) -> None:
        """The bus is not armed."""
        self.bid, self.blocked = 0, None

    def interrupt(self) -> None:
        """An event has begun, which also withdraws an operator's word."""
        self.healthy_t = self.leading_t = math.inf
        self.bid = 0
        self.withdraw()

    def waiting(self, loads: Books) -> list[str]:
        """The loads that may return, highest priority first, then smallest first."""
        automatic = self.settings.automatic
        names = [name for name, rule in loads.restorable.items() if self.asked or (automatic and rule != OPERATOR)]
        return sorted(names, key=lambda name: (self.blocks[name].grade, loads.kw[name]))

    def step(self, picture: Picture, best_bid: int, changed_t: float, clock_s: float) -> list[str]:
        """Bid, and give the loads to close now. ``changed_t`` is when the island's shed load last changed."""
        t, loads = picture.t, picture.loads
        off_hz = abs(picture.hz - self.nominal_hz) if picture.series else math.inf
        self.healthy_t = min(self.healthy_t, t) if off_hz < _HEALTHY * self.band_hz else math.inf
        self.blocked = None
        waiting = self.waiting(loads)
        if not waiting:
            self.asked = self.forced = self.asked and loads.moving
            self.leading_t = math.inf
            self.bid = 0
            return []
        grade = self.blocks[waiting[0]].grade
        held = t - self.healthy_t >= (_ASKED_HOLD_S if self.asked else self.settings.hold_s)
        names = self._fitting(picture, loads, [n for n in waiting if self.blocks[n].grade == grade]) if held else []
        self.bid = (MAX_GRADES + 1 - grade) << _GRADE_SHIFT | _READY * bool(names) | _LAST_BUS - self.me
        self.leading_t = min(self.leading_t, t) if self.bid > best_bid else math.inf
        settled = off_hz < _SETTLED * self.band_hz or picture.grid == "connected" or self.forced
        if not (
            names
            and t - self.leading_t > _LEAD_S + 2 * picture.age_s
            and t - max(changed_t, self.stepped_t) >= self.settings.step_s
            and not loads.moving
            and (settled or picture.hz > self.nominal_hz)
            and self._has_the_floor(picture, clock_s)
        ):
            return []
        self.stepped_t = t
        return names

    def _has_the_floor(self, picture: Picture, clock_s: float) -> bool:
        """Only one group can hold most of an island. Other groups need an operator, and take turns by the clock."""
        if 2 * picture.totals.members.bit_count() > len(picture.island.buses):
            return True
        if not self.asked:
            self.blocked = "most of the island's buses are out of reach"
        return self.asked and int(clock_s / self.settings.step_s) % self.buses == self.me

    def _fitting(self, picture: Picture, loads: Books, names: list[str]) -> list[str]:
        swing, fast_kw = swing_of(picture, 0, math.inf), picture.totals.fast_kw
        reserve_kw = (swing.headroom_kw + fast_kw) / self.settings.reserve_factor
        step_kw = min(swing.tolerable_kw(_STEP_DIP * self.band_hz) + _FAST_SHARE * fast_kw, reserve_kw)
        single_kw = min(swing.tolerable_kw(_SINGLE_DIP * self.band_hz) + _FAST_SHARE * fast_kw, reserve_kw)
        if picture.grid == "connected":
            step_kw, single_kw = _GRID_STEP * picture.island.load_kw, math.inf
        # A load may come back drawing more than it did when it went, so the larger figure counts.
        sizes_kw = [max(loads.kw[name], self.blocks[name].kw) for name in names]
        if sizes_kw[0] > single_kw and not self.forced:
            cause = "the reserve" if sizes_kw[0] > reserve_kw else "what the generators can take in one step"
            self.blocked = f"the next load, {sizes_kw[0]:.0f} kW, is more than {cause}"
            return []
        count = 1
        while count < len(names) and sum(sizes_kw[: count + 1]) <= step_kw:
            count += 1
        return names[:count]
