"""Which load was off, and when, as far as the journals can tell."""

from dataclasses import dataclass, field
from typing import Literal

from controller.journal.history import Excerpt
from controller.journal.reader import Entry
from grid_models.site import signals

Key = tuple[str, str]
"""A bus, and one of its loads."""
_Step = tuple[float, Key, Literal["tripped", "opened", "closed"]]


@dataclass
class Shed:
    changes: list[tuple[float, str, int, float]] = field(default_factory=list)
    """UTC in ms, bus, grade and rated kW (negative for a return) of each tripped breaker that was seen to move."""
    unconfirmed: dict[Key, tuple[float, float]] = field(default_factory=dict)
    """When each breaker that was never seen open was told to trip, and its rated kW."""


def follow_breakers(timeline: list[Entry], excerpt: Excerpt) -> Shed:
    """Only breakers that a daemon tripped count: one opened by hand is not shed load."""
    loads = {(bus.name, load.name): load for bus in excerpt.site.buses for load in bus.blocks}
    shed = Shed()
    off: set[Key] = set()
    for utc_ms, key, what in _steps(timeline, excerpt):
        if (load := loads.get(key)) is None:
            continue
        if what == "tripped" and key not in off:
            shed.unconfirmed[key] = (utc_ms, load.kw)
        elif what == "opened" and key in shed.unconfirmed:
            del shed.unconfirmed[key]
            off.add(key)
            shed.changes.append((utc_ms, key[0], load.grade, load.kw))
        elif what == "closed" and key in off:
            off.remove(key)
            shed.changes.append((utc_ms, key[0], load.grade, -load.kw))
    return shed


def _steps(timeline: list[Entry], excerpt: Excerpt) -> list[_Step]:
    steps: list[_Step] = []
    for entry in timeline:
        names = entry.data.get("loads")
        for key in [(entry.bus, str(name)) for name in names] if isinstance(names, list) else []:
            if entry.kind == "trip" and entry.data.get("executed"):
                steps.append((entry.utc_ms, key, "tripped"))
            elif entry.kind == "breaker":
                steps.append((entry.utc_ms, key, "closed" if entry.data.get("closed") else "opened"))
    # A breaker that moved while its daemon was down has no record, but is in the next daemon's first reading.
    for bus, name in dict.fromkeys(key for _, key, _ in steps):
        for utc_ms, closed in excerpt.readings.get(bus, {}).get(signals.load_status(name), []):
            if closed is not None:
                steps.append((utc_ms, (bus, name), "closed" if closed else "opened"))
    return sorted(steps, key=lambda step: step[0])
