"""Everything on the far side of the daemons' Modbus connections: the plant, its devices, the event and the faults."""

import math
from collections import deque
from pathlib import Path
from typing import Any

from controller.messages import Value
from grid_models.plant import Plant
from grid_models.site import signals
from grid_models.site.schema import Site
from hil.bench.faults import Fault, plant_factors
from hil.bench.meters import History, Meters
from hil.bench.scenario import EVENT_S, Scenario
from hil.bench.trace import ROW_S, Trace

_TIMED_FAULTS = ("extra-load", "stuck-breakers", "modbus-down", "meter", "open-line", "phase-jump", "grid")


class Bench:
    """``site`` is already configured for the scenario. The trace ends at the scenario's duration; the plant goes on."""

    def __init__(self, site: Site, scenario: Scenario) -> None:
        faults = scenario.parsed_faults(site)
        self.site = site
        self.plant = plant = Plant(site, *plant_factors(faults))
        self.shed_kw = 0.0
        self._duration_s = scenario.duration_s
        self._history = History(plant)
        self._meters = {bus.name: Meters(plant, self._history, n, scenario.seed) for n, bus in enumerate(site.buses)}
        self._loads = {(bus.name, load.name): load for bus in site.buses for load in bus.blocks}
        timeline = [fault for fault in faults if fault.kind in _TIMED_FAULTS]
        if site.event != "island" or not any(fault.kind == "grid" for fault in faults):
            timeline.append(Fault("event", EVENT_S))
        self._timeline = deque(sorted(timeline, key=lambda fault: fault.at_s))
        self._moving: deque[tuple[float, str, str, bool]] = deque()
        self._down: set[str] = set()
        self._stuck: set[str] = set()
        self._reported: dict[str, tuple[int, dict[str, Value]]] = {}
        self._now_s = 0.0
        self._origin_s = 0.0
        self._held = False
        self._trace = Trace(site)
        self._rows = 0
        self._shed_by_grade_kw = [0.0] * site.grades
        self._shed_by_bus_kw = [0.0] * len(site.buses)
        self._peak = (0.0, self._shed_by_grade_kw, self._shed_by_bus_kw)
        self._vital_shed_kw = 0.0
        self._first_trip_s: float | None = None
        self._reclosed = 0
        self._peak_hz = plant.frequency_hz

    @property
    def t_s(self) -> float:
        """Scenario time."""
        return 0.0 if self._held else self._now_s - self._origin_s

    @property
    def frequency_hz(self) -> float:
        return self.plant.frequency_hz

    @property
    def trace(self) -> dict[str, list[float]]:
        """The columns of ``trace.csv``, built anew on each use."""
        return self._trace.columns()

    def hold(self) -> None:
        """Keep scenario time at 0. The clock given to ``advance`` runs on, and so do the devices."""
        self._held = True

    def release(self) -> None:
        """Scenario time starts from the clock's latest value."""
        if self._held:
            self._held = False
            self._origin_s = self.plant.t_s

    def advance(self, t_s: float) -> None:
        """Step the plant up to this time on the driver's clock, which starts at 0."""
        plant = self.plant
        step_s = plant.step_s
        if not self._rows and not self._held:
            self._apply_due(plant.t_s)
            self._record()
        while (next_s := (plant.steps + 1) * step_s) <= t_s + 1e-9:
            self._now_s = next_s
            if self._timeline and not self._held:
                self._apply_due(next_s)
            # To the nearest step, so that breakers are not late on average.
            if self._moving and self._moving[0][0] <= next_s + step_s / 2:
                self._move_breakers(next_s)
            plant.step()
            self._history.states.append(plant.state)
            if not self._held:
                self._record()
        if t_s > self._now_s:
            self._now_s = t_s

    def read(self, bus: str) -> dict[str, Value] | None:
        """What the bus's registers show now; None while its devices do not answer."""
        if bus in self._down:
            return None
        meters = self._meters[bus]
        meters.refresh(self._now_s)
        return meters.measurements | meters.statuses

    def poll(self, bus: str, fresh: bool = False) -> dict[str, Value]:
        """The values of a ``Reading``: statuses only where they have changed since the last poll, or all if fresh."""
        meters = self._meters[bus]
        meters.refresh(self._now_s)
        last = None if fresh else self._reported.get(bus)
        if bus in self._down:
            self._reported[bus] = (-1, {})
            return dict.fromkeys([*meters.measurements, *(meters.statuses if last is None else last[1])])
        values = meters.measurements.copy()
        if values[signals.FREQUENCY] != values[signals.FREQUENCY]:
            values[signals.FREQUENCY] = None
        if last is None or last[0] != meters.status_changes:
            known = last[1] if last else {}
            values.update({name: closed for name, closed in meters.statuses.items() if known.get(name) != closed})
            self._reported[bus] = (meters.status_changes, meters.statuses.copy())
        return values

    def switch(self, bus: str, load: str, close: bool) -> bool:
        """Command a load's breaker. False while the bus's devices do not answer."""
        if (bus, load) not in self._loads:
            raise KeyError(f"bus {bus!r} has no load {load!r}")
        if bus in self._down:
            return False
        if not close and self._first_trip_s is None:
            self._first_trip_s = self.t_s
        if close or bus not in self._stuck:
            self._moving.append((self._now_s + self.site.timing.breaker_ms / 1000, bus, load, close))
        return True

    def setpoint(self, bus: str, generator: str, kw: float) -> bool:
        """False while the bus's devices do not answer."""
        if bus in self._down:
            return False
        if math.isfinite(kw):
            self.plant.setpoint(generator, kw)
        return True

    def summary(self) -> dict[str, Any]:
        """The run so far. Load shed by grade and by bus is as it stood when the most was off."""
        plant, names = self.plant, list(self.site.index)
        shed_kw, by_grade_kw, by_bus_kw = self._peak
        first_s = self._first_trip_s
        return {
            "nadir_hz": round(plant.nadir_hz, 4),
            "final_hz": round(plant.frequency_hz, 4),
            "peak_hz": round(self._peak_hz, 4),
            "shed_kw": shed_kw,
            "shed_by_grade_kw": list(by_grade_kw),
            "shed_by_bus_kw": dict(zip(names, by_bus_kw, strict=True)),
            "first_trip_ms": None if first_s is None else round((first_s - EVENT_S) * 1000, 1),
            "deficit_kw": self.site.deficit_kw,
            "unsafe_hz": self.site.protection.unsafe_hz,
            "final_shed_kw": self.shed_kw,
            "vital_shed_kw": self._vital_shed_kw,
            "reclosed": self._reclosed,
            "blackout": plant.blackout,
            "dead_buses": [names[number] for number in sorted(plant.dead_buses)],
            "nadir_by_bus_hz": {name: round(hz, 4) for name, hz in zip(names, plant.bus_nadir_hz, strict=True)},
        }

    def write_trace(self, path: Path) -> None:
        self._trace.write(path)

    def _record(self) -> None:
        plant = self.plant
        hz = plant.frequency_hz
        if hz > self._peak_hz:
            self._peak_hz = hz
        row_s = self._rows * ROW_S
        if row_s <= plant.state.t_s - self._origin_s + 1e-9 and row_s <= self._duration_s + 1e-9:
            self._trace.add(round(row_s, 6), hz, self.shed_kw, plant.state)
            self._rows += 1

    def _apply_due(self, t_s: float) -> None:
        while self._timeline and self._timeline[0].at_s <= t_s - self._origin_s + 1e-9:
            self._apply(self._timeline.popleft(), t_s)

    def _apply(self, fault: Fault, t_s: float) -> None:
        site, plant, bus, value = self.site, self.plant, fault.bus or "", fault.value or 0.0
        match fault.kind:
            case "event":
                plant.disturb()
                if site.event == "island":
                    self._note_open(signals.TIE_STATUS, t_s)
                elif site.event == "generator-trip":
                    self._note_open(signals.generator_status(str(site.scenario.generator)), t_s)
            case "extra-load":
                plant.add_load(value)
            case "stuck-breakers":
                self._stuck.add(bus)
            case "modbus-down":
                self._down.add(bus)
            case "meter":
                self._meters[bus].misread(fault.value, t_s)
            case "open-line":
                plant.open_line(bus, str(fault.other_bus))
                for line in site.lines:
                    if {line.from_bus, line.to_bus} == {bus, fault.other_bus}:
                        self._note_open(signals.line_status(line.name), t_s)
            case "phase-jump":
                self._history.phase_jumps.append((t_s, value))
            case "grid":
                plant.grid_hz = value

    def _note_open(self, status: str, t_s: float) -> None:
        for meters in self._meters.values():
            meters.note(status, False, t_s)

    def _move_breakers(self, t_s: float) -> None:
        site, plant = self.site, self.plant
        by_grade_kw, by_bus_kw = self._shed_by_grade_kw.copy(), self._shed_by_bus_kw.copy()
        while self._moving and self._moving[0][0] <= t_s + plant.step_s / 2:
            _, bus, name, close = self._moving.popleft()
            if not plant.switch(bus, name, close):
                continue
            load, number = self._loads[bus, name], site.index[bus]
            self._meters[bus].note(signals.load_status(name), close, t_s)
            change_kw = -load.kw if close else load.kw
            by_grade_kw[load.grade - 1] += change_kw
            by_bus_kw[number] += change_kw
            self._reclosed += close and plant.state.frequency_hz[number] < site.protection.trigger_hz
        self._shed_by_grade_kw = [abs(round(kw, 6)) for kw in by_grade_kw]
        self._shed_by_bus_kw = [abs(round(kw, 6)) for kw in by_bus_kw]
        self.shed_kw = round(sum(self._shed_by_grade_kw), 6)
        self._trace.note_shed(self._shed_by_grade_kw, self._shed_by_bus_kw)
        self._vital_shed_kw = max(self._vital_shed_kw, self._shed_by_grade_kw[0])
        if self.shed_kw > self._peak[0]:
            self._peak = (self.shed_kw, self._shed_by_grade_kw, self._shed_by_bus_kw)
