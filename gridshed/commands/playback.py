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
        str | None, typer.Option(metavar="NAME", help="The voltage's column, a bus's phases as 4,5,6, or none.")
    ] = None,
    frequency_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="hz, mhz, pu, percent, hz-deviation or mhz-deviation.")
    ] = None,
    series: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Play only the rows with this value. Repeatable.")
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
        frequency_unit=frequency_unit and frequency_unit.lower(),
        series=tuple(series or ()),
        time_column=time_column,
        time_unit=time_unit,
        date_order=date_order,
        nominal_voltage=nominal_voltage,
        encoding=encoding,
        decimal=decimal_option(decimal),
    )
    recorded = read_recording(recording, configured, hints)
    with progress_bar("s") as advance:
        result = play(configured, recorded, grid_connected, lambda t_s: advance(t_s, recorded.duration_s))
    (options.print_json if as_json else _show)(result)


def _show(result: dict[str, Any]) -> None:
    start = f" from {result['start']}" if result["start"] else ""
    grades = ", ".join(f"grade {grade}: {kw:g}" for grade, kw in enumerate(result["shed_by_grade_kw"], 1))
    rows = {
        "Result": result["verdict"],
        "Recording": f"{result['samples']:,} samples "
        f"over {result['duration_s']:,.10g} s{start}; {result['valid_samples']:,} valid readings",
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
    assumed = [line for line in result["assumptions"] if line not in result["not_judged"]]
    for title, sentences in (("Not judged", result["not_judged"]), ("Assumed", assumed)):
        if sentences:
            print(f"\n{title}:", *(f"  - {printable(sentence)}" for sentence in sentences), sep="\n")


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
