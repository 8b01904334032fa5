"""The last stage: carry decisions out, bring load back, and say what was done."""

from controller.core import wording
from controller.core.decide.decisions import OPERATOR, Trip
from controller.core.decide.relay import Estimate
from controller.core.discover.picture import Grid, Picture
from controller.core.measure.breaker import Cause
from controller.core.measure.breakers import Breakers
from controller.core.operate import records
from controller.core.operate.alarms import Alarms
from controller.core.operate.annunciator import Annunciator
from controller.core.operate.compensation import Compensation
from controller.core.operate.restoration import Restoration
from controller.core.plan import Plan
from controller.messages import Memory, Output, Record, Remember, Switch
from grid_models.site.settings import Mode


class Switchboard:
    mode: Mode
    restoration: Restoration
    compensation: Compensation
    alarms: Alarms
    annunciator: Annunciator
    grid: Grid
    """As last recorded."""
    trips: int
    remembered: Memory

    def __init__(self, plan: Plan, me: int, breakers: Breakers) -> None:
        self.site = plan.site
        self.blocks = {load.name: load for load in self.site.buses[me].blocks}
        self.breakers = breakers
        self.mode = self.site.mode
        self.restoration = Restoration(plan, me)
        self.compensation = Compensation(self.site.buses[me])
        self.alarms = Alarms()
        self.annunciator = Annunciator(breakers, self.alarms)
        self.grid = "unknown"
        self.trips = 0
        self.remembered = Memory()
        self._remembered_at: tuple[int, int, Mode, float] | None = None

    @property
    def bid(self) -> int:
        return self.restoration.bid

    @property
    def restoring(self) -> bool:
        return self.restoration.under_way

    def recall(self, t: float, memory: Memory, utc_offset_s: float) -> Record:
        if memory.mode and memory.site_mode == self.site.mode:
            self.mode = memory.mode
        self.breakers.recall(t, memory, utc_offset_s)
        self.alarms.recall(memory.unacknowledged, utc_offset_s)
        self.remembered = self._memory(utc_offset_s)
        if memory.mode and not self.remembered.mode:
            self.remembered.mode = memory.mode  # So that its lapse is stored.
        strategy, shed = self.site.protection.strategy, len(self.remembered.opened)
        text = f"Started in mode {self.mode}, strategy {strategy}, remembering {shed} shed loads."
        return Record("start", text, {"mode": self.mode, "strategy": strategy})

    def remember(self, utc_offset_s: float, out: list[Output]) -> None:
        """Have the memory stored, if it has changed."""
        now = (self.breakers.revision, self.alarms.revision, self.mode, utc_offset_s)
        if now != self._remembered_at:
            self._remembered_at, memory = now, self._memory(utc_offset_s)
            if memory != self.remembered:
                self.remembered = memory
                out.append(Remember(memory))

    def _memory(self, utc_offset_s: float) -> Memory:
        memory = self.breakers.memory(utc_offset_s)
        memory.mode, memory.site_mode = None if self.mode == self.site.mode else self.mode, self.site.mode
        memory.unacknowledged = self.alarms.unacknowledged(utc_offset_s)
        return memory

    def begin_event(self, t: float, cause: str, out: list[Output]) -> None:
        self.restoration.note_event(t)
        self.breakers.tell_all(t, Cause.EVENT_START)
        out.append(Record("event-start", f"Event: {cause}."))

    def end_event(self, t: float, why: str, out: list[Output]) -> None:
        self.breakers.tell_all(t, Cause.STAND_DOWN)
        out.append(Record("event-end", f"Event over: {why}."))

    def trip(self, picture: Picture, order: Trip, estimate: Estimate, out: list[Output]) -> None:
        """Open the loads, or in monitor mode say so."""
        names, executed = order.loads, self.mode == "armed"
        seen, kw = records.seen(picture, estimate), picture.loads.total_kw(names)
        grades = sorted({self.blocks[name].grade for name in names}, reverse=True)
        self.breakers.trip(picture.t, names, order.rule, executed, order.hold)
        self.trips += 1
        self.restoration.note_trip(names, order.rule == OPERATOR)
        if executed:
            out.append(Switch(tuple(names), close=False))
        text = f"{wording.trip(names, kw, grades, order.rule, order.why, executed)} Seen: {wording.readings(seen)}."
        data = {"loads": list(names), "kw": round(kw, 3), "rule": order.rule, "executed": executed}
        out.append(Record("trip", text, data | seen))

    def compensate(self, picture: Picture, outputs_kw: list[float | None], in_event: bool, out: list[Output]) -> None:
        if self.mode == "armed" and self.compensation.wanted:
            out += self.compensation.setpoints(picture, outputs_kw, in_event)

    def record(self, picture: Picture, estimate: Estimate | None, out: list[Output]) -> None:
        """Note a change of the tie, and in an event the estimate."""
        if picture.grid != self.grid and picture.island.ties:
            self.grid = picture.grid
            out.append(Record("tie", records.GRID_TEXTS[picture.grid], {"grid": picture.grid}))
        if estimate:
            seen = records.seen(picture, estimate)
            out.append(Record("estimate", f"{wording.readings(seen)}.", seen))

    def restore_in_s(self, picture: Picture) -> float | None:
        return self.restoration.wait_s(picture.t, picture.loads) if self.mode == "armed" else None

    def follow(self, picture: Picture, in_event: bool) -> None:
        self.restoration.follow(picture, in_event)

    def restore(self, picture: Picture, best_bid: int, changed_t: float, clock_s: float, out: list[Output]) -> None:
        if self.mode != "armed":
            self.restoration.stand_by()
        elif names := self.restoration.step(picture, best_bid, changed_t, clock_s):
            kw = picture.loads.total_kw(names)
            self.breakers.close(picture.t, names)
            why = (
                "an operator asked for it"
                if names[0] in self.restoration.asked
                else "frequency has held and reserve allows"
            )
            text = f"Restored {kw:.1f} kW of grade {self.blocks[names[0]].grade} ({wording.listed(names)}): {why}."
            out += [Switch(tuple(names), close=True), Record("restore", text, {"loads": names, "kw": round(kw, 3)})]

    def supervise(self, picture: Picture, faults: dict[str, str], out: list[Output]) -> None:
        if self.restoration.blocked:
            faults["restore-blocked"] = f"shed load cannot return: {self.restoration.blocked}."
        self.alarms.review(picture.t, faults | self.annunciator.causes(picture), out)
