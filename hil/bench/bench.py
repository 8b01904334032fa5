"""Everything on the far side of the daemons' Modbus connections: the plant, its devices, the event and the faults."""

import math
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

from controller.messages import Value
from grid_models.plant import Plant
from grid_models.site import signals
from grid_models.site.schema import Site
from hil.bench.bus_signals import BusSignals
from hil.bench.faults import FORMS, Edge, Fault, edges, plant_factors
from hil.bench.meters import History
from hil.bench.scenario import EVENT_S, Scenario
from hil.bench.switchgear import Operation, Switchgear
from hil.bench.trace import ROW_S, Trace


class Opening(NamedTuple):
    """The breaker of a tie, generator or line has opened."""

    t_s: float
    """The scenario's time."""
    clock_s: float
    """The same moment on the clock that is given to ``advance``."""
    bus: str
    status: str


def faulted_plant(site: Site, scenario: Scenario) -> Plant:
    """The plant as the scenario's seed and faults leave it at the start."""
    faults = scenario.parsed_faults(site)
    weak: dict[str, float] = {}
    for fault in faults:
        if fault.kind == "weak":
            weak[str(fault.name)] = weak.get(str(fault.name), 1.0) * (fault.value or 0.0)
    idle_motors = [(str(fault.bus), str(fault.name)) for fault in faults if fault.kind == "motor"]
    return Plant(site, *plant_factors(faults), scenario.seed, idle_motors, weak)


class Bench:
    """``site`` is already configured for the scenario. The trace ends at the scenario's duration; the plant goes on."""

    def __init__(self, site: Site, scenario: Scenario) -> None:
        faults = scenario.parsed_faults(site)
        self.site = site
        self.plant = plant = faulted_plant(site, scenario)
        upstream_s = [fault.at_s for fault in faults if fault.kind == "upstream" and site.event == "island"]
        self.event_s = min(upstream_s, default=EVENT_S)
        self.openings: list[Opening] = []
        self._duration_s = scenario.duration_s
        self._history = History(plant)
        self._switchgear = Switchgear(plant)
        self._signals = {name: BusSignals(plant, self._history, n, scenario.seed) for name, n in site.index.items()}
        for share in [fault.value or 0.0 for fault in faults if fault.kind == "meter-phase"]:
            for devices in self._signals.values():
                # At a share of 0, every meter just misses the event.
                devices.meters.align(self.event_s - plant.step_s / 2, share)
        self._closed_supplies = [
            (bus.name, name)
            for bus in site.buses
            for name in signals.supply_statuses(site, bus)
            if self._signals[bus.name].contacts.statuses[name]
        ]
        self._trips_noted = 0
        timed = [fault for fault in faults if fault.place == "bench" and FORMS[fault.kind].span != "run"]
        if site.event != "island" or not any(fault.kind in ("grid", "upstream") for fault in faults):
            timed.append(Fault("event", EVENT_S))
        self._timeline = deque(edges(timed))
        self._grid_faults: list[Fault] = []
        self._now_s = 0.0
        self._origin_s = 0.0
        self._held = False
        self._trace = Trace(site)
        self._rows = 0

    @property
    def shed_kw(self) -> float:
        """Off now, at rated power."""
        return self._switchgear.shed_kw

    @property
    def operations(self) -> list[Operation]:
        """Every command to a load's breaker and every hand on one, in order."""
        return self._switchgear.operations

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
        plant, moving = self.plant, self._switchgear.moving
        step_s = plant.step_s
        if not self._rows and not self._held:
            self._apply_due(plant.t_s)
            self._record()
        while (next_s := (plant.steps + 1) * step_s) <= t_s + 1e-9:
            self._now_s = next_s
            if self._timeline and not self._held:
                self._apply_due(next_s)
            # To the nearest step, so that breakers are not late on average.
            if moving and moving[0][0] <= next_s + step_s / 2:
                self._move_breakers(next_s)
            plant.step()
            self._history.states.append(plant.state)
            while self._trips_noted < len(plant.trips):
                self._note_open(signals.generator_status(plant.trips[self._trips_noted].source), next_s)
                self._trips_noted += 1
            if not self._held:
                self._record()
        if t_s > self._now_s:
            self._now_s = t_s

    def read(self, bus: str) -> dict[str, Value] | None:
        """What the bus's registers show now; None while its devices do not answer."""
        return self._signals[bus].read(self._now_s)

    def poll(self, bus: str, fresh: bool = False) -> dict[str, Value]:
        """The values of a ``Reading``: statuses only where they have changed since the last poll, or all if fresh.

        A bus with a ``status_poll_s`` has its statuses from ``poll_statuses`` instead.
        """
        return self._signals[bus].poll(self._now_s, fresh)

    def poll_statuses(self, bus: str, fresh: bool = False) -> dict[str, Value]:
        """The statuses that have changed since the last poll, or all if fresh."""
        return self._signals[bus].poll_statuses(self._now_s, fresh)

    def status_poll_s(self, bus: str) -> float | None:
        """How often the bus's statuses are polled on their own; None where they come with its measurements."""
        return self._signals[bus].status_poll_s

    def hears(self, bus: str) -> bool:
        """Whether a write reaches the bus's devices, whatever becomes of the reply."""
        return self._signals[bus].hears

    def switch(self, bus: str, load: str, close: bool) -> bool:
        """Command a load's breaker. False if no reply comes, though the command may have acted."""
        devices = self._signals[bus]
        self._switchgear.operate(Operation(self.t_s, bus, load, close, "daemon", devices.hears), self._now_s)
        return devices.answers

    def setpoint(self, bus: str, generator: str, kw: float) -> bool:
        """False if no reply comes."""
        devices = self._signals[bus]
        if devices.hears and math.isfinite(kw):
            self.plant.setpoint(generator, kw)
        return devices.answers

    def summary(self) -> dict[str, Any]:
        """The run so far."""
        plant, names = self.plant, list(self.site.index)
        return {
            "nadir_hz": round(plant.nadir_hz, 4),
            "final_hz": round(plant.frequency_hz, 4),
            "peak_hz": round(plant.peak_hz, 4),
            **self._switchgear.summary(self.event_s),
            "event_s": self.event_s,
            "deficit_kw": self.site.deficit_kw,
            "unsafe_hz": self.site.protection.unsafe_hz,
            "unsafe_high_hz": self.site.unsafe_high_hz,
            "blackout": plant.blackout,
            "tripped_sources": [
                {"t_s": round(max(trip.t_s - self._origin_s, 0.0), 6), "source": trip.source, "cause": trip.cause}
                for trip in plant.trips
            ],
            "about_to_trip": plant.about_to_trip,
            "dead_buses": [names[number] for number in sorted(plant.dead_buses)],
            "nadir_by_bus_hz": {name: round(hz, 4) for name, hz in zip(names, plant.bus_nadir_hz, strict=True)},
        }

    def write_trace(self, path: Path) -> None:
        self._trace.write(path)

    def _record(self) -> None:
        plant = self.plant
        row_s = self._rows * ROW_S
        if row_s <= plant.state.t_s - self._origin_s + 1e-9 and row_s <= self._duration_s + 1e-9:
            self._trace.add(round(row_s, 6), plant.frequency_hz, self.shed_kw, plant.state)
            self._rows += 1

    def _apply_due(self, t_s: float) -> None:
        while self._timeline and self._timeline[0].t_s <= t_s - self._origin_s + 1e-9:
            edge = self._timeline.popleft()
            if edge.fault.kind == "event" or FORMS[edge.fault.kind].span == "instant":
                self._happen(edge.fault, t_s)
            else:
                self._change_condition(edge, t_s)

    def _happen(self, fault: Fault, t_s: float) -> None:
        site, plant, bus, name = self.site, self.plant, fault.bus or "", fault.name or ""
        match fault.kind:
            case "event":
                plant.disturb()
                for tie in site.opening_ties:
                    self._note_open(signals.TIE_STATUS, t_s, tie)
                if site.event == "generator-trip":
                    self._note_open(signals.generator_status(str(site.scenario.generator)), t_s)
            case "upstream":
                plant.open_ties(site.opening_ties or [each.name for each in site.buses if each.tie])
            case "motor":
                plant.start_motor(bus, name)
            case "trip" if bus:
                plant.open_ties([bus])
                self._note_open(signals.TIE_STATUS, t_s, bus)
            case "trip":
                plant.trip(name)
                self._note_open(signals.generator_status(name), t_s)
            case "open-line":
                plant.open_line(bus, str(fault.other_bus))
                for line in site.lines:
                    if {line.from_bus, line.to_bus} == {bus, fault.other_bus}:
                        self._note_open(signals.line_status(line.name), t_s)
            case "phase-jump":
                self._history.phase_jumps.append((t_s, fault.value or 0.0))
            case "hand":
                self._switchgear.operate(Operation(t_s - self._origin_s, bus, name, fault.how == "close", "hand"), t_s)

    def _change_condition(self, edge: Edge, t_s: float) -> None:
        _, fault, begins = edge
        match fault.kind:
            case "extra-load":
                self.plant.add_load((fault.value or 0.0) * (1 if begins else -1))
            case "grid":
                edge.update(self._grid_faults)
                latest_hz = self._grid_faults[-1].value if self._grid_faults else None
                self.plant.grid_hz = latest_hz or float(self.site.nominal_hz)
            case "stuck-breakers" | "slow-breakers":
                edge.update(self._switchgear.faults)
            case _ if begins:
                self._signals[str(fault.bus)].begin(fault, t_s)
            case _:
                self._signals[str(fault.bus)].end(fault)

    def _note_open(self, status: str, t_s: float, only_bus: str | None = None) -> None:
        for bus in [bus for bus, name in self._closed_supplies if name == status and only_bus in (None, bus)]:
            self._closed_supplies.remove((bus, status))
            self._signals[bus].contacts.note(status, False, t_s)
            self.openings.append(Opening(t_s - self._origin_s, t_s, bus, status))

    def _move_breakers(self, t_s: float) -> None:
        switchgear = self._switchgear
        for operation in switchgear.move(t_s + self.plant.step_s / 2, self.t_s):
            devices = self._signals[operation.bus]
            devices.meters.note_load(operation.load, operation.close, t_s)
            devices.contacts.note(signals.load_status(operation.load), operation.close, t_s)
        self._trace.note_shed(switchgear.by_grade_kw, switchgear.by_bus_kw)
