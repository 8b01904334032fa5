"""In quiet times: the answer to "what if it goes now?" for each of this bus's ties, generators and line breakers.

The bus that reads a supply's contacts works its answer out, and the roster takes that to the others. So all show the
same answer, and at a loss there is nothing left to agree on.
"""

import math
from dataclasses import dataclass

from controller.core.decide import balance
from controller.core.decide.machines.course import FURTHER_HZ, Course, holding_kw
from controller.core.decide.machines.fleet_model import Fleet, members_of
from controller.core.decide.selection import candidates, select
from controller.core.discover.entries import Answer
from controller.core.discover.picture import Picture
from controller.core.discover.transfer_trips import TransferTrip
from controller.core.measure.sources import SupplyReading
from controller.core.plan import Island, Plan
from controller.core.supplies import Supply, regulates

# The model is run again once the loss or the reserve has moved by this share of the load, or after this long.
_MOVED = 0.01
_SOLVE_EVERY_S = 30.0
# Each answer is looked over this often, and is stale after this many looks that were missed or came to nothing.
_LOOK_S = 0.5
_STALE_LOOKS = 4
# A look waits this long for a moment at which it delays no slot.
_WAIT_S = 0.1
# Armed contacts that have had no answer for this long are an alarm. It outlasts the meters' settling after an event.
_UNANSWERED_S = 10.0
# From a contact's reading to the last coil, over a few hops.
_TRANSFER_S = 0.01
# Without fast contacts the loss is known from power and frequency, a couple of TDMA frames later.
_DISCOVERY_FRAMES = 2


@dataclass(slots=True)
class Worked:
    answer: Answer
    t: float
    solved_t: float
    solved_kw: float
    need_kw: float
    """For a loss of ``solved_kw``."""
    bus: int
    """A bus of the island that would be short."""
    hopeless: bool
    """No source that regulates would be left, so no shedding could help."""
    basis: tuple[int, float, bool]
    """The sources that would be left, a bit each; their reserve; and whether the contacts were armed."""


class Rehearsal:
    worked: list[Worked | None]
    looked_t: list[float]
    misses: list[int]
    """The looks in a row that have left armed contacts without an answer."""

    def __init__(self, plan: Plan, me: int) -> None:
        self.plan, self.me = plan, me
        self.supplies = plan.supplies_at[me]
        self.worked = [None] * len(self.supplies)
        self.looked_t = [-math.inf] * len(self.supplies)
        self.misses = [0] * len(self.supplies)
        self.stale_s = _STALE_LOOKS * _LOOK_S

    def answers(self, t: float) -> list[Answer | None]:
        return [each.answer if each and t - each.t < self.stale_s else None for each in self.worked]

    def due(self, t: float, time_to_spare: bool) -> bool:
        """Polls and slots may keep in step so that there is never time to spare."""
        return bool(self.supplies) and t - min(self.looked_t) >= _LOOK_S + _WAIT_S * (not time_to_spare)

    def forget(self) -> None:
        """The island has changed. A line keeps its last flow, since the roster must tell what it carried."""
        self.worked = [each if s.line is not None else None for s, each in zip(self.supplies, self.worked, strict=True)]

    def look(self, picture: Picture, readings: list[SupplyReading]) -> None:
        """Go over the answer that has waited longest."""
        n = self.looked_t.index(min(self.looked_t))
        self.looked_t[n] = picture.t
        if not readings[n].is_open:
            self.worked[n] = self._work(picture, self.supplies[n], readings[n], self.worked[n])
        self.misses[n] = self.misses[n] + 1 if readings[n].armed and self.worked[n] is None else 0

    def trip(self, picture: Picture, n: int, kw: float | None) -> TransferTrip | None:
        """The transfer trip for a loss of this supply, which gave ``kw``; None if nothing must go, or it is stale."""
        worked, supply = self.worked[n], self.supplies[n]
        if worked is None or picture.t - worked.t >= self.stale_s or not worked.answer.shed_kw:
            return None
        answer = worked.answer
        if kw is not None and supply.line is None and abs(kw - answer.kw) > 2 * _MOVED * self.plan.site.load_kw:
            return None
        off_kw = sum(picture.shed_kw) if supply.line is None else 0.0
        total_kw = off_kw + answer.shed_kw
        return TransferTrip(picture.t, "pre-armed", worked.bus, supply.number, total_kw, answer.mask, answer.spared)

    def faults(self, t: float) -> dict[str, str]:
        found = {}
        for supply, each, misses in zip(self.supplies, self.worked, self.misses, strict=True):
            if misses * _LOOK_S > _UNANSWERED_S:
                text = f"the loss of {supply.called} has no answer, for want of a reading, and so no fast trip."
                found[f"unanswered:{supply.key}"] = text
            elif each and t - each.t < self.stale_s and not (each.answer.survivable or each.hopeless):
                text = f"the loss of {supply.called}, at {abs(each.answer.kw):.0f} kW, could not be survived."
                found[f"unsurvivable:{supply.key}"] = text
        return found

    def _work(self, picture: Picture, supply: Supply, reading: SupplyReading, last: Worked | None) -> Worked | None:
        found = self._exposure(picture, supply, reading)
        if found is None or picture.series is None:
            return None
        island, kw, lost_kw, on_grid = found
        plan, t = self.plan, picture.t
        members = [member for member in members_of(picture, island, math.inf) if member.number != supply.number]
        whole = island is picture.island
        load_kw = picture.load_kw - sum(picture.shed_kw) if whole else _drawn_kw(picture, island)
        fleet = Fleet(plan, members, load_kw)
        basis = (sum(1 << member.number for member in members), fleet.reserve_kw, reading.armed)
        answer = Answer(kw, 0.0, picture.hz, fleet.reserve_kw, 0, survivable=True, spared=False)
        worked = Worked(answer, t, t, lost_kw, 0.0, island.buses[0], False, basis)
        if on_grid or lost_kw <= 0:
            return worked
        generators = [(member, plan.supplies[member.number].generator) for member in members]
        if any(g and g.metered and regulates(g) and not member.seen for member, g in generators):
            return None
        worked.hopeless = not (fleet.inertia and (fleet.governed or supply.is_tie))
        if not fleet.inertia:
            answer.nadir_hz, answer.survivable = 0.0, False
            return worked
        self._solve(picture, island, fleet, worked, last, reading.armed)
        return worked

    def _solve(
        self, picture: Picture, island: Island, fleet: Fleet, worked: Worked, last: Worked | None, armed: bool
    ) -> None:
        plan, answer, lost_kw = self.plan, worked.answer, worked.solved_kw
        moved_kw = _MOVED * island.load_kw
        kept = (
            last is not None
            and last.basis[::2] == worked.basis[::2]
            and max(abs(last.basis[1] - worked.basis[1]), abs(last.solved_kw - lost_kw)) < moved_kw
            and worked.t - last.solved_t < _SOLVE_EVERY_S
        )
        course, lowest_hz = None, answer.nadir_hz
        if last and kept:
            worked.solved_t, worked.solved_kw, worked.need_kw, worked.basis = (
                last.solved_t,
                last.solved_kw,
                last.need_kw,
                last.basis,
            )
        else:
            course, lowest_hz = self._until_breakers_open(fleet, picture.hz, lost_kw, armed)
            unaided_hz = course.copy().run_to_nadir(fleet)
            if unaided_hz < plan.act_hz:
                worked.need_kw = holding_kw(fleet, course, min(plan.aim_hz, course.hz - FURTHER_HZ), unaided_hz)
        need_kw = worked.need_kw and worked.need_kw + lost_kw - worked.solved_kw
        if plan.real_machines:
            need_kw = max(need_kw, lost_kw - fleet.reserve_kw)
        if named := candidates(picture, island):
            chosen = select(named[0], need_kw, lost_kw, fleet.load_kw)
            answer.shed_kw, answer.mask, answer.spared = chosen.kw, chosen.mask, chosen.spared
        else:
            whole = island is picture.island and not picture.missing
            most_kw = sum(picture.pool_kw) - sum(picture.shed_kw) if whole else sum(island.sheddable_kw)
            answer.shed_kw = max(min(need_kw, most_kw), 0.0)
        if last and kept and abs(answer.shed_kw - last.answer.shed_kw) < moved_kw:
            answer.nadir_hz = last.answer.nadir_hz
        else:
            if course is None:
                course, lowest_hz = self._until_breakers_open(fleet, picture.hz, lost_kw, armed)
            answer.nadir_hz = min(lowest_hz, course.copy(answer.shed_kw).run_to_nadir(fleet))
        lasts = not plan.real_machines or lost_kw - answer.shed_kw <= fleet.reserve_kw + moved_kw
        answer.survivable = answer.nadir_hz >= plan.site.protection.unsafe_hz and lasts

    def _until_breakers_open(self, fleet: Fleet, hz: float, lost_kw: float, armed: bool) -> tuple[Course, float]:
        plan, timing = self.plan, self.plan.site.timing
        late_s = timing.status_delay_s + timing.status_refresh_s + timing.status_poll_s
        if not armed:
            late_s = (
                max(late_s, timing.meter_delay_ms / 1000 + plan.frequency_interval_s) + _DISCOVERY_FRAMES * plan.frame_s
            )
        else:
            late_s += plan.diameter * plan.frame_s if plan.site.radio.in_slots_only else _TRANSFER_S
        course = Course.steady(fleet, 0, hz)
        course.deficit_kw = lost_kw
        return course, course.advance(fleet, late_s + timing.breaker_ms / 1000)

    def _exposure(
        self, picture: Picture, supply: Supply, reading: SupplyReading
    ) -> tuple[Island, float, float, bool] | None:
        """The island that would be short, what the supply gives, what that island would lose, and if the grid stays."""
        if supply.line is None:
            if reading.kw is None or picture.grid == "unknown":
                return None
            lost_kw = min(reading.kw, balance.most_kw(picture, supply, before=True))
            return picture.island, reading.kw, lost_kw, picture.totals.ties_closed > supply.is_tie
        opened = picture.open_lines | 1 << supply.line
        near, far = (self.plan.island(bus, opened) for bus in (supply.bus, supply.far_bus))
        sides = [(side, sign, _balance_kw(picture, side)) for side, sign in ((far, 1), (near, -1))]
        if near is far or all(kw == math.inf for _, _, kw in sides):
            return near, 0.0, 0.0, True
        if any(kw is None for _, _, kw in sides):
            return None
        side, sign, kw = max(
            ((s, sign, kw) for s, sign, kw in sides if kw is not None and kw < math.inf), key=lambda x: x[2]
        )
        return side, sign * kw, kw, False


def _drawn_kw(picture: Picture, island: Island) -> float:
    entries = ((bus, picture.roster.bus(picture.t, bus)) for bus in island.buses)
    return sum(entry.load_kw if entry else picture.site.buses[bus].load_kw for bus, entry in entries)


def _balance_kw(picture: Picture, side: Island) -> float | None:
    """A line has no meter, so its flow is what one side draws less what it makes. Infinite for a side with the grid."""
    kw = _drawn_kw(picture, side)
    for supply in picture.plan.infeeds_of(side):
        entry = picture.roster.supply(picture.t, supply.number)
        if entry is None:
            return None
        if entry.is_open:
            continue
        if supply.generator is None:
            return math.inf
        kw -= (supply.generator.kw or 0) if entry.kw is None else entry.kw
    return kw
