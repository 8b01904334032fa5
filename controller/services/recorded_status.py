"""A bus's status through an event that another core recorded, from what the journal says that it read and did.

No controller runs here, since today's would decide otherwise. What only the controller knew is None.
"""

import json
from collections.abc import Callable
from typing import Any

from controller.journal import format as fmt
from controller.journal.history import number
from controller.journal.reader import StoredSetup
from grid_models.site import signals


class RecordedStatus:
    """Follows a recording from a ``Start``, or from a saved ``state``."""

    def __init__(self, setup: StoredSetup, state: bytes | None) -> None:
        self.site, self.bus = setup.site, setup.site.bus(setup.bus)
        self.values: dict[str, Any] = {}
        """The latest of each signal."""
        self.memory: dict[str, Any] = {"opened": {}, "inhibited": [], "mode": None}
        self.alarms: dict[str, tuple[str, float]] = {}
        """Each with its text, and the bus's own time at which it was raised."""
        self.grid = "unknown"
        self.in_event = self._read = False
        self._estimate: dict[str, Any] = {}
        self._told: dict[str, bool] = {}
        if state and (resume := _SAVED_STATES.get(setup.core_version)):
            resume(self, json.loads(state))

    def step(self, message: fmt.Encoded, outputs: list[fmt.Encoded]) -> None:
        name, given = message
        if name == "Start":
            memory = given["memory"]
            self.memory = memory | {"mode": memory["mode"] if memory["site_mode"] == self.site.mode else None}
        elif name == "Reading":
            self.values |= given["values"]
            self._read = True
        for name, output in outputs:
            if name == "Remember":
                self.memory = output["memory"]
            elif name == "Record":
                self._follow(given["t"], output["kind"], output["text"], output["data"])

    def _follow(self, t: float, kind: str, text: str, data: dict[str, Any]) -> None:
        if kind in ("event-start", "event-end"):
            self.in_event, self._estimate = kind == "event-start", {}
        elif kind == "tie":
            self.grid = data["grid"]
        elif kind == "alarm":
            self.alarms[data["alarm"]] = text.removeprefix("Alarm: "), t
        elif kind == "alarm-clear":
            self.alarms.pop(data["alarm"], None)
        elif kind == "breaker":
            self._told = {load: close for load, close in self._told.items() if load not in data["loads"]}
        if kind in ("estimate", "trip") and self.in_event:
            self._estimate = data
        if kind == "restore" or (kind == "trip" and data["executed"]):
            self._told |= dict.fromkeys(data["loads"], kind == "restore")

    def status(self, t: float, utc_offset_s: float) -> dict[str, Any] | None:
        """The keys of ``Status`` that the operator page draws, once there is a reading. Loads are at their ratings."""
        if not self._read:
            return None
        bus, site, values, estimate = self.bus, self.site, self.values, self._estimate
        loads = self._loads()
        shed_kw = sum(load["kw"] for load in loads if load["shed"])
        volts, distrust = number(values.get(signals.VOLTAGE)), self.alarms.get("meter")
        own_hz = None if distrust else number(values.get(signals.FREQUENCY))
        neighbours = [site.buses[near].name for near in site.neighbours[site.index[bus.name]]]
        return {
            "utc_s": t + utc_offset_s,
            "mode": self.memory["mode"] or site.mode,
            "strategy": site.protection.strategy,
            "state": "event" if self.in_event else "shed" if shed_kw else "normal",
            "frequency_hz": estimate.get("frequency_hz") if own_hz is None else own_hz,
            "frequency_source": None if own_hz is None else bus.name,
            "meter": "not trusted" if distrust else "no reading" if own_hz is None else "good",
            "rocof_hz_s": estimate.get("rocof_hz_s"),
            "voltage_pu": volts and volts / site.nominal_v(bus),
            "grid": self.grid,
            "deficit_kw": max(estimate.get("deficit_kw") or 0.0, 0.0),
            "required_kw": estimate.get("required_kw") or 0.0,
            "island_shed_kw": estimate.get("shed_kw"),
            "shed_kw": shed_kw,
            "sheddable_kw": None,
            "heard": None,
            "links": {
                name: self.alarms.keys().isdisjoint((f"link:{name}", f"layout-differs:{name}")) for name in neighbours
            },
            "lines": {
                line.name: values.get(signals.line_status(line.name))
                for line in site.lines
                if line.breaker and line.from_bus == bus.name
            },
            "tie": self._source("tie", signals.TIE_POWER, signals.TIE_STATUS) if bus.tie else None,
            "generators": [
                self._source(g.name, signals.generator_power(g.name), signals.generator_status(g.name))
                for g in bus.generators
            ],
            "loads": loads,
            "alarms": [
                {"alarm": name, "text": text, "since_utc_s": since_t + utc_offset_s, "acknowledged": False}
                for name, (text, since_t) in self.alarms.items()
            ],
        }

    def _source(self, name: str, power: str, status: str) -> dict[str, Any]:
        return {"name": name, "kw": number(self.values.get(power)), "closed": self.values.get(status)}

    def _loads(self) -> list[dict[str, Any]]:
        disobeyed = {close for close, verb in ((False, "open"), (True, "close")) if f"breaker:{verb}" in self.alarms}
        return [
            {
                "name": load.name,
                "grade": load.grade,
                "kw": load.kw,
                "closed": self.values.get(signals.load_status(load.name)),
                "shed": load.name in self.memory["opened"],
                "inhibited": load.name in self.memory["inhibited"],
                "failed": self._told.get(load.name) in disobeyed,
                "sheddable": not load.never_shed and (load.grade > 1 or self.site.protection.shed_vital),
            }
            for load in self.bus.blocks
        ]


def _resume_core_1(bus: RecordedStatus, state: dict[str, Any]) -> None:
    bus.memory, bus.grid = state["loads"]["memory"], state["grid"] or "unknown"
    bus.in_event = state["detector"]["started_t"] is not None
    bus.alarms = {name: (alarm["text"], alarm["since_t"]) for name, alarm in state["alarms"]["active"].items()}
    bus.values = {signals.load_status(name): closed for name, closed in state["loads"]["closed"].items()}
    sources = [*(signals.generator_status(g.name) for g in bus.bus.generators), signals.TIE_STATUS]
    bus.values |= {status: feed["closed"] for status, feed in zip(sources, state["sources"]["feeds"], strict=False)}
    lines = [line for line in bus.site.lines if line.breaker]
    for place, closed in state["exchange"]["switches"]["seen"].items():
        bus.values[signals.line_status(lines[int(place)].name)] = closed


# Statuses are journalled only when they change, so how things stood as a recording began is in the saved state alone,
# whose layout is the core's own. Each released core has a reader here. Without one, a breaker is unknown until
# it moves.
_SAVED_STATES: dict[int, Callable[[RecordedStatus, dict[str, Any]], None]] = {1: _resume_core_1}
