"""Past events across a site's journals: when each was, what it shed, and what the meters read."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from controller.journal import format as fmt
from controller.journal.reader import Entry, JournalFile, StoredSetup, open_each, read_timeline, utc_text
from grid_models.errors import InputError
from grid_models.site import signals
from grid_models.site.schema import Site

BEFORE_MS = 2000
AFTER_MS = 5000
MAX_WINDOW_MS = 600_000
_SAME_EVENT_MS = 2000
_LONGEST_CHUNK_MS = 2000

Series = list[tuple[float, float | None]]
"""UTC in milliseconds, and the value then. A status is 1 while closed."""


@dataclass
class Event:
    """A disturbance or a shed, as all buses saw it. ``end_ms`` is that of its last record if it never ended."""

    start_ms: int
    end_ms: int
    entries: list[Entry] = field(default_factory=list)
    number: int = 0

    @property
    def trips(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.kind == "trip"]

    @property
    def tripped_kw(self) -> float:
        """Commanded or, in monitor mode, decided."""
        return round(sum(number(trip.data.get("kw")) or 0 for trip in self.trips), 3)

    @property
    def window_ms(self) -> tuple[int, int]:
        return self.start_ms - BEFORE_MS, min(self.end_ms + AFTER_MS, self.start_ms + MAX_WINDOW_MS)

    def document(self) -> dict[str, Any]:
        return {
            "number": self.number,
            "start_utc": utc_text(self.start_ms),
            "start_utc_ms": self.start_ms,
            "end_utc_ms": self.end_ms,
            "text": self.entries[0].text,
            "buses": sorted({entry.bus for entry in self.entries}),
            "trips": len(self.trips),
            "tripped_kw": self.tripped_kw,
        }


@dataclass
class Excerpt:
    """All that the journals hold of a span of time."""

    site: Site
    """The settings then in force."""
    entries: list[Entry]
    """With estimates, in order of time."""
    readings: dict[str, dict[str, Series]]
    """By bus, then by name in ``grid_models.site.signals``. Every bus with a readable journal is here."""


def number(value: object) -> float | None:
    """A value from a journal, if it is a finite number."""
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def find_events(timeline: list[Entry]) -> list[Event]:
    """Each bus's spans from event-start to event-end, and trips outside them, merged where they overlap."""
    spans: list[Event] = []
    running: dict[str, Event] = {}
    for entry in timeline:
        if entry.kind in ("start", "event-start"):
            running.pop(entry.bus, None)
        if entry.kind not in ("event-start", "trip", "event-end"):
            continue
        span = running.pop(entry.bus, None)
        if span is None and entry.kind != "event-end":
            spans.append(span := Event(entry.utc_ms, entry.utc_ms))
        if span is not None:
            span.end_ms = entry.utc_ms
            span.entries.append(entry)
            if span.entries[0].kind == "event-start" and entry.kind != "event-end":
                running[entry.bus] = span
    events: list[Event] = []
    for span in spans:
        if events and span.start_ms <= events[-1].end_ms + _SAME_EVENT_MS:
            events[-1].end_ms = max(events[-1].end_ms, span.end_ms)
            events[-1].entries += span.entries
        else:
            span.number = len(events) + 1
            events.append(span)
    for event in events:
        event.entries.sort(key=lambda entry: entry.utc_ms)
    return events


def choose_event(run: Path, events: list[Event], wanted: int | None) -> Event | None:
    """The event of that number. By default the latest with a trip, or else the latest."""
    if wanted is None:
        return next((event for event in reversed(events) if event.trips), events[-1] if events else None)
    if not 1 <= wanted <= len(events):
        raise InputError(f"{run}: there is no event {wanted}; its journals hold {len(events)}")
    return events[wanted - 1]


def read_excerpt(run: Path, since_ms: int, until_ms: int, problems: list[str]) -> Excerpt:
    entries: list[Entry] = []
    readings: dict[str, dict[str, Series]] = {}
    used: StoredSetup | None = None
    latest: StoredSetup | None = None
    for journal in open_each(run, problems):
        entries += journal.entries(between_ms=(since_ms, until_ms))
        setups = journal.setups()
        for latest in setups.values():
            readings.setdefault(latest.bus, defaultdict(list))
        for row in journal.chunks(between_ms=(since_ms - _LONGEST_CHUNK_MS, until_ms)):
            if setup := setups.get(row.setup):
                used = used or setup
                _add_readings(journal, row, readings[setup.bus], since_ms, until_ms)
    chosen = used or latest
    if chosen is None:
        raise InputError(f"{run}: the journals hold no readable settings")
    entries.sort(key=lambda entry: entry.utc_ms)
    return Excerpt(chosen.site, entries, {bus: dict(series) for bus, series in readings.items()})


def list_events(run: Path) -> list[dict[str, Any]]:
    """Plain JSON for the operator page, oldest first."""
    return [event.document() for event in find_events(read_timeline(run, []))]


def event_detail(run: Path, start_utc_ms: int) -> dict[str, Any]:
    """The listed event that began then, with ``records``, and each bus's ``frequency_hz`` as [utc_ms, Hz or null]."""
    problems: list[str] = []
    event = next((e for e in find_events(read_timeline(run, [])) if e.start_ms <= start_utc_ms <= e.end_ms), None)
    if event is None:
        raise InputError(f"{run}: no event is recorded at {utc_text(start_utc_ms)}")
    excerpt = read_excerpt(run, *event.window_ms, problems)
    return event.document() | {
        "window_utc_ms": list(event.window_ms),
        "records": [entry.document() for entry in excerpt.entries],
        "frequency_hz": {
            bus: [[round(utc_ms), hz] for utc_ms, hz in series.get(signals.FREQUENCY, [])]
            for bus, series in excerpt.readings.items()
        },
        "problems": problems,
    }


def _add_readings(journal: JournalFile, row: fmt.ChunkRow, into: dict[str, Series], since: int, until: int) -> None:
    try:
        if row.checksum != row.expected_checksum():
            raise ValueError
        offset_s = row.utc_offset_s
        for (name, fields), _ in fmt.unpack_steps(row.steps):
            if name in ("Start", "Clock"):
                offset_s = fields["utc_offset_s"]
            elif name == "Reading" and since <= (utc_ms := (fields["t"] - fields["age_s"] + offset_s) * 1000) <= until:
                for signal, value in fields["values"].items():
                    into[signal].append((utc_ms, number(value)))
    except (ValueError, KeyError, TypeError, AttributeError):
        journal.note_damage("some inputs were changed or damaged, and are left out")
