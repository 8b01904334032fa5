"""The words and tables of the report, and the page that holds them."""

from collections.abc import Mapping
from importlib import metadata, resources
from typing import Any

import jinja2
import tomli_w

from controller.journal.history import number
from controller.journal.reader import Entry, utc_text
from gridshed.report.panels import panels, run_colours, shed_by_bus_and_grade
from hil.runs.recorded import Recorded
from hil.runs.run_folder import tells_of_the_event
from hil.study.losses import event_name
from hil.study.outcomes import blackout_cause, recovered_hz

GENERATOR_TAG = '<meta name="generator" content="gridshed report">'
MAX_TIMELINE_ROWS = 3000
_MAX_EVENTS_LISTED = 50
_ROWS_IN_VIEW = 12
_MINOR_KINDS = ("breaker", "group", "start", "tie")
_TRIP_FIGURES = ("kw", "frequency_hz", "deficit_kw", "predicted_nadir_hz", "required_kw")


def render_page(recorded: Recorded, others: Mapping[str, Recorded], comtrade_name: str) -> str:
    files = resources.files(__package__)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"utc": lambda ms: utc_text(ms)[:-1].replace("T", " "), "figure": _figure}
    site = recorded.site
    entries = _timeline(recorded)
    settings = site.document()
    return environment.from_string((files / "report.html").read_text(encoding="utf-8")).render(
        generator_tag=GENERATOR_TAG,
        style=(files / "report.css").read_text(encoding="utf-8"),
        script=(files / "report.js").read_text(encoding="utf-8"),
        version=metadata.version("gridshed"),
        recorded=recorded,
        site=site,
        figures=recorded.figures,
        heading=_heading(recorded),
        verdict=verdict(recorded),
        cautions=cautions(recorded),
        panels=panels(recorded, others),
        compared=list(zip(["this run", *others], [recorded, *others.values()], run_colours(others), strict=True)),
        trips=_trips(recorded),
        buses=_buses(recorded),
        alarms=_alarms(recorded),
        entries=_fitting(entries),
        entry_count=len(entries),
        minor_kinds=_MINOR_KINDS,
        events=recorded.events[-_MAX_EVENTS_LISTED:] if len(recorded.events) > 1 else [],
        settings=tomli_w.dumps({key: settings[key] for key in ("mode", "protection", "restoration", "timing")}),
        comtrade_name=comtrade_name,
    )


def _figure(value: float | None, digits: int | None = None) -> str:
    if value is None:
        return "–"
    return f"{value:,.1f}".removesuffix(".0") if digits is None else f"{value:,.{digits}f}"


def _heading(recorded: Recorded) -> str:
    if recorded.summary:
        scenario = recorded.summary.get("scenario")
        scenario = scenario if isinstance(scenario, dict) else {}
        parts = [f"{event_name(recorded.site)}, {_figure(recorded.site.deficit_kw)} kW"]
        if isinstance(loss := scenario.get("loss"), float) and loss:
            parts.append(f"{loss * 100:g} % frame loss")
        if isinstance(faults := scenario.get("faults"), list):
            parts += map(str, faults)
        return " · ".join(parts)
    return f"Event {recorded.event.number} of {len(recorded.events)}" if recorded.event else "No event is recorded"


def verdict(recorded: Recorded) -> tuple[str, str]:
    """``good``, ``caution``, ``bad`` or ``unknown``, and a sentence."""
    figures, protection = recorded.figures, recorded.site.protection
    nadir_hz, final_hz, peak_hz = figures["nadir_hz"], figures["final_hz"], figures["peak_hz"] or 0.0
    high_hz = recorded.site.unsafe_high_hz
    tripped = " and ".join(f"{trip['source']} tripped itself ({trip['cause']})" for trip in figures["tripped_sources"])
    shed = f"{_figure(figures['shed_kw'])} kW was shed" if figures["shed_kw"] else "no load was shed"
    if not recorded.whole_site:
        shed += " at the buses whose journals are here"
    if figures["vital_shed_kw"]:
        shed += f", {_figure(figures['vital_shed_kw'])} kW of it vital"
    elif figures["shed_kw"]:
        shed += ", none of it vital"
    if figures["blackout"]:
        extremes = {"nadir_hz": nadir_hz or 0.0, "peak_hz": peak_hz}
        return "bad", f"Blackout: {tripped or blackout_cause(extremes, protection.unsafe_hz, high_hz)}; {shed}."
    if nadir_hz is None or final_hz is None:
        if recorded.event is None:
            return "unknown", "The journals hold no event or trip, and readings are kept only around those."
        return "unknown", f"The journals hold no frequency readings for this time; {shed}."
    dangers = {
        f"fell to {nadir_hz:.2f} Hz, below the unsafe {protection.unsafe_hz:g} Hz": nadir_hz < protection.unsafe_hz,
        f"rose to {peak_hz:.2f} Hz, above the over-frequency limit of {high_hz:g} Hz": peak_hz > high_hz,
    }
    if found := ", and ".join(words for words, happened in dangers.items() if happened):
        return "bad", f"Frequency {found}; {'; '.join(filter(None, (tripped, shed)))}."
    if tripped:
        return "bad", f"Source {tripped}; {shed}."
    if isinstance(at_risk := (recorded.summary or {}).get("about_to_trip"), list) and at_risk:
        return "bad", f"Source {at_risk[0]} ended beyond a limit at which it will trip; {shed}."
    if not recorded.readings_cover_event:
        return "unknown", f"The readings cover only part of the event, and the lowest is {nadir_hz:.2f} Hz; {shed}."
    if nadir_hz >= protection.trigger_hz:
        level = "caution" if figures["shed_kw"] else "good"
        return level, f"Frequency stayed above the {protection.trigger_hz:g} Hz trigger; {shed}."
    if final_hz < recovered_hz(recorded.site):
        return "caution", f"Frequency fell to {nadir_hz:.2f} Hz and was still at {final_hz:.2f} Hz at the end; {shed}."
    level = (
        "caution" if figures["safety_shed"] or figures["vital_shed_kw"] or nadir_hz < protection.safety_hz else "good"
    )
    ending = "settled at" if final_hz < protection.trigger_hz else "recovered to"
    last_resort = " The safety threshold or a backup stage had to act." if figures["safety_shed"] else ""
    return level, f"Frequency fell to {nadir_hz:.2f} Hz and {ending} {final_hz:.2f} Hz; {shed}.{last_resort}"


def cautions(recorded: Recorded) -> list[str]:
    notes = [f"Damaged: {problem}" for problem in recorded.problems]
    present, buses = len(recorded.excerpt.readings), len(recorded.site.buses)
    if present < buses:
        scope = "The timeline covers" if recorded.summary else "The shed load and the timeline cover"
        notes.append(f"Journals of {present} of the site's {buses} buses are here. {scope} only those.")
    if monitored := [trip for trip in recorded.records("trip") if not trip.data.get("executed")]:
        notes.append(f"{len(monitored)} trips were decided in monitor mode, and opened no breaker.")
    if early := recorded.figures["early_trips"]:
        notes.append(f"{early} trip{'s' * (early > 1)} came before the disturbance; the first trip is timed without.")
    if recorded.summary:
        return notes
    unseen = {
        key: kw for key, (ms, kw) in recorded.shed.unconfirmed.items() if 0 <= recorded.seconds(ms) <= recorded.t_s[-1]
    }
    if unseen:
        where = ", ".join(dict.fromkeys(bus for bus, _ in unseen))
        notes.append(
            f"{_figure(sum(unseen.values()))} kW was tripped at bus {where} and never read back open, so it is not "
            "counted as shed. Its breakers may have stuck, or its daemon may have stopped first."
        )
    if present < 3 and any(str(raised.data.get("alarm")).startswith("meter") for raised, _ in _alarms(recorded)):
        notes.append("A meter was not trusted, and too few journals are here to outvote it in the charts.")
    return notes


def _timeline(recorded: Recorded) -> list[Entry]:
    if recorded.summary or recorded.event is None:
        return recorded.timeline
    return [entry for entry in recorded.excerpt.entries if entry.kind != "estimate"]


def _fitting(entries: list[Entry]) -> list[Entry]:
    if len(entries) > MAX_TIMELINE_ROWS:
        entries = [entry for entry in entries if entry.kind not in _MINOR_KINDS]
    return entries[:MAX_TIMELINE_ROWS]


def _alarms(recorded: Recorded) -> list[tuple[Entry, Entry | None]]:
    """Each alarm that stood at some time in the window, with the record that cleared it."""
    standing: dict[tuple[str, str], Entry] = {}
    spells: list[tuple[Entry, Entry | None]] = []
    for entry in recorded.timeline:
        key = (entry.bus, str(entry.data.get("alarm")))
        if entry.kind == "alarm" and not tells_of_the_event(entry.data):
            standing.setdefault(key, entry)
        elif entry.kind == "alarm-clear" and key in standing:
            spells.append((standing.pop(key), entry))
        elif entry.kind == "start":  # A new agent raises afresh what still holds.
            spells += [(standing.pop(old), entry) for old in list(standing) if old[0] == entry.bus]
    spells += [(entry, None) for entry in standing.values()]
    within = [
        (raised, cleared)
        for raised, cleared in spells
        if recorded.seconds(raised.utc_ms) <= recorded.t_s[-1] and not (cleared and cleared.utc_ms < recorded.origin_ms)
    ]
    return sorted(within, key=lambda spell: spell[0].utc_ms)


def _trips(recorded: Recorded) -> list[dict[str, Any]]:
    """Each trip with what the bus knew then."""
    rows = []
    for trip in recorded.records("trip"):
        loads = trip.data.get("loads")
        rows.append(
            {key: number(trip.data.get(key)) for key in _TRIP_FIGURES}
            | {"t_s": recorded.seconds(trip.utc_ms), "bus": trip.bus, "executed": trip.data.get("executed")}
            | {"rule": trip.data.get("rule") or "", "evidence": trip.data.get("evidence") or "–"}
            | {"loads": ", ".join(map(str, loads)) if isinstance(loads, list) else ""}
        )
    return rows


def _buses(recorded: Recorded) -> list[dict[str, Any]]:
    shed = shed_by_bus_and_grade(recorded)
    trips: dict[str, list[Entry]] = {}
    for trip in recorded.records("trip"):
        trips.setdefault(trip.bus, []).append(trip)
    rows: list[dict[str, Any]] = [
        {
            "name": bus.name,
            "load_kw": bus.load_kw,
            "shed_kw": sum(shed[bus.name]),
            "by_grade_kw": shed[bus.name][:-1],
            "first_s": recorded.seconds(trips[bus.name][0].utc_ms) if bus.name in trips else None,
            "rules": ", ".join(dict.fromkeys(str(trip.data.get("rule")) for trip in trips.get(bus.name, []))),
        }
        for bus in recorded.site.buses
        if recorded.summary or bus.name in recorded.excerpt.readings
    ]
    return rows if len(rows) <= _ROWS_IN_VIEW else sorted(rows, key=lambda row: -row["shed_kw"])
