"""A run's result, for a person."""

from typing import Any

from gridshed.terminal.plain_text import printable
from hil.study.outcomes import blackout_cause

_BUSES_SHOWN = 12
_ALARMS_SHOWN = 8


def print_outcome(summary: dict[str, Any]) -> None:
    """Print the summary of ``simulate`` or ``hil``."""
    grades = ", ".join(f"grade {grade}: {kw:g}" for grade, kw in enumerate(summary["shed_by_grade_kw"], 1))
    first_ms, early = summary["first_trip_ms"], summary["early_trips"]
    rows = [
        ("Result", _verdict(summary)),
        ("Deficit", f"{summary['deficit_kw']:g} kW"),
        ("Nadir", f"{summary['nadir_hz']:.2f} Hz"),
        ("Peak", f"{summary['peak_hz']:.2f} Hz"),
        ("Final frequency", f"{summary['final_hz']:.2f} Hz"),
        ("Load shed", f"{summary['shed_kw']:g} kW ({grades})"),
        *([("By bus", _by_bus(summary["shed_by_bus_kw"]))] if summary["shed_kw"] else []),
        ("First trip", "none" if first_ms is None else f"{first_ms:.0f} ms after the event"),
        *([("Before the event", f"{early} trip command{'s' * (early > 1)}")] if early else []),
        *(
            ("Source tripped", f"{trip['source']} at {trip['t_s']:.2f} s: {trip['cause']}")
            for trip in summary["tripped_sources"]
        ),
        ("Safety threshold", "shed load" if summary["safety_shed"] else "shed nothing"),
    ]
    alarms = summary["alarms"]
    rows += [
        ("Alarm", f"bus {alarm['bus']}: {alarm['text'].removeprefix('Alarm: ')}") for alarm in alarms[:_ALARMS_SHOWN]
    ]
    if len(alarms) > _ALARMS_SHOWN:
        rows.append(("Alarm", f"and {len(alarms) - _ALARMS_SHOWN} more"))
    for label, text in rows:
        print(f"{label:<18}{printable(text)}")


def _verdict(summary: dict[str, Any]) -> str:
    unsafe_hz, high_hz, trips = summary["unsafe_hz"], summary["unsafe_high_hz"], summary["tripped_sources"]
    if summary["blackout"]:
        cause = (
            f"a source tripped itself ({trips[0]['cause']})" if trips else blackout_cause(summary, unsafe_hz, high_hz)
        )
        return f"BLACKOUT: {cause}"
    dangers = {
        f"frequency fell below {unsafe_hz:g} Hz": summary["nadir_hz"] < unsafe_hz,
        f"over-frequency, above {high_hz:g} Hz": summary["peak_hz"] > high_hz,
        "a source tripped itself": trips,
        f"no supply at bus {', '.join(summary['dead_buses'][:_BUSES_SHOWN])}": summary["dead_buses"],
        f"{', '.join(summary['about_to_trip'])} will trip if this goes on": summary["about_to_trip"],
    }
    if found := [words for words, happened in dangers.items() if happened]:
        return f"UNSAFE: {'; '.join(found)}"
    vital = (
        f"{summary['vital_shed_kw']:g} kW of vital load was shed" if summary["vital_shed_kw"] else "no vital load shed"
    )
    return f"held above {summary['unsafe_hz']:g} Hz, {vital}"


def _by_bus(by_bus_kw: dict[str, float]) -> str:
    shed = [f"{bus}: {kw:g}" for bus, kw in by_bus_kw.items() if kw]
    return ", ".join(shed[:_BUSES_SHOWN]) + (
        f" and {len(shed) - _BUSES_SHOWN} more" if len(shed) > _BUSES_SHOWN else ""
    )
