"""What happened in a recorded event, as curves and figures: from the plant's trace, or else from the meters alone."""

import csv
import io
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from controller.journal.history import Event, Excerpt, Series, choose_event, find_events, number, read_excerpt
from controller.journal.load_off import Shed, follow_breakers
from controller.journal.reader import Entry, read_timeline
from grid_models.errors import InputError
from grid_models.files.csv_table import read_table
from grid_models.files.text_file import read_text
from grid_models.site import signals
from grid_models.site.schema import Site
from hil.bench.scenario import EVENT_S
from hil.runs.run_folder import TRACE_FILE, read_summary

Curve = NDArray[np.float64]
ROW_S = 0.01
_MAX_TRACE_BYTES = 512 * 2**20
_TRACE_COLUMNS = frozenset({"t_s", "frequency_hz", "shed_kw"})
_ESTIMATE_STALE_S = 0.5
_DECISIVE_S = 1.5
_QUIET_WINDOW_MS = 10_000


@dataclass
class Recorded:
    """``columns`` has the names of ``trace.csv``, with NaN where nothing is known. t = 0 is UTC ``origin_ms``."""

    run: Path
    excerpt: Excerpt
    origin_ms: float
    event_s: float | None
    """When the disturbance came: exactly, in a test; as first detected, in the field."""
    summary: dict[str, Any] | None
    """The plant's own figures, where the curves are the plant's."""
    event: Event | None
    events: list[Event]
    timeline: list[Entry]
    """All records but estimates, those outside the event too."""
    problems: list[str]
    columns: dict[str, Curve] = field(default_factory=dict)

    @property
    def site(self) -> Site:
        return self.excerpt.site

    @property
    def t_s(self) -> Curve:
        return self.columns["t_s"]

    @property
    def origin(self) -> Literal["simulated", "live", "journals"]:
        return "journals" if not self.summary else "live" if "live" in self.summary else "simulated"

    @property
    def whole_site(self) -> bool:
        """Whether the shed load is known for every bus."""
        return bool(self.summary) or self.excerpt.readings.keys() >= self.site.index.keys()

    @cached_property
    def settled_s(self) -> float:
        """From when frequency, voltage, shed load and generation all stay near their last values."""
        generators = {name: 0.02 * self.site.load_kw for name in self.columns if name.startswith("generator_")}
        last_s = self.event_s or 0.0
        for name, within in ({"frequency_hz": 0.03, "voltage_pu": 0.01, "shed_kw": 0.0} | generators).items():
            curve = self.columns.get(name, np.empty(0))
            valid = curve[np.isfinite(curve)]
            if len(valid) and len(away := np.flatnonzero(abs(curve - valid[-1]) > within)):
                last_s = max(last_s, float(self.t_s[away[-1]]))
        return last_s

    def seconds(self, utc_ms: float) -> float:
        return (utc_ms - self.origin_ms) / 1000

    def records(self, *kinds: str) -> list[Entry]:
        return [entry for entry in self.excerpt.entries if entry.kind in kinds]

    def reading(self, bus: str, signal: str) -> Curve:
        """A meter's values on the rows of ``t_s``: each holds until the next, unless it has gone stale."""
        series = self.excerpt.readings.get(bus, {}).get(signal, [])
        return self.held(series, max(0.5, 3 * self.site.timing.poll_ms / 1000))

    def held(self, series: Series, stale_s: float) -> Curve:
        if not series:
            return np.full(len(self.t_s), np.nan)
        points = np.array(series, dtype=float)
        points = points[np.argsort(points[:, 0], kind="stable")]
        at_s = (points[:, 0] - self.origin_ms) / 1000
        places = np.searchsorted(at_s, self.t_s, side="right") - 1
        return np.where((places >= 0) & (self.t_s - at_s[places] <= stale_s), points[places, 1], np.nan)

    def estimates(self, key: str) -> dict[str, Curve]:
        """By bus, one figure of its estimates and trips. An event's last record has none, and so ends the curve."""
        by_bus: dict[str, Series] = defaultdict(list)
        for entry in self.records("estimate", "trip", "event-end"):
            by_bus[entry.bus].append((entry.utc_ms, number(entry.data.get(key))))
        return {bus: self.held(series, _ESTIMATE_STALE_S) for bus, series in by_bus.items()}

    @cached_property
    def shed(self) -> Shed:
        return follow_breakers(self.timeline, self.excerpt)

    @property
    def readings_cover_event(self) -> bool:
        """False where a daemon, a meter or a journal gave out in the seconds that decide the nadir."""
        if self.summary or self.event_s is None:
            return True
        rows = (self.t_s >= self.event_s) & (self.t_s < self.event_s + _DECISIVE_S)
        return bool(np.isfinite(self.columns["frequency_hz"][rows]).sum() >= 0.9 * _DECISIVE_S / ROW_S)

    @cached_property
    def figures(self) -> dict[str, Any]:
        """The main keys of ``summary.json``; None where unknown."""
        trips = self.records("trip")
        frequency = self.columns["frequency_hz"]
        valid = frequency[np.isfinite(frequency)]
        peak = int(np.argmax(self.columns["shed_kw"]))
        found = {
            "nadir_hz": round(float(valid.min()), 3) if len(valid) else None,
            "peak_hz": round(float(valid.max()), 3) if len(valid) else None,
            "final_hz": round(float(valid[-1]), 3) if len(valid) else None,
            "shed_kw": float(self.columns["shed_kw"][peak]),
            "first_trip_ms": None,
            "deficit_kw": None,
        }
        since_s = [self.seconds(trip.utc_ms) - self.event_s for trip in trips] if self.event_s is not None else []
        # Journals alone time a trip from a detection, which another bus's clock may put a little later.
        first_s = next((max(s, 0.0) for s in since_s if s >= 0 or not self.summary), None)
        found["first_trip_ms"] = None if first_s is None else round(first_s * 1000, 1)
        if self.summary:
            stored = {key: number(self.summary.get(key, value)) for key, value in found.items()}
            # The first release counted a trip before the event as the first, at a negative time.
            found = stored | ({"first_trip_ms": found["first_trip_ms"]} if (stored["first_trip_ms"] or 0) < 0 else {})
        by_grade = [self.columns[f"shed_grade_{grade + 1}_kw"] for grade in range(self.site.grades)]
        return found | {
            "strategy": self.site.protection.strategy,
            "shed_by_grade_kw": [float(curve[peak]) for curve in by_grade],
            "vital_shed_kw": float(by_grade[0].max()),
            "safety_shed": any(trip.data.get("rule") in ("safety", "backup") for trip in trips),
            "blackout": bool(self.summary and self.summary.get("blackout")),
            "early_trips": sum(s < 0 for s in since_s) if self.summary else 0,
            "tripped_sources": self._tripped_sources(),
        }

    def _tripped_sources(self) -> list[dict[str, Any]]:
        """Only the plant knows why a source's breaker opened."""
        trips = self.summary.get("tripped_sources") if self.summary else None
        return [
            {"source": str(trip.get("source")), "cause": str(trip.get("cause")), "t_s": number(trip.get("t_s"))}
            for trip in (trips if isinstance(trips, list) else ())
            if isinstance(trip, dict)
        ]


def read_recorded(run: Path, event_number: int | None = None) -> Recorded:
    """A test run from end to end; otherwise, or if asked, one event of the journals."""
    problems: list[str] = []
    timeline = read_timeline(run, problems)
    events = find_events(timeline)
    event = choose_event(run, events, event_number)
    summary = read_summary(run)
    start_s = number(summary.get("utc_start_s")) if summary else None
    trace = None
    if summary and start_s is not None and event_number is None and (run / TRACE_FILE).is_file():
        trace = _read_trace(run / TRACE_FILE)
        origin_ms = start_s * 1000
        since_ms, until_ms = origin_ms, origin_ms + trace["t_s"][-1] * 1000
        event_s = number(summary.get("event_s", EVENT_S))
    elif event:
        since_ms, until_ms = event.window_ms
        origin_ms, event_s = since_ms, (event.start_ms - since_ms) / 1000
    else:
        until_ms = timeline[-1].utc_ms if timeline else _QUIET_WINDOW_MS
        since_ms = origin_ms = until_ms - _QUIET_WINDOW_MS
        event_s = None
    # A bus's clock may be a little out.
    excerpt = read_excerpt(run, round(since_ms) - 500, round(until_ms) + 500, problems)
    problems = list(dict.fromkeys(problems))
    recorded = Recorded(run, excerpt, origin_ms, event_s, summary if trace else None, event, events, timeline, problems)
    if trace:
        recorded.columns = {"t_s": trace["t_s"]}
        recorded.columns |= _shed_columns(recorded) | trace
    else:
        ends = [series[-1][0] for readings in excerpt.readings.values() for series in readings.values()]
        last_ms = max([*ends, *(entry.utc_ms for entry in excerpt.entries), since_ms + 1000])
        recorded.columns = {"t_s": np.arange(round((min(until_ms, last_ms) - since_ms) / 1000 / ROW_S) + 1) * ROW_S}
        recorded.columns |= _shed_columns(recorded) | _metered_columns(recorded)
    return recorded


def _read_trace(path: Path) -> dict[str, Curve]:
    try:
        columns = _trace_as_written(path) or _trace_as_saved_again(path)
        t_s = columns["t_s"]
        if not len(t_s) or (np.diff(t_s) <= 0).any() or not 0 <= t_s[0] <= t_s[-1] <= 86_400:
            raise InputError(f"{path}: it must have rows, and t_s must rise from 0")
    except InputError as error:
        raise InputError(f"{error}. Without this file the journals alone are used") from None
    return columns


def _trace_as_written(path: Path) -> dict[str, Curve] | None:
    """The quick way, since an hour has millions of cells. None if the file is not just as a run leaves it."""
    header, _, body = read_text(path, _MAX_TRACE_BYTES, fallback="cp1252").partition("\n")
    try:
        names = next(csv.reader([header]), [])
        with warnings.catch_warnings(action="ignore"):
            table = np.loadtxt(io.StringIO(body), delimiter=",", comments=None, ndmin=2)
        columns = dict(zip(names, table.T, strict=True))
    except (ValueError, csv.Error):
        return None
    return columns if columns.keys() >= _TRACE_COLUMNS and np.isfinite(table).all() else None


def _trace_as_saved_again(path: Path) -> dict[str, Curve]:
    """By a spreadsheet, which may have changed the separator and the decimal mark, or added columns."""

    def is_header(cells: list[str]) -> bool:
        return {cell.lower() for cell in cells} >= _TRACE_COLUMNS

    table = read_table(path, is_header, "t_s, frequency_hz and shed_kw", _MAX_TRACE_BYTES, fallback="cp1252")
    columns = {}
    for place, heading in enumerate(table.header):
        if heading.lower().endswith(("_s", "_hz", "_kw", "_pu")):
            values = table.numbers(place)
            if None in values:
                raise InputError(f"{table.place(values.index(None), place)}: a value is missing")
            columns[heading if heading.endswith("_kw") and heading[0].islower() else heading.lower()] = np.array(values)
    return columns


def _shed_columns(recorded: Recorded) -> dict[str, Curve]:
    site, t_s = recorded.site, recorded.t_s
    names = [f"shed_grade_{n + 1}_kw" for n in range(site.grades)] + [f"shed_bus_{name}_kw" for name in site.index]
    steps = {name: np.zeros(len(t_s) + 1) for name in ["shed_kw", *names]}
    for utc_ms, bus, grade, kw in recorded.shed.changes:
        for name in ("shed_kw", f"shed_grade_{grade}_kw", f"shed_bus_{bus}_kw"):
            steps[name][np.searchsorted(t_s, recorded.seconds(utc_ms))] += kw
    return {name: np.cumsum(step[:-1]).round(6) + 0.0 for name, step in steps.items()}


def _metered_columns(recorded: Recorded) -> dict[str, Curve]:
    site = recorded.site
    buses = [bus for bus in site.buses if bus.name in recorded.excerpt.readings]
    unknown = np.full(len(recorded.t_s), np.nan)
    volts = [recorded.reading(bus.name, signals.VOLTAGE) / site.nominal_v(bus) for bus in buses]
    hertz = [recorded.reading(bus.name, signals.FREQUENCY) for bus in buses]
    for pu, hz in zip(volts, hertz, strict=True):  # A meter on a dead bus goes on reporting something.
        hz[(pu < site.protection.undervoltage_pu) | (abs(hz / site.nominal_hz - 1) > 0.2)] = np.nan
    sources = {
        f"generator_{generator.name}_kw": recorded.reading(bus.name, signals.generator_power(generator.name))
        for bus in buses
        for generator in bus.generators
        if generator.metered
    }
    with warnings.catch_warnings(action="ignore"):  # Rows at which no meter had a value.
        metered_hz = np.nanmedian([unknown, *hertz], axis=0)
        # A bus with no meter of its own still records the neighbour's reading that it acted on.
        borrowed_hz = np.nanmedian([unknown, *recorded.estimates("frequency_hz").values()], axis=0)
        columns = {
            "frequency_hz": np.where(np.isfinite(metered_hz), metered_hz, borrowed_hz),
            "voltage_pu": np.nanmin([unknown, *volts], axis=0),
        }
    # A total is given only where every part of it is known.
    if len(buses) == len(site.buses):
        columns["load_kw"] = np.sum([recorded.reading(bus.name, signals.BUS_LOAD) for bus in buses], axis=0)
    if len(sources) == len(site.generators):
        columns["generation_kw"] = np.sum(list(sources.values()), axis=0)
    if ties := [recorded.reading(bus.name, signals.TIE_POWER) for bus in site.buses if bus.tie]:
        columns["import_kw"] = np.sum(ties, axis=0)
    return columns | sources
