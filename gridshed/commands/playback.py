"""``gridshed playback``."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

from grid_models.files.csv_table import decimal_option
from grid_models.site.site_file import load_site
from gridshed.terminal import options
from gridshed.terminal.plain_text import printable
from gridshed.terminal.progress import progress_bar
from hil.bench.scenario import Scenario
from hil.playback import Hints, play, read_recording

_LINES_SHOWN = 30
_TOGETHER_S = 2.0


def main(
    site: options.SiteArgument,
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="A CSV file, or COMTRADE .cfg or .cff.")],
    frequency_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The frequency's column or channel, by name or number.")
    ] = None,
    voltage_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The voltage's column or channel, or none.")
    ] = None,
    time_column: Annotated[str | None, typer.Option(metavar="NAME", help="The column of times.")] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Of times that are numbers: s, ms, us, ns, min, h or days.")
    ] = None,
    date_order: Annotated[str | None, typer.Option(metavar="ORDER", help="dmy, mdy or ymd.")] = None,
    nominal_voltage: Annotated[
        float | None, typer.Option(metavar="V", help="What the recorded voltage reads at 1 pu.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(metavar="NAME", help="The file's code page, such as cp1252.")] = None,
    decimal: Annotated[str | None, typer.Option(metavar="point|comma", help="The file's decimal mark.")] = None,
    grid_connected: Annotated[
        bool, typer.Option("--grid-connected", help="Take the grid tie as closed. By default the site is an island.")
    ] = False,
    strategy: options.Strategy = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """Feed a recorded frequency and voltage to the controllers, open loop: would they have tripped?"""
    configured = Scenario(strategy=strategy, settings=options.parse_settings(settings)).configure(load_site(site))
    hints = Hints(
        frequency_column=frequency_column,
        voltage_column=voltage_column,
        time_column=time_column,
        time_unit=time_unit,
        date_order=date_order,
        nominal_voltage=nominal_voltage,
        encoding=encoding,
        decimal=decimal_option(decimal),
    )
    recorded = read_recording(recording, configured, hints)
    duration_s = float(recorded.timeline.t_s[-1])
    with progress_bar("s") as advance:
        result = play(configured, recorded, grid_connected, lambda t_s: advance(t_s, duration_s))
    (options.print_json if as_json else _show)(result)


def _show(result: dict[str, Any]) -> None:
    start = f" from {result['start']}" if result["start"] else ""
    grades = ", ".join(f"grade {grade}: {kw:g}" for grade, kw in enumerate(result["shed_by_grade_kw"], 1))
    rows = {
        "Result": _verdict(result),
        "Recording": f"{result['samples']:,} samples ({result['valid_samples']:,} valid) "
        f"over {result['duration_s']:,.10g} s{start}",
        "Lowest reading": "none is valid" if result["min_hz"] is None else f"{result['min_hz']:.3f} Hz",
        "Load shed": f"{result['shed_kw']:g} kW ({grades})",
    }
    for label, text in rows.items():
        print(f"{label:<16}{text}")
    lines = _timeline(result)
    if lines:
        print("\nTimeline:")
    for line in lines[:_LINES_SHOWN]:
        print(f"  {printable(line)}")
    if len(lines) > _LINES_SHOWN:
        print(f"  ... and {len(lines) - _LINES_SHOWN} more, which --json lists")
    print("\nAssumed:")
    for line in result["assumptions"]:
        print(f"  - {printable(line)}")


def _verdict(result: dict[str, Any]) -> str:
    if result["first_trip_s"] is not None:
        clock = f", at {result['first_trip_time']}" if result["first_trip_time"] else ""
        return f"It would have tripped {result['first_trip_s']:,.2f} s into the recording{clock}."
    if not result["valid_samples"]:
        return "No trip, but no reading was valid: see the assumptions."
    if result["lone_readings"]:
        return "No trip, but lone low readings were left out: see the assumptions."
    if any(alarm["alarm"] == "meter" for alarm in result["alarms"]):
        return "No trip, but at times the controllers had no reading that they trusted: see the timeline."
    return "It would not have tripped."


def _timeline(result: dict[str, Any]) -> list[str]:
    """Every bus says much the same at much the same time, so like entries become one line."""
    groups: list[tuple[str, list[dict[str, Any]]]] = []
    for kind in ("events", "trips", "alarms"):
        latest: dict[str | None, list[dict[str, Any]]] = {}
        for entry in result[kind]:
            like = entry.get("rule") or entry.get("alarm")
            if like not in latest or entry["t_s"] - latest[like][-1]["t_s"] > _TOGETHER_S:
                latest[like] = []
                groups.append((kind, latest[like]))
            latest[like].append(entry)
    lines = []
    for kind, entries in sorted(groups, key=lambda group: group[1][0]["t_s"]):
        first, buses = entries[0], Counter(entry["bus"] for entry in entries)
        who = f"bus {first['bus']}" if len(buses) == 1 else f"{len(buses)} buses"
        text = first["text"]
        if kind == "trips":
            kw, span_s = sum(entry["kw"] for entry in entries), entries[-1]["t_s"] - first["t_s"]
            text = f"Shed {kw:g} kW by the rule {first['rule']}, from {first['frequency_hz']} Hz, over {span_s:.2f} s."
        lines.append(f"{first['time'] or format(first['t_s'], '10.3f') + ' s'}  {who}: {text}")
    return lines
