"""The loads' breakers: every command and movement, and how much is off."""

import heapq
from dataclasses import dataclass
from typing import Any, Literal

from grid_models.plant import Plant
from hil.bench.faults import Fault


@dataclass(slots=True)
class Operation:
    """A daemon's command to a load's breaker, or somebody's hand on it. Times are the scenario's."""

    t_s: float
    bus: str
    load: str
    close: bool
    who: Literal["daemon", "hand"]
    arrived: bool = True
    """False for a command that did not reach the devices."""
    moved_s: float | None = None
    """When it moved the breaker. None while that is on its way, and if it was stuck or was there already."""

    @property
    def moved(self) -> bool:
        return self.moved_s is not None


class Switchgear:
    def __init__(self, plant: Plant) -> None:
        self._plant, self._site = plant, plant.site
        self.operations: list[Operation] = []
        self.moving: list[tuple[float, int, Operation]] = []
        """A heap, by the plant's time at which each is done."""
        self.faults: list[Fault] = []
        """Stuck and slow breakers, while they are so."""
        self.shed_kw = 0.0
        self.by_grade_kw = [0.0] * plant.site.grades
        self.by_bus_kw = [0.0] * len(plant.site.buses)
        self._loads = {(bus.name, load.name): load for bus in plant.site.buses for load in bus.blocks}
        self._busy_until_s: dict[tuple[str, str], float] = {}
        self._off: dict[tuple[str, str], Operation] = {}
        self._peak = (0.0, self.by_grade_kw, self.by_bus_kw)
        self._vital_shed_kw = 0.0
        self._reclosed = 0

    def operate(self, operation: Operation, now_s: float) -> None:
        """A hand acts at once, and even on a stuck breaker. ``now_s`` is the plant's time."""
        breaker = (operation.bus, operation.load)
        if breaker not in self._loads:
            raise KeyError(f"bus {operation.bus!r} has no load {operation.load!r}")
        self.operations.append(operation)
        if operation.who == "daemon":
            faults = {fault.kind: fault for fault in self.faults if fault.bus == operation.bus}
            if not operation.arrived or ("stuck-breakers" in faults and not operation.close):
                return
            slow = faults.get("slow-breakers")
            travel_ms = self._site.timing.breaker_ms if slow is None else slow.value or 0.0
            # No command overtakes the one before it, even where that met a slow breaker.
            now_s = self._busy_until_s[breaker] = max(now_s + travel_ms / 1000, self._busy_until_s.get(breaker, 0))
        heapq.heappush(self.moving, (now_s, len(self.operations), operation))

    def move(self, due_s: float, scenario_s: float) -> list[Operation]:
        """Carry out what is done by the plant's time ``due_s``, and return what moved a breaker."""
        site, plant, moved = self._site, self._plant, []
        by_grade_kw, by_bus_kw = self.by_grade_kw.copy(), self.by_bus_kw.copy()
        while self.moving and self.moving[0][0] <= due_s:
            operation = heapq.heappop(self.moving)[2]
            breaker = (operation.bus, operation.load)
            if not plant.switch(*breaker, operation.close):
                continue
            operation.moved_s = scenario_s
            moved.append(operation)
            load, number = self._loads[breaker], site.index[operation.bus]
            change_kw = -load.kw if operation.close else load.kw
            by_grade_kw[load.grade - 1] += change_kw
            by_bus_kw[number] += change_kw
            if operation.close:
                self._off.pop(breaker, None)
                low = plant.state.frequency_hz[number] < site.protection.trigger_hz
                self._reclosed += low and operation.who == "daemon"
            else:
                self._off[breaker] = operation
        self._total(by_grade_kw, by_bus_kw)
        return moved

    def _total(self, by_grade_kw: list[float], by_bus_kw: list[float]) -> None:
        self.by_grade_kw = [abs(round(kw, 6)) for kw in by_grade_kw]
        self.by_bus_kw = [abs(round(kw, 6)) for kw in by_bus_kw]
        self.shed_kw = round(sum(self.by_grade_kw), 6)
        if self.shed_kw > self._peak[0]:
            self._peak = (self.shed_kw, self.by_grade_kw, self.by_bus_kw)
        if self.by_grade_kw[0] > self._vital_shed_kw:
            tripped = (self._loads[breaker] for breaker, operation in self._off.items() if operation.who == "daemon")
            vital_kw = round(sum(load.kw for load in tripped if load.grade == 1), 6)
            self._vital_shed_kw = max(self._vital_shed_kw, vital_kw)

    def summary(self, event_s: float) -> dict[str, Any]:
        """Load shed by grade and by bus is as it stood when the most was off."""
        shed_kw, by_grade_kw, by_bus_kw = self._peak
        trips_s = [each.t_s for each in self.operations if each.who == "daemon" and each.arrived and not each.close]
        first_s = next((t_s for t_s in trips_s if t_s >= event_s), None)
        loads_off: dict[str, list[str]] = {}
        for bus, load in self._loads:
            if (bus, load) in self._off:
                loads_off.setdefault(bus, []).append(load)
        return {
            "shed_kw": shed_kw,
            "shed_by_grade_kw": list(by_grade_kw),
            "shed_by_bus_kw": dict(zip(self._site.index, by_bus_kw, strict=True)),
            "first_trip_ms": None if first_s is None else round((first_s - event_s) * 1000, 1),
            "early_trips": sum(t_s < event_s for t_s in trips_s),
            "final_shed_kw": self.shed_kw,
            "loads_off": loads_off,
            "vital_shed_kw": self._vital_shed_kw,
            "reclosed": self._reclosed,
        }
